"""The config keys and findings of an experiment that decides a question and estimates a mean."""

import dataclasses
from typing import Annotated, Literal, NamedTuple

import jax
from pydantic import Field

from mcjax.common import devices, validate
from mcjax.decisions.live import decide_with, prepare_to_decide
from mcjax.decisions.question import ask_of_any_f
from mcjax.decisions.result import Decision
from mcjax.engine import Chains, out_of_time, planned, timed
from mcjax.errors import InputError
from mcjax.experiments._config import BaseConfig, Count, Number, Positive, Probability, Whole
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.intervals.live import accuracy_of, estimate_with, target_for
from mcjax.intervals.result import Interval
from mcjax.preparation import stages
from mcjax.preparation.options import ChainOptions, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.results.base import CheckReport, weakest


class DecisionConfig(BaseConfig):
    """The arguments of `mcjax.decide` and `mcjax.estimate`. Either question may be left out."""

    threshold: Number | None = None
    error: Probability = 0.01
    indifference: Positive | None = None
    method: Literal["sharp", "sequential", "geometric", "fixed"] = "sharp"
    half_width: Positive | None = None
    confidence: Probability = 0.95
    gap: Positive | None = None
    chains: Count = Field(default_factory=lambda: 128 * devices.chain_factor())
    #: The most steps for each chain and each question, after the burn-in.
    steps: Count = 1_000_000
    burn_in: Whole | None = None
    warm_up: bool = False
    stationary: bool = False
    log_contrast: Annotated[Number, Field(ge=0)] | None = None
    #: For both questions together.
    max_seconds: Positive | None = None

    def asks_something(self) -> bool:
        """Whether there is a question."""
        return self.threshold is not None or self.half_width is not None


class Answers(NamedTuple):
    """The answer to each question that was asked."""

    decision: Decision | None
    interval: Interval | None
    #: The preparation behind the first answer, and the chains as that answer left them.
    piloted: Prepared
    chains: Chains

    def going_on(self, key: jax.Array, sampler: Sampler, burn_in: int | None) -> Prepared:
        """Chains for another question, which reuse the first one's tuning and pilot.

        A checkpoint of format 1 may have begun to repeat those, for `sampler` and `burn_in`.
        """
        further = stages.for_another_question(key, self.piloted, self.chains)
        if planned(key, "reuses the pilot", lambda: True):
            return further
        if not further.options.warm_up:
            return further.updated(pilot=None)
        options = dataclasses.replace(further.options, burn_in=burn_in)
        return stages.find_gap(stages.start_chains(key, sampler, options, further.accuracy))

    @property
    def first(self) -> Decision | Interval:
        """The answer that the summary leads with."""
        answer = self.decision or self.interval
        assert answer is not None
        return answer


def answer(key: jax.Array, config: DecisionConfig, sampler: Sampler) -> Answers:
    """Decide, and then estimate on fresh steps: a test's own mean is biased by its stopping."""
    with timed(config.max_seconds):
        return _answer(key, config, sampler)


def _answer(key: jax.Array, config: DecisionConfig, sampler: Sampler) -> Answers:
    if not config.asks_something():
        raise InputError("Give `threshold` for a decision, `half_width` for an interval, or both.")
    sizes = (config.gap, config.chains, config.burn_in, config.steps * config.chains)
    options = ChainOptions(*sizes, config.warm_up, None, config.stationary, config.log_contrast)
    options, (first_key, second_key) = options.checked(), jax.random.split(key)
    if sampler.value_range is not None:
        sampler = sampler._replace(value_range=validate.value_range(sampler.value_range))
    if config.threshold is None:
        assert config.half_width is not None
        accuracy = accuracy_of(config.half_width, config.confidence)
        piloted = stages.find_gap(stages.start_chains(second_key, sampler, options, accuracy))
        interval, chains = _estimated(piloted, config)
        return Answers(None, interval, piloted, chains)
    asked = (config.threshold, config.error, config.indifference, config.method)
    question = ask_of_any_f(*asked, sampler.value_range)
    piloted = prepare_to_decide(first_key, sampler, options, question)
    decision, chains = decide_with(piloted, question)
    piloted = piloted.updated(sampler=piloted.sampler._replace(value_range=decision.value_range))
    answers = Answers(decision, None, piloted, chains)
    if config.half_width is None or decision.guarantee == "none":
        return answers
    if out_of_time():
        warnings = (*decision.warnings, "max_seconds left no time for the interval.")
        return answers._replace(decision=dataclasses.replace(decision, warnings=warnings))
    further = answers.going_on(second_key, sampler, config.burn_in)
    return answers._replace(interval=_estimated(further, config)[0])


def _estimated(piloted: Prepared, config: DecisionConfig) -> tuple[Interval, Chains]:
    assert config.half_width is not None
    return estimate_with(piloted, target_for(piloted, config.half_width, config.confidence, "auto"))


def findings_of(
    decision: Decision | None, interval: Interval | None, event: str | None = None
) -> Findings:
    """The answers as findings, to which an experiment adds its own tables and figures.

    `event` says in words when f is true, for answers that know it only as a function.
    """
    if event is not None:
        decision = decision and dataclasses.replace(decision, name=event, is_event=True)
        interval = interval and dataclasses.replace(interval, name=event, is_event=True)
    both = decision, interval
    given = [part for part in both if part is not None]
    summary, pictures = given[0].to_dict(), []
    summary["checks"], arrays = CheckReport.joined(part.checks for part in given), {}
    if decision is not None and decision.path is not None:
        caption = "The running sum over all chains, at each look, between the test's boundaries."
        pictures.append(Picture("running-sum", decision.plot(), caption))
        arrays = {f"path_{name}": part for name, part in decision.path._asdict().items()}
    if interval is not None:
        caption = "The spread of single chains' means, and the interval from all of them."
        pictures.append(Picture("chain-means", interval.plot(), caption))
        arrays["chain_means"] = interval.chain_means
    if decision is not None and interval is not None:
        summary |= {
            name: getattr(interval, name) for name in ("estimate", "low", "high", "confidence")
        }
        summary |= {"test_estimate": decision.estimate, "interval": interval.to_dict()}
    sentences = [decision.statement()] if decision else []
    sentences += [interval.statement(again=decision is not None)] if interval else []
    costs = [
        (name, part.chains, part.pilot_steps, part.burn_in, part.steps, part.total_steps)
        for name, part in zip(("decision", "interval"), both, strict=True)
        if part is not None
    ]
    columns = ("answer", "chains", "pilot", "burn-in of each", "counted", "in all")
    return Findings(
        headline=" ".join(sentences),
        tables=[ResultTable("Cost, in steps", columns, costs)],
        guarantee=weakest(*(part.guarantee for part in given)),
        assumptions=list(dict.fromkeys(text for part in given for text in part.assumptions)),
        warnings=list(dict.fromkeys(text for part in given for text in part.warnings)),
        summary=summary,
        pictures=pictures,
        arrays=arrays,
    )
