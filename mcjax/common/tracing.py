"""Reusing compiled programs between calls, without ever reusing a stale one.

`jax.jit` knows a function by its identity, so it misses that a notebook's density now reads other
data. The cache here also keys on a digest of what the function computes when traced afresh.
"""

import collections
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
#: Jaxprs never change, so a jitted helper that is called many times is read once.
_read: weakref.WeakKeyDictionary[Any, tuple[str, frozenset[str]]] = weakref.WeakKeyDictionary()


class Trace(NamedTuple):
    """What tracing a function showed."""

    jaxpr: Any
    digest: str
    #: The names of the jitted functions that it calls.
    calls: frozenset[str]


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace a function and digest its operations and constants."""
    jaxpr = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return Trace(jaxpr, *_digest_and_calls(jaxpr))


def _digest_and_calls(jaxpr: Any) -> tuple[str, frozenset[str]]:
    if jaxpr in _read:
        return _read[jaxpr]
    digest = hashlib.sha256()
    calls = {name for each in jaxpr.eqns if isinstance(name := each.params.get("name"), str)}
    for item in contents(jaxpr):
        if isinstance(item, str):
            digest.update(item.encode())
        elif isinstance(item, np.ndarray):
            digest.update(item.tobytes())
        else:
            inner, called = _digest_and_calls(item)
            digest.update(inner.encode())
            calls |= called
    return _read.setdefault(jaxpr, (digest.hexdigest(), frozenset(calls)))


def contents(jaxpr: Any) -> Iterator[Any]:
    """What a jaxpr is made of, in order: text, its constants as arrays, and inner jaxprs."""
    numbers: dict[int, int] = {}

    def spell(items: Any) -> Iterator[Any]:
        for item in items:
            if isinstance(item, Var):
                yield f"v{numbers.setdefault(id(item), len(numbers))},"
            elif isinstance(item, list | tuple):
                yield from spell(item)
            elif isinstance(item, Literal):
                yield from spell([np.asarray(item.val)])
            elif hasattr(item, "eqns"):
                yield item
            elif hasattr(item, "__array__") and not callable(item):
                is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
                array = np.asarray(jax.random.key_data(item) if is_key else item)
                yield from (f"{array.shape}{array.dtype.char}", array)
            elif not callable(item):
                yield re.sub(r" at 0x[0-9a-f]+", "", f"{item!r},")

    yield from spell([getattr(jaxpr, "consts", ()), jaxpr.constvars, jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from spell([equation.invars, equation.outvars, *equation.params.values()])
    yield from spell(jaxpr.outvars)


def cached(key: Hashable, build: Callable[[], Any]) -> Any:
    """Return what `build` made for this key, building it if it is not among the recent ones."""
    try:
        hash(key)
    except TypeError:  # A callable that holds arrays, such as an Equinox module.
        return build()
    if key not in _programs:
        _programs[key] = build()
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    return _programs[key]
