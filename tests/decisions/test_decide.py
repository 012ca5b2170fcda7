import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.results.plot_style import png
from tests import problems
from tests.problems import NORMAL, SWITCH, is_on
from tests.simulation import two_state

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(("threshold", "outcome"), [(0.1, "above"), (0.2, "below")])
def test_a_threshold_is_all_that_is_needed(key, threshold, outcome):
    decision = mcjax.decide(key, *NORMAL, threshold=threshold)
    assert (decision.outcome, decision.guarantee, decision.warnings) == (outcome, "estimated", ())
    # The pilot counts toward the burn-in, and the rest is short.
    assert 10 / decision.gap <= decision.burn_in < 30 / decision.gap
    assert decision.burn_in + decision.pilot_steps / decision.chains >= 30 / decision.gap
    assert set(decision.seconds) == {"compilation", "pilot", "burn-in", "counted", "checks"}
    assert (
        decision.total_steps
        == decision.pilot_steps + decision.chains * decision.burn_in + decision.steps
    )
    assert json.loads(decision.to_json())["outcome"] == outcome
    assert outcome in str(decision) and "mode that no chain has visited" in decision._repr_html_()
    assert png(decision.plot()).startswith(b"\x89PNG")
    with pytest.raises(dataclasses.FrozenInstanceError):
        decision.outcome = "other"


@slow
@pytest.mark.parametrize("method", ["sharp", "sequential", "geometric", "fixed"])
def test_each_method_is_proved_from_a_known_gap_and_start(key, method):
    options = {"indifference": 0.02, "method": method, "burn_in": 0, "chains": 64}
    for threshold, outcome in ((0.28, "above"), (0.32, "below")):
        decision = mcjax.decide(key, SWITCH, SWITCH.start, is_on, threshold=threshold, **options)
        assert (decision.outcome, decision.guarantee, decision.pilot_steps) == (
            outcome,
            "proved",
            0,
        )
    if method == "fixed":
        assert decision.steps == 64 * np.ceil(np.log(100) / (0.1 * 0.02**2) / 64)


@pytest.mark.long
def test_error_rate_at_the_edge_and_its_wrong_twin():
    def wrong_share(kernel, gap):
        options = {"threshold": 0.35, "indifference": 0.05, "error": 0.1, "chains": 2, "burn_in": 0}
        keys = jax.random.split(jax.random.key(1), 60)
        runs = [mcjax.decide(k, kernel, SWITCH.start, is_on, gap=gap, **options) for k in keys]
        return np.mean([run.path.mean[-1] >= run.path.upper[-1] for run in runs])

    assert wrong_share(SWITCH, None) <= 0.1
    assert wrong_share(mcjax.Kernel(SWITCH.init, SWITCH.step, reversible=True), 1.0) > 0.1


@slow
@pytest.mark.parametrize("gap", [None, 0.2])
@pytest.mark.parametrize("problem", [problems.TWO_MODES, problems.FROZEN], ids=["modes", "frozen"])
def test_chains_that_do_not_mix_are_undecided(key, problem, gap):
    decision = mcjax.decide(key, *problem, threshold=0.1, gap=gap, max_steps=10**6)
    assert (decision.outcome, decision.guarantee) == ("undecided", "none")
    assert any(word in decision.warnings[0] for word in ("modes", "moved"))


def test_running_out_of_steps_says_how_many_more(key):
    decision = mcjax.decide(key, SWITCH, SWITCH.start, is_on, threshold=0.29, max_steps=6400)
    assert (decision.outcome, decision.steps) == ("undecided", 6400)
    assert decision.more_draws > 0 and "max_steps" in decision.warnings[0]


@slow
def test_one_fixed_start_gets_a_burn_in_whatever_was_asked(key):
    for start in (1, lambda key: 1):
        decision = mcjax.decide(key, SWITCH, start, is_on, threshold=0.5, burn_in=0)
        assert (decision.outcome, decision.guarantee) == ("below", "proved")
        # From state 1, the distance from the stationary law is 0.7 · 0.9ⁿ.
        assert decision.chains * 0.7 * 0.9**decision.burn_in < 0.01 * decision.error


@slow
def test_a_periodic_chain_needs_a_stationary_start(key):
    swap = mcjax.finite_chain([[0, 1], [1, 0]])
    assert "periodic" in mcjax.decide(key, swap, 0, is_on, threshold=0.55).warnings[0]
    assert mcjax.decide(key, swap, swap.start, is_on, threshold=0.55).outcome == "below"


