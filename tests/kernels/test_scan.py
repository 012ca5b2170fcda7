from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcjax
from mcjax.kernels.base import BareState, Info, Kernel

# Two bits with this joint law, coded as the state 2 * first + second.
LAW = np.array([0.5, 0.1, 0.15, 0.25])
DRAWS = 40_000


def gibbs(bit):
    def update(key, x):
        off, on = jnp.asarray(LAW)[x & ~bit], jnp.asarray(LAW)[x | bit]
        return jnp.where(jax.random.uniform(key) < on / (on + off), x | bit, x & ~bit)

    same_rest = (np.arange(4) & ~bit)[:, None] == (np.arange(4) & ~bit)
    return update, same_rest * LAW / (same_rest * LAW).sum(axis=1, keepdims=True)


(FIRST, A), (SECOND, B) = gibbs(2), gibbs(1)
WALK = mcjax.random_walk(lambda x: -0.5 * jnp.sum(x**2), 1.0)


def p_value(kernel, step, matrix):
    """Of one step's transitions from every state, against the matrix."""
    starts = jnp.arange(DRAWS) % 4
    keys = jax.random.split(jax.random.key(1), DRAWS)
    ends = jax.jit(jax.vmap(lambda k, x: step(k, kernel.init(x))[0].position))(keys, starts)
    counts = np.bincount(4 * starts + ends, minlength=16)
    expected = matrix.ravel() * DRAWS / 4
    possible = expected > 0
    assert not counts[~possible].any()
    return stats.chisquare(counts[possible], expected[possible], ddof=3).pvalue


def reversed_in_time(matrix):
    return matrix.T * LAW / LAW[:, None]


def test_a_sweep_and_its_adjoint_have_the_exact_transitions():
    kernel = mcjax.systematic_scan([FIRST, SECOND], reversible_updates=True)
    assert not kernel.reversible
    assert p_value(kernel, kernel.step, A @ B) > 1e-3
    assert p_value(kernel, kernel.adjoint, reversed_in_time(A @ B)) > 1e-3
    assert p_value(kernel, kernel.adjoint, A @ B) < 1e-10


def test_a_random_scan_mixes_by_weight_and_takes_each_components_adjoint():
    components = [FIRST, mcjax.finite_chain(A @ B)]
    kernel = mcjax.random_scan(components, weights=[1, 3], reversible_updates=True)
    matrix = (A + 3 * A @ B) / 4
    assert not kernel.reversible
    assert p_value(kernel, kernel.step, matrix) > 1e-3
    assert p_value(kernel, kernel.adjoint, reversed_in_time(matrix)) > 1e-3
    assert p_value(kernel, kernel.step, (A + A @ B) / 2) < 1e-10


@given(st.lists(st.sampled_from([0, 1]), min_size=1, max_size=6))
def test_a_sweep_called_reversible_satisfies_detailed_balance(order):
    kernel = mcjax.systematic_scan([(FIRST, SECOND)[i] for i in order], reversible_updates=True)
    matrix = np.linalg.multi_dot([np.eye(4), *((A, B)[i] for i in order)])
    assert kernel.reversible == (order == order[::-1])
    assert not kernel.reversible or np.allclose(matrix, reversed_in_time(matrix))


@pytest.mark.parametrize("scan", [mcjax.systematic_scan, mcjax.random_scan])
def test_nothing_is_assumed_of_a_component(scan):
    foreign = SimpleNamespace(init=WALK.init, step=WALK.step)
    for components in ([FIRST], [WALK, foreign, WALK]):
        assert not scan(components).reversible
        assert scan(components).adjoint is None
    assert not scan([foreign], reversible_updates=True).reversible
    assert scan([WALK]).reversible
    assert not scan([WALK, Kernel(WALK.init, WALK.step, exact=False)]).exact


def redraw_first(key, x):
    return x.at[0].set(jax.random.normal(key))


@pytest.mark.long
@pytest.mark.parametrize("scan", [mcjax.systematic_scan, mcjax.random_scan])
def test_cached_densities_stay_fresh_between_components(key, scan):
    def stale(key, state):
        state = state._replace(position=redraw_first(jax.random.fold_in(key, 9), state.position))
        return WALK.step(key, state)

    def error(kernel):
        start = lambda key: jax.random.normal(key, (2,))
        run = mcjax.sample(key, kernel, start, lambda x: x @ x, chains=2000, steps=400)
        return abs(run.mean - 2) / stats.sem(run.chain_means)

    mala = pytest.importorskip("blackjax").mala(lambda x: -0.5 * jnp.sum(x**2), 0.8)
    assert error(scan([redraw_first, WALK, mala, redraw_first])) < 4
    if scan is mcjax.systematic_scan:
        assert error(Kernel(WALK.init, stale)) > 8


def test_the_state_carries_the_density_and_f_of_the_final_position(key):
    walk = mcjax.random_walk(lambda x: (-0.5 * x @ x, x[0]), 1.0, has_value=True)
    kernel = mcjax.systematic_scan([walk, redraw_first])
    state, _ = jax.jit(kernel.step)(key, kernel.init(jnp.ones(2)))
    assert state.value == state.position[0] != 1
    assert state.logdensity == pytest.approx(-0.5 * state.position @ state.position)


def test_only_the_chosen_components_failure_counts(key):
    broken = Kernel(BareState, lambda key, s: (s, Info(False, True)))
    kernel = mcjax.random_scan([lambda key, x: x + 1, broken])
    states, info = jax.jit(jax.vmap(kernel.step))(
        jax.random.split(key, 50), BareState(jnp.zeros(50))
    )
    np.testing.assert_array_equal(info.failed, states.position == 0)
    assert 0 < info.failed.sum() < 50


def test_a_start_must_suit_every_component():
    boxed = mcjax.random_walk(lambda x: 0.0, 1.0, bounds=(0, 1))
    kernel = mcjax.systematic_scan([WALK, boxed])
    assert [bool(kernel.in_support(kernel.init(x))) for x in (0.5, 2.0)] == [True, False]


@pytest.mark.parametrize(
    ("components", "options", "message"),
    [
        (WALK, {}, "must be a list"),
        ([], {}, "at least 1"),
        ([FIRST] * 1001, {}, "at most 1,000"),
        ([WALK, 3], {}, r"components\[1\]"),
        ([WALK, WALK], {"weights": [1]}, "one number for each"),
        ([WALK, WALK], {"weights": [1, 0]}, "above 0"),
        ([lambda key, x: x[0]], {}, "whole position"),
        ([mcjax.parallel_tempering(jnp.sum, 1, inverse_temperatures=[1, 0.5])], {}, "hot replicas"),
    ],
)
def test_bad_input_is_named(key, components, options, message):
    with pytest.raises(mcjax.InputError, match=message):
        kernel = mcjax.random_scan(components, **options)
        jax.eval_shape(lambda x: kernel.step(key, kernel.init(x)), np.zeros(2))
