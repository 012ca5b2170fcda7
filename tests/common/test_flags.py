"""A flag reaches its collector through every transformation, and changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from mcjax.common.flags import collect_flags, flagged


def flagging(x):
    return flagged(1.5 * x + 1, "large", x > 10)


def twice(f):
    scanned = lambda x: lax.scan(lambda c, a: (f(c) + a, c), x, jnp.array([0.0, 1.0]), reverse=True)
    return lambda x: (lambda last, earlier: last + 0.25 * earlier[0])(*scanned(x))


def until_five(f):
    return lambda x: lax.while_loop(lambda c: c < 5, lambda c: jnp.maximum(f(c), c + 1), x)


#: Each wrapper, beside the same in plain Python, where an event can simply be noted.
WRAPPERS = {
    "jit": (jax.jit, lambda f: f),
    "checkpoint": (jax.checkpoint, lambda f: f),
    "scan": (twice, lambda f: lambda x: (lambda y: f(y) + 0.25 * y)(f(x) + 1)),
    "cond": (
        lambda f: lambda x: lax.cond(x < 20, f, jnp.negative, x),
        lambda f: lambda x: f(x) if x < 20 else -x,
    ),
    "while": (
        until_five,
        lambda f: (again := lambda x: again(max(f(x), x + 1)) if x < 5 else x),
    ),
}


@settings(max_examples=15)
@given(st.lists(st.sampled_from(sorted(WRAPPERS)), max_size=3))
def test_flags_and_results_are_those_of_plain_python(names):
    seen = []
    traced, plain = flagging, lambda x: seen.append(x > 10) or 1.5 * x + 1
    for name in names:
        traced, plain = WRAPPERS[name][0](traced), WRAPPERS[name][1](plain)
    inputs = np.array([0, 3, 7, 12, 25], np.float32)
    results, flags = jax.jit(jax.vmap(lambda x: collect_flags(traced, x)))(inputs)
    for x, result, flag in zip(inputs, results, flags["large"], strict=True):
        seen.clear()
        assert result == pytest.approx(plain(float(x))) and flag == any(seen)


@pytest.mark.parametrize("wrap", [jax.grad, lambda f: jax.grad(jax.jit(twice(f)))])
def test_a_flag_survives_differentiation(wrap):
    collected = jax.jit(lambda x: collect_flags(wrap(flagging), x))
    for x, large in ((1.0, False), (11.0, True)):
        result, flags = collected(x)
        assert result == wrap(flagging)(x) and flags["large"] == large


def test_a_loop_that_was_vmapped_leaves_finished_elements_alone():
    many, inputs = jax.vmap(until_five(flagging)), jnp.array([0.0, 4.0, 6.0])
    assert np.array_equal(collect_flags(many, inputs)[0], many(inputs))


def test_a_collected_flag_goes_no_further():
    assert collect_flags(lambda x: collect_flags(flagging, x)[0], 11.0)[1] == {}
