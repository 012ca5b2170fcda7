import sys

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import stats

import mcjax
from mcjax import ode
from mcjax.engine.chains import Chains
from mcjax.errors import MissingExtraError
from mcjax.kernels.numpyro_adapter import _pooled
from mcjax.testing import assert_preserves

WAITS = np.array([0.5, 1.5, 1.0], np.float32)
RATE = stats.gamma(4, scale=1 / 4)


def model(prior_rate, waits=None):
    """The rate's posterior is Gamma(4, 4), and the support of `part` depends on it."""
    rate = numpyro.sample("rate", dist.Exponential(prior_rate))
    part = numpyro.sample("part", dist.Uniform(0, rate))
    numpyro.deterministic("share", part / rate)
    numpyro.sample("waits", dist.Exponential(rate), obs=waits)


@pytest.fixture(scope="module")
def tuned():
    options = {"warm_up_steps": 150, "warm_up_chains": 4, "max_tree_depth": 4}
    return mcjax.from_numpyro(jax.random.key(0), model, 1.0, waits=WAITS, **options)


@pytest.mark.long
def test_f_sees_named_constrained_sites_and_a_run_can_be_continued(key, tuned):
    kernel, start = tuned
    f = lambda sites: jax.numpy.array([sites["rate"] > 1, sites["share"]])
    run = mcjax.sample(key, kernel, start, f, chains=200, steps=50, burn_in=20)
    errors = run.chain_means.std(axis=0) / 200**0.5
    assert np.all(abs(run.mean - [RATE.sf(1), 0.5]) < 4 * errors) and run.acceptance_rate > 0.6
    assert set(run.positions) == {"rate", "part", "share"}
    again = jax.jit(jax.vmap(kernel.init))(run.positions).position
    for name, values in run.positions.items():
        np.testing.assert_allclose(again[name], values, rtol=1e-4)


@pytest.mark.long
def test_a_nan_in_a_deterministic_site_is_no_bad_start_no_failure_and_no_move(key):
    def logged():
        numpyro.deterministic("log_x", jax.numpy.log(numpyro.sample("x", dist.Normal())))

    options = {"warm_up_steps": 50, "warm_up_chains": 2, "max_tree_depth": 3}
    kernel, _ = mcjax.from_numpyro(key, logged, **options)
    stay = lambda key, sites: sites
    composed = mcjax.lazy(mcjax.systematic_scan([kernel, stay]))
    chains = Chains(key, composed, {"x": -1.0}, lambda sites: sites["x"], 200)
    tally = chains.advance(1, "test").tally
    assert not tally.failures.any() and set(tally.causes) == {"nan_density", "divergence"}
    assert np.array_equal(tally.moves == 0, tally.means == -1) and 50 < tally.moves.sum() < 150
    assert kernel.contract[:2] == (True, True)


@pytest.mark.long
def test_a_nan_density_and_a_failed_solve_are_told_apart(key):
    decay = ode.System(lambda t, y, rate: -rate * y, [1.0])

    def faulty():
        x = numpyro.sample("x", dist.Normal())
        solved = decay.solve(1.0, jax.numpy.where(x < -1, -1e30, 0.1), ode.FixedStep(1.0)).ys[0]
        numpyro.factor("faults", 0 * solved + jax.numpy.where(x > 2, np.nan, 0))

    options = {"warm_up_steps": 50, "warm_up_chains": 2, "max_tree_depth": 3}
    kernel, start = mcjax.from_numpyro(key, faulty, **options)
    causes = Chains(key, kernel, start, None, 200).advance(20, "test").tally.causes
    nan, solve, diverged = (causes[c].sum() for c in ("nan_density", "failed_solve", "divergence"))
    assert 0 < nan < solve and nan + solve <= diverged


@pytest.mark.long
def test_the_frozen_kernel_is_invariant_and_reversible(key, tuned):
    def draw(key):
        share, *rest = jax.random.uniform(key, (5,), minval=1e-6)
        rate = -sum(map(jax.numpy.log, rest)) / 4
        return {"rate": rate, "part": share * rate, "share": share}

    report = assert_preserves(key, draw, tuned[0], steps=3, replications=2000)
    assert "reversibility" in report.test and report.moved > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("position", "message"),
    [
        ({"rates": 1.0, "part": 0.5}, "Is 'rates' meant"),
        ({"rate": np.ones(2), "part": 0.5}, "has shape"),
        (np.ones(2), "must be a dict"),
    ],
)
def test_a_bad_position_is_named(tuned, position, message):
    with pytest.raises(mcjax.InputError, match=message):
        tuned[0].init(position)


def test_a_stuck_warmup_chain_has_no_say_in_the_tuning():
    step_size, mass = _pooled(np.array([1e-9, 0.5, 0.4, 0.6]), np.array([[np.inf], [1], [3], [9]]))
    assert (step_size, mass) == (0.4, 2)


def subsampled():
    with numpyro.plate("rows", 3, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), {}, "'coin' is discrete"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), {}, "no latent site"),
        (subsampled, {}, "subsamples"),
        (model, {}, "do not fit the model"),
        (model, {"warm_up_steps": 0}, "warm_up_steps must be at least"),
        ("model", {}, "model function"),
    ],
)
def test_bad_input_is_named(key, model, options, message):
    with pytest.raises(mcjax.InputError, match=message):
        mcjax.from_numpyro(key, model, **options)


def test_a_missing_numpyro_gives_the_install_command(key, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(MissingExtraError, match="pip install"):
        mcjax.from_numpyro(key, model, 1.0)
