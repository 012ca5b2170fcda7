import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from mcjax.models import competing_risks as model
from tests.case_studies.running import run_small

logdensity, lifetime = jax.jit(model.logdensity), jax.jit(model.expected_lifetime)


def causes(shapes, scales):
    return st.builds(model.Causes, *[st.floats(*shapes), st.floats(*scales)] * 2)


@given(causes((1e-3, 5), (1e-6, 5)))
def test_the_density_is_the_censored_log_logistic_likelihood(position):
    log_times = np.log(model.TIMES)
    scores = [(b, b * (log_times - np.log(s))) for b, s in (position[:2], position[2:])]
    hazard = sum(b * stats.logistic.cdf(z) for b, z in scores)
    plain = (
        np.log(hazard[model.OBSERVED]).sum() + sum(stats.logistic.logsf(z) for _, z in scores).sum()
    )
    assert logdensity(position) == pytest.approx(plain, rel=1e-5, abs=1e-4)


@given(causes((0.6, 5), (0.2, 5)))
def test_the_expected_lifetime_is_the_integral_of_the_survival_function(position):
    b1, s1, b2, s2 = position
    integrand = lambda u: np.exp(
        u - np.logaddexp(0, np.array([b1, b2]) * (u - np.log([s1, s2]))).sum()
    )
    exact = integrate.quad(integrand, -30, 200, points=[-3, 3, 20])[0]
    assert lifetime(position) == pytest.approx(exact, rel=2e-4)


def test_a_heavy_tail_has_no_finite_mean():
    assert lifetime(model.Causes(0.5, 1e-3, 0.5, 1e-3)) == np.inf


@pytest.mark.slow
@pytest.mark.long
def test_tempering_agrees_with_quadrature_and_visits_both_modes(tmp_path):
    size = {"chains": 100, "steps": 1500, "burn_in": 1000, "pilot_chains": 32, "pilot_steps": 3000}
    summary, _ = run_small(tmp_path, experiment="competing-risks", **size)
    assert summary["share_visiting_both_modes"] == 1
    assert np.all(np.diff(summary["swap_rates"]) > 0)
    assert any("burn_in lowers that" in text for text in summary["assumptions"])
