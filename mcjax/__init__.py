"""Thousands of MCMC chains at once on JAX, and how far to trust the result.

Names are imported on first use, so that ``mcjax --help`` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcjax.version import __version__ as __version__

if TYPE_CHECKING:
    from mcjax import bounds as bounds
    from mcjax import decisions as decisions
    from mcjax import mixing as mixing
    from mcjax import ode as ode
    from mcjax import petab as petab
    from mcjax import products as products
    from mcjax import testing as testing
    from mcjax.checks.gap import Gap as Gap
    from mcjax.common.accelerators import describe_devices as describe_devices
    from mcjax.common.devices import use_all_cores as use_all_cores
    from mcjax.decisions.live import decide as decide
    from mcjax.decisions.result import Decision as Decision
    from mcjax.decisions.stored import decide_from_draws as decide_from_draws
    from mcjax.engine.journal import Checkpoint as Checkpoint
    from mcjax.engine.reducers import Draw as Draw
    from mcjax.engine.reducers import Reducer as Reducer
    from mcjax.engine.starts import per_chain as per_chain
    from mcjax.errors import CheckpointError as CheckpointError
    from mcjax.errors import InputError as InputError
    from mcjax.fitting.fit import fit as fit
    from mcjax.fitting.posterior import Posterior as Posterior
    from mcjax.fitting.result import Fit as Fit
    from mcjax.intervals.live import estimate as estimate
    from mcjax.intervals.result import Interval as Interval
    from mcjax.intervals.stored import interval as interval
    from mcjax.intervals.stored_gap import spectral_gap as spectral_gap
    from mcjax.intervals.summary import summary as summary
    from mcjax.intervals.summary_table import Summary as Summary
    from mcjax.io.columns import read_columns as read_columns
    from mcjax.io.reading import read_draws as read_draws
    from mcjax.kernels.base import Kernel as Kernel
    from mcjax.kernels.blackjax_adapter.adapter import from_blackjax as from_blackjax
    from mcjax.kernels.finite import finite_chain as finite_chain
    from mcjax.kernels.lazy import lazy as lazy
    from mcjax.kernels.metropolis import random_walk as random_walk
    from mcjax.kernels.numpyro_adapter import from_numpyro as from_numpyro
    from mcjax.kernels.scan import random_scan as random_scan
    from mcjax.kernels.scan import systematic_scan as systematic_scan
    from mcjax.kernels.tempering import parallel_tempering as parallel_tempering
    from mcjax.preparation.pseudo_gap import pseudo_spectral_gap as pseudo_spectral_gap
    from mcjax.preparation.sample import Run as Run
    from mcjax.preparation.sample import sample as sample
    from mcjax.temporal.property import Property as Property
    from mcjax.temporal.trajectories import Trajectories as Trajectories

#: Each public name, and the module that defines it. A subpackage is its own module.
_HOMES = {
    "Checkpoint": "engine.journal",
    "CheckpointError": "errors",
    "Decision": "decisions.result",
    "Draw": "engine.reducers",
    "Fit": "fitting.result",
    "Gap": "checks.gap",
    "InputError": "errors",
    "Interval": "intervals.result",
    "Kernel": "kernels.base",
    "Posterior": "fitting.posterior",
    "Property": "temporal.property",
    "Reducer": "engine.reducers",
    "Run": "preparation.sample",
    "Summary": "intervals.summary_table",
    "Trajectories": "temporal.trajectories",
    "bounds": "bounds",
    "decide": "decisions.live",
    "decide_from_draws": "decisions.stored",
    "decisions": "decisions",
    "describe_devices": "common.accelerators",
    "estimate": "intervals.live",
    "finite_chain": "kernels.finite",
    "fit": "fitting.fit",
    "from_blackjax": "kernels.blackjax_adapter.adapter",
    "from_numpyro": "kernels.numpyro_adapter",
    "interval": "intervals.stored",
    "lazy": "kernels.lazy",
    "mixing": "mixing",
    "ode": "ode",
    "parallel_tempering": "kernels.tempering",
    "per_chain": "engine.starts",
    "petab": "petab",
    "products": "products",
    "pseudo_spectral_gap": "preparation.pseudo_gap",
    "random_scan": "kernels.scan",
    "random_walk": "kernels.metropolis",
    "read_columns": "io.columns",
    "read_draws": "io.reading",
    "sample": "preparation.sample",
    "spectral_gap": "intervals.stored_gap",
    "summary": "intervals.summary",
    "systematic_scan": "kernels.scan",
    "testing": "testing",
    "use_all_cores": "common.devices",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
    module = importlib.import_module(f"mcjax.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
