import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import eigsh
from scipy.special import log_expit

from mcjax.models import challenger as model
from tests.case_studies.running import run_small

in_float32 = jax.jit(model.logdensity)


def test_the_estimate_the_prior_and_the_posterior_match_the_references():
    np.testing.assert_allclose(model.MLE, [15.0429, -0.2322], atol=5e-5)
    assert pytest.approx(6.0776e6, rel=1e-5) == model.PRIOR_MEAN
    exact = model.quadrature()
    np.testing.assert_allclose(exact["position"], [15.0902, -0.233760], rtol=5e-6)
    np.testing.assert_allclose(exact["mean"], [0.99956112, 0.476206, 0.00124233], rtol=5e-6)
    np.testing.assert_allclose(exact["variance"][::2], [6.084e-7, 2.310e-6], rtol=5e-4)
    assert exact["start_probability"] == pytest.approx(0.13, abs=0.005)


@given(st.floats(-20, 20), st.floats(-3, 3))
def test_the_density_is_the_textbook_one_even_far_out(alpha, beta):
    signs = 2 * model.FAILURES - 1
    plain = log_expit(signs * (alpha + beta * model.TEMPERATURES)).sum()
    plain += alpha - np.exp(alpha) / model.PRIOR_MEAN
    assert model.logdensity([alpha, beta]) == pytest.approx(plain, abs=1e-9)
    assert in_float32(np.array([alpha, beta])) == pytest.approx(plain, rel=1e-5, abs=1e-3)


def gap_on_a_grid():
    """The second eigenvalue of the Metropolis kernel, restricted to a grid along the ridge."""
    alpha, odds = (x.ravel() for x in np.meshgrid(np.linspace(-5, 19, 60), np.linspace(-4, 2, 30)))
    points, cell = np.stack([alpha, (odds - alpha) / 70]), 24 / 59 * 6 / 29 / 70
    distances = sum(np.subtract.outer(x, x) ** 2 for x in points / model.SCALE[:, None])
    proposal = np.exp(-distances / 2) * cell / (2 * np.pi * model.SCALE.prod())
    rise = -np.subtract.outer(*[model.logdensity(points)] * 2)
    staying = 1 - (proposal * np.exp(np.minimum(rise, 0))).sum(axis=1)
    symmetric = proposal * np.exp(-np.abs(rise) / 2) + np.diag(staying)
    return 1 - eigsh(symmetric, 2, which="LA", v0=alpha)[0][0]


@pytest.mark.slow
@pytest.mark.long
def test_the_experiment_reproduces_the_papers_inputs(tmp_path):
    summary, inputs = run_small(tmp_path, experiment="challenger", chains=200, steps=4000)
    assert summary["gap"] == pytest.approx(0.0603, rel=0.25)
    assert inputs["range of the log density on the start"][0] == pytest.approx(196.6, abs=0.05)
    true_gap = gap_on_a_grid()
    assert true_gap == pytest.approx(0.047, abs=0.001)
    assert 0.6 * true_gap < summary["pooled_gap"] < 1.1 * true_gap < summary["gap"]
