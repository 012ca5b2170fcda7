"""The sampler under test, and the checks on what its functions return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.engine.chunk import cast_like
from mcjax.errors import InputError
from mcjax.testing.statistics import Named

#: (key, theta, y, count) -> theta after that many steps.
Advance = Callable[[Any, PyTree, PyTree, Any], PyTree]


class Subject(NamedTuple):
    """A model, a sampler for it, and what to measure."""

    prior: Callable[[Any], PyTree]
    simulate: Callable[[Any, PyTree], PyTree]
    advance: Advance
    statistics: Named
    defaults: bool
    #: The functions take a NumPy generator in place of a key, and cannot be traced.
    numpy: bool
    #: The caller's own objects, by which a compiled program is recognised.
    given: tuple[Any, ...]


class Design(NamedTuple):
    """How one replication of a test uses the sampler."""

    #: The number of states to rank among, L, or None for the two-sample test.
    length: int | None
    #: The steps from one recorded state to the next.
    steps: int
    #: The rank test's chance of updating the data. The two-sample test does if it is not zero.
    joint: float = 0.0


class WithoutData(NamedTuple):
    """Wraps a function that takes no data, so that it accepts and ignores a last argument y."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments[:-1])


def require_functions(**functions: Any) -> None:
    """Refuse anything that cannot be called."""
    for name, function in functions.items():
        if not callable(function):
            kernel = hasattr(function, "init") and hasattr(function, "step")
            hint = " To test a kernel, use assert_kernel or assert_preserves." if kernel else ""
            raise InputError(f"{name} must be a function, not a {type(function).__name__}.{hint}")


def subject_of(
    prior: Any, simulate: Any, step: Any, statistics: Named, defaults: bool, numpy: bool = False
) -> Subject:
    """The subject of a test on a plain step function."""
    require_functions(prior=prior, simulate=simulate, step=step)
    given = (prior, simulate, step, *(function for _, function in statistics))
    advance = (_looped_steps if numpy else _compiled_steps)(step)
    return Subject(prior, simulate, advance, statistics, bool(defaults), bool(numpy), given)


def _compiled_steps(step: Callable[..., PyTree]) -> Advance:
    def advance(key: jax.Array, theta: PyTree, y: PyTree, count: Any) -> PyTree:
        if isinstance(count, int) and count == 1:
            return step(key, theta, y)
        once = lambda index, now: cast_like(step(fold_in(key, index), now, y), now)
        return jax.lax.fori_loop(0, count, once, theta)

    return advance


def _looped_steps(step: Callable[..., PyTree]) -> Advance:
    def advance(rng: np.random.Generator, theta: PyTree, y: PyTree, count: int) -> PyTree:
        for _ in range(count):
            theta = step(rng, theta, y)
        return theta

    return advance


def as_arrays(name: str, tree: PyTree, xp: Any = jnp) -> PyTree:
    """Copy every leaf into an array of real numbers, integers or booleans."""

    def convert(leaf: Any) -> Any:
        try:
            array = xp.array(leaf)
            if any(jnp.issubdtype(array.dtype, kind) for kind in (bool, np.integer, np.floating)):
                return array
        except (TypeError, ValueError):
            pass
        found = getattr(leaf, "dtype", type(leaf).__name__)
        raise InputError(f"{name} must return real numbers or arrays of them, not {found}.")

    return jax.tree.map(convert, tree)


def require_same_shape(name: str, before: PyTree, after: PyTree) -> None:
    """Refuse a state whose structure or shapes have changed."""
    structure: Any = jax.tree.structure(before)
    if structure == jax.tree.structure(after):
        pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
        if all(np.shape(old) == np.shape(new) for old, new in pairs):
            return
    old, new = (jax.tree.map(lambda leaf: list(np.shape(leaf)), tree) for tree in (before, after))
    raise InputError(
        f"{name} changes the state's shape, from {old} to {new}. It must return the new state "
        "alone, with the same structure and shapes every time."
    )
