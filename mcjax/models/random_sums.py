"""The tail of a sum of heavy-tailed terms, and Asmussen and Kroese's estimator of it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from mcjax.common import validate
from mcjax.common.randomness import fold_in, uniforms
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.products import Product, estimate_mean
from mcjax.products.means import independent

MAX_TERMS = 1000
_GRID = 4096


def asmussen_kroese(
    key: jax.Array,
    threshold: Any,
    count: Any,
    draw: Callable[[jax.Array], jax.Array],
    log_tail: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """ln Z, for one unbiased estimate Z of P(X_1 + ... + X_N > threshold).

    Z = N F̄(max(M, threshold - S)), where M and S are the largest and the sum of N - 1 terms
    (Niemiro and Pokarowski, 2.13). The terms are i.i.d., non-negative and continuous.

    Args:
        key: A JAX key.
        threshold: u ≥ 0.
        count: N, which may be random, and drawn with another key.
        draw: key -> one term.
        log_tail: x -> ln P(X > x).

    Returns:
        ln Z, for `mcjax.products.estimate_mean` with ``log=True``.
    """

    def add(index: jax.Array, so_far: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        term = draw(fold_in(key, index))
        return so_far[0] + term, jnp.maximum(so_far[1], term)

    total, largest = jax.lax.fori_loop(1, count, add, (jnp.zeros(()), jnp.zeros(())))
    return jnp.log(count) + log_tail(jnp.maximum(largest, threshold - total))


@dataclasses.dataclass(frozen=True)
class ParetoSum:
    """A sum of terms with P(X > x) = (1 + x)^-shape.

    Attributes:
        shape: The tail index, from 0.5 to 20.
        terms: The number of terms, or its mean if it is geometric.
        geometric: The number is geometric on 1, 2, ..., as in a ruin probability.
    """

    shape: float = 1.5
    terms: float = 5
    _: dataclasses.KW_ONLY
    geometric: bool = False

    def __post_init__(self) -> None:
        if not 0.5 <= validate.number("shape", self.shape) <= 20:
            raise InputError(f"shape must be between 0.5 and 20, not {self.shape:g}.")
        if not self.geometric:
            validate.count("terms", self.terms, most=MAX_TERMS)
        elif not 1 < validate.number("terms", self.terms) <= MAX_TERMS:
            raise InputError(f"A geometric count needs a mean above 1 and at most {MAX_TERMS:,}.")

    def log_estimate(self, key: jax.Array, threshold: Any) -> jax.Array:
        """One copy of `asmussen_kroese`'s ln Z for P(sum > `threshold`), drawn with `key`."""
        count: Any = int(self.terms)
        if self.geometric:
            extra = jnp.log(uniforms(key, 1)[0]) / math.log1p(-1 / self.terms)
            count = 1 + extra.astype(jnp.int32)
        draw = lambda key: jnp.expm1(-jnp.log(uniforms(key, 1)[0]) / self.shape)
        return asmussen_kroese(key, threshold, count, draw, lambda x: -self.shape * jnp.log1p(x))

    def probability(self, key: jax.Array, threshold: float, **options: Any) -> Product:
        """Estimate P(sum > threshold) to a relative precision.

        Args:
            key: A JAX key.
            threshold: u > 0.
            **options: Those of `mcjax.products.estimate_mean`, such as `precision` and `bound`.

        Returns:
            A `Product`.
        """
        args = (_checked(threshold),)
        return estimate_mean(key, self.log_estimate, log=True, args=args, **options)

    def kernel(self, threshold: float) -> Kernel:
        """A kernel whose positions are independent copies of ln Z at this `threshold`."""
        return independent(self.log_estimate, True, ()).kernel((_checked(threshold),))

    @property
    def start(self) -> float:
        """A first position for `kernel`, which forgets it at once."""
        return 0.0

    def bound(self, threshold: float) -> float:
        """A proved bound on the estimator Z, relative to θ = P(sum > u).

        One of N terms must exceed u/N, so Z ≤ N F̄(u/N). And θ ≥ P(some term exceeds u).

        Args:
            threshold: u > 0.

        Returns:
            B, which bounds E Z²/θ², and for a fixed number of terms Z/θ too.
        """
        threshold = _checked(threshold)
        counts, chances = np.array([self.terms]), np.ones(1)
        if self.geometric:
            counts = np.arange(1.0, 400 * self.terms)
            chances = (1 - 1 / self.terms) ** (counts - 1) / self.terms
        least = chances @ -np.expm1(counts * np.log1p(-self._tail(threshold)))
        ratios = counts * self._tail(threshold / counts) / least
        return max(1.0, float(chances @ ratios**2 if self.geometric else ratios[0]))

    def reference(self, threshold: float) -> tuple[float, float]:
        """Enclose P(sum > u), by rounding every term down and up to a grid.

        The convolutions add only positive numbers, so they stay accurate however small the tail.

        Args:
            threshold: u > 0.

        Returns:
            (low, high), between which the probability surely lies.
        """
        tails = self._tail(np.arange(_GRID + 2) * (_checked(threshold) / _GRID))
        masses = -np.diff(tails)
        low = self._convolved(masses, tails[1:])
        return low, self._convolved(np.append(0, masses[:-1]), tails[:-1])

    def threshold(self, probability: float) -> float:
        """A threshold that the sum exceeds with nearly this `probability`."""
        target = validate.probability("probability", probability)
        ends = [
            math.log(self.terms * ((c / target) ** (1 / self.shape) - 1)) for c in (1, self.terms)
        ]
        if ends[1] > math.log(1e30):
            raise InputError(f"A probability of {target:g} needs a threshold above 1e30.")
        excess = lambda log: math.log(self.reference(math.exp(log))[1] / target)
        return math.exp(
            brentq(excess, ends[0] - math.log(2 * self.terms), ends[1] + 0.5, xtol=1e-3)
        )

    def _tail(self, x: Any) -> np.ndarray:
        return np.exp(-self.shape * np.log1p(x))

    def _convolved(self, masses: np.ndarray, tail: np.ndarray) -> float:
        """The sum's tail at the grid's end: one term's tail + masses * (the rest's tail)."""
        if self.geometric:
            feedback = -(1 - 1 / self.terms) * masses
            feedback[0] += 1
            return float(lfilter([1.0], feedback, tail)[-1])
        total = tail
        for _ in range(int(self.terms) - 1):
            total = tail + np.convolve(masses, total)[: len(tail)]
        return float(total[-1])


def _checked(threshold: Any) -> float:
    if (result := validate.positive("threshold", threshold)) > 1e31:
        raise InputError(f"threshold must be at most 1e31, not {result:g}.")
    return result
