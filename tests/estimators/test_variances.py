import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mcjax.errors import InputError
from mcjax.mixing.variances import METHODS, asymptotic_variance, default_lags, variance
from tests.estimators.chains import autoregression


@pytest.mark.parametrize("k", [0, 1, 7, 20])
def test_one_chain_gives_the_papers_formula(k):
    x = autoregression(0.9, 400) + 3
    m = len(x) - k
    rho = [
        x[:m] @ x[i : m + i] / m - x[:m].mean() ** 2 / 2 - x[i : m + i].mean() ** 2 / 2
        for i in range(k + 1)
    ]
    literal = (rho[0] + 2 * sum(rho[1:])) * m / (m - 2 * k - 1)
    assert asymptotic_variance(x, size=k) == pytest.approx(literal, rel=1e-9)
    assert variance(x) == pytest.approx(x.var())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rho", [0.8, -0.5])
def test_estimates_are_unbiased_for_an_autoregression(method, rho):
    runs = autoregression(rho, (100, 16, 2000))
    estimates = np.array([asymptotic_variance(run, method=method) for run in runs])
    error = estimates.std() / 10
    assert abs(estimates.mean() - (1 + rho) / (1 - rho)) < 4 * error
    assert abs(variance(runs[0]) - (1 + rho) / (1 - rho)) > 10 * error


@pytest.mark.parametrize("method", METHODS)
def test_chains_stuck_apart_give_a_large_estimate(method):
    values = np.repeat([[0.0], [1.0]], 1000, axis=1)
    assert asymptotic_variance(values, method=method) > 10


def test_a_negative_window_falls_back_on_batch_means():
    values = np.resize([1.0, -1.0], 1000) + 0.1 * autoregression(0, 1000)
    fallback = asymptotic_variance(values, method="batch-means")
    assert asymptotic_variance(values, size=1) == fallback > 0


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=st.floats(-1e300, 1e300)
    )
)
def test_never_negative_or_nan(values):
    assert variance(values) >= 0
    for method in METHODS[: 2 + (len(values) > 1)]:
        assert asymptotic_variance(values, method=method) >= 0


@given(st.floats(-1e9, 1e9), st.integers(1, 40))
def test_a_constant_gives_exactly_zero(value, draws):
    values = np.full((3, draws), value)
    assert [variance(values), *(asymptotic_variance(values, method=m) for m in METHODS)] == [0] * 4


def test_float32_under_jit_and_vmap_survives_an_offset_and_a_long_chain():
    runs = (1000 + autoregression(0.9, (2, 2, 500_000))).astype(np.float32)

    def everything(values):
        return [variance(values), *(asymptotic_variance(values, method=m) for m in METHODS)]

    traced = jax.jit(jax.vmap(everything))(jnp.asarray(runs))
    assert all(part.dtype == jnp.float32 for part in traced)
    np.testing.assert_allclose(np.transpose(traced), [everything(run) for run in runs], rtol=1e-3)


def test_default_lags_are_the_papers_when_they_fit():
    assert [default_lags(n) for n in (1, 100, 1000, 10**6)] == [0, 24, 100, 1000]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([[1.0, np.nan]], {}, "NaN"),
        ([[1, 2], [3]], {}, "rectangular"),
        (np.zeros((2, 2, 2)), {}, r"\[chain, draw\]"),
        ([], {}, "not empty"),
        (np.zeros(10), {"method": "batch"}, "Did you mean 'batch-means'"),
        (np.zeros(10), {"method": "chains"}, "at least 2 chains"),
        (np.zeros((2, 5)), {"method": "chains", "size": 2}, "takes no size"),
        (np.zeros(10), {"size": 3}, "at most 2"),
        (np.zeros(10), {"method": "batch-means", "size": 6}, "at most 5"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(InputError, match=message):
        asymptotic_variance(values, **options)
