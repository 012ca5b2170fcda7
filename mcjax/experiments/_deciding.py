"""The config keys and findings of an experiment that decides a question and estimates E f."""

import dataclasses
from typing import Any, Literal, NamedTuple, Self

import jax
from pydantic import model_validator

from mcjax.decisions.live import decide
from mcjax.decisions.result import Decision
from mcjax.engine.starts import per_chain
from mcjax.intervals.live import estimate
from mcjax.intervals.result import Interval
from mcjax.results.basis import weakest
from mcjax.runner.config import BaseConfig, Count, Number, Positive, Probability, Whole
from mcjax.runner.findings import Findings, Picture, ResultTable


class Sampler(NamedTuple):
    """The first arguments of `mcjax.decide`."""

    kernel: Any
    start: Any
    f: Any = None
    value_range: tuple[float, float] | None = None


class DecisionConfig(BaseConfig):
    """The arguments of `mcjax.decide` and `mcjax.estimate`. Either question may be left out."""

    threshold: Number | None = None
    error: Probability = 0.01
    indifference: Positive | None = None
    method: Literal["sharp", "sequential", "geometric", "fixed"] = "sharp"
    half_width: Positive | None = None
    confidence: Probability = 0.95
    gap: Positive | None = None
    chains: Count = 128
    #: The most steps for each chain and each question, after the burn-in.
    steps: Count = 1_000_000
    burn_in: Whole | None = None
    warm_up: bool = False

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if self.threshold is None and self.half_width is None:
            raise ValueError(
                "Give `threshold` for a decision, `half_width` for an interval, or both"
            )
        return self


class Answers(NamedTuple):
    """The answer to each question that was asked."""

    decision: Decision | None
    interval: Interval | None

    @property
    def first(self) -> Decision | Interval:
        """The answer that the summary leads with."""
        answer = self.decision or self.interval
        assert answer is not None
        return answer


def answer(key: jax.Array, config: DecisionConfig, problem: Sampler) -> Answers:
    """Decide, and then estimate on fresh steps: a test's own mean is biased by its stopping."""
    kernel, start, f, value_range = problem
    options = config.model_dump(include={"gap", "chains", "burn_in", "warm_up"})
    options |= {"max_steps": config.steps * config.chains, "value_range": value_range}
    first_key, second_key = jax.random.split(key)
    decision = None
    if config.threshold is not None:
        question = config.model_dump(include={"threshold", "error", "indifference", "method"})
        decision = decide(first_key, kernel, start, f, **question, **options)
    if config.half_width is None or (decision and decision.guarantee == "none"):
        return Answers(decision, None)
    continuing = decision is not None and not config.warm_up
    if decision is not None and continuing:
        start = per_chain(decision.positions)
        options |= {"gap": decision.gap, "burn_in": None, "value_range": decision.value_range}
    goal = config.model_dump(include={"half_width", "confidence"})
    interval = estimate(second_key, kernel, start, f, **goal, **options)
    if decision is not None and continuing and interval.guarantee != "none":
        # The gap and the stationary start were not the user's word: they came from the decision.
        interval = dataclasses.replace(interval, assumptions=decision.assumptions)
    return Answers(decision, interval)


def findings(answers: Answers, preamble: str = "") -> Findings:
    """The answers as findings, to which an experiment adds its own tables and figures."""
    decision, interval = answers
    given = [part for part in answers if part is not None]
    summary, pictures = answers.first.to_dict(), []
    arrays = {}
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
    costs = [
        (name, part.chains, part.pilot_steps, part.burn_in, part.steps, part.total_steps)
        for name, part in zip(("decision", "interval"), answers, strict=True)
        if part is not None
    ]
    columns = ("answer", "chains", "pilot", "burn-in of each", "counted", "in all")
    return Findings(
        headline=" ".join([preamble, *(part.statement() for part in given)]).strip(),
        tables=[ResultTable("Cost, in steps", columns, costs)],
        guarantee=weakest(*(part.guarantee for part in given)),
        assumptions=list(dict.fromkeys(text for part in given for text in part.assumptions)),
        warnings=list(dict.fromkeys(text for part in given for text in part.warnings)),
        summary=summary,
        pictures=pictures,
        arrays=arrays,
    )
