"""`fit` against exact posteriors, and its further questions."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.engine import compiler
from mcjax.models.calibration import posteriors
from mcjax.models.calibration.catalogue import POSTERIORS
from tests.problems import holds

pytestmark = pytest.mark.slow
#: chance ~ Beta(3, 9) and rate ~ Gamma(4, 2).
PROBLEM = posteriors.bounded(2, 10, 3, 0.01)
LAWS = {"chance": stats.beta(3, 9), "rate": stats.gamma(4, scale=1 / 2)}


@pytest.fixture(scope="module")
def fitted():
    return mcjax.fit(jax.random.key(0), PROBLEM.posterior, confidence=0.999)


def test_the_table_holds_the_truth_to_the_precision(fitted):
    assert list(fitted.summary) == list(LAWS) and fitted.warnings == ()
    for name, law in LAWS.items():
        row = fitted.summary[name]
        assert holds(row.mean, law.mean()) and row.mean.half_width <= 0.05 * row.sd
        assert all(holds(part, law.ppf(level)) for level, part in row.quantiles.items())
        assert row.mean.confidence == 0.999
    # The wrong twin: without the bounds' Jacobian, the rate would be Gamma(3, 2).
    assert not holds(fitted.summary["rate"].mean, 1.5)


def test_the_cost_adds_up(fitted):
    parts = fitted.tuning_steps + fitted.pilot_steps + fitted.chains * fitted.burn_in + fitted.steps
    assert fitted.total_steps == parts
    assert fitted.draws["rate"].shape == (
        fitted.chains,
        fitted.steps // fitted.chains // fitted.thin,
    )
    assert set(fitted.seconds) == {"compilation", "tuning", "pilot", "burn-in", "counted", "checks"}


def test_a_thinned_fit_tells_the_gap_of_a_step_from_that_of_its_draws(fitted):
    account = lambda thin: dataclasses.replace(fitted, gap=0.05, thin=thin).account()
    assert "about 0.05 for one step. The table's gap is for its draws, 8 steps apart." in account(8)
    assert "about 0.05. It took" in account(1)


@pytest.mark.long
def test_it_prints_converts_and_plots(fitted):
    assert "not a credible interval" in repr(fitted) and "mixture" in fitted._repr_html_()
    stored = json.loads(fitted.to_json())
    assert stored["format_version"] == 1 and stored["guarantee"] == "estimated"
    assert stored["summary"]["variables"]["rate"]["mean"]["low"] == fitted.summary["rate"].mean.low
    assert mcjax.read_draws(fitted).names == ("chance", "rate")
    assert np.array_equal(fitted.to_arviz().posterior["rate"], fitted.draws["rate"])
    with pytest.raises(mcjax.InputError, match="plain functions does not show its data"):
        fitted.predict(jax.random.key(0))
    panels = {kind: len(fitted.plot(kind).axes) for kind in ("marginals", "pairs", "ranks")}
    assert panels == {"marginals": 2, "pairs": 3, "ranks": 2}
    assert len(fitted.plot(var="rate").axes) == 1


@pytest.mark.long
def test_questions_reuse_the_pilot_and_the_kernel(fitted, monkeypatch):
    compiled, submit = [], compiler._XLA.submit

    def spy(compile_it):
        compiled.append("erf_inv" in compile_it.__self__.as_text(debug_info=True))
        return submit(compile_it)

    monkeypatch.setattr(compiler._XLA, "submit", spy)
    truth = LAWS["rate"].sf(3)
    above = fitted.decide("rate > 3", threshold=truth - 0.02)
    below = fitted.decide(lambda p: p["rate"] > 3, threshold=truth + 0.02)
    assert (above.outcome, below.outcome, above.pilot_steps) == ("above", "below", 0)
    assert above.statement().startswith("The probability that rate > 3 is above")
    assert above.positions["rate"].min() > 0
    assert compiled and not any(compiled)


@pytest.mark.long
def test_each_question_has_its_own_steps_and_error(fitted):
    options = {"half_width": 0.02, "confidence": 0.999}
    first, second = (fitted.estimate("rate * chance", **options) for _ in range(2))
    assert first.estimate != second.estimate and first.half_width <= 0.02
    assert holds(first, 2 * 0.25) and holds(second, 2 * 0.25)
    median = fitted.estimate("rate", quantile=0.5, **options)
    assert holds(median, LAWS["rate"].median()) and not holds(median, LAWS["rate"].mean())


def test_a_mean_with_no_variance_is_declined_at_once(fitted):
    result = fitted.estimate(lambda p: p["rate"] ** -3.5, half_width=0.1)
    assert (result.guarantee, result.steps) == ("none", 0) and "no variance" in result.warnings[0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("rat > 1", "Did you mean 'rate'"),
        ("log(rate - 2) > 0", "undefined"),
        ("__import__('os')", "not understood"),
        (3, "Ask about a text"),
        (lambda p: p, "one number"),
    ],
)
def test_a_bad_question_is_refused(fitted, asked, message):
    with pytest.raises(mcjax.InputError, match=message):
        fitted.decide(asked, threshold=0.5)


@pytest.mark.long
def test_the_kernel_and_start_serve_any_call(fitted, key):
    rate = lambda p: p["rate"]
    result = mcjax.estimate(
        key, fitted.kernel, fitted.start, rate, half_width=0.05, confidence=0.999
    )
    assert holds(result, 2) and result.reversible


@pytest.mark.long
def test_a_checkpoint_resumes_with_no_step_repeated(tmp_path, monkeypatch, key):
    first = mcjax.fit(key, PROBLEM.posterior, checkpoint=tmp_path)
    monkeypatch.setattr("mcjax.engine.chains.Chains._chunk", None)
    again = mcjax.fit(key, PROBLEM.posterior, checkpoint=tmp_path)
    assert again.summary.to_dict() == first.summary.to_dict()
    with pytest.raises(mcjax.CheckpointError, match="precision"):
        mcjax.fit(key, PROBLEM.posterior, precision=0.1, checkpoint=tmp_path)


def test_a_limit_gives_wider_limits_or_none(key):
    short = mcjax.fit(key, PROBLEM.posterior, precision=0.01, max_steps=20_000)
    assert short.steps <= 20_000 and "not 0.01" in short.warnings[0]
    assert holds(short.summary["rate"].mean, 2)
    late = mcjax.fit(key, PROBLEM.posterior, max_seconds=1e-3)
    assert late.guarantee == "none" and "max_seconds" in late.warnings[0]
    assert late.decide("rate > 1", threshold=0.5).outcome == "undecided"
    assert mcjax.summary(late).guarantee == "none"


@pytest.mark.long
def test_a_row_with_no_variance_holds_up_no_other(key):
    # Wealth is Pareto with index 1.2.
    logdensity = lambda p: -2.2 * jnp.log(p["wealth"]) - p["z"] ** 2 / 2
    start, bounds = {"wealth": 2.0, "z": 0.0}, {"wealth": (1, None)}
    found = mcjax.fit(key, mcjax.Posterior(logdensity=logdensity, start=start, bounds=bounds))
    wealth, z = found.summary.rows
    assert wealth.mean.guarantee == "none" and "no variance" in wealth.reason
    assert holds(wealth.quantiles[0.5], 2 ** (1 / 1.2)) and holds(z.mean, 0)
    assert found.steps < 100_000


@pytest.mark.long
@pytest.mark.parametrize("name", POSTERIORS)
def test_each_calibration_posterior_is_right_or_declined(name, key):
    problem = POSTERIORS[name].problem("development")
    found = mcjax.fit(key, problem.posterior, confidence=0.99)
    declines = name in (
        "fit-centred-schools",
        "fit-funnel",
        "fit-modes-in-many-dimensions",
        "fit-overlapping-mixture",
    )
    assert (found.guarantee == "none") == declines
    row = found.summary[problem.variable]
    # Each posterior with heavy tails is symmetric, and its variance may be in doubt.
    assert declines or holds(row.quantiles[0.5] if "tails" in name else row.mean, problem.mean)
    assert ("Hamiltonian" in found.sampler) == ("many" in name or bool(found.reparameterised))


@pytest.mark.long
def test_without_explorers_a_narrow_mode_is_lost(monkeypatch):
    problem = posteriors.unequal_modes(5, 3, 0.3, 0.3, 0.02)
    means = lambda: [
        mcjax.fit(jax.random.key(seed), problem.posterior).summary["x[0]"].mean for seed in range(4)
    ]
    assert all(abs(mean.estimate - problem.mean) < 2 * mean.half_width for mean in means())
    monkeypatch.setattr("mcjax.fitting.mixture.MixtureSampler.explore", lambda *given: given[-1])
    assert any(abs(mean.estimate + 3) < 0.1 for mean in means())
