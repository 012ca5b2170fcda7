"""Properties of ODE systems, through `fit` and through a kernel of one's own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import InputError, ode
from mcjax.checks.callers import LIVE
from mcjax.fitting.questions import checked_text, unless_the_grid_decides
from mcjax.fitting.result import judged_property
from mcjax.models import jakstat
from mcjax.temporal.property import Property
from mcjax.temporal.refinement import GridCheck
from mcjax.temporal.trajectories import Trajectories
from tests.problems import holds

#: level = dose · exp(-rate · t), and rate ~ N(0.5, 0.1²).
RATE = stats.norm(0.5, 0.1)
DECAY = Trajectories(
    ode.System(lambda t, y, rate: -rate * y, [10.0]),
    ode.FixedStep(0.25),
    setup={"low": lambda p: (1.0, p["rate"]), "high": lambda p: (2.0, p["rate"])},
    signals={
        "level": lambda t, y, rate: y,
        "blip": lambda t, y, rate: abs(t - 10 * rate) < 0.012,
        "flash": lambda t, y, rate: abs(t - 10 * rate) < 0.0001,
    },
)


def logdensity(position):
    return -(((position["rate"] - 0.5) / 0.1) ** 2) / 2


class Noted(mcjax.Posterior):
    notes = ("The rate is per hour.",)

    def precision_warning(self, position):
        return f"The rate is near {position['rate']:.1f}."


POSTERIOR = Noted(logdensity=logdensity, start={"rate": 0.5}, trajectories=DECAY)


def test_verdicts_and_curves_follow_the_closed_form():
    rates = np.linspace(0.22, 0.82, 16)
    statement = Property("level > rate until[1,3] level < 0.6", DECAY, condition="high")
    crossing = np.log(2 / 0.6) / rates
    expected = (crossing <= 3) & (rates < 0.6)
    np.testing.assert_array_equal(statement.verdicts({"rate": rates}), expected)
    curves = statement.curves({"rate": rates})["level"]
    np.testing.assert_allclose(curves, 2 * np.exp(-np.outer(rates, statement.times)), rtol=1e-4)


def test_a_failed_solve_is_neither_true_nor_false():
    # y = 1 / (1 - kt) blows up at t = 1 / k. The signal alone would hide a NaN.
    growth = Trajectories(
        ode.System(lambda t, y, k: k * y * y, [2.0]),
        ode.FixedStep(0.1),
        setup=lambda k: (1.0, k),
        signals={"large": lambda t, y, k: jnp.where(y > 5, 1, 0)},
    )
    statement, rates = Property("always[0,2](large < 1)", growth), np.array([0.1, 0.45, 3.0])
    np.testing.assert_array_equal(statement.verdicts(rates), [1, 0, np.nan])
    with pytest.raises(InputError, match="undefined at 1 of 3 visited states"):
        statement.refined(rates, precision=0.1)


def test_the_trough_before_a_dose_and_the_peak_at_it_are_both_seen():
    system = ode.System(lambda t, y, k: -k * y, [5.0], doses=ode.Dose([3.3333], 1.0))
    signals = {"y": lambda t, y, k: y}
    dosed = Trajectories(system, ode.FixedStep(0.1), setup=lambda k: (1.0, k), signals=signals)
    curve = Property("always[1,4](y > 0)", dosed).curves(np.array([0.3]))["y"]
    trough = math.exp(-0.3 * 3.3333)
    np.testing.assert_allclose([curve.min(), curve.max()], [trough, 1 + trough], rtol=1e-4)


def test_a_text_is_checked_before_a_fit():
    assert checked_text("rate > 0.5", POSTERIOR) is None
    statement = checked_text("always[0,2](level > rate)", POSTERIOR, condition="low")
    assert statement.signals == ("level",) and statement.times[-1] == 2
    for text, condition, message in [
        ("always[0,2](levle > 1)", "low", "Did you mean 'level'"),
        ("rates > 1", None, "Did you mean 'rate'"),
        ("rate >", None, "the event ends"),
        ("always[0,2](level > 1)", None, "low, high"),
        ("rate > 1", "medium", "no condition 'medium'"),
        ("always[0,11](level > 1)", "low", "from 0 to 10"),
    ]:
        with pytest.raises(InputError, match=message):
            checked_text(text, POSTERIOR, condition=condition)
    with pytest.raises(InputError, match="trajectories must be"):
        mcjax.Posterior(logdensity=logdensity, start={"rate": 0.5}, trajectories=jakstat.SYSTEM)


@pytest.fixture(scope="module")
def fitted():
    return mcjax.fit(jax.random.key(0), POSTERIOR)


@pytest.mark.long
def test_a_fit_gives_the_closed_form_probability(fitted):
    text = "eventually[0,3](always[0,1](level < 0.3))"
    interval = fitted.estimate(text, condition="high", half_width=0.02, confidence=0.999)
    assert holds(interval, RATE.sf(math.log(2 / 0.3) / 3))
    # The wrong twin: the other condition.
    assert not holds(interval, RATE.sf(math.log(1 / 0.3) / 3))
    assert interval.name == f"{text} (in high)" and interval.solver_check.passed
    assert any("at 0 of 2,048 visited states" in each for each in interval.assumptions)

    decision = fitted.decide(text, condition="high", threshold=0.2)
    assert decision.outcome == "below"
    # Had the finer grid changed a twentieth of the verdicts, this margin would be too small.
    rough = GridCheck("A grid.", states=100, finer_times=1000, changed=0.05)
    quantity = fitted._questions.subject("rate > 0", None)._replace(grid=rough)
    doubted = unless_the_grid_decides(decision, quantity, LIVE)
    assert (doubted.outcome, doubted.checks.failed) == ("undecided", ("coarse-grid",))


@pytest.mark.long
def test_a_fit_refines_the_grid_or_gives_no_guarantee(fitted):
    text = "eventually[0,10](blip > 0)"
    first = judged_property(fitted, text, condition="low")
    assert first.verdicts({"rate": fitted.draws["rate"][:, 0]}).mean() < 0.5
    assert fitted.decide(text, condition="low", threshold=0.9).outcome == "above"
    assert len(judged_property(fitted, text, condition="low").times) > 3 * len(first.times)

    missed = fitted.decide("eventually[0,10](flash > 0)", condition="low", threshold=0.9)
    assert (missed.outcome, missed.guarantee) == ("undecided", "none")
    assert "each finer grid finds more" in missed.warnings[-1]


@pytest.mark.long
def test_a_fit_passes_on_the_posteriors_remarks(fitted):
    assert fitted.summary.notes[-1] == "The rate is per hour."
    assert fitted.warnings == ("The rate is near 0.5.",) and fitted.guarantee == "estimated"


@pytest.mark.long
def test_a_property_is_an_f_for_any_kernel(key):
    statement = Property("always[0,2](level > 0.3)", DECAY, condition="low")
    kernel = mcjax.random_walk(logdensity, 0.2)
    interval = mcjax.estimate(
        key, kernel, {"rate": 0.5}, statement, half_width=0.02, confidence=0.999, value_range=(0, 1)
    )
    assert holds(interval, RATE.cdf(-math.log(0.3) / 2))
    assert statement.refined(interval.positions, precision=0.02).grid_check.passed


@pytest.mark.long
def test_jakstats_property_as_text_has_the_published_probability(key):
    fit = mcjax.fit(key, jakstat.posterior(), precision=0.1)
    interval = fit.estimate(jakstat.TRANSIENT, half_width=0.01)
    assert holds(interval, jakstat.PUBLISHED_MEAN)
    assert any("read exactly: t = 24, 60" in each for each in interval.assumptions)
    last = jax.tree.map(lambda leaf: leaf[:, -1], fit.draws)
    by_hand = jax.vmap(lambda rates: jakstat.fit(rates).holds())(jakstat.rates_of(last))
    np.testing.assert_array_equal(judged_property(fit, jakstat.TRANSIENT).verdicts(last), by_hand)
