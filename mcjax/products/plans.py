"""How long to run: from proved constants, or from a pilot's estimates."""

import dataclasses
import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from mcjax.common import validate
from mcjax.common.phrases import counted
from mcjax.errors import InputError
from mcjax.preparation.burn_in import BURN_IN
from mcjax.products.constants import Constants
from mcjax.products.median import C1, MISS_RATE, checked_goal, repetitions
from mcjax.results.base import Result

#: The paper's number for each algorithm.
ALGORITHMS = {"median": "5.1", "restarts": "5.2", "product": "5.3"}
#: The pilot gives each factor 32 chains, so this many already make 131,072.
MAX_FACTORS = 4096


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(Result):
    """The work behind one estimate: a median, over repetitions, of products of averages.

    Attributes:
        algorithm: The method's name, such as "median".
        repetitions: How many products the median is taken over (the paper's m).
        runs: For each factor, how many independent chains one average pools.
        burn_in, steps: The steps that each chain discards, and then averages (t and n).
        cost: Kernel steps over all chains.
    """

    algorithm: str
    repetitions: int
    runs: tuple[int, ...]
    burn_in: int
    steps: int
    cost: int = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", self.chains * (self.burn_in + self.steps))

    @property
    def chains(self) -> int:
        """Chains over all repetitions and factors."""
        return self.repetitions * sum(self.runs)

    def describe(self) -> str:
        """The plan in a sentence."""
        factors = counted(len(self.runs), "factor")
        median = f", median of {self.repetitions}" if self.repetitions > 1 else ""
        return (
            f"{figure(self.cost)} steps: {figure(self.chains)} chains of {figure(self.burn_in)} + "
            f"{figure(self.steps)} steps ({factors}{median})."
        )


def figure(count: int) -> str:
    """A count in full, or in scientific notation if it is huge."""
    return f"{count:,}" if count < 10**13 else f"{Decimal(count):.2e}"


def plan_product(
    constants: Constants,
    factors: int,
    *,
    precision: float,
    confidence: float = 0.95,
    algorithm: str = "median",
) -> Plan:
    """The paper's sizes for a product of this many factors. Nothing is run.

    Args:
        constants: Bounds that are assumed to hold for every factor.
        factors: How many factors there are.
        precision, confidence: As for `estimate_product`.
        algorithm: "median" is Algorithm 5.1 with Theorem 5.1, "restarts" is Algorithm 5.2 with
            (A.2) and (A.4), and "product" is Algorithm 5.3 with (A.7).

    Returns:
        The `Plan` that `estimate_product` would carry out.
    """
    if not isinstance(constants, Constants):
        raise InputError(f"constants must be an mcjax.products.Constants, not {constants!r}.")
    k = validate.count("factors", factors, most=MAX_FACTORS)
    precision, confidence = checked_goal(precision, confidence)
    bound, rho, square = constants.bound, constants.relaxation, precision**2
    forgetting, medians = -constants.log_start_probability / 2, repetitions(confidence)
    runs = steps = 1.0
    if validate.choice("algorithm", algorithm, ALGORITHMS) == "median":
        forgetting -= math.log(bound) / 2
        steps = 2 * C1 * rho * bound * k * (1 + square) / square
    elif algorithm == "restarts":
        forgetting += math.log(4 * C1 * k * math.sqrt(bound) / square)
        runs = 4 * C1 * k * bound / square
    else:
        medians = 1
        steps = 20 * k**2 * rho * bound * math.log(6 * k / (1 - confidence)) / square
    return Plan(
        algorithm=algorithm,
        repetitions=medians,
        runs=(math.ceil(runs),) * k,
        burn_in=max(0, math.ceil(rho * forgetting)),
        steps=math.ceil(steps),
    )


def allowed_mse(medians: int, precision: float, confidence: float) -> float:
    """The relative MSE at which Chebyshev's inequality gives a repetition its miss rate."""
    return (MISS_RATE if medians > 1 else 1 - confidence) * precision**2


def plan_from_pilot(
    variances: Sequence[np.ndarray],
    relaxations: Sequence[np.ndarray],
    chains: Sequence[int],
    *,
    precision: float,
    confidence: float,
    algorithm: str,
) -> Plan:
    """Sizes from each factor's own relative variance s² and relaxation time ρ.

    From a stationary start, c chains of n steps have a relative variance of at most
    s²(2ρ - 1)/(cn) (Corollary 4.2), and Lemma 3.2 multiplies these out. Each argument has one
    entry for each group of factors that share a batch of chains.
    """
    medians = 1 if algorithm == "product" else repetitions(confidence)
    allowed = math.log1p(allowed_mse(medians, precision, confidence))
    burn_in = math.ceil(BURN_IN * np.concatenate(relaxations).max())
    if algorithm == "restarts":
        spreads = np.concatenate(variances)
        runs, steps = [max(1, math.ceil(spreads.sum() / allowed))] * len(spreads), 1
    else:
        noises = [s * (2 * rho - 1) for s, rho in zip(variances, relaxations, strict=True)]
        shares = (_share(n // medians, np.sqrt(w)) for n, w in zip(chains, noises, strict=True))
        runs = np.concatenate(list(shares)).tolist()
        steps = max(burn_in, math.ceil((np.concatenate(noises) / runs).sum() / allowed))
    return Plan(
        algorithm=algorithm, repetitions=medians, runs=tuple(runs), burn_in=burn_in, steps=steps
    )


def _share(total: int, weights: np.ndarray) -> np.ndarray:
    """Split a whole number nearly in proportion to the weights, giving each at least one."""
    reached = np.cumsum(weights + 1e-12)
    marks = np.round(max(0, total - len(weights)) * reached / reached[-1])
    return 1 + np.diff(marks, prepend=0).astype(int)
