"""Telling whether a checkpoint was made with the same kernel, start, f and reducers.

Those are functions, which cannot be stored. Two things about them can. Their outline, which is the
traced operations and constants, shows any edit, but is comparable only under the same software.
Their probe, which is the outcome of a few steps, is always comparable, but misses an edit that
changes only rare states. Both allow for other hardware's rounding.
"""

import functools
import hashlib
import importlib.metadata
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.tracing import Trace, contents
from mcjax.engine.folder import Record

#: The steps of a probe. At an acceptance rate of a quarter, nine chains in ten move in as many.
PROBE_STEPS = 8
#: The libraries whose code may be part of a traced kernel.
_LIBRARIES = ("jax", "numpy", "diffrax", "equinox", "blackjax", "numpyro")
#: A constant with more numbers is represented by this many weighted sums of them.
_MOST_SUMS = 64
#: Rounding on other hardware is allowed this share of a number: about a hundred float32 roundings.
_ROUNDING = 1e-5
#: Rounding can also flip an acceptance, and send this share of the chains along another path.
_STRAYS = 0.005
#: Long trajectories on a curved target can magnify it this many times, in a minority of the chains.
_MAGNIFIED = 1000


def columns(tree: PyTree) -> np.ndarray:
    """The first few values of each leaf for the first chains, as a small matrix."""
    leaves = (leaf[:4096] for leaf in jax.tree.leaves(tree))
    flat = [leaf.reshape(len(leaf), leaf[0].size)[:, :8] for leaf in leaves]
    # A derived coordinate may be NaN or infinite.
    return np.nan_to_num(np.hstack(flat).astype(np.float64), posinf=0, neginf=0)


def outline(traces: Sequence[Trace]) -> Record:
    """The software, a digest of all that is exact, and sums of the floating-point constants."""
    known: dict[int, tuple[str, np.ndarray]] = {}

    def read(jaxpr: Any) -> tuple[str, np.ndarray]:
        digest, sums = hashlib.sha256(), [np.zeros((2, 0))]
        for item in contents(jaxpr):
            if isinstance(item, str):
                digest.update(item.encode())
            elif not isinstance(item, np.ndarray):
                inner = known[id(item)] = known.get(id(item)) or read(item)
                digest.update(inner[0].encode())
                sums.append(inner[1])
            elif item.dtype.kind == "f":
                finite = np.isfinite(item)
                digest.update(np.nan_to_num(np.where(finite, 0, item), nan=1).tobytes())
                sums.append(_sums(np.where(finite, item, 0)))
            else:
                digest.update(item.tobytes())
        return digest.hexdigest(), np.hstack(sums)

    digests, sums = zip(*(read(each.jaxpr) for each in traces), strict=True)
    parts = {"software": _software(), "operations": digests, "sums": np.hstack(sums)}
    return {name: np.asarray(part) for name, part in parts.items()}


def _sums(constant: np.ndarray) -> np.ndarray:
    """Weighted sums of blocks of an array, and below each the size of its terms."""
    values = np.clip(constant.astype(np.float64).ravel(), -1e290, 1e290)
    terms = values * (2 + np.sin(np.arange(values.size)))
    starts = np.arange(0, terms.size, max(1, -(-terms.size // _MOST_SUMS)))
    sizes = np.add.reduceat(np.abs(terms), starts)
    # A zero that was computed is only as exact as the numbers beside it.
    floor = np.median(sizes) / 100 if sizes.size else 0.0
    return np.array([np.add.reduceat(terms, starts), np.maximum(sizes, floor)])


@functools.cache
def _software() -> str:
    """A digest of mcjax's own code, and of the versions of what it runs on."""
    digest = hashlib.sha256(f"{platform.python_version()} {jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    for name in _LIBRARIES:
        for found in importlib.metadata.distributions(name=name):
            digest.update(f"{name} {found.version}".encode())
    return digest.hexdigest()


def alike(saved: Record, now: Record) -> bool:
    """Whether two records, each with a probe and perhaps an outline, are of the same functions."""
    if saved["probe"].shape != now["probe"].shape:
        return False
    # A probe's number near zero is only as exact as the others in its column.
    tolerance = _ROUNDING * (10 * saved["probe"].std(axis=0) + 2 * np.abs(saved["probe"]))
    apart = np.abs(saved["probe"] - now["probe"])
    beyond = lambda times: np.any(apart > times * tolerance, axis=1).mean()
    if beyond(1) >= 1 / 2 or beyond(_MAGNIFIED) > _STRAYS:
        return False
    if saved.get("software") != now["software"]:
        return True
    if not np.array_equal(saved["operations"], now["operations"]):
        return False
    (was, sizes), (sums, _) = saved["sums"], now["sums"]
    return bool(np.all(np.abs(was - sums) <= _ROUNDING * sizes))
