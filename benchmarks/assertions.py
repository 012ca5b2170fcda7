"""A passing default assertion on Gandy and Scott's Gibbs model, against a loop in NumPy."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

from benchmarks._measure import Row, best_seconds, seconds
from mcjax.models import gibbs
from mcjax.testing import assert_invariant
from mcjax.testing.assertions import REPLICATIONS, STEPS

_VARIANCE = 1 / (1 / gibbs.NOISE_VARIANCE + 1 / gibbs.PRIOR_SD**2)
_SHRINK, _SPREAD = _VARIANCE / gibbs.NOISE_VARIANCE, math.sqrt(_VARIANCE)


def prior(rng: np.random.Generator) -> np.ndarray:
    """The model's prior in NumPy."""
    return rng.normal(0, gibbs.PRIOR_SD, 2)


def simulate(rng: np.random.Generator, theta: np.ndarray) -> float:
    """The model's data in NumPy."""
    return rng.normal(theta[0] + theta[1], math.sqrt(gibbs.NOISE_VARIANCE))


def step(rng: np.random.Generator, theta: np.ndarray, y: float) -> np.ndarray:
    """The random scan in NumPy, in place."""
    for _ in range(2):
        index = int(rng.random() < 0.5)
        theta[index] = rng.normal(_SHRINK * (y - theta[1 - index]), _SPREAD)
    return theta


def jax_prior(key: jax.Array) -> jax.Array:
    """The prior as a user would first write it in JAX."""
    return gibbs.PRIOR_SD * jax.random.normal(key, (2,))


def jax_simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
    """The data, likewise."""
    return theta.sum() + math.sqrt(gibbs.NOISE_VARIANCE) * jax.random.normal(key)


def jax_step(key: jax.Array, theta: jax.Array, y: jax.Array) -> jax.Array:
    """The random scan, likewise."""
    index_key, noise_key = jax.random.split(key)
    indices = jax.random.bernoulli(index_key, shape=(2,)).astype(int)
    for index, noise in zip(indices, jax.random.normal(noise_key, (2,)), strict=True):
        theta = theta.at[index].set(_SHRINK * (y - theta[1 - index]) + _SPREAD * noise)
    return theta


def bare_loop() -> float:
    """The first stage of the default test, with no checks and no report."""
    rng = np.random.default_rng(0)

    def sample(steps: int) -> np.ndarray:
        rows = []
        for _ in range(REPLICATIONS):
            theta = prior(rng)
            y = simulate(rng, theta)
            for _ in range(steps):
                theta = step(rng, theta, y)
            rows.append((*theta, y))
        a, b, y = np.transpose(rows)
        return np.array([a, b, a * a, b * b, a * b, a * y, b * y])

    return stats.ks_2samp(sample(STEPS), sample(0), axis=1, method="asymp").pvalue.min()


def measure() -> list[Row]:
    """Time tests that pass at their first stage, so that all do the same work."""
    model = gibbs.prior, gibbs.simulate, gibbs.sampler()
    first_call = seconds(lambda: assert_invariant(0, *model).passed)

    def one_stage(*functions: Any, numpy: bool = False) -> Callable[[], bool]:
        run = lambda seed: assert_invariant(seed, *functions, numpy=numpy)
        seed = next(seed for seed in itertools.count() if run(seed).stage == 1)
        return lambda: run(seed).passed

    ours, plain, looped, bare = best_seconds(
        one_stage(*model),
        one_stage(jax_prior, jax_simulate, jax_step),
        one_stage(prior, simulate, step, numpy=True),
        bare_loop,
        rounds=5,
    )
    row = lambda what, time, **target: Row(
        what, f"{1000 * time:,.1f} ms", f"{1000 * bare:,.0f} ms, NumPy loop", bare / time, **target
    )
    return [
        row("assert_invariant on the Gibbs model", ours, at_least=50),
        row("The same with the model in jax.random, not jitted, so traced on each call", plain),
        row("The same on its first call, with compilation", first_call),
        row("The same with numpy=True", looped),
    ]
