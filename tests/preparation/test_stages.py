import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax.intervals.live import accuracy_of
from mcjax.preparation import stages
from mcjax.preparation.options import ChainOptions, Sampler
from mcjax.preparation.tuning import fitted_proposal
from tests.problems import NORMAL
from tests.stored import calls


@pytest.mark.slow
def test_a_stage_leaves_its_argument_as_it_was(key):
    options = ChainOptions(None, 64, None, 10**7, False, False)
    started = stages.start_chains(key, Sampler(*NORMAL), options, accuracy_of(0.01, 0.95))
    piloted = stages.find_gap(started)
    first, second = stages.burn_in(piloted), stages.burn_in(piloted)
    assert (started.chains.steps, started.basis.gap, started.basis.assumptions) == (0, None, ())
    assert first.chains.steps == piloted.chains.steps + first.burn_in > piloted.chains.steps
    assert len(first.basis.assumptions) == len(piloted.basis.assumptions) + 1
    assert np.array_equal(first.chains.positions(), second.chains.positions())


@pytest.mark.long
@pytest.mark.parametrize(("tuned", "truth"), [("false", 1 / 3), ("true", 0.15866)])
def test_an_interval_after_a_decision_makes_no_pilot_of_its_own(tmp_path, tuned, truth):
    interval = calls.command(tmp_path, tuned)
    assert (
        interval["pilot_steps"] == 0 and interval["low"] < truth < interval["high"] < truth + 0.03
    )
    assert interval["total_steps"] == interval["steps"] + 8 * interval["burn_in"]
    assert "estimated from a pilot run" in interval["assumptions"][0]


@given(st.integers(0, 2**32 - 1), st.integers(1, 6))
def test_the_fitted_proposal_has_the_points_covariance(seed, size):
    rng = np.random.default_rng(seed)
    points = (
        rng.normal(size=(200, size)) @ rng.normal(size=(size, size)) * 10.0 ** rng.integers(-6, 6)
    )
    wanted = 2.38**2 / size * np.atleast_2d(np.cov(points, rowvar=False, ddof=0))
    root = fitted_proposal(points, dense=True, ridge=1e-9, floor=0)
    np.testing.assert_allclose(root @ root.T, wanted, rtol=1e-6)
    diagonal = fitted_proposal(points, dense=False, ridge=0, floor=0)
    np.testing.assert_allclose(diagonal**2, np.diag(wanted), rtol=1e-6)
