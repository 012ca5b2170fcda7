"""Thousands of MCMC chains at once on JAX, and how far to trust the result.

Names are imported on first use, so that ``mcjax --help`` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcjax.version import __version__ as __version__

if TYPE_CHECKING:
    from mcjax import ode as ode
    from mcjax.engine.devices import use_all_cores as use_all_cores
    from mcjax.engine.journal import Checkpoint as Checkpoint
    from mcjax.engine.reducers import Draw as Draw
    from mcjax.engine.reducers import Reducer as Reducer
    from mcjax.engine.sampling import Run as Run
    from mcjax.engine.sampling import sample as sample
    from mcjax.engine.starts import per_chain as per_chain
    from mcjax.errors import CheckpointError as CheckpointError
    from mcjax.errors import InputError as InputError
    from mcjax.kernels.base import Kernel as Kernel
    from mcjax.kernels.finite import finite_chain as finite_chain
    from mcjax.kernels.lazy import lazy as lazy
    from mcjax.kernels.metropolis import random_walk as random_walk

#: Each public name, and the module that defines it. A subpackage is its own module.
_HOMES = {
    "Checkpoint": "engine.journal",
    "CheckpointError": "errors",
    "Draw": "engine.reducers",
    "InputError": "errors",
    "Kernel": "kernels.base",
    "Reducer": "engine.reducers",
    "Run": "engine.sampling",
    "finite_chain": "kernels.finite",
    "lazy": "kernels.lazy",
    "ode": "ode",
    "per_chain": "engine.starts",
    "random_walk": "kernels.metropolis",
    "sample": "engine.sampling",
    "use_all_cores": "engine.devices",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
    module = importlib.import_module(f"mcjax.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
