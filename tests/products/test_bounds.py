"""The paper's constants, planners and bounds, against exact answers."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcjax import InputError
from mcjax.mixing import exact
from mcjax.products import Constants, exact_constants, median, mse, plan_product
from mcjax.products.plans import plan_from_pilot


def test_the_constants_are_the_published_ones():
    grid = np.linspace(0.01, 0.49, 480_001)
    best = grid[np.argmax(-grid / 2 * np.log(4 * grid * (1 - grid)))]
    assert abs(median.MISS_RATE - best) < 2e-6
    assert (round(median.MISS_RATE, 5), round(median.C1, 3)) == (0.11969, 8.355)
    assert round(median.C2, 3) == 2.315


@given(st.floats(0.01, 1 - 1e-12))
def test_the_median_has_its_confidence(confidence):
    m = median.repetitions(confidence)
    assert m % 2 == 1
    assert stats.binom.sf(m // 2, m, median.MISS_RATE) <= 1 - confidence


@pytest.mark.parametrize("chance", [0.5, 0.01])
def test_planned_sizes_cover_a_coin(chance):
    goal = {"precision": 0.1, "confidence": 0.99}

    def miss(n):
        law = stats.binom(n, chance)
        return law.cdf(0.9 * n * chance) + law.sf(1.1 * n * chance)

    n, m = median.median_size(1 / chance - 1, **goal)
    assert stats.binom.sf(m // 2, m, miss(n)) <= 0.01
    assert miss(median.chebyshev_size(1 / chance - 1, **goal)) <= 0.01
    assert miss(size := median.bernstein_size(1 / chance, **goal)) <= 0.01 < miss(size // 8)


def test_sizes_by_hand():
    goal = {"precision": 0.25, "confidence": 0.75}
    assert median.chebyshev_size(2, **goal) == 128
    assert median.bernstein_size(3, **goal) == math.ceil(128 * math.log(8))
    assert median.median_size(2, **goal) == (268, 3)
    constants = Constants(bound=4, relaxation=10, log_start_probability=-20)
    plans = [
        plan_product(constants, 5, precision=0.1, algorithm=name)
        for name in ("median", "restarts", "product")
    ]
    assert [(p.repetitions, p.runs[0], p.burn_in, p.steps) for p in plans] == [
        (7, 1, 94, 337_539),
        (7, 66_840, 205, 1),
        (1, 1, 100, 12_793_860),
    ]
    assert plans[0].cost == 7 * 5 * (94 + 337_539)


def random_chain(seed):
    """Dense or sparse, and often nearly a cycle, which is far from reversible."""
    random = np.random.default_rng(seed)
    size = random.integers(2, 9)
    matrix = random.dirichlet(np.full(size, random.choice([0.1, 1.0])), size) + 1e-3
    matrix += random.choice([0, 5]) * np.roll(np.eye(size), 1, axis=1)
    matrix += random.choice([0, 5]) * np.eye(size)
    if seed % 3 == 0:
        matrix += matrix.T
    return matrix / matrix.sum(axis=1, keepdims=True), random.exponential(size=size) ** 2


def exact_errors(matrix, centred, first, steps):
    """The bias of the last term, and the bias and MSE of the average, by a forward recursion."""
    law, weighted, square, total = first, np.zeros(len(first)), 0.0, 0.0
    for _ in range(steps):
        last = law @ centred
        square += 2 * weighted @ centred + law @ centred**2
        law, weighted, total = law @ matrix, (weighted + law * centred) @ matrix, total + last
    return last, total / steps, square / steps**2


def test_section_4_holds_on_random_chains():
    ratios, irreversible = [], 0
    for seed in range(300):
        matrix, f = random_chain(seed)
        law, value = exact.stationary_distribution(matrix), mse.second_singular_value(matrix)
        reversal = exact.time_reversal(matrix, np.log(law))
        irreversible += not np.allclose(matrix, reversal)
        assert value**2 == pytest.approx(np.sort(np.linalg.eigvals(reversal @ matrix).real)[-2])
        mean, start = law @ f, seed % len(f)
        centred, rho, bound = f - mean, 1 / (1 - value), f.max() / mean
        deviation, reach = np.sqrt(law @ centred**2), np.abs(centred).max()
        limit = exact.asymptotic_variance(matrix, law, f)
        for burn_in, n in [(0, 1), (0, 7), (3, 2), (10, 60)]:
            first = np.linalg.matrix_power(matrix, burn_in)[start]
            chi = np.sqrt(np.sum((first - law) ** 2 / law))
            last, bias, error = exact_errors(matrix, centred, first, n)
            pairs = [
                (chi, mse.distance_bound(burn_in, rho, np.log(law[start]))),
                (last, mse.bias_bound(n - 1, value, deviation, chi)),
                (error - limit / n, mse.mse_remainder(n, value, deviation, reach, chi)),
                (error, mse.mse_bound(n, value, deviation, reach, chi)),
                (bias / mean, mse.relative_bias_bound(n, rho, bound, chi)),
                (error / mean**2, mse.relative_mse_bound(n, rho, bound, chi)),
            ]
            ratios.append([abs(truth) / (most + 1e-12) for truth, most in pairs])
    assert irreversible > 150
    assert np.max(ratios) <= 1 + 1e-9
    # Each is nearly attained, so a version a third as large would fail.
    assert np.max(ratios, axis=0).min() > 1 / 3


def test_the_eigenvalue_gap_would_not_do_without_reversibility():
    """A chain that runs down a line forgets its start at once in eigenvalue, but not in norm."""
    matrix = np.array([[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5], [0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]])
    assert exact.absolute_gap(matrix, np.log([0.25] * 4)) == pytest.approx(1, abs=1e-6)
    assert mse.second_singular_value(matrix) == pytest.approx(1)
    with pytest.raises(InputError, match="lazy"):
        exact_constants([matrix], [np.ones(4)], 0)


def test_product_mse_is_that_of_two_point_estimates():
    low, high = np.array([0.7, 0.9, 1.0]), np.array([1.2, 1.3, 1.1])
    products = np.prod(np.meshgrid(*zip(low, high, strict=True)), axis=0)
    bias, error = (low + high) / 2 - 1, ((low - 1) ** 2 + (high - 1) ** 2) / 2
    assert mse.product_mse(bias, error) == pytest.approx(np.mean((products - 1) ** 2))
    traced = jax.jit(jax.vmap(mse.product_mse))(bias[None], error[None])
    assert traced[0] == pytest.approx(np.mean((products - 1) ** 2), rel=1e-4)


@given(st.floats(1e-4, 1), st.integers(1, 50), st.floats(-1, 1))
def test_proposition_3_1(total, k, lean):
    error = mse.product_mse(np.full(k, lean * total / (2 * k)), np.full(k, total / k))
    assert error <= mse.product_mse_bound(total) * (1 + 1e-9)


@given(st.floats(1, 100), st.floats(1, 1e4), st.integers(1, 200), st.floats(0.001, 0.99))
def test_theorem_5_1_leaves_each_repetition_its_miss_rate(bound, rho, k, precision):
    constants = Constants(bound=bound, relaxation=rho, log_start_probability=-30)
    plan = plan_product(constants, k, precision=precision)
    known = plan.steps, rho, bound, mse.distance_bound(plan.burn_in, rho, -30)
    bias, error = mse.relative_bias_bound(*known), mse.relative_mse_bound(*known)
    assert mse.product_mse(np.full(k, bias), np.full(k, error)) <= median.MISS_RATE * precision**2


@given(
    st.lists(st.tuples(st.floats(0, 50), st.floats(1, 1e3)), min_size=1, max_size=100),
    st.sampled_from(["median", "restarts", "product"]),
)
def test_a_piloted_plan_meets_its_variance(factors, algorithm):
    variances, rhos = np.transpose(factors)
    goal = {"precision": 0.1, "confidence": 0.95, "algorithm": algorithm}
    plan = plan_from_pilot([variances], [rhos], [512], **goal)
    inflation = 1 if algorithm == "restarts" else 2 * rhos - 1
    errors = variances * inflation / np.array(plan.runs) / plan.steps
    allowed = 0.05 if algorithm == "product" else median.MISS_RATE
    assert mse.product_mse(0 * errors, errors) <= allowed * 0.01 * (1 + 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bound": 0.5}, "divided by its mean"),
        ({"relaxation": 0.01}, "not the gap"),
        ({"log_start_probability": 0.25}, "logarithm of a probability"),
    ],
)
def test_impossible_constants_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Constants(**{"bound": 2, "relaxation": 2, "log_start_probability": 0} | change)
