"""Finding the moment at which an event's trigger rises to zero. Chains are on the last axis.

A step that crosses zero is rejected and shortened, until one is so short that the trigger and the
state are straight lines along it. The event happens where those lines say, which also gives its
time a derivative.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mcjax.common.arrays import Array

#: A shortened step aims at this share of the way to the crossing, and is at least this share of the
#: step that it replaces. Every two attempts then close in by a factor of about ten.
_AIM, _LEAST_SHARE = 0.9, 0.1


class Found(NamedTuple):
    """What the triggers make of an attempted step."""

    accepted: Array
    #: How much of the step to take, and whether each event then happens.
    share: Array
    happen: Array
    #: A limit on the next step's size, as a multiple of this one's.
    most_factor: Array
    watch: "Watch"


class Watch(NamedTuple):
    """What is remembered of the events, [event, chain] unless it says otherwise."""

    #: Each trigger's value at the present state.
    gaps: Array
    #: Whether an event can happen. If not, its trigger must first fall below `floors`.
    armed: Array
    floors: Array
    #: For each chain, how short a step must be to place the event that is being sought, or 0.
    fine: Array

    @classmethod
    def begun(cls, gaps: Array, at_start: tuple[bool, ...]) -> "Watch":
        """At the initial state."""
        armed = (gaps < 0) | np.array(at_start)[:, None]
        return cls(gaps, armed, jnp.zeros_like(gaps), jnp.zeros_like(gaps[0]))

    def seeing(self, gaps: Array) -> "Watch":
        """At a new state."""
        return self._replace(gaps=gaps, armed=self.armed | (gaps < self.floors))

    def is_due(self) -> Array:
        """Whether an event must happen before any more time passes, as after a dose."""
        return (self.armed & (self.gaps >= 0)).any(axis=0)

    def searched(self, gaps: Array, size: Array, accurate: Array, going: Array) -> Found:
        """Judge a step of this size, at whose end the triggers are `gaps`."""
        due = going & self.armed & (self.gaps >= 0)
        crossing = accurate & self.armed & (gaps >= 0)
        shares = jnp.where(due, 0, jnp.where(crossing, self.gaps / (self.gaps - gaps), 1))
        share = functools.reduce(jnp.minimum, shares)
        any_due = due.any(0)
        any_crossing = crossing.any(0)
        # The cube root balances the lines' curvature against rounding in their slopes.
        first = size * float(np.finfo(size.dtype).eps) ** (1 / 3)
        fine = jnp.where(any_crossing & (self.fine == 0), first, self.fine)
        happens = any_due | (any_crossing & (size <= fine))
        happen = happens & (due | crossing) & (shares <= share)
        aim = jnp.maximum(_AIM * lax.stop_gradient(share), _LEAST_SHARE)
        # Rounding may leave the trigger just under zero, which must not arm it again.
        floors = jnp.where(happen, jnp.minimum(self.gaps, 0), self.floors)
        return Found(
            accepted=happens | (accurate & ~any_crossing),
            share=share,
            happen=happen,
            most_factor=jnp.where(any_crossing & ~happens, aim, jnp.inf),
            watch=Watch(self.gaps, self.armed & ~happen, floors, jnp.where(happens, 0, fine)),
        )
