"""Where a caller's kernel enters mcjax."""

from typing import Any

from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.blackjax_adapter.recognition import holds_unadjusted_state, recognised


def as_kernel(kernel: Any) -> Kernel:
    """Accept any object with `init` and `step`, and declare what BlackJAX's adapter knows of it.

    An object that is not a `Kernel` may declare `reversible` and `exact` as attributes.
    """
    if not isinstance(kernel, Kernel):
        if not all(callable(getattr(kernel, name, None)) for name in ("init", "step")):
            raise InputError(
                "kernel must have init(position) and step(key, state), but got a "
                f"{type(kernel).__name__}. For a log density, use "
                "mcjax.random_walk(logdensity, scale)."
            )
        found = {name: getattr(kernel, name, None) for name in ("reversible", "exact")}
        declared: Any = {name: value for name, value in found.items() if isinstance(value, bool)}
        kernel = Kernel(kernel.init, kernel.step, **declared)
    return recognised(kernel)


def exactness(kernel: Kernel, state: Any) -> bool | None:
    """What the kernel declares, unless its state gives it away as an unadjusted sampler."""
    return False if holds_unadjusted_state(state) else kernel.contract.exact
