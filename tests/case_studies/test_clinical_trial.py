import jax
import numpy as np
import pytest
from scipy import stats

from mcjax.models import clinical_trial as model
from tests.case_studies.running import run_small


def test_exact_values_match_the_references():
    exact = model.exact()
    assert exact["mean"] == pytest.approx(0.997302, abs=5e-7)
    assert exact["p"] == pytest.approx(0.712288, abs=5e-7)
    assert exact["second_eigenvalue"] == pytest.approx(10 / 52)
    assert model.start_log_density_range() == pytest.approx(806.1, abs=0.05)


def test_the_sweep_claims_no_adjoint_unless_asked():
    assert not model.kernel().reversible and model.kernel().adjoint is None
    assert model.kernel(backward_sweep_as_adjoint=True).adjoint


def test_the_binomial_sampler_inverts_the_distribution_function():
    uniform = (np.arange(2000) + 0.5) / 2000
    chances = np.array([0, 1e-3, 0.31, 0.5, 0.9, 1])[:, None]
    counts = np.asarray(jax.jit(model._binomial, static_argnums=1)(uniform, 50, chances))
    for row, chance in zip(counts, chances[:, 0], strict=True):
        law = np.bincount(row, minlength=51) / 2000
        np.testing.assert_allclose(law, stats.binom.pmf(np.arange(51), 50, chance), atol=1 / 2000)


def test_the_beta_sampler_has_the_right_law(key):
    draws = jax.jit(jax.vmap(lambda key: model._beta(key, 6, 3, 5)))(jax.random.split(key, 20_000))
    assert stats.kstest(draws, stats.beta(6, 3).cdf).pvalue > 1e-3
    assert stats.kstest(draws, stats.beta(6, 4).cdf).pvalue < 1e-10


@pytest.mark.slow
@pytest.mark.long
def test_the_experiment_agrees_with_the_exact_values(tmp_path):
    size = {"chains": 1024, "burn_in": 60, "pilot_chains": 256, "pilot_steps": 400}
    summary, _ = run_small(tmp_path, experiment="clinical-trial", backward_sweep=False, **size)
    # A correlation of 0.52 has a standard error of 0.003 from this pilot.
    assert summary["estimated_gap"] == pytest.approx(summary["gap"], abs=0.015)
