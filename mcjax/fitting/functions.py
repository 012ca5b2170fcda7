"""Plain JAX functions on a pytree, as a `Flat` posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import generator, wrap
from mcjax.common.tracing import scalar
from mcjax.engine import PerChain, as_arrays
from mcjax.errors import InputError
from mcjax.fitting.flat import (
    REFERENCE_FREEDOM,
    REFERENCE_SCALE,
    Flat,
    at_each,
    coordinate_names,
    drawing,
    keys_of,
    reference_logdensity,
)
from mcjax.fitting.limits import Limits, limits_of

Density = Callable[[PyTree], Any]
#: The functions whose sum is the log density, by the names of `Posterior`'s arguments.
Terms = dict[str, Density]
#: How many of the user's starts place the reference.
_HINTS = 256


class _Shape:
    """The form of a position, as a start or a prior's draw shows it, and its bounds."""

    def __init__(self, name: str, source: Any, bounds: Any) -> None:
        self._name, self._source = name, source
        self.order: tuple[Any, ...] = ()
        shapes = self._traced()
        self._structure: Any = jax.tree.structure(shapes)
        self._shapes = [leaf.shape for leaf in jax.tree.leaves(shapes)]
        names = coordinate_names(shapes)
        if not names:
            raise InputError(f"{name} gives a position with no numbers in it.")
        blank = jax.tree.map(lambda leaf: np.broadcast_to(0.0, leaf.shape), shapes)
        self.limits: Limits = limits_of(bounds, blank, names)
        self.names = tuple(names)

    def _traced(self) -> PyTree:
        try:
            return jax.eval_shape(lambda key: self.drawn(key), wrap(np.zeros(2, np.uint32)))
        except (TypeError, NotImplementedError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{self._name} cannot be drawn from. It must be a JAX function from a key to one "
                f"position, such as lambda key: jax.random.normal(key, (3,)). It gave: {reason}"
            ) from error

    def drawn(self, key: jax.Array) -> PyTree:
        """One position of the source."""
        source = self._source
        if isinstance(source, PerChain):
            row = jax.random.randint(key, (), 0, source.chains)
            return jax.tree.map(lambda leaf: leaf[row], source.positions)
        given = source(key) if callable(source) else source
        if given is None:
            raise InputError(f"{self._name} returned None, and must return a position.")
        self.order, position = keys_of(given), as_arrays(given)
        for path, leaf in jax.tree.leaves_with_path(position):
            if callable(source) and not jnp.issubdtype(leaf.dtype, jnp.floating):
                where = jax.tree_util.keystr(path, simple=True, separator=".") or "the position"
                raise InputError(
                    f"{self._name} draws {where} as {leaf.dtype}, and only continuous parameters "
                    "can be fitted. Sum a discrete one out, or give mcjax.decide your own kernel."
                )
        return position

    def position(self, vector: jax.Array) -> PyTree:
        """A flat vector in the position's form."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1]
        return self._structure.unflatten(map(jnp.reshape, jnp.split(vector, ends), self._shapes))

    def constrain(self, point: jax.Array) -> PyTree:
        """As in `Flat`."""
        return self.position(self.limits.inside(point)[0])

    def unconstrain(self, position: PyTree) -> jax.Array:
        """As in `Flat`."""
        leaves, structure = jax.tree.flatten(as_arrays(position))
        if (structure, [leaf.shape for leaf in leaves]) != (self._structure, self._shapes):
            wanted = self._structure.unflatten(self._shapes)
            raise InputError(f"A position must have the shapes {wanted}.")
        return self.limits.free(jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves]))

    def flat(self, parts: Any, draws: Any, terms: Terms, **more: Any) -> Flat:
        """The posterior with these parts."""

        def stated(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            position = self.constrain(point)
            values = {name: scalar(name, term(position)) for name, term in terms.items()}
            return jnp.asarray(sum(values.values())), values.get(
                "log_likelihood", jnp.asarray(jnp.nan)
            )

        functions = (parts, self.constrain, self.unconstrain, stated, draws)
        transformed = np.isfinite(self.limits.low) | np.isfinite(self.limits.high)
        return Flat(self.names, transformed, *functions, order=self.order, **more)


def from_prior(log_prior: Density, log_likelihood: Density, prior: Any, bounds: Any) -> Flat:
    """The base is the prior."""
    shape = _Shape("prior", prior, bounds)

    def parts(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        vector, log_jacobian = shape.limits.inside(point)
        position = shape.position(vector)
        base = scalar("log_prior", log_prior(position)) + log_jacobian
        return base, scalar("log_likelihood", log_likelihood(position))

    draws = drawing(lambda key: shape.unconstrain(shape.drawn(key)))
    return shape.flat(parts, draws, {"log_prior": log_prior, "log_likelihood": log_likelihood})


def from_density(terms: Terms, start: Any, bounds: Any, no_evidence: str | None) -> Flat:
    """The base is a reference distribution around the starts."""
    shape = _Shape("start", start, bounds)
    words = generator(wrap(np.zeros(2, np.uint32))).integers(2**32, size=(_HINTS, 2), dtype="u4")
    hints = at_each(lambda words: shape.unconstrain(shape.drawn(wrap(words))), words)
    centre, scale = _placed(hints)

    def parts(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        vector, log_jacobian = shape.limits.inside(point)
        position = shape.position(vector)
        first, *rest = (scalar(name, term(position)) for name, term in terms.items())
        whole = sum(rest, first) + log_jacobian
        base = reference_logdensity(point, centre, scale)
        return base, whole - base

    def draws(key: jax.Array, count: int) -> np.ndarray:
        noise = generator(key).standard_t(REFERENCE_FREEDOM, (count, len(centre)))
        return (centre + scale * noise).astype(hints.dtype)

    hints = np.where(np.isfinite(hints), hints, centre).astype(hints.dtype)
    return shape.flat(parts, draws, terms, hints=hints, no_evidence=no_evidence)


def _placed(hints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference's centre and scale. A start need not keep to the bounds."""
    usable = [np.sort(column[np.isfinite(column)]) for column in hints.T.astype(np.float64)]
    shares = np.array([0.16, 0.5, 0.84])
    low, centre, high = np.array(
        [x[(shares * len(x)).astype(int)] if len(x) else np.zeros(3) for x in usable]
    ).T
    return centre, np.maximum(REFERENCE_SCALE, (high - low) / 2)
