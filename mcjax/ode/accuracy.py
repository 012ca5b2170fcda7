"""The switch by which a run re-evaluates any density with tight solves in place of fast ones."""

import contextlib

import jax

#: The name under which the fixed-step solve appears in a traced program.
FIXED_STEP_MARK = "mcjax_fixed_step_solve"

# JAX adds this context to its cache keys, so a density that the user has jitted is traced again.
_tight = jax.make_user_context(default_value=False)


def tight_solves() -> contextlib.AbstractContextManager[None]:
    """While tracing in this context, every fixed-step solve is a tight adaptive one."""
    return _tight(True)


def wants_tight() -> bool:
    """Whether `tight_solves` is in force."""
    return _tight.value