@slow
def test_foreign_and_unadjusted_kernels(key):
    class Foreign:
        init, step = staticmethod(SWITCH.init), staticmethod(SWITCH.step)

    options = {"threshold": 0.2, "method": "fixed", "indifference": 0.1, "chains": 64, "gap": 0.1}
    known = mcjax.decide(key, SWITCH, SWITCH.start, is_on, **options)
    foreign = mcjax.decide(key, Foreign(), SWITCH.start, is_on, **options)
    assert not foreign.reversible and foreign.steps == pytest.approx(2 * known.steps, abs=64)
    biased = mcjax.Kernel(SWITCH.init, SWITCH.step, exact=False)
    decision = mcjax.decide(key, biased, SWITCH.start, is_on, **options)
    assert (decision.outcome, decision.guarantee) == ("undecided", "none")


@pytest.mark.long
def test_a_hard_question_gets_more_chains_on_any_range():
    key = jax.random.key(1)  # One pilot in eight is too far off to see that the question is hard.
    f = lambda x: jnp.where(x[0] > 1, 7.0, -3.0)
    mean = 10 * problems.TAIL - 3
    decision = mcjax.decide(key, *NORMAL[:2], f, threshold=mean - 0.03, value_range=(-3, 7))
    assert decision.outcome == "above" and decision.chains > 64


@pytest.mark.long
def test_warm_up_finds_an_oblique_narrow_target(key):
    density = lambda x: -0.5 * (((x[0] + x[1]) / 20) ** 2 + ((x[0] - x[1]) / 0.2) ** 2)
    kernel = mcjax.random_walk(density, 100.0)
    decision = mcjax.decide(
        key, kernel, jnp.zeros(2), lambda x: x[0] > 10, threshold=0.1, warm_up=True
    )
    # An ideal two-dimensional walk has a gap near 0.2; untuned, this one hardly moves.
    assert decision.outcome == "above" and decision.gap > 0.12
    assert 0.25 < decision.acceptance_rate < 0.45


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1.2}, "threshold must lie strictly inside"),
        ({"threshold": float("nan")}, "finite"),
        ({"threshold": 0.95, "indifference": 0.1}, "does not fit"),
        ({"method": "shapr"}, "Did you mean 'sharp'"),
        ({"method": "fixed"}, "needs an indifference"),
        ({"error": 0.95}, "use 0.05"),
        ({"error": 5}, "write 0.05"),
        ({"gap": 0}, "gap must be above 0"),
        ({"gap": 1e-12}, "burn-in"),
        ({"value_range": (1, 0)}, "low < high"),
        ({"chains": 100, "max_steps": 10}, "too few"),
        ({"gap": 0.1, "warm_up": True}, "warm_up changes the kernel"),
        ({"f": problems.first, "value_range": (0, 1)}, "outside value_range"),
        ({"f": problems.first, "method": "geometric"}, "outside value_range"),
        ({"f": lambda x: x > 0}, "one number"),
        ({"f": None}, "f is missing"),
    ],
)
def test_bad_input(key, options, message):
    with pytest.raises(mcjax.InputError, match=message):
        mcjax.decide(key, *NORMAL[:2], **{"f": problems.tail, "threshold": 0.5, **options})


def test_stored_draws_decide_or_say_how_many_more():
    draws = two_state(np.random.default_rng(0), 0.3, 0.5, 4, 4000)
    assert mcjax.decide_from_draws(draws, threshold=0.2).outcome == "above"
    assert mcjax.decide_from_draws({"x": draws}, event="x < 0.5", threshold=0.8).outcome == "below"
    options = {"threshold": draws.mean() - 0.006, "gap": 0.5, "stationary": True}
    close = mcjax.decide_from_draws(draws, **options)
    assert (close.outcome, close.guarantee) == ("undecided", "proved")
    copies = (close.more_draws + draws.size) / draws.size
    for times, outcome in ((int(copies * 1.1) + 1, "above"), (int(copies * 0.9), "undecided")):
        longer = two_state(np.random.default_rng(1), 0.3, 0.5, 4, 4000 * times)
        options["threshold"] = longer.mean() - 0.006
        assert mcjax.decide_from_draws(longer, **options).outcome == outcome
