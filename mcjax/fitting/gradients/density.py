"""A posterior's gradient, traced once and batched in the quicker way."""

import functools
import math
from typing import Any

import jax
import numpy as np

from mcjax.common import devices
from mcjax.common.arrays import Array
from mcjax.common.devices import in_full_precision
from mcjax.common.lanes import with_chains_last
from mcjax.common.tracing import cached, replayed
from mcjax.engine.clock import COMPILATION, phase
from mcjax.fitting.flat import Flat
from mcjax.fitting.gradients.trajectories import Differentiable
from mcjax.fitting.points import tempered
from mcjax.ode.accuracy import wanted_reference


def differentiable(flat: Flat) -> Differentiable:
    """Its functions. For one posterior they are the same objects, so programs are reused."""
    return cached(("gradient", flat), functools.partial(_differentiable, flat))


def _differentiable(flat: Flat) -> Differentiable:
    def parts(free: jax.Array, likelihoods: Array) -> tuple[jax.Array, jax.Array]:
        return flat.hierarchy.free_parts(free, likelihoods) if flat.traced else flat.parts(free)

    def with_gradient(free: jax.Array, likelihoods: Array, beta: Array) -> Any:
        def height(free: jax.Array) -> Any:
            base, tilt = traced_parts(free, likelihoods)
            return tempered(base, tilt, beta), (base, tilt)

        gradient, both = jax.grad(height, has_aux=True)(free)
        return *both, gradient

    once = lambda function: replayed(in_full_precision(function), wanted_reference)
    traced_parts = once(parts)
    gradient = once(with_gradient)
    # A loop of unknown length, or a solver, has a way of its own to run many chains.
    if flat.work < math.inf and devices.on_cpu():
        gradient = with_chains_last(gradient, *_example(flat))
    return Differentiable(jax.jit(traced_parts), jax.jit(gradient))


def _example(flat: Flat) -> tuple[np.ndarray, ...]:
    dtype = jax.dtypes.canonicalize_dtype(float)
    return np.zeros(flat.size, dtype), flat.no_likelihoods(), np.ones((), dtype)


@phase(COMPILATION)
def is_differentiable(flat: Flat) -> bool:
    """Whether JAX can take the density's gradient. It cannot through a loop of unknown length."""
    try:
        jax.eval_shape(in_full_precision(differentiable(flat).with_gradient), *_example(flat))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
