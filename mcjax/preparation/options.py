"""What the caller says about the chains behind a decision or an interval."""

import dataclasses
from typing import Any, NamedTuple

from mcjax.common import checks
from mcjax.engine.chains import MAX_STEPS


class Sampler(NamedTuple):
    """The arguments of `mcjax.decide` that say what to sample and what to average."""

    kernel: Any
    start: Any
    f: Any = None
    value_range: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class ChainOptions:
    """The caller's choices about the chains. None leaves the choice to mcjax."""

    gap: float | None
    chains: int | None
    burn_in: int | None
    max_steps: int
    warm_up: bool
    progress: bool | None

    def checked(self) -> "ChainOptions":
        """The same options, validated."""
        checked: dict[str, Any] = {"max_steps": checks.count("max_steps", self.max_steps)}
        if self.gap is not None:
            checked["gap"] = checks.gap(self.gap)
        if self.chains is not None:
            checked["chains"] = checks.count("chains", self.chains)
        if self.burn_in is not None:
            checked["burn_in"] = checks.count("burn_in", self.burn_in, least=0, most=MAX_STEPS)
        return dataclasses.replace(self, **checked)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {name: value for name, value in vars(self).items() if name != "progress"}
