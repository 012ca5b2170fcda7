"""Thousands of MCMC chains at once on JAX, and how far to trust the result.

The names in ``__init__.pyi`` are imported on first use, so ``mcjax --help`` does not wait for JAX.
"""

import lazy_loader

from mcjax.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
