"""The lazy version of a kernel."""

from typing import Any

import jax

from mcjax.common.randomness import fold_in, uniforms
from mcjax.kernels.base import Info, Kernel, Step, as_kernel, combined_info, common_info, select
from mcjax.kernels.finite import FiniteChain, finite_chain


def lazy(kernel: Any) -> Kernel:
    """Stay put with probability 1/2, and otherwise take a step of `kernel`.

    The stationary law is unchanged. A reversible kernel stays reversible, loses its negative
    eigenvalues, and has its gap halved.
    """
    inner = as_kernel(kernel)
    if isinstance(inner, FiniteChain):
        matrix = inner.matrix / 2
        matrix.flat[:: len(matrix) + 1] += 0.5
        return finite_chain(matrix)

    def slowed(step: Step) -> Step:
        def lazy_step(key: jax.Array, state: Any) -> tuple[Any, Any]:
            go = uniforms(key, 1)[0] < 0.5
            moved, info = step(fold_in(key, 0), state)
            accepted, failed = common_info(info)
            return select(go, moved, state), combined_info(Info(go * accepted, go & failed), [info])

        return lazy_step

    return Kernel(
        inner.init,
        slowed(inner.step),
        reversible=inner.reversible,
        adjoint=inner.adjoint and slowed(inner.adjoint),
        exact=inner.exact,
        gap=inner.gap / 2 if inner.reversible and inner.gap else None,
    )
