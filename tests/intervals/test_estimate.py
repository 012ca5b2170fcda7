import jax
import numpy as np
import pytest

import mcjax
from mcjax.models.known_chains import two_state
from tests import problems
from tests.problems import NORMAL, SWITCH, is_on

pytestmark = pytest.mark.slow


def test_an_event_to_a_set_width(key):
    result = mcjax.estimate(key, *NORMAL, half_width=0.005)
    assert result.low < problems.TAIL < result.high and 0.0035 < result.half_width <= 0.005
    assert (result.method, result.guarantee, result.warnings) == ("sharp", "estimated", ())


@pytest.mark.parametrize("method", ["auto", "rosenthal", "clt"])
def test_an_unbounded_f(key, method):
    result = mcjax.estimate(
        key, *NORMAL[:2], problems.first, half_width=0.03, method=method, chains=64
    )
    assert result.low < 0 < result.high and result.half_width <= 0.03
    assert result.guarantee == ("estimated" if method == "auto" else "asymptotic")


@pytest.mark.long
def test_coverage_under_its_own_stopping_and_a_wrong_twin():
    def coverage(kernel, gap):
        options = {"half_width": 0.05, "confidence": 0.8, "chains": 2, "burn_in": 0, "gap": gap}
        keys = jax.random.split(jax.random.key(2), 30)
        runs = [mcjax.estimate(k, kernel, SWITCH.start, is_on, **options) for k in keys]
        return np.mean([abs(run.estimate - 0.3) <= 0.05 for run in runs]), runs[0].guarantee

    share, guarantee = coverage(SWITCH, None)
    assert share >= 0.8 and guarantee == "proved"
    assert coverage(mcjax.Kernel(SWITCH.init, SWITCH.step, reversible=True), 1.0)[0] < 0.8


@pytest.mark.long
def test_an_event_too_rare_to_see_gets_a_positive_limit(key):
    chain = two_state(1e-12, 0.5)
    result = mcjax.estimate(key, chain, chain.start, is_on, half_width=0.001)
    assert result.low == result.estimate == 0 < result.high <= 0.001


def test_running_out_of_steps_gives_a_wider_valid_interval(key):
    result = mcjax.estimate(
        key, SWITCH, SWITCH.start, is_on, half_width=1e-4, max_steps=64_000, chains=64
    )
    assert result.low < 0.3 < result.high and result.steps == 64_000
    assert "max_steps" in result.warnings[0]


@pytest.mark.parametrize("problem", [problems.TWO_MODES, problems.FROZEN], ids=["modes", "frozen"])
def test_chains_that_do_not_mix_get_the_whole_range(key, problem):
    result = mcjax.estimate(key, *problem, half_width=0.05, max_steps=10**6)
    assert (result.low, result.high, result.guarantee) == (0, 1, "none")
