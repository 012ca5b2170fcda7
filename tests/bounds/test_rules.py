"""Exact error probabilities and stopping times of every test, by dynamic programming."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import bounds
from mcjax.bounds import StoppingRule

#: (threshold, indifference, gap): sticky, antithetic and rare-event, below and above 1/2.
SETTINGS = [
    (0.3, 0.2, 0.1),
    (0.7, 0.2, 0.1),
    (0.47, 0.02, 1.7),
    (0.53, 0.02, 1.7),
    (0.04, 0.03, 0.9),
]
ERROR = 0.05


def solve(rule, mean, gap, horizon):
    """P(below), P(above), E min(T, horizon) and P(T > look), for a stationary two-state chain."""
    every_step = rule.method == "sequential"
    looks = rule.look(np.arange(1, horizon + 1 if every_step else 80))
    looks = looks[looks <= horizon]
    lower, upper = rule.limits(looks, np.arange(1, len(looks) + 1))
    limits = dict(zip(looks.astype(int), zip(lower, upper, strict=True), strict=True))
    rise, fall = gap * mean, gap * (1 - mean)
    off, on, least = np.array([1 - mean]), np.array([mean]), 0
    below = above = expected = 0.0
    running = []
    for step in range(1, horizon + 1):
        expected += off.sum() + on.sum()
        off, on = (
            np.concatenate([off * (1 - rise) + on * fall, [0]]),
            np.concatenate([[0], off * rise + on * (1 - fall)]),
        )
        if step in limits:
            means, mass = (least + np.arange(len(off))) / step, off + on
            high = means >= limits[step][1]
            low = (means <= limits[step][0]) & ~high
            below, above = below + mass[low].sum(), above + mass[high].sum()
            (kept,) = np.nonzero(~high & ~low & (mass > 1e-18))
            running.append(mass[kept].sum())
            if not kept.size:
                break
            off, on, least = (
                off[kept[0] : kept[-1] + 1],
                on[kept[0] : kept[-1] + 1],
                least + kept[0],
            )
    return below, above, expected, looks[: len(running)], np.array(running)


def make(method, threshold, indifference, gap):
    return StoppingRule(
        method=method,
        reversible=True,
        threshold=threshold,
        error=ERROR,
        gap=gap,
        indifference=indifference,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed", "sequential", "geometric", "sharp"])
@pytest.mark.parametrize(("threshold", "indifference", "gap"), SETTINGS)
def test_with_a_region_at_both_edges(method, threshold, indifference, gap):
    rule = make(method, threshold, indifference, gap)
    for side in (-1, 1):
        mean = threshold + side * indifference
        below, above, expected, looks, running = solve(rule, mean, gap, 40_000)
        # A test still running at the horizon is counted as wrong.
        assert 1 - (above if side > 0 else below) <= ERROR
        assert expected <= bounds.expected_stopping_time(rule, mean) + 1e-6
        tail = bounds.stopping_log_tail(rule, mean, looks, np.arange(1, len(looks) + 1))
        assert np.all(running <= np.exp(tail) + 1e-12)
        if method == "sequential":
            assert expected <= bounds.paper_stopping_time(rule, mean)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "geometric", "sharp"])
@pytest.mark.parametrize(("threshold", "distance", "gap"), SETTINGS)
def test_without_a_region(method, threshold, distance, gap):
    rule = make(method, threshold, None, gap)
    # At the threshold itself, either answer is the limit of wrong ones.
    below, above, *_ = solve(rule, threshold, gap, 8000)
    assert max(below, above) <= ERROR
    if distance >= 0.1:
        for mean in (threshold - distance, threshold + distance):
            below, above, expected, *_ = solve(rule, mean, gap, 40_000)
            assert max(below, above) > 0.999
            assert expected <= bounds.expected_stopping_time(rule, mean)
            assert method != "sequential" or expected <= bounds.paper_stopping_time(rule, mean)


@pytest.mark.parametrize("method", ["fixed", "sequential", "geometric", "sharp"])
def test_a_boundary_made_for_a_faster_chain_fails(method):
    rule = make(method, 0.3, 0.2, 0.5)
    assert solve(rule, 0.1, 0.005, 4000)[1] > ERROR
    assert solve(dataclasses.replace(rule, gap=0.05), 0.1, 0.05, 4000)[1] < ERROR


@given(st.floats(0.02, 0.98), st.floats(0.01, 0.99), st.floats(1e-12, 0.5), st.floats(1e-5, 1))
def test_algorithm_2_spends_no_more_than_its_error_with_the_cut_off(threshold, share, error, gap):
    rule = make("sequential", threshold, share * min(threshold, 1 - threshold), gap)
    assert dataclasses.replace(rule, error=error).log_error(0) <= np.log(error) + 1e-9


@given(
    st.sampled_from(["sharp", "geometric"]),
    st.floats(0.1, 0.9),
    st.sampled_from([None, 0.05]),
    st.floats(1e-4, 2),
    st.integers(1, 10**5),
)
def test_looks_increase_and_limits_agree_with_verdicts(method, threshold, region, gap, chains):
    rule = dataclasses.replace(make(method, threshold, region, gap), chains=chains)
    index = np.arange(1, 30)
    looks = rule.look(index)
    assert np.all(np.diff(looks) >= 1)
    means = np.linspace(0, 1, 37)[:, None] + 1e-7
    lower, upper = rule.limits(looks, index)
    expected = np.where(means >= upper, 1, np.where(means <= lower, -1, 0))
    assert np.array_equal(rule.verdict(means, looks, index), expected)


def test_algorithm_3_stops_where_the_mean_path_meets_its_boundary():
    rule = make("sequential", np.array([[0.1], [0.5], [0.7], [0.8], [0.95]]), None, 0.00262)
    steps = np.geomspace(1e3, 1e7, 2000)
    verdicts = dataclasses.replace(rule, error=0.01).verdict(0.8875, steps, steps)
    stops = steps[(verdicts != 0).argmax(axis=1)]
    assert stops == pytest.approx([15e3, 71e3, 340e3, 1.7e6, 3.5e6], rel=0.03)
