"""What the caller says about the chains behind a decision or an interval."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from mcjax.common import validate
from mcjax.engine import MAX_STEPS, Tally
from mcjax.errors import InputError


class Sampler(NamedTuple):
    """The arguments of `mcjax.decide` that say what to sample and what to average."""

    kernel: Any
    start: Any
    f: Any = None
    value_range: tuple[float, float] | None = None


class Accuracy(NamedTuple):
    """What a question asks of the chains."""

    #: The stated probability of a wrong answer.
    error: float
    #: (a stretch's counts, the effective gap) -> how far the mean may be from E f, in f's units,
    #: before the answer is wrong.
    margin: Callable[[Tally, float], float]
    #: Whether the margin is instead a probability, as for a quantile.
    in_probability: bool = False
    #: A range that f is taken to have, unless the chains show that it does not.
    presumed_range: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class ChainOptions:
    """The caller's choices about the chains, as `mcjax.decide` describes them."""

    gap: float | None
    chains: int | None
    burn_in: int | None
    max_steps: int
    warm_up: bool
    progress: bool | None
    stationary: bool = False
    log_contrast: float | None = None
    max_seconds: float | None = None

    def checked(self) -> "ChainOptions":
        """The same options, validated."""
        checked: dict[str, Any] = {"max_steps": validate.count("max_steps", self.max_steps)}
        checked["stationary"] = validate.flag("stationary", self.stationary)
        if self.gap is not None:
            checked["gap"] = validate.gap(self.gap)
        if self.chains is not None:
            checked["chains"] = validate.count("chains", self.chains)
        if self.burn_in is not None:
            checked["burn_in"] = validate.count("burn_in", self.burn_in, least=0, most=MAX_STEPS)
        if self.max_seconds is not None:
            checked["max_seconds"] = validate.positive("max_seconds", self.max_seconds)
        if self.log_contrast is not None:
            checked["log_contrast"] = contrast = validate.number("log_contrast", self.log_contrast)
            if contrast < 0:
                raise InputError(f"log_contrast is at least 0 for any start, not {contrast:g}.")
            if self.stationary:
                raise InputError("Give stationary=True or log_contrast, and not both.")
        return dataclasses.replace(self, **checked)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        free = ("progress", "max_seconds")
        return {name: value for name, value in vars(self).items() if name not in free}
