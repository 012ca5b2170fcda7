import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from tests.problems import NORMAL, SWITCH

MATRIX = np.array(
    [[0.5, 0.5, 0, 0, 0], [0, 0.1, 0.6, 0.3, 0], [0.2] * 5, [0, 0, 0, 0, 1], [1, 0, 0, 0, 0]]
)


def one_step(kernel, position, count=40_000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(position))))(keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("proposal", "covariance"),
    [
        ({"scale": 2}, 4 * np.eye(2)),
        ({"scale": [1, 3]}, np.diag([1, 9])),
        ({"covariance": [[4, -1.5], [-1.5, 1]]}, np.array([[4, -1.5], [-1.5, 1]])),
        ({"scale": 1}, np.eye(14)),
    ],
)
def test_proposals_have_the_stated_covariance(proposal, covariance):
    kernel = mcjax.random_walk(lambda x: 0.0, **proposal)
    moves = np.asarray(one_step(kernel, jnp.zeros(len(covariance)))[0].position)
    white = moves @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert np.abs(np.cov(white.T) - np.eye(len(covariance))).max() < 4 * np.sqrt(2 / len(moves))
    assert scipy.stats.kstest(white[:, 1], "norm").pvalue > 1e-3


def test_bounds_cached_values_and_failures():
    density = lambda x: (jnp.where(x > 0.75, jnp.nan, jnp.log(x)), 2 * x)
    state, info = one_step(mcjax.random_walk(density, 1.0, bounds=(0, 1), has_value=True), 0.5)
    assert state.position.min() > 0 and state.position.max() <= 0.75
    assert np.array_equal(state.value, 2 * state.position)
    # Only proposals in (0.75, 1] fail. The NaN below 0 is outside the bounds, and is never met.
    chance = scipy.stats.norm.cdf(0.5) - scipy.stats.norm.cdf(0.25)
    assert scipy.stats.binomtest(int(info.failed.sum()), 40_000, chance).pvalue > 1e-3


@pytest.mark.parametrize(
    "density",
    [
        lambda x: -jax.nn.softplus(x["a"] * np.arange(5.0) + x["b"][0]).sum() - x["b"] @ x["b"],
        lambda x: jax.scipy.stats.norm.logpdf(jnp.sort(x["b"])[::-1].cumsum(), x["a"]).max(),
        lambda x: jax.nn.logsumexp(-((MATRIX[:, :3] @ x["b"]) ** 2)) - x["b"][x["b"].argmax()] ** 2,
        lambda x: -jnp.outer(x["b"], x["b"]).T.reshape(-1).var() - jnp.linalg.norm(x["b"]),
    ],
)
def test_a_batched_density_equals_the_plain_one(density):
    state, info = one_step(mcjax.random_walk(density, 0.5), {"a": 0.5, "b": jnp.ones(3)}, 50)
    assert info.is_accepted.sum() > 5
    plain = np.asarray(jax.jit(jax.vmap(density))(state.position))
    assert np.asarray(state.logdensity) == pytest.approx(plain, rel=1e-5, abs=1e-5)


def test_a_finite_chain_follows_its_rows():
    chain = mcjax.finite_chain(MATRIX)
    keys = jax.random.split(jax.random.key(0), 20_000)
    step = jax.jit(jax.vmap(lambda key, x: chain.step(key, chain.init(x))[0].position, (0, None)))
    for state, row in enumerate(MATRIX):
        counts = np.bincount(step(keys, state), minlength=5)
        assert not counts[row == 0].any()
        assert np.all(np.abs(counts - 20_000 * row) <= 4 * np.sqrt(20_000 * row * (1 - row)))
    assert not chain.reversible and chain.adjoint is not chain.step


def test_two_state_closed_forms():
    assert (SWITCH.gap, SWITCH.mean([0, 1]), SWITCH.variance([0, 1])) == pytest.approx(
        (0.1, 0.3, 0.21)
    )
    assert SWITCH.asymptotic_variance(lambda state: state) == pytest.approx(0.21 * 19)
    assert mcjax.lazy(SWITCH).gap == pytest.approx(0.05)
    assert mcjax.finite_chain([[0, 1], [1, 0]]).gap == pytest.approx(2)
    assert mcjax.finite_chain(np.eye(2)).gap == 0


@given(st.integers(2, 6), st.integers(0, 10**6))
def test_exact_quantities_match_matrix_powers(states, seed):
    rng = np.random.default_rng(seed)
    chain, f = mcjax.finite_chain(rng.dirichlet(np.full(states, 2.0), states)), rng.random(states)
    law, centred = chain.stationary, f - chain.mean(f)
    assert law == pytest.approx(np.linalg.matrix_power(chain.matrix, 2**12)[0])
    lagged = [
        law @ (centred * (np.linalg.matrix_power(chain.matrix, k) @ centred)) for k in range(400)
    ]
    assert chain.asymptotic_variance(f) == pytest.approx(2 * sum(lagged) - lagged[0])
    assert chain.asymptotic_variance(f) <= (2 if chain.reversible else 4) * lagged[0] / chain.gap


def test_lazy_stays_half_the_time():
    state, _ = one_step(mcjax.lazy(mcjax.random_walk(lambda x: 0.0, 1.0)), 0.0)
    assert scipy.stats.binomtest(int((state.position == 0).sum()), 40_000).pvalue > 1e-3
    assert mcjax.lazy(NORMAL[0]).reversible


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcjax.random_walk(jnp.sum), "either scale or covariance"),
        (lambda: mcjax.random_walk(jnp.sum, -1), "above 0"),
        (lambda: mcjax.random_walk(jnp.sum, covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: mcjax.random_walk(jnp.sum, [1, 2, 3]).init(jnp.zeros(2)), "position's 2 values"),
        (lambda: mcjax.random_walk(jnp.sin, 1).init(jnp.zeros(2)), "Sum over"),
        (lambda: mcjax.finite_chain(MATRIX.T), "transpose"),
        (lambda: mcjax.finite_chain([[1.5, -0.5], [0, 1]]), "-0.5"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(mcjax.InputError, match=message):
        make()
