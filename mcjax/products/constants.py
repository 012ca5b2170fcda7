"""What a proof needs to know about the factors in advance."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.mixing import exact
from mcjax.products.median import at_least_one
from mcjax.products.mse import second_singular_value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constants:
    """Bounds that hold for every factor.

    Attributes:
        bound: B, at least the largest value of f divided by its mean.
        relaxation: ρ, at least 1/(1 - λ), where λ is the kernel's second largest singular value.
        log_start_probability: ln π, at most the log stationary probability of the start. It is 0
            if the start is a draw from the stationary distribution.
    """

    bound: float
    relaxation: float
    log_start_probability: float

    def __post_init__(self) -> None:
        log_start = validate.number("log_start_probability", self.log_start_probability)
        if not -1e100 <= log_start <= 0:
            raise InputError(
                f"log_start_probability must be between -1e100 and 0, not {log_start:g}: it is "
                "the logarithm of a probability."
            )
        plain = {
            "bound": at_least_one("bound", self.bound, "it bounds f divided by its mean, not f"),
            "relaxation": at_least_one("relaxation", self.relaxation, "it is 1/gap, not the gap"),
            "log_start_probability": log_start,
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)


def exact_constants(matrices: Sequence[Any], values: Sequence[Any], starts: Any) -> Constants:
    """The best constants for factors on small finite chains, from their transition matrices.

    Args:
        matrices: Each factor's transition matrix.
        values: Each factor's f, as one value for each state.
        starts: The number of each factor's first state, or one number for all.

    Returns:
        The `Constants` that hold the worst B, ρ and ln π over the factors.

    Raises:
        InputError: A chain is not irreducible or has the second singular value 1, or an f is
            negative somewhere or zero everywhere.
    """
    starts = [starts] * len(matrices) if np.ndim(starts) == 0 else starts
    if not len(matrices) == len(values) == len(starts) > 0:
        raise InputError("matrices, values and starts need one entry for each factor.")
    rows = []
    for index, (matrix, given, start) in enumerate(zip(matrices, values, starts, strict=True)):
        gap = 1 - second_singular_value(matrix)
        # Float64 cannot reliably tell a singular value this close to 1 from 1.
        if gap < 1e-12:
            raise InputError(
                f"The second singular value of factor {index}'s chain is 1, so no bound applies. "
                "Use its lazy version, (I + P)/2."
            )
        pi = exact.stationary_distribution(exact.transition_matrix(matrix))
        f = np.asarray(given, np.float64)
        if f.shape != pi.shape or not (np.isfinite(f).all() and f.min() >= 0 < f.max()):
            raise InputError(
                f"Factor {index} needs {len(pi)} finite values, none negative and not all zero."
            )
        first = validate.count("start", start, least=0, most=len(pi) - 1)
        rows.append((max(1.0, f.max() / (pi @ f)), 1 / gap, -np.log(pi[first])))
    bound, relaxation, surprise = np.max(rows, axis=0)
    return Constants(bound=bound, relaxation=relaxation, log_start_probability=-surprise)
