"""The findings of a config whose model is a `Posterior`: its table, and then its questions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.decisions.question import ask_of_any_f
from mcjax.decisions.result import Decision
from mcjax.engine import out_of_time, timed
from mcjax.errors import InputError
from mcjax.experiments._config import Positive
from mcjax.experiments._deciding import DecisionConfig, findings_of
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.fitting.fit import fit
from mcjax.fitting.posterior import Posterior, flattened
from mcjax.fitting.questions import checked_text
from mcjax.fitting.result import Fit
from mcjax.intervals.result import Interval
from mcjax.io import events
from mcjax.io.draws import Origin
from mcjax.io.export import as_draws
from mcjax.io.pytrees import named_arrays
from mcjax.results.base import CheckReport, weakest
from mcjax.results.digits import confidence_percent

#: The keys that describe a kernel of the user's own.
_KERNEL_KEYS = ("gap", "burn_in", "warm_up", "stationary", "log_contrast")


class FittingConfig(DecisionConfig):
    """The questions, and the precision of the table if the sampler is fitted."""

    precision: Positive = 0.05

    def kernel_keys(self) -> list[str]:
        """Those that are set, and that a fitted sampler has no use for."""
        unset = lambda value: value is None or value is False
        return [name for name in _KERNEL_KEYS if not unset(getattr(self, name))]


class ModelQuestion(NamedTuple):
    """A posterior, and the text or function that the config's questions are about."""

    posterior: Posterior
    f: Any = None
    value_range: tuple[float, float] | None = None


class Fitted(NamedTuple):
    """The fit, and the answer to each question that was asked."""

    fit: Fit
    decision: Decision | None
    interval: Interval | None


def fitted(key: jax.Array, config: FittingConfig, asked: ModelQuestion) -> Fitted:
    """Fit the posterior, decide, and estimate."""
    for name in config.kernel_keys():
        raise InputError(f"`{name}` is for a kernel of your own. A Posterior's sampler is fitted.")
    if (asked.f is None) == config.asks_something():
        raise InputError(
            "A question needs both something to ask about (`event` in the config, or f from the "
            "model), and `threshold` or `half_width`. With none of them, you get the table."
        )
    _check_the_question(config, asked)
    limits: Any = {"value_range": asked.value_range, "max_steps": config.steps * config.chains}
    table: Any = {"precision": config.precision, "confidence": config.confidence}
    decision = interval = None
    with timed(config.max_seconds):
        found = fit(key, asked.posterior, chains=config.chains, **table)
        if config.threshold is not None:
            test = config.model_dump(include={"threshold", "error", "indifference", "method"})
            decision = found.decide(asked.f, **test, **limits)
        if config.half_width is not None and not (decision and out_of_time()):
            width: Any = {"half_width": config.half_width, "confidence": config.confidence}
            interval = found.estimate(asked.f, **width, **limits)
    return Fitted(found, decision, interval)


def _check_the_question(config: FittingConfig, asked: ModelQuestion) -> None:
    """A mistake must show before the fit, whose checkpoint would block the corrected config."""
    value_range = asked.value_range
    if isinstance(asked.f, str):
        flat = flattened(asked.posterior)
        shapes = jax.eval_shape(flat.constrain, np.zeros(flat.size, np.float32))
        blank = jax.tree.map(lambda leaf: np.zeros((1, 2, *leaf.shape)), shapes)
        is_property = checked_text(asked.f, asked.posterior)
        if is_property or events.is_event(asked.f, as_draws(blank, None, Origin(), ())):
            value_range = value_range or (0, 1)
    if config.threshold is not None:
        test = (config.threshold, config.error, config.indifference, config.method)
        ask_of_any_f(*test, value_range)


def fitted_findings(answers: Fitted, event: str | None = None) -> Findings:
    """The questions' findings, with the table, the sampler and the figures of the draws."""
    found, *questions = answers
    table, size = found.summary, len(found.summary)
    if any(questions):
        own = findings_of(answers.decision, answers.interval, event)
    else:
        summary = {name: getattr(found, name) for name in ("chains", "gap", "steps_per_second")}
        summary["steps_per_chain"] = found.steps // found.chains
        limits = "no error bounds" if found.guarantee == "none" else "Monte Carlo limits"
        headline = f"The posterior of {size:,} variable{'s' * (size != 1)}, with {limits}."
        own = Findings(headline=headline, guarantee=found.guarantee, summary=summary)
    cells = [row.cells() for row in table.rows]
    note = (
        f"Each ± is a Monte Carlo error, at {confidence_percent(table.confidence)} confidence, and "
        f"not a credible interval. {found.account()}"
    )
    rows = ResultTable("The posterior", list(cells[0]), [[*row.values()] for row in cells], note)
    pictures = [Picture("marginals", found.plot(), "The posterior of each variable by itself.")]
    remarks = [
        line.removeprefix("Warning: ") for line in table.remarks()[1:] if line[:5] != "Note:"
    ]
    draws = named_arrays(found.draws, lists_are_arrays=False)
    steps = found.total_steps + sum(each.total_steps or 0 for each in questions if each)
    checks = CheckReport.joined(each.checks for each in answers if each)
    return dataclasses.replace(
        own,
        guarantee=weakest(own.guarantee, found.guarantee),
        assumptions=own.assumptions or found.assumptions,
        warnings=list(dict.fromkeys([*remarks, *own.warnings])),
        summary={**own.summary, "fit": found.to_dict(), "steps_in_all": steps, "checks": checks},
        tables=[rows, *own.tables],
        pictures=[*own.pictures, *pictures],
        arrays={**own.arrays, **{f"draws.{name}": array for name, array in draws.items()}},
    )
