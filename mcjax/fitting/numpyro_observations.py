"""The observed sites of a NumPyro model: their data, their likelihoods and their predictions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.common.user_code import place_of
from mcjax.errors import InputError
from mcjax.fitting import numpyro_sites as sites
from mcjax.fitting.numpyro_model import Model
from mcjax.fitting.numpyro_sites import Site
from mcjax.fitting.observations import Axes, Observations, Predicted, at_draws
from mcjax.kernels.numpyro_adapter import check_call
from mcjax.kernels.numpyro_data import with_usable_data

#: A value is a datum if it is the same in this many runs of the model, at different draws.
_RUNS = 32
_LONGEST_CAUSE = 200


class ObservedSites(Observations):
    """Those of ``model(*args, **kwargs)``. A `factor` is none of them."""

    def __init__(self, model: Callable[..., Any], args: Sequence[Any], kwargs: Any) -> None:
        self._function, self._args, self._kwargs = model, args, kwargs

    @functools.cached_property
    def _fitted(self) -> Model:
        def read(model: Callable[[], Any]) -> Model:
            found = Model(model)
            found.hierarchy()  # That shows whether the data will do as they are.
            return found

        return with_usable_data(read, self._function, self._args, self._kwargs)

    @property
    def _names(self) -> list[str]:
        return [name for name, each in self._fitted.outlines.items() if each.is_observed]

    @functools.cached_property
    def _fitted_data(self) -> dict[str, np.ndarray]:
        return _data(self._fitted.run, self._names)

    def axes(self) -> Axes:
        """Each plate names an axis."""
        return Axes({name: each.dims for name, each in self._fitted.outlines.items()}, {})

    def observed(self) -> dict[str, np.ndarray]:
        """As in `Observations`."""
        return {name: np.array(data) for name, data in self._fitted_data.items()}

    def log_likelihoods(self, positions: PyTree) -> dict[str, np.ndarray]:
        """With discrete sites, each datum's is given the other data, which is what LOO needs."""
        self._require_observed("log likelihood of each datum")
        fitted = self._fitted

        def each_datum(_: jax.Array, position: PyTree) -> dict[str, jax.Array]:
            latent = {name: position[name] for name in fitted.shapes}
            trace = sites.traced_at(fitted.run, latent)
            found = {name: sites.pointwise(trace[name]) for name in self._names}
            return found | (fitted.discrete.pointwise(latent) if fitted.discrete else {})

        found = at_draws(each_datum, jax.random.key(0), positions)
        return {name: _of_data_alone(found[name], data) for name, data in self._fitted_data.items()}

    def predict(
        self, key: jax.Array, positions: PyTree, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Predicted:
        """The arguments are all of the model's, with None for data that are not known."""
        if not args and not kwargs:
            self._require_observed("data to predict")
            return self._predicted(key, positions, self._fitted.run)
        try:
            check_call(self._function, tuple(args), dict(kwargs))
        except InputError as error:
            raise InputError(f"{error} Give all of them, with None for unknown data.") from None
        predict = lambda model: self._predicted(key, positions, sites.Imputed(model))
        try:
            return with_usable_data(predict, self._function, args, kwargs)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, KeyError, RuntimeError, AssertionError) as error:
            cause = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE].rstrip(".")
            raise InputError(
                f"The new data do not fit the model{place_of(error)}: {cause}. Give arrays whose "
                "lengths agree, with as many axes as those that were fitted."
            ) from None

    def _require_observed(self, wanted: str) -> None:
        if not self._names:
            raise InputError(f"The model has no site with obs=, so it has no {wanted}.")

    def _parameters(self, key: jax.Array, position: PyTree) -> dict[str, Any]:
        """The latent sites, with a draw of each discrete site that several rows share."""
        latent = {name: position[name] for name in self._fitted.shapes}
        discrete = self._fitted.discrete
        return latent | (discrete.draw_shared(key, latent) if discrete else {})

    def _predicted(self, key: jax.Array, positions: PyTree, model: Callable[[], Any]) -> Predicted:
        fitted, seen = self._fitted, dict[str, sites.SiteOutline]()
        look = lambda: seen.update(sites.outlines(sites.traced_with(model, sites.any_value)))
        jax.eval_shape(look)
        _require_same_parameters(fitted, seen)
        is_new = lambda name: name not in fitted.outlines or name in self._names
        # With obs_mask, a site's name is that of a deterministic site. Without it, it is drawn.
        was_imputed = lambda name: f"{name}_observed" in self._names and seen[name].is_random
        names = [name for name in seen if is_new(name) or was_imputed(name)]
        if not names:
            raise InputError("With these arguments the model has no site to predict.")
        data = _data(model, [name for name in names if seen[name].is_observed])

        def draw(key: jax.Array, position: PyTree) -> dict[str, jax.Array]:
            values = self._parameters(fold_in(key, 0), position)
            trace = sites.traced_at(model, values, fold_in(key, 1))
            return {
                name: _drawn(fold_in(key, 2 + number), trace[name], data.get(name))
                for number, name in enumerate(names)
            }

        found = at_draws(draw, key, positions, has_new_data=model is not fitted.run)
        return Predicted({name: found[name] for name in names}, data)


