"""The config keys and findings of an experiment that calls `decide`."""

from typing import Any, Literal

from mcjax.decisions.result import Decision
from mcjax.experiments._config import BaseConfig, Count, Number, Positive, Probability, Whole
from mcjax.experiments._findings import Picture


class DecisionConfig(BaseConfig):
    """The arguments of `mcjax.decide`."""

    threshold: Number
    error: Probability = 0.01
    indifference: Positive | None = None
    method: Literal["sharp", "sequential", "geometric", "fixed"] = "sharp"
    gap: Positive | None = None
    chains: Count = 128
    #: The most steps for each chain, after the burn-in.
    steps: Count = 1_000_000
    burn_in: Whole | None = None
    warm_up: bool = False

    def sampling(self) -> dict[str, Any]:
        """The keywords that `decide` and `estimate` share."""
        keys = {"gap", "chains", "burn_in", "warm_up"}
        return {**self.model_dump(include=keys), "max_steps": self.steps * self.chains}

    def question(self) -> dict[str, Any]:
        """The keywords that state the question."""
        return self.model_dump(include={"threshold", "error", "indifference", "method"})


def running_sum(decision: Decision) -> list[Picture]:
    """The figure of the test, if it ran."""
    caption = "The running sum over all chains, at each look, between the test's boundaries."
    return [] if decision.path is None else [Picture("running-sum", decision.plot(), caption)]


def path_arrays(decision: Decision) -> dict[str, Any]:
    """The arrays behind that figure."""
    parts = {} if decision.path is None else decision.path._asdict()
    return {f"path_{name}": part for name, part in parts.items()}
