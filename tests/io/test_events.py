import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import InputError, read_draws
from mcjax.io.events import evaluate
from tests.io.fixtures import numbers

MU, TAU, *THETA = numbers(4, 2, 200)
DRAWS = read_draws(
    {"mu": MU, "tau": TAU, "theta": np.stack(THETA, 2), "up": MU > 0, "a-b": TAU, "notch": MU}
)

MEANINGS = {
    "tau > 0.2 and theta[1] < mu": (TAU > 0.2) & (THETA[1] < MU),
    "tau>.2&theta[ 1 ]<mu": (TAU > 0.2) & (THETA[1] < MU),
    "mu > 0 or tau > 0 and mu < -1": (MU > 0) | ((TAU > 0) & (MU < -1)),
    "(mu > 0 || tau > 0) && !(mu < -1)": ((MU > 0) | (TAU > 0)) & (MU >= -1),
    "not mu > 0 AND tau > 0": (MU <= 0) & (TAU > 0),
    "-0.5 < mu <= 5e-1": abs(MU) < 0.5,
    "mu<-1": MU < -1,
    "mu ≥ −1": MU >= -1,
    "-mu^2 > -1": abs(MU) < 1,
    "mu < 2 ** -1 ** 2": MU < 0.5,
    "mu - tau - 1 > 8 / 4 / 2 - 2": MU > TAU,
    "1 + 2 * mu > 0": MU > -0.5,
    "max(mu, tau, 0.5) == 0.5": (MU < 0.5) & (TAU < 0.5),
    "sqrt(abs(mu)) < exp(min(tau, 0))": abs(MU) ** 0.5 < np.exp(np.minimum(TAU, 0)),
    "mu > 0 and log(mu) < 0": (MU > 0) & (MU < 1),
    "up": MU > 0,
    "up != true": MU <= 0,
    "`a-b` > notch": TAU > MU,
}


@pytest.mark.parametrize("event", MEANINGS)
def test_an_event_means_what_it_says(event):
    assert 0 < MEANINGS[event].mean() < 1
    np.testing.assert_array_equal(evaluate(event, DRAWS), MEANINGS[event])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("", "the event ends"),
        ("tau >", "character 6: expected a variable or a number"),
        ("tau", "not true or false"),
        ("tau > 1 and 2", "not true or false"),
        ("tau = 2", "write =="),
        ("tau > 2,5", "decimals with a point"),
        ("tau > 2 mu", "expected an operator"),
        ("(tau > 2", r"expected '\)'"),
        ("theta[1 > 2", "bracket is not closed"),
        ("(tau > 1) + 1 > 1", "cannot be used as a number"),
        ("taus > 2", "Did you mean 'tau'"),
        ("theta > 2", "not a scalar"),
        ("theta[2] > 2", "count from 0"),
        ("theta[-1] > 2", "There is no"),
        ("1 < 2", "names no variable"),
        ("log(mu) < 0", "undefined"),
        ("not sqrt(mu) > 1", "undefined"),
        ("abs(mu, tau) > 1", "one argument"),
        ("(" * 40 + "mu > 0" + ")" * 40, "nested deeper"),
        ("-" * 5000 + "mu > 0", "nested deeper"),
        ("mu > 0" + " " * 10_000, "longer than the limit"),
        (lambda x: x > 0, "must be text"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "function",
)
def test_a_bad_event_is_explained(event, message):
    with pytest.raises(InputError, match=message):
        evaluate(event, DRAWS)


def test_an_event_is_never_run_as_code(tmp_path):
    marker = tmp_path / "ran"
    for event in (f"open('{marker}', 'w') > 0", "mu.__class__ > 0", "eval(mu) > 0"):
        with pytest.raises(InputError):
            evaluate(event, DRAWS)
    assert not marker.exists()


def test_a_long_flat_event_needs_no_recursion():
    np.testing.assert_array_equal(evaluate(" or ".join(["mu > 0"] * 900), DRAWS), MU > 0)


def _combined(parts, operations):
    """Pairs of an expression's text and a function that computes it."""

    def combine(left, symbol, right):
        return f"({left[0]} {symbol} {right[0]})", lambda: operations[symbol](left[1](), right[1]())

    return st.builds(combine, parts, st.sampled_from(sorted(operations)), parts)


SUMS = st.recursive(
    st.sampled_from([("mu", lambda: MU), ("tau", lambda: TAU), ("theta[0]", lambda: THETA[0])]),
    lambda parts: _combined(parts, {"+": operator.add, "-": operator.sub, "*": operator.mul}),
    max_leaves=4,
)
EVENTS = st.recursive(
    _combined(SUMS, {"<": operator.lt, ">=": operator.ge, "!=": operator.ne}),
    lambda parts: _combined(parts, {"and": operator.and_, "or": operator.or_}),
    max_leaves=4,
)


@given(EVENTS)
def test_random_events_agree_with_numpy(pair):
    np.testing.assert_array_equal(evaluate(pair[0], DRAWS), pair[1]())


@given(st.lists(st.sampled_from([*"()[]<>=!&|^*/,-`.e1 ", "mu", "and", "not", "log"]), max_size=9))
def test_any_text_gives_truth_or_a_message(pieces):
    try:
        assert evaluate("".join(pieces), DRAWS).dtype == bool
    except InputError as error:
        assert str(error)
