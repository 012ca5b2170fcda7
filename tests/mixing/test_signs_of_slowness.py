"""Each sign is found in simulated chains that have the fault, and not in twins that lack it."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from mcjax.mixing.agreement import family_disagreement
from mcjax.mixing.heavy_tails import frontier, tail_shape
from mcjax.mixing.persistence import centred_ranks, lasting_correlation, separated, trend
from mcjax.mixing.waits import slow_set

SEEDS = range(10)


def normal_chains(seed, gap, shape):
    """Stationary AR(1) chains, [chain, draw, feature]."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(gap * (2 - gap))
    return scipy.signal.lfilter([1], [1, gap - 1], noise, axis=1)


def waiting_chains(seed, rates):
    """64 chains that leave each new value at a rate drawn by `rates`."""
    rng = np.random.default_rng(seed)
    waits = np.minimum(rng.geometric(rates(rng, (64, 2000))), 2000)
    return np.array([np.repeat(rng.normal(size=2000), row)[:2000, None] for row in waits])


def test_waits_with_no_least_rate_show_a_slow_set():
    for seed in SEEDS:
        # With rates of density ∝ r^0.3, the waits have a tail of index 1.3.
        sticky = waiting_chains(seed, lambda rng, shape: rng.random(shape) ** (1 / 1.3))
        found = slow_set(sticky, thin=1, gap=0.1)
        assert found.mass > 0.02 and found.longest > 120
        sound = waiting_chains(seed, lambda rng, shape: rng.uniform(0.2, 1, shape))
        assert slow_set(sound, thin=1, gap=0.1) is None


def test_a_discrete_value_that_repeats_is_no_wait():
    assert slow_set(normal_chains(0, 0.01, (64, 2000, 1)) > 2, thin=1, gap=1.0) is None


@pytest.mark.parametrize("chains", [8, 64])
def test_a_trend_is_found_in_its_own_feature(chains):
    for seed in SEEDS:
        draws = normal_chains(seed, 0.6, (chains, 32, 20))
        assert trend(centred_ranks(draws), decay=0.9, tolerance=0.001) is None
        draws[..., 7] += np.linspace(32 / np.sqrt(chains), 0, 32)
        assert trend(centred_ranks(draws), decay=0.9, tolerance=0.001).feature == 7
        assert trend(centred_ranks(draws), decay=0.9, tolerance=1) is None


def test_a_weak_slow_part_outlasts_the_gap():
    for seed in SEEDS:
        draws = normal_chains(seed, 0.6, (256, 32, 5))
        assert lasting_correlation(centred_ranks(draws), decay=0.9, tolerance=0.001) is None
        draws[..., 3:4] += 0.6 * normal_chains(seed + 100, 0.001, (256, 32, 1))
        assert lasting_correlation(centred_ranks(draws), decay=0.9, tolerance=0.001).feature == 3


def test_settled_modes_are_told_from_a_slow_walk():
    for seed in SEEDS:
        assert separated(normal_chains(seed, 1e-4, (64, 256, 2))) is None
        draws = normal_chains(seed, 0.5, (64, 256, 2))
        assert separated(draws) is None
        draws[[5, 9], :, 1] += 8
        split = separated(draws)
        assert (split.feature, [*split.chains], split.crossings) == (1, [5, 9], 0)


def test_families_may_differ_only_as_the_gap_allows():
    seen = {"copies": 1, "steps": 10_000, "gap": 0.1, "variance": 1.0, "low": -4, "high": 4}
    for seed in SEEDS:
        means = np.random.default_rng(seed).normal(size=64) * np.sqrt(2 / 1000)
        assert family_disagreement(means, **seen) is None
        assert "times what the gap allows" in family_disagreement(2.2 * means, **seen)


@given(st.integers(0, 2**32 - 1), st.floats(0.1, 1.5), st.sampled_from([-1e6, 1e-6]))
def test_the_tail_shape_is_that_of_a_pareto_sample(seed, shape, scale):
    found = tail_shape(scale * scipy.stats.genpareto.rvs(shape, size=20_000, random_state=seed))
    assert abs(found.shape - shape) < 4 * found.error < 0.6


def test_a_normal_tail_is_light_and_a_discrete_one_is_not_fitted():
    values = np.random.default_rng(0).normal(size=4000)
    assert tail_shape(values).shape < 0.2 and tail_shape(np.round(values)) is None


def test_a_heavy_tail_has_a_frontier_only_if_it_is_explored_slowly():
    cauchy = lambda normal: np.tan(np.pi * (scipy.stats.norm.cdf(normal) - 0.5))
    for seed in SEEDS:
        slow, fast = (normal_chains(seed, gap, (64, 400, 1)) for gap in (0.05, 1))
        assert frontier(slow) is None
        quick = frontier(cauchy(fast))
        assert frontier(cauchy(slow)).mass > 0.001 > (quick.mass if quick else 0)


def test_a_rare_event_that_the_first_draws_miss_is_no_trend():
    events = np.random.default_rng(0).random((200, 64, 32, 1)) < 0.04
    assert (~events[:, :, 0].any(axis=(1, 2))).sum() > 5
    found = lambda x: trend(centred_ranks(x * 1.0), decay=5, tolerance=0)
    assert not any(map(found, events))
    events[0, :, :16] = False
    assert found(events[0])
