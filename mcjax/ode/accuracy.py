"""The switch by which a run re-evaluates any density with better solves in place of fast ones."""

import contextlib
from typing import Literal

import jax

#: The name under which the fixed-step solve appears in a traced program.
FIXED_STEP_MARK = "mcjax_fixed_step_solve"
#: A finer solve has steps this many times shorter, and so for a smooth field 1/400 of the error.
#: It is no whole number, so that the two grids do not meet a periodic input at the same phases.
FINER = 4.5

#: The same method with shorter steps, or an adaptive one near the limit of the precision.
Reference = Literal["finer", "tight"]
# JAX adds this context to its cache keys, so a density that the user has jitted is traced again.
_reference = jax.make_user_context(default_value=None)


def reference_solves(kind: Reference) -> contextlib.AbstractContextManager[None]:
    """While tracing in this context, every fixed-step solve is one of this kind."""
    return _reference(kind)


def wanted_reference() -> Reference | None:
    """The kind of `reference_solves` that is in force, if any."""
    return _reference.value