def _require_same_parameters(fitted: Model, seen: Mapping[str, sites.SiteOutline]) -> None:
    """New data must not change a parameter's shape, except to make a series longer."""
    for name in [*fitted.shapes, *(fitted.discrete.shared if fitted.discrete else ())]:
        old, new = fitted.outlines[name].shape, seen.get(name, fitted.outlines[name])
        is_longer = new.is_scanned and new.shape[1:] == old[1:] and new.shape[0] > old[0]
        if new.shape != old and not is_longer:
            raise InputError(
                f"With the new data the site {name!r} has shape {new.shape}, but it was fitted "
                f"with {old}. Keep its size apart from the data, as an argument of its own. For a "
                "new group, let the model draw another site."
            )
    for name, (old, *_) in fitted.outlines.items():
        if name in seen and len(seen[name].shape) > max(len(old), 1):
            raise InputError(
                f"With the new data the site {name!r} has shape {seen[name].shape}, but it was "
                f"fitted with {old}. Give arrays with as many axes as those that were fitted."
            )


def _of_data_alone(log_likelihoods: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A masked entry is no datum. With any, the others are put in a row."""
    is_masked = (log_likelihoods == 0).all(axis=(0, 1))
    if not np.isnan(data).any() or not is_masked.any():
        return log_likelihoods
    return log_likelihoods[:, :, ~is_masked]


def _drawn(key: jax.Array, site: Site, data: np.ndarray | None) -> jax.Array:
    """A site's value, or a new one in place of its data."""
    if data is None:
        return jnp.asarray(site["value"])
    dist, shape = site["fn"], np.broadcast_shapes(data.shape, site["fn"].shape())
    fresh = dist.expand(shape[: len(shape) - dist.event_dim]).sample(key)
    if not sites.is_scanned(site):
        return fresh
    # Beyond the end of its data, a series has been drawn already, each step from the last.
    is_forecast = np.isnan(data) & ~np.isnan(data[0]) & sites.mask_of(site)
    return jnp.where(is_forecast, site["value"], fresh)


def _data(model: Callable[[], Any], names: Sequence[str]) -> dict[str, np.ndarray]:
    """These observed sites' values, with NaN where they are masked or depend on chance."""
    known = dict[str, tuple[Any, ...]]()

    def computed(key: jax.Array) -> dict[str, tuple[Any, ...]]:
        shift = jax.random.normal(key)
        trace = sites.traced_with(model, lambda site: sites.any_value(site, shift), key)
        pairs = {name: (trace[name]["value"], sites.mask_of(trace[name])) for name in names}
        for name, pair in pairs.items():
            if not any(isinstance(each, jax.core.Tracer) for each in pair):
                known[name] = tuple(np.asarray(each)[None] for each in pair)
        return {name: tuple(map(jnp.asarray, x)) for name, x in pairs.items() if name not in known}

    keys = jax.random.split(jax.random.key(0), _RUNS)
    if jax.eval_shape(computed, keys[0]):
        known |= jax.device_get(jax.jit(jax.vmap(computed))(keys))
    found = {}
    for name in names:
        values, masks = known[name]
        is_datum = (values == values[0]).all(axis=0) & masks.all(axis=0)
        found[name] = values[0] if is_datum.all() else np.where(is_datum, values[0], np.nan)
    return found
