"""Chains that each carry their kernel's parameter, so that one program runs any of its values."""

from typing import Any, Self

import jax
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.engine.chains import Chains
from mcjax.engine.starts import per_chain, repeated
from mcjax.kernels.parameterised import MakeKernel, parameterised


class Batch(Chains):
    """Chains of the kernels ``make(parameter)``. Call `assign` before advancing them.

    Args:
        make: parameter -> kernel.
        example: A parameter, and a position at which its kernel may start.
        count, **options: As for `Chains`.
    """

    def __init__(
        self, make: MakeKernel, example: tuple[PyTree, PyTree], count: int, **options: Any
    ) -> None:
        kernel, start = parameterised(make, example[0]), per_chain(repeated(example, count))
        super().__init__(jax.random.key(0), kernel, start, None, count, **options)

    def assign(self, key: jax.Array, parameters: PyTree, positions: PyTree) -> None:
        """Give the chains new parameters and positions, [chain, ...], and new random streams."""
        cast = lambda like, leaf: np.asarray(leaf, like.dtype)
        types = self.compiler.state_type.position
        self.restart(key, jax.tree.map(cast, types, (parameters, positions)))

    def retuned(self, key: jax.Array, parameter: PyTree) -> Self:
        """Chains that go on from these states, all with this parameter and new random streams."""
        states = self.states()
        shared = lambda like, leaf: np.broadcast_to(np.asarray(leaf, like.dtype), like.shape)
        parameters = jax.tree.map(shared, states.parameter, parameter)
        new = self.branch(key, states._replace(parameter=parameters))
        new._origin = self._origin  # A checkpoint compares the caller's start, not mcjax's tuning.
        return new

    def own_positions(self) -> PyTree:
        """The chains' positions without their parameters."""
        return self.positions()[1]
