"""The lazy version of a kernel."""

import dataclasses
from typing import Any

import jax

from mcjax.common.randomness import fold_in, uniforms
from mcjax.kernels.base import Kernel, Step, observe, select
from mcjax.kernels.contract import Contract, Outcome, combined
from mcjax.kernels.finite import FiniteChain, finite_chain
from mcjax.kernels.foreign import as_kernel


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lazy(Kernel):
    """The kernel that `lazy` returns. Its state is that of `inner`."""

    inner: Kernel

    def in_support(self, state: Any) -> jax.Array:
        """Whether the inner kernel may start in `state`."""
        return self.inner.in_support(state)


def lazy(kernel: Any) -> Kernel:
    """Stay put with probability 1/2, and otherwise take a step of `kernel`.

    Args:
        kernel: Any object with `init` and `step`.

    Returns:
        A kernel with the same stationary distribution and declarations. A reversible one stays
        reversible, loses its negative eigenvalues, and has its gap halved.
    """
    inner = as_kernel(kernel)
    if isinstance(inner, FiniteChain):
        matrix = inner.matrix / 2
        matrix.flat[:: len(matrix) + 1] += 0.5
        return finite_chain(matrix)

    def slowed(step: Step) -> Step:
        def lazy_step(key: jax.Array, state: Any) -> tuple[Any, Outcome]:
            go = uniforms(key, 1)[0] < 0.5
            after, outcome = observe(step, inner.contract, fold_in(key, 0), state)
            return select(go, after, state), combined([outcome], [go])

        return lazy_step

    return Lazy(
        inner.init,
        slowed(inner.step),
        adjoint=inner.adjoint and slowed(inner.adjoint),
        gap=inner.gap / 2 if inner.reversible and inner.gap else None,
        contract=inner.contract._replace(outcome=Contract().outcome),
        inner=inner,
    )
