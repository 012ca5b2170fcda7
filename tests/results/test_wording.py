"""An answer names what it is about, in the user's words."""

import dataclasses

import jax
import numpy as np
import pytest

import mcjax
from mcjax.decisions.stored import decide_from_draws
from mcjax.results.plot_style import png
from tests.problems import SWITCH

MU = np.random.default_rng(0).normal(size=(4, 2000))
DRAWS, KNOWN = {"mu": MU, "up": MU > 0}, {"gap": 1.0, "reversible": True}


@pytest.mark.parametrize(
    ("asked", "subject"),
    [
        ({"event": "mu > 1"}, "The probability that mu > 1 is "),
        ({"var": "up"}, "The probability that up is true is "),
        ({"var": "mu"}, "The mean of mu is "),
    ],
)
def test_an_event_has_a_probability_and_anything_else_a_mean(asked, subject):
    interval = mcjax.interval(DRAWS, **asked, **KNOWN)
    assert str(interval).startswith(subject)
    assert " that " not in interval.statement(again=True)
    assert "(Monte Carlo error, at 95% confidence)" in interval._repr_html_()
    decision = decide_from_draws(DRAWS, threshold=0.9999999, **asked, **KNOWN)
    assert str(decision).startswith(f"{subject}below 0.9999999. ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "subject"), [(bool, "The probability that f is true"), (float, "The mean of f")]
)
def test_a_function_is_an_event_if_it_returns_a_bool(kind, subject):
    f = lambda state: (state == 1).astype(kind)
    decision = mcjax.decide(jax.random.key(0), SWITCH, SWITCH.start, f, threshold=0.9)
    assert str(decision).startswith(f"{subject} is below 0.9. ")


def test_a_decision_gives_only_the_digits_that_it_could_tell():
    decision = decide_from_draws(DRAWS, event="mu > 1", threshold=0.5, **KNOWN)
    for estimate, text in [(0.88648, "0.89"), (0.99712, "0.997"), (0.00123, "0.0012")]:
        assert f"estimate is {text}. " in str(dataclasses.replace(decision, estimate=estimate))


def test_a_name_stays_text_in_a_notebook_and_a_figure():
    draws = {"<b>$\\x$": MU}
    for answer in (mcjax.interval(draws, **KNOWN), decide_from_draws(draws, threshold=1, **KNOWN)):
        assert "mean of &lt;b&gt;$\\x$" in answer._repr_html_() and png(answer.plot(), dpi=20)
