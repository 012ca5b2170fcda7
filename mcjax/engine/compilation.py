"""Reusing compiled programs between calls, without ever reusing a stale one.

`jax.jit` knows a function by its identity, so it misses that a notebook's density now reads other
data. The cache here also keys on a digest of what the function computes when traced afresh.
"""

import collections
import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Trace(NamedTuple):
    """What tracing a function showed."""

    digest: str
    #: The names of the jitted functions that it calls.
    calls: frozenset[str]


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace a function and digest its operations and constants."""
    digest, calls = hashlib.sha256(), set()
    for part in _parts(jax.make_jaxpr(lambda *given: function(*given))(*arguments)):
        if isinstance(part, tuple):
            calls.add(part[0])
        else:
            digest.update(part)
    return Trace(digest.hexdigest(), frozenset(calls))


def _parts(item: Any) -> Iterator[bytes | tuple[str]]:
    if isinstance(item, Literal):
        yield from _parts(np.asarray(item.val))
    elif hasattr(item, "eqns"):
        yield from _parts([jax.numpy.asarray(const) for const in getattr(item, "consts", ())])
        numbers: dict[int, int] = {}

        def named(variables: Any) -> list[Any]:
            return [
                v if isinstance(v, Literal) else numbers.setdefault(id(v), len(numbers))
                for v in variables
            ]

        yield from _parts(named([*item.constvars, *item.invars]))
        for equation in item.eqns:
            if isinstance(name := equation.params.get("name"), str):
                yield (name,)
            variables = named([*equation.invars, *equation.outvars])
            yield from _parts([equation.primitive.name, variables, list(equation.params.values())])
        yield from _parts(named(item.outvars))
    elif isinstance(item, list | tuple):
        for element in item:
            yield from _parts(element)
    elif isinstance(item, np.ndarray | jax.Array):
        if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        yield f"{item.shape}{item.dtype}".encode() + np.asarray(item).tobytes()
    elif not callable(item):
        yield re.sub(r" at 0x[0-9a-f]+", "", f"{item!r},").encode()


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
