import jax
import numpy as np
import pytest
from scipy import stats

from mcjax import InputError
from mcjax.results.plot_style import png
from mcjax.testing import (
    Rejected,
    assert_continuous_law,
    assert_discrete_law,
    assert_mean,
    assert_p_values,
)

uniform = lambda key: jax.random.uniform(key)
NUMPY = {"numpy": True, "replications": 1000}


def test_a_continuous_law(key):
    assert assert_continuous_law(key, uniform, stats.uniform.cdf).passed
    with pytest.raises(Rejected, match="of the draws are at most") as caught:
        assert_continuous_law(key, uniform, stats.beta(1.2, 1).cdf)
    assert png(caught.value.plot(), dpi=30)


def test_draws_that_round_to_the_edge_of_the_support_pass():
    draw = lambda rng: np.float32(rng.beta(0.02, 0.02))
    assert assert_continuous_law(0, draw, stats.beta(0.02, 0.02).cdf, **NUMPY).passed


def test_a_discrete_law_with_an_unlisted_tail():
    law = stats.poisson.pmf(np.arange(11), 3)
    assert assert_discrete_law(0, lambda rng: rng.poisson(3), law, **NUMPY).passed
    with pytest.raises(Rejected, match="was drawn") as caught:
        assert_discrete_law(0, lambda rng: rng.poisson(3.4), law, **NUMPY)
    assert png(caught.value.plot(), dpi=30)


@pytest.mark.parametrize("stray", [-1, 0.5, 1, 3])
def test_an_impossible_value_fails_a_discrete_law(stray):
    draw = lambda rng: stray if rng.random() < 0.005 else 2 * rng.integers(2)
    with pytest.raises(Rejected, match=f"such as {stray}"):
        assert_discrete_law(0, draw, [0.5, 0, 0.5], **NUMPY)


@pytest.mark.parametrize(("limits", "guarantee"), [((0, 1), "proved"), (None, "asymptotic")])
def test_a_mean(key, limits, guarantee):
    assert assert_mean(key, uniform, 0.5, value_range=limits).guarantee == guarantee
    with pytest.raises(Rejected, match=r"should average 0\.53"):
        assert_mean(key, uniform, 0.53, value_range=limits)


def test_means_of_arrays_constants_and_unseen_events():
    with pytest.raises(Rejected, match=r"mean\[1\] has"):
        assert_mean(0, lambda rng: rng.normal([1, 2]), [1, 2.5], **NUMPY)
    assert assert_mean(0, lambda rng: np.float32(0.1), 0.1, **NUMPY).passed
    assert assert_mean(0, lambda rng: rng.random() < 1e-6, 1e-6, **NUMPY).guarantee == "proved"


def test_the_wrapper_follows_algorithm_3(key):
    calls = []

    def suspicious(key, size):
        calls.append((size, *jax.random.key_data(key).tolist()))
        return {"low": 1e-4, "high": 0.9}

    with pytest.raises(Rejected, match="stage 4: the statistic low"):
        assert_p_values(key, suspicious, replications=100)
    assert [size for size, *_ in calls] == [100, 400, 400, 400] and len(set(calls)) == 4
    assert assert_p_values(key, lambda key, size: [0.08, 0.9]).stage == 1
    t_test = lambda rng, size: stats.ttest_1samp(rng.normal(size=size), 0)
    assert assert_p_values(key, t_test, numpy=True).passed


@pytest.mark.parametrize(
    ("assertion", "arguments", "options", "message"),
    [
        (assert_p_values, [lambda *_: [0.5, np.nan]], {}, r"p\[1\] is nan"),
        (assert_p_values, [lambda *_: 2.0], {}, "from 0 to 1"),
        (assert_p_values, [lambda *_: True], {}, "at least one p-value"),
        (assert_p_values, [lambda *_: None], {}, "at least one p-value"),
        (assert_mean, [lambda rng: np.nan, 0], {}, "NaN"),
        (assert_mean, [lambda rng: np.inf, 0], {}, "infinite"),
        (assert_mean, [lambda rng: 0.0, np.nan], {}, "finite"),
        (assert_mean, [lambda rng: 0.0, [0, 0]], {}, "shape"),
        (assert_mean, [lambda rng: 2.0, 0.5], {"value_range": (0, 1)}, "outside"),
        (assert_discrete_law, [lambda rng: 0, [0.2, 0.3]], {}, "add up to 1"),
        (assert_discrete_law, [lambda rng: np.zeros(2), [1]], {}, "one number"),
        (assert_continuous_law, [lambda rng: 0.0, lambda x: x * np.nan], {}, "cdf must"),
    ],
)
def test_bad_input_is_named(assertion, arguments, options, message):
    with pytest.raises(InputError, match=message):
        assertion(0, *arguments, **options, **NUMPY)
