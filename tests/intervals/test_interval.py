import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import mcjax
from mcjax.intervals.methods import METHODS
from mcjax.results.plot_style import png
from tests.simulation import autoregression, two_state

RNG = np.random.default_rng(0)
EVENT, REAL = two_state(RNG, 0.3, 0.1, 4, 10_000), autoregression(RNG, 0.3, 4, 2000)


def test_auto_chooses_by_what_is_known():
    many = two_state(np.random.default_rng(1), 0.3, 0.5, 600, 100)
    chosen = lambda *draws, **known: (
        (r := mcjax.interval(*draws, **known)).method + " " + r.guarantee
    )
    assert chosen(EVENT) == chosen(EVENT * 1.0) == "sharp estimated"
    assert chosen(EVENT, gap=0.1) == "sharp estimated"
    assert chosen(EVENT, gap=0.1, stationary=True) == "sharp proved"
    assert chosen(many) == "sharp estimated"
    wide = autoregression(np.random.default_rng(1), 0.5, 32, 200)
    assert chosen(wide) == "catoni estimated"
    assert chosen(wide[:31]) == chosen(wide, confidence=0.5) == "chebyshev estimated"
    assert chosen(REAL) == "chebyshev estimated"
    assert chosen(REAL, method="rosenthal") == "rosenthal asymptotic"
    assert "unbounded" in str(mcjax.interval(REAL))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_a_change_of_units(method):
    event = EVENT.reshape(16, -1)
    unit = mcjax.interval(event, method=method, gap=0.1)
    moved = mcjax.interval(100 + 5.0 * event, method=method, gap=0.1, value_range=(100, 105))
    assert unit.low < 0.3 < unit.high
    assert (moved.low, moved.high) == pytest.approx((100 + 5 * unit.low, 100 + 5 * unit.high))


def test_sharp_is_within_half_again_of_the_exact_clt_width():
    exact = 2 * 1.96 * np.sqrt(0.21 * 19 / EVENT.size)
    result = mcjax.interval(EVENT, gap=0.1)
    assert 1 < (result.high - result.low) / exact <= 1.5
    assert mcjax.interval(EVENT, gap=0.1, reversible=False).high > result.high
    assert json.loads(result.to_json())["low"] == result.low and png(result.plot())


@pytest.mark.long
@pytest.mark.parametrize("mean", [0.3, 0.01, 0.002])
def test_defaults_cover_or_are_marked_where_the_usual_interval_fails(mean):
    runs = two_state(np.random.default_rng(2), mean, 0.1, 4 * 200, 1000).reshape(200, 4, 1000)
    results = [mcjax.interval(draws) for draws in runs]
    assert np.mean([r.low <= mean <= r.high for r in results]) >= 0.95
    if mean == 0.3:
        assert np.mean([r.guarantee != "none" for r in results]) >= 0.9
    else:
        batches = runs.reshape(200, 20, 200).mean(axis=2)
        usual = np.abs(batches.mean(1) - mean) <= 1.96 * batches.std(1, ddof=1) / np.sqrt(20)
        assert usual.mean() < 0.95 - 3 * np.sqrt(0.0475 / 200)


def test_an_event_never_seen():
    never = np.zeros((4, 1000))
    known = mcjax.interval(never, value_range=(0, 1), gap=0.1)
    assert known.low == 0 and known.high == pytest.approx(np.log(40) / 400, rel=1e-3)
    unknown = mcjax.interval(never, value_range=(0, 1))
    assert (unknown.low, unknown.high, unknown.guarantee) == (0, 1, "none")
    with_model = mcjax.interval({"x": REAL}, event="x > 50")
    assert 0 < with_model.high < 0.01 and with_model.guarantee == "estimated"


def nearly_constant():
    draws = np.full((4, 1000), 3.5)
    draws[1, 500] += 1e-3
    return draws


@pytest.mark.parametrize("gap", [None, 0.3])
@pytest.mark.parametrize(
    "draws",
    [
        np.full((4, 1000), 0.1),
        nearly_constant(),
        REAL[:, :3],
        REAL[:1, :1],
        REAL.T,
        np.vstack([REAL, np.full((1, 2000), 0.2)]),
        REAL + np.array([[0], [0], [0], [5]]),
    ],
    ids=["constant", "nearly constant", "short", "one draw", "transposed", "stuck", "modes"],
)
def test_trouble_gives_no_interval_and_a_warning(draws, gap):
    result = mcjax.interval(draws, gap=gap)
    assert (result.guarantee, result.low, result.high) == ("none", -np.inf, np.inf)
    assert result.warnings and json.loads(result.to_json())["low"] is None


def test_many_divergences_withdraw_the_guarantee():
    for count, guarantee in ((3, "estimated"), (100, "none")):
        flags = (np.arange(REAL.size) < count).reshape(REAL.shape)
        result = mcjax.interval({"x": REAL, "diverging": flags}, var="x")
        assert result.guarantee == guarantee and f"{count} of 8,000" in result.warnings[0]


def test_a_transposed_array_and_an_impossible_gap_are_named():
    assert "transposed" in mcjax.interval(EVENT.T, gap=0.1).warnings[0]
    assert "transposed" in mcjax.interval(RNG.random((1000, 4))).warnings[0]
    assert mcjax.interval(EVENT, gap=1.0).guarantee == "none"


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=40), elements=st.floats(0, 1)),
    st.sampled_from(["auto", *(method for method in METHODS if method != "catoni")]),
    st.sampled_from([None, 0.5]),
)
def test_any_draws_give_an_ordered_interval_with_some_width(draws, method, gap):
    result = mcjax.interval(draws, method=method, gap=gap, value_range=(0, 1))
    assert 0 <= result.low <= result.estimate <= result.high <= 1 and result.low < result.high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "write 0.95"),
        ({"value_range": (0, 1)}, "outside value_range"),
        ({"method": "sharp"}, "give value_range"),
        ({"method": "catoni"}, "needs 8 chains"),
        ({"quantile": 97.5}, "write 0.975"),
        ({"quantile": 0.5, "method": "clt"}, "only the method"),
        ({"quantile": 0.5, "event": "x > 0"}, "no quantile"),
        ({"gap": -1}, "gap"),
        ({"variance": -1}, "negative"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mcjax.InputError, match=message):
        mcjax.interval(REAL, **options)
