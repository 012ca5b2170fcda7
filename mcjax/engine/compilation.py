"""Reusing compiled programs between calls, without ever reusing a stale one.

`jax.jit` knows a function by its identity, so it misses that a notebook's density now reads other
data. The cache here also keys on a digest of what the function computes when traced afresh.
"""

import collections
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Trace(NamedTuple):
    """What tracing a function showed."""

    digest: str
    #: The names of the jitted functions that it calls.
    calls: frozenset[str]


#: Programs never change, so a jitted helper that is called many times is read once.
_read: weakref.WeakKeyDictionary[Any, Trace] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace a function and digest its operations and constants."""
    return _trace_of(jax.make_jaxpr(lambda *given: function(*given))(*arguments))


def _trace_of(program: Any) -> Trace:
    if program in _read:
        return _read[program]
    digest, calls = hashlib.sha256(), set[str]()
    numbers: dict[int, int] = {}

    def add(item: Any) -> None:
        if isinstance(item, Var):
            digest.update(b"v%d," % numbers.setdefault(id(item), len(numbers)))
        elif isinstance(item, list | tuple):
            for element in item:
                add(element)
        elif isinstance(item, Literal):
            add(np.asarray(item.val))
        elif hasattr(item, "eqns"):
            inner = _trace_of(item)
            digest.update(inner.digest.encode())
            calls.update(inner.calls)
        elif hasattr(item, "__array__") and not callable(item):
            is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(item) if is_key else item)
            digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
        elif not callable(item):
            digest.update(re.sub(r" at 0x[0-9a-f]+", "", f"{item!r},").encode())

    add([getattr(program, "consts", ()), program.constvars, program.invars])
    for equation in program.eqns:
        if isinstance(name := equation.params.get("name"), str):
            calls.add(name)
        digest.update(equation.primitive.name.encode())
        add([equation.invars, equation.outvars, *equation.params.values()])
    add(program.outvars)
    return _read.setdefault(program, Trace(digest.hexdigest(), frozenset(calls)))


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
