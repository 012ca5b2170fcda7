import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from mcjax import bounds
from mcjax.models.known_chains import rotation, two_state
from tests.simulation import law_of_sum

unit = st.floats(0.001, 0.999)
CHAINS = {
    "sticky": (two_state(0.3, 0.05), [0, 1]),
    "antithetic": (two_state(0.45, 1.8), [0, 1]),
    "rare": (two_state(0.01, 0.2), [0, 1]),
    "rotating": (rotation(6, 0.6), [1, 1, 0, 0, 0, 0]),
}


@pytest.mark.parametrize(
    ("mean", "observed", "gap", "rate"),
    [
        (0.8, 0.8875, 1e-3, 1.4722868e-5),
        (0.3, 0.4, 0.1, 1.1580920e-3),
        (0.02, 0.05, 0.5, 4.7144495e-3),
    ],
)
def test_sharp_rate_matches_reference_values_in_both_precisions(mean, observed, gap, rate):
    function = lambda *x: bounds.sharp_rate(*x[:2], gap=x[2], reversible=True)
    assert function(mean, observed, gap) == pytest.approx(rate, rel=1e-7)
    assert jax.jit(function)(mean, observed, gap) == pytest.approx(rate, rel=1e-5)


@given(unit, unit, st.floats(0.01, 1))
def test_sharp_rate_is_the_legendre_transform_of_the_perron_root(mean, observed, gap):
    matrix = two_state(mean, gap).matrix
    perron = lambda t: np.log(np.linalg.eigvals(matrix * [1, np.exp(t)]).real.max())
    best = scipy.optimize.minimize_scalar(
        lambda t: perron(t) - t * observed, bounds=(-25, 25), options={"xatol": 1e-10}
    )
    rate = bounds.sharp_rate(mean, observed, gap=gap, reversible=True)
    assert rate == pytest.approx(-best.fun, rel=1e-5, abs=1e-10)
    assert rate >= gap * (mean - observed) ** 2 - 1e-15


def test_sharp_rate_at_the_ends_is_the_chance_of_never_leaving():
    rate = lambda x: bounds.sharp_rate(0.3, x, gap=0.1, reversible=True)
    assert rate(np.array([0, 0.3, 1])) == pytest.approx([-np.log(0.97), 0, -np.log(0.93)])


def exact_tails(name, steps, chains):
    chain, values = CHAINS[name]
    one = law = law_of_sum(chain.matrix, chain.stationary, np.array(values), steps)
    for _ in range(chains - 1):
        law = np.convolve(law, one)
    return chain, values, np.linspace(0, 1, len(law)), law


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(("steps", "chains"), [(600, 1), (12, 50)])
def test_every_bound_is_above_the_exact_tail(name, steps, chains):
    chain, f, means, law = exact_tails(name, steps, chains)
    mean, deviations = chain.mean(f), np.linspace(0.005, 0.5, 60)
    exact = np.array([law[np.abs(means - mean) >= t].sum() for t in deviations])
    shared = {"steps": steps, "chains": chains, "gap": chain.gap, "reversible": chain.reversible}
    spread = {"variance": chain.variance(f), "asymptotic_variance": chain.asymptotic_variance(f)}
    for tail in (
        bounds.hoeffding_log_tail(deviations, **shared),
        bounds.chebyshev_log_tail(deviations, **shared, **spread),
        bounds.bernstein_log_tail(deviations, **shared, **spread, bound=1),
    ):
        assert np.all(np.exp(tail) >= exact * (1 - 1e-9))
    one_sided = np.where(means > mean, law[::-1].cumsum()[::-1], law.cumsum())
    rate = bounds.sharp_rate(mean, means, gap=chain.gap, reversible=chain.reversible)
    assert np.all(np.exp(-steps * chains * rate) >= one_sided * (1 - 1e-9) - 1e-300)


def test_an_overstated_gap_breaks_the_sharp_bound():
    chain, f, means, law = exact_tails("sticky", 600, 1)
    rate = bounds.sharp_rate(chain.mean(f), means, gap=1.5 * chain.gap, reversible=True)
    assert np.any((np.exp(-600 * rate) < law[::-1].cumsum()[::-1]) & (means > 0.3))


@pytest.mark.parametrize("name", CHAINS)
def test_sharp_interval_has_exact_coverage_above_its_level(name):
    chain, f, means, law = exact_tails(name, 300, 2)
    low, high = bounds.sharp_interval(
        means, steps=300, chains=2, gap=chain.gap, reversible=chain.reversible, confidence=0.9
    )
    assert law[(low <= chain.mean(f)) & (chain.mean(f) <= high)].sum() >= 0.9
    assert low[0] == 0 < high[0] and low[-1] < 1 == high[-1]


@given(st.floats(1e-4, 1), st.floats(0.5, 0.9999), st.floats(1e-3, 0.3), st.booleans())
def test_half_width_and_length_are_inverse(gap, confidence, width, reversible):
    inputs = {"gap": gap, "reversible": reversible, "confidence": confidence, "chains": 3}
    inputs |= {"variance": 0.2, "asymptotic_variance": 0.3 / gap, "bound": 1}
    steps = bounds.steps_needed(bounds.bernstein_log_tail, half_width=width, **inputs)
    reached = bounds.half_width(
        bounds.bernstein_log_tail, steps=steps + np.array([0, -1]), **inputs
    )
    assert reached[0] <= width * (1 + 1e-12) and reached[1] >= width * (1 - 1e-12)


def test_asymptotic_factors_under_jit_and_vmap():
    def factors(steps):
        inputs = {"confidence": 0.95, "steps": steps, "asymptotic_variance": steps}
        tails = (bounds.normal_log_tail, bounds.rosenthal_log_tail)
        return jnp.array([bounds.half_width(tail, **inputs) for tail in tails])

    result = jax.jit(jax.vmap(factors))(jnp.array([1.0, 1e9]))
    assert np.asarray(result) == pytest.approx(np.array([[1.96, 4.48]] * 2), abs=0.005)


def test_burn_in_error_counts_for_every_chain():
    inputs = {"steps": 1e6, "gap": 0.1, "reversible": True, "chains": 100, "burn_in_error": 1e-3}
    assert np.exp(bounds.hoeffding_log_tail(0.5, **inputs)) == pytest.approx(0.1)
    assert bounds.half_width(bounds.hoeffding_log_tail, confidence=0.95, **inputs) == np.inf


@pytest.mark.parametrize(("a", "b"), [(0.05, 0.5), (3, 3), (0.02, 5)])
def test_chain_means_interval_covers_where_the_normal_one_does_not(a, b):
    means = np.random.default_rng(0).beta(a, b, size=(1000, 60))
    low, high = bounds.chain_means_interval(means, confidence=0.9)
    truth, floor = a / (a + b), 0.9 - 3 * np.sqrt(0.09 / 1000)
    assert np.mean((low <= truth) & (truth <= high)) >= floor
    normal = np.abs(means.mean(1) - truth) <= 1.645 * means.std(1, ddof=1) / np.sqrt(60)
    assert normal.mean() < floor or a > 1
