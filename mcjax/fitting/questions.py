"""Further questions to a fit, each answered on fresh steps of its chains."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checkpoints.journal import key_setting
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.common.tracing import Partial
from mcjax.errors import InputError
from mcjax.fitting.table import Sampled, counts_of
from mcjax.io import events
from mcjax.io.draws import Draws
from mcjax.io.pytrees import named_arrays
from mcjax.mixing.heavy_tails import tail_shape
from mcjax.mixing.pooled import spectral_gap
from mcjax.posteriors.flat import Flat, at_each
from mcjax.preparation import stages
from mcjax.preparation.options import Accuracy, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.preparation.solver_check import start_compiling_check
from mcjax.preparation.symptoms import no_variance


class Quantity(NamedTuple):
    """What a question is about."""

    name: str
    #: point -> its value.
    f: Callable[[jax.Array], Any]
    #: Its values at the fit's draws, [chain, draw].
    values: np.ndarray
    is_event: bool


class Asker:
    """Keeps what a fit's questions share, and gives each its own random numbers."""

    def __init__(self, key: jax.Array, flat: Flat, piloted: Prepared, sampled: Sampled) -> None:
        self._key, self._flat, self._sampled = key, flat, sampled
        self._numbers, self._texts = itertools.count(), dict[str, Quantity]()
        basis = piloted.basis.copy()
        basis.gap = sampled.run.basis.gap
        for flaw in sampled.summary.warnings if sampled.summary.guarantee == "none" else ():
            basis.distrust(flaw)
        self._piloted = dataclasses.replace(piloted, basis=basis)

    def quantity(self, asked: Any) -> Quantity:
        """Read a text or a function of the position."""
        if isinstance(asked, str):
            if asked not in self._texts:
                self._texts[asked] = _from_text(asked, self._flat, self._sampled.named)
            return self._texts[asked]
        if not callable(asked):
            raise InputError(
                f'Ask about a text, such as "tau > 5", or a function of the position, not a '
                f"{type(asked).__name__}."
            )
        f = Partial(_of_position, (asked, self._flat.constrain))
        values = at_each(f, self._sampled.points)
        if not isinstance(values, np.ndarray) or values[0, 0].size != 1:
            found = f"shape {values.shape[2:]}" if hasattr(values, "shape") else "several arrays"
            raise InputError(f"f must return one number, not {found}.")
        if not np.isfinite(values).all():
            raise InputError("f is NaN or infinite at some of the fit's draws.")
        return Quantity("f", f, values.reshape(values.shape[:2]), is_event=False)

    def in_users_terms(self, answer: Any, quantity: Quantity) -> Any:
        """An answer with the quantity's name, and positions on their own scale."""
        named = {"name": quantity.name, "is_event": quantity.is_event}
        return dataclasses.replace(
            answer, positions=self._flat.positions(answer.positions), **named
        )

    def next_question(self) -> tuple[jax.Array, dict[str, Any]]:
        """The question's key, and the settings by which a checkpoint knows it."""
        key = fold_in(self._key, next(self._numbers))
        return key, {"key": key_setting(key)}

    def piloted(
        self,
        key: jax.Array,
        quantity: Quantity,
        value_range: Any,
        accuracy: Accuracy,
        limits: Mapping[str, Any],
    ) -> Prepared:
        """What `stages.find_gap` would give for this quantity, from the fit's own draws."""
        sampled, before = self._sampled, self._piloted
        chains = sampled.run.chains.averaging(quantity.f, value_range)
        options = dataclasses.replace(before.options, **limits).checked()
        chains.progress, chains.compiles_apart = options.progress, True
        known: Any = {"pilot": counts_of(quantity.values, sampled.thin), "accuracy": accuracy}
        sampler = Sampler(chains.kernel, None, quantity.f, value_range)
        before = dataclasses.replace(before, sampler=sampler, options=options, **known)
        after = stages.for_another_question(key, before, chains)
        after = after.updated(solver_check=sampled.fields["solver_check"])
        if after.basis.trusted:
            start_compiling_check(chains, after.solver_check)
            _review(after, quantity, sampled.thin)
        return after


def _review(own: Prepared, quantity: Quantity, thin: int) -> None:
    """The pilot's checks on f, which it did not know."""
    basis, values = own.basis, quantity.values
    assert own.pilot is not None and basis.gap is not None
    if np.ptp(values.astype(float)) > 0:
        gap = spectral_gap(values, thin=thin)
        if gap.reliable and gap.value < basis.gap:
            basis.use_estimate(gap, f"the fit's draws of {quantity.name}")
    if own.needs_variance(own.pilot):
        tail = tail_shape(values[:, :: math.ceil(1 / (basis.speed * thin))])
        if tail and tail.shape - tail.error > 0.5:
            basis.distrust(no_variance(tail, quantity.name))


def _of_position(f: Callable[[PyTree], Any], constrain: Any, point: jax.Array) -> Any:
    return f(constrain(point))


def _from_text(text: str, flat: Flat, named: Draws) -> Quantity:
    values = events.quantity(text, named)
    is_event = values.dtype == bool

    def f(point: jax.Array) -> jax.Array:
        position = flat.in_order(flat.constrain(point))
        arrays = named_arrays(position, lists_are_arrays=False).values()
        vector = jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
        return events.traced(text, named, lambda name: vector[named.position(name)])

    return Quantity(text.strip(), f, values, is_event)
