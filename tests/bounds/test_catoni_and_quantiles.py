import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from mcjax import bounds
from mcjax.intervals.stored_quantiles import enclosing_draws
from tests.simulation import law_of_sum

#: So long that a chain's mean has just the variance σ² / steps = 1.
UNIT = {"steps": 1e12, "gap": 1, "reversible": True, "variance": 1, "asymptotic_variance": 1e12}


@pytest.mark.parametrize(("chains", "ratio"), [(32, 1.58), (64, 1.47), (1024, 1.39)])
def test_catonis_width_against_the_clts(chains, ratio):
    reach = bounds.half_width(bounds.catoni_log_tail, confidence=0.95, chains=chains, **UNIT)
    assert reach * np.sqrt(chains) / 1.96 == pytest.approx(ratio, abs=0.005)


def test_too_few_chains_give_no_limit():
    assert bounds.half_width(bounds.catoni_log_tail, confidence=0.95, chains=7, **UNIT) == np.inf


@given(st.integers(0, 2**32 - 1), st.integers(12, 200))
def test_catonis_mean_is_the_root_that_scipy_finds(seed, chains):
    means, level = np.random.default_rng(seed).standard_t(2, chains), np.log(40)
    scale = np.sqrt(2 * level * (chains - 2 * level)) / chains
    psi = lambda x: np.sign(x) * np.log(1 + abs(x) + x * x / 2)
    root = scipy.optimize.brentq(lambda centre: psi(scale * (means - centre)).sum(), -1e9, 1e9)
    assert bounds.catoni_mean(means, confidence=0.95, **UNIT) == pytest.approx(root, abs=1e-9)


def test_catoni_covers_where_the_plain_mean_with_its_width_does_not():
    # The worst law for the plain mean: one chain in the set is sometimes far out.
    chains, miss, runs = 64, 0.002, 100_000
    reach = bounds.half_width(bounds.catoni_log_tail, confidence=1 - miss, chains=chains, **UNIT)
    far = 1.1 * chains * reach
    rare = np.random.default_rng(0).random((runs, chains)) < 1 / far**2
    means = far * rare[rare.any(axis=1)] - 1 / far  # The other sets are all but exact.
    centres = bounds.catoni_mean(means, confidence=1 - miss, **UNIT)
    limit = runs * miss + 3 * np.sqrt(runs * miss)
    assert (abs(centres) > reach).sum() < limit < (abs(means.mean(axis=1)) > reach).sum()


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
def test_quantile_limits_hold_by_the_exact_law_of_the_worst_chain(level):
    def miss(claimed):
        size = {"steps": steps, "reversible": True, "confidence": 0.9}
        low, high = enclosing_draws(bounds.quantile_shares(level, gap=claimed, **size), steps)
        # The limits miss if at most `low` draws are below the quantile, or more than `high` are.
        return counts[: 0 if low is None else low + 1].sum() + counts[(high or steps) + 1 :].sum()

    steps, gap, law = 1500, 0.1, np.array([1 - level, level])
    counts = law_of_sum((1 - gap) * np.eye(2) + gap * law, law, np.array([0, 1]), steps)
    assert 0.002 < miss(gap) <= 0.1 < miss(4 * gap)


def test_a_level_outside_the_draws_means_no_limit():
    size = {"gap": 1.0, "reversible": True, "confidence": 0.95}
    # With independent draws, none of n is below the 1% quantile with probability 0.99ⁿ.
    fewest = int(np.log(0.025) / np.log(0.99)) + 1
    assert bounds.quantile_shares(0.01, steps=fewest - 1, **size)[0] < 0
    assert bounds.quantile_shares(0.01, steps=fewest, **size)[0] >= 0
    assert bounds.quantile_shares(0.99, steps=fewest - 1, **size)[1] > 1


def test_both_work_under_jit_and_vmap():
    size = {"steps": 1000, "gap": 0.3, "reversible": False, "confidence": 0.95}
    levels, means = np.array([0.1, 0.5]), np.random.default_rng(0).normal(size=(3, 40))
    shares = lambda p: bounds.quantile_shares(p, **size)
    centre = lambda row: bounds.catoni_mean(row, variance=1, asymptotic_variance=900, **size)
    for function, values in ((shares, levels), (centre, means)):
        traced = jax.jit(jax.vmap(function))(jnp.asarray(values))
        np.testing.assert_allclose(traced, function(values), atol=1e-5)
