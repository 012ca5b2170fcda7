import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mcjax.testing import Schedule, p_values
from mcjax.testing.rounding import Resolution, merge_ties
from mcjax.testing.sequential import rejections

EXACT, SINGLE = Resolution(0.0), Resolution(32 * 2.0**-23)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_chi_squared_test_is_exact_at_1e_8_where_pearsons_is_not(rng):
    # Importance sampling, from laws that each favour or shun one cell.
    size, flat = 100, np.full(5, 0.2)
    laws = [
        np.where(np.arange(5) == i, top, (1 - top) / 4) for i in range(5) for top in (0.02, 0.45)
    ]
    laws += list(rng.dirichlet(np.full(5, 2.0), 190))
    counts = np.concatenate([rng.multinomial(size, law, 200) for law in laws])
    weights = 1 / np.exp(counts @ np.log(np.array(laws) / flat).T).mean(axis=1)

    def excess(found):
        terms = weights * (found <= 1e-8)
        return (terms.mean() - 1e-8) / stats.sem(terms)

    assert abs(excess(p_values.multinomial(counts, flat, rng))) < 4
    assert excess(stats.chisquare(counts, axis=1).pvalue) > 6


def test_the_chi_squared_test_is_uniform_with_tiny_counts(rng):
    law = np.array([0.01, 0.7, 0.29])
    found = p_values.multinomial(rng.multinomial(6, law, 20_000), law, rng)
    assert stats.kstest(found, "uniform").pvalue > 1e-3


def test_the_chi_squared_test_is_pearsons_for_large_counts(rng):
    counts = rng.multinomial(10**7, [0.2, 0.3, 0.5], 20)
    pearson = stats.chisquare(counts, 10**7 * np.array([0.2, 0.3, 0.5]), axis=1).pvalue
    found = p_values.multinomial(counts, np.array([0.2, 0.3, 0.5]), rng)
    np.testing.assert_allclose(found, pearson, atol=2e-3)


def test_the_discrete_two_sample_test_is_uniform_and_has_power(rng):
    first, second = rng.choice(3, (2, 400, 30), p=[0.1, 0.3, 0.6]).astype(float)
    assert stats.kstest(p_values.two_sample(first, second, SINGLE, rng), "uniform").pvalue > 1e-3
    # A rare value that one sample lacks hardly moves the ECDF.
    rare, never = (np.arange(4000) < 40)[None] * 1.0, np.zeros((1, 4000))
    assert p_values.two_sample(rare, never, SINGLE, rng) < 1e-9
    assert stats.ks_2samp(rare[0], never[0]).pvalue > 0.5


def test_the_smirnov_tail_bounds_an_enumeration():
    size = 7
    leads = np.array(
        [
            abs(np.cumsum(np.where(np.isin(np.arange(2 * size), places), 1, -1))).max()
            for places in itertools.combinations(range(2 * size), size)
        ]
    )
    exact = np.array([np.mean(leads >= lead) for lead in range(size + 1)])
    bound = p_values.smirnov_tail(np.arange(size + 1), size)
    assert np.all(bound >= exact - 1e-12)
    np.testing.assert_allclose(bound[4:], exact[4:])


def test_the_two_sample_test_matches_scipy_far_in_the_tail(rng):
    first, second = rng.normal([[[0.3]], [[0.0]]], size=(2, 3, 1000))
    exact = stats.ks_2samp(first, second, axis=1, method="exact").pvalue
    assert exact.min() < 1e-6
    np.testing.assert_allclose(p_values.two_sample(first, second, EXACT, rng), exact, rtol=1e-6)


@pytest.mark.parametrize("values", [1, 3, 50])
def test_rounding_is_not_a_difference(rng, values):
    first, second = (0.1 * (1 + rng.integers(values, size=(2, 1, 40_000)))).astype(np.float32)
    second = np.nextafter(second, np.float32(np.inf))
    assert p_values.two_sample(first, second, SINGLE, rng) > 1e-3
    assert p_values.two_sample(first, second, EXACT, rng) < 1e-5


def test_infinite_values_are_compared(rng):
    first, second = rng.normal(size=(2, 1, 1000))
    first[0, :400] = -np.inf
    assert p_values.two_sample(first, second, SINGLE, rng) < 1e-20
    second[0, :400] = -np.inf
    assert p_values.two_sample(first, second, SINGLE, rng) > 1e-3


@given(st.integers(20, 500), st.floats(0.01, 0.6))
def test_the_kolmogorov_tail_bounds_the_exact_law(size, distance):
    assert p_values.kolmogorov_tail(distance, size) >= stats.kstwo.sf(distance, size) * (1 - 1e-6)


@pytest.mark.parametrize("mean", [0.002, 0.5])
def test_the_bounded_mean_test_holds_its_level_on_a_coin(mean):
    size, heads = 200, np.arange(201)
    samples = [(np.arange(size) < count) * 1.0 for count in heads]
    chance = lambda test, level: (
        stats.binom.pmf(heads, size, mean)
        @ [test(sample, mean, 0.0) <= level for sample in samples]
    )
    assert all(0 < chance(p_values.bounded_mean, level) <= level for level in (1e-2, 1e-8))
    assert (chance(p_values.unbounded_mean, 1e-8) <= 1e-8) == (mean == 0.5)


@given(arrays(float, (4, 3), elements=st.floats(1, 1.00002)), st.permutations(range(4)))
def test_merging_ties_treats_every_position_alike(paths, order):
    np.testing.assert_array_equal(
        merge_ties(paths[order], SINGLE), merge_ties(paths, SINGLE)[order]
    )


def test_the_default_schedule_has_the_published_thresholds_and_effort():
    schedule = Schedule()
    published = [1.4e-6, 9.8e-6, 6.6e-5, 4.6e-4, 3.1e-3, 2.1e-2, 0.15]
    np.testing.assert_allclose(schedule.thresholds, published, rtol=0.03)
    assert schedule.extra_effort == pytest.approx(0.685, abs=5e-4)
    assert schedule.extra_effort_bound == pytest.approx(0.685, abs=5e-4)
    assert Schedule(growth=1).extra_effort == pytest.approx(0.171, abs=5e-4)


@given(st.floats(1e-12, 0.1), st.integers(1, 30))
def test_uniform_p_values_spend_the_whole_error_and_no_more(error, stages):
    schedule = Schedule(error=error, stages=stages)
    spent = sum(schedule.carry_on**i * beta for i, beta in enumerate(schedule.thresholds))
    assert spent == pytest.approx(error)
    assert schedule.extra_effort <= schedule.extra_effort_bound + 1e-12


def test_simulated_stages_have_the_stated_error_and_effort(rng):
    schedule, repetitions, work = Schedule(error=1e-3), 2_000_000, []

    def uniform(stage, count):
        work.append(count * schedule.size(stage, 1))
        return rng.random((1, count))

    (failures,) = rejections(schedule, repetitions, uniform)
    assert abs(failures - 2000) < 4 * 2000**0.5
    assert sum(work[1:]) / repetitions == pytest.approx(schedule.extra_effort, abs=0.01)
