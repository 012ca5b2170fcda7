import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import InputError, mixing
from mcjax.mixing import exact
from tests.estimators.chains import finite_chains


def expected_estimate(matrix, law, f, draws, k):
    """The exact expectation of (3.3), from the covariance matrix of the draws."""
    centred = f - law @ f
    lagged = [law @ (centred * (np.linalg.matrix_power(matrix, i) @ centred)) for i in range(draws)]
    used = draws - k
    of_mean = np.mean(np.array(lagged)[np.abs(np.subtract.outer(range(used), range(used)))])
    window = lagged[0] + 2 * sum(lagged[1 : k + 1])
    return (window - (2 * k + 1) * of_mean) * used / (draws - 3 * k - 1)


@pytest.mark.parametrize("reversible", [True, False])
@given(data=st.data(), k=st.integers(1, 12), spare=st.integers(2, 60))
def test_the_exact_bias_is_within_its_bounds(reversible, data, k, spare):
    matrix, law, gap = data.draw(finite_chains(reversible))
    f, draws = np.arange(len(law)) ** 2.0, 3 * k + spare
    bias = mixing.lag_window_bias(
        draws=draws,
        size=k,
        variance=law @ (f - law @ f) ** 2,
        gap=gap,
        reversible=reversible,
        absolute_gap=exact.absolute_gap(matrix, np.log(law)),
    )
    truth = exact.asymptotic_variance(matrix, law, f)
    assert -bias.over <= truth - expected_estimate(matrix, law, f, draws, k) <= bias.under


def test_the_bias_bound_is_nearly_attained_by_a_sticky_chain():
    matrix, law, f = np.array([[0.95, 0.05], [0.05, 0.95]]), np.full(2, 0.5), np.arange(2.0)
    bias = mixing.lag_window_bias(draws=600, size=10, variance=0.25, gap=0.1, reversible=True)
    shortfall = exact.asymptotic_variance(matrix, law, f) - expected_estimate(
        matrix, law, f, 600, 10
    )
    assert 0.98 * bias.under < shortfall <= bias.under


def test_tails_are_the_papers_formulas_and_free_of_units():
    chain = {"draws": 10**7, "mixing_time": 5, "burn_in_error": 1e-9}
    first = np.log(np.exp(-1e7 * 0.04**2 / 1000) + 1e-9)
    second = np.log(np.exp(-(1.5**2) * (1e7 - 61) / (512 * 41**2 * 5)) + 1e-9)

    def tails(unit):
        given = {**chain, "bound": unit}
        return (
            mixing.variance_log_tail((0.04 + 4e-6) * unit**2, **given),
            mixing.lag_window_log_tail(2 * unit**2, size=20, bias=0.5 * unit**2, **given),
        )

    for computed in (tails(1.0), tails(30.0), jax.jit(tails)(30.0)):
        np.testing.assert_allclose(computed, [first, second], rtol=1e-5)


def test_the_variance_tail_holds_for_independent_draws():
    draws = np.random.default_rng(0).random((400, 20_000)) < 0.3
    shortfalls = 0.21 - np.array([mixing.variance(row) for row in draws])
    for shortfall in (0.001, 0.003, 0.05):
        bound = mixing.variance_log_tail(shortfall, draws=20_000, mixing_time=1, bound=0.7)
        assert np.mean(shortfalls >= shortfall) <= np.exp(bound)
    assert bound < -1


def test_too_wide_a_window_gives_no_bound():
    window = {"draws": 31, "size": 10}
    bias = mixing.lag_window_bias(**window, variance=1, gap=1, reversible=False)
    assert bias == (np.inf, np.inf)
    assert mixing.lag_window_log_tail(9, **window, mixing_time=1, bound=1, bias=bias[1]) == 0
    with pytest.raises(InputError, match="gap must be above 0 and at most 1, not 2"):
        mixing.lag_window_bias(**window, variance=1, gap=[1, 2], reversible=False)
