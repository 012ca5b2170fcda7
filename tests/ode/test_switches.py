"""Switches that depend on the state, roots that run dry and slow rests, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import ode
from mcjax.common.tracing import in_float64
from tests.problems import holds

pytestmark = pytest.mark.slow
LONG = pytest.mark.long
STIFF = ode.Stiff()


def with_slope(system, y0, parameters, method=STIFF):
    """The last saved value of the first state, and its derivative, at each parameter."""
    last = lambda p: system.solve(jnp.array(y0, float), p, method).ys[-1, 0]
    return np.array(jax.jit(jax.vmap(jax.value_and_grad(last)))(jnp.array(parameters)))


#: An inflow that depends on the time, a clock and p, with its sum to 70 and that sum's slope.
PULSES = {
    "a clock": (lambda t, c, p: (c > 30) & (c <= 30 + p), lambda p: (p, 1)),
    "a period": (
        lambda t, c, p: (t % (100 * p) > 8) & (t % (100 * p) < 8 + p),
        lambda p: (3 * p, 3),
    ),
    "a tent": (lambda t, c, p: jnp.maximum(0, p - abs(c - 41)), lambda p: (p**2, 2 * p)),
    "a bump": (lambda t, c, p: (c - 50) ** 2 < p**2, lambda p: (2 * p, 2)),
    "a crest": (lambda t, c, p: jnp.sin(c / 4) > jnp.cos(p), lambda p: (24 * p, 24)),
    "signs": (lambda t, c, p: jnp.sign(c - 9) - jnp.sign(c - 9 - p), lambda p: (2 * p, 2)),
    "a count": (
        lambda t, c, p: jnp.ceil(c / 50) - jnp.round((c + 25 - p) / 50),
        lambda p: (2 * p, 2),
    ),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("a clock", STIFF),
        *(pytest.param(name, STIFF, marks=LONG) for name in list(PULSES)[1:]),
        pytest.param("a clock", ode.Diffrax(), marks=LONG),
        pytest.param("a period", ode.FixedStep(2.0), marks=LONG),
    ],
)
def test_a_pulse_is_found_whatever_times_it(name, method):
    (inflow, exact), widths = PULSES[name], np.linspace(0.22, 0.3, 32)
    system = ode.System(lambda t, y, p: jnp.stack([1.0 * inflow(t, y[1], p), 1.0]), [30.0, 70.0])
    found = with_slope(system, [0, 0], widths, method)
    sums, slopes = np.array([exact(p) for p in widths]).T
    assert found[0] == pytest.approx(sums, rel=1e-3)
    # A slope is a difference over a few hundred roundings. Those of the period, 600 in all, cancel.
    assert found[1] == pytest.approx(slopes, rel=2e-2, abs=0.3 * (name == "a period"))


@pytest.mark.parametrize("method", [STIFF, pytest.param(ode.Diffrax(), marks=LONG)])
def test_a_trigger_that_only_grazes_its_threshold(method):
    """A throw peaks at a half, and a solver takes its whole flight in one exact step."""
    above = ode.Event(lambda t, y, p: y[1] - p, lambda t, y, p: y.at[0].set(t))
    system = ode.System(lambda t, y, p: jnp.stack([0, y[2], -1.0]), [50.0], events=above)
    times = with_slope(system, [0, 0, 1], [0.495, 0.505], method)[0]
    assert times == pytest.approx([0.9, 0], abs=1e-3)


@LONG
def test_a_branch_is_not_held_where_it_has_no_value():
    """Below 1 the logarithm has none, and the level still falls at the rate p."""
    field = lambda t, y, p: jnp.stack([jnp.where(y[1] > 1, (y[1] - 1) * jnp.log(y[1] - 1), 0), -p])
    found = with_slope(ode.System(field, [9.0]), [0, 2], [0.5, 1.0])[0]
    assert found == pytest.approx([-0.5, -0.25], rel=2e-3)


#: How a level from 2 drains, and what it is at t with the rate k.
TANKS = {
    "a root": (lambda h: jnp.sqrt(h), lambda kt: np.maximum(2**0.5 - kt / 2, 0) ** 2),
    "a power": (lambda h: h ** (2 / 3), lambda kt: np.maximum(2 ** (1 / 3) - kt / 3, 0) ** 3),
    "a weir": (lambda h: jnp.sqrt(h - 1), lambda kt: 1 + np.maximum(1 - kt / 2, 0) ** 2),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[LONG] * (x != "a root")) for x in TANKS])
def test_a_tank_that_runs_dry_stays_dry(name):
    (outflow, exact), rates = TANKS[name], np.geomspace(0.1, 30, 32)
    levels, slopes = with_slope(ode.System(lambda t, h, k: -k * outflow(h), [1, 2.0]), [2], rates)
    assert levels == pytest.approx(exact(2 * rates), abs=1e-3) and (levels >= 0).all()
    assert slopes == pytest.approx((exact(2 * rates + 1e-6) - exact(2 * rates)) / 5e-7, abs=5e-2)


def test_a_root_of_what_really_goes_negative_is_a_failed_solve():
    system = ode.System(lambda t, h, k: -k - jnp.sqrt(h), [5.0])
    assert jax.vmap(lambda k: system.solve(1.0, k, STIFF).ok)(jnp.array([0.0, 1])).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("copies", [1, pytest.param(5, marks=LONG)])
@pytest.mark.parametrize("is_wide", [False, pytest.param(True, marks=LONG)])
def test_a_slow_change_beside_a_fast_one_is_followed_to_rest(is_wide, copies):
    """The first two exchange at once and keep their sum. The third tends to three times one.

    Five copies are enough states for the solver to work in loops.
    """

    def field(t, y, slow):
        net = 2 * y[0] - y[1]
        return jnp.stack([-net, net, slow * (3 * y[0] - y[2])])

    start = np.tile([[3.0], [0], [1]], copies)
    with in_float64(is_wide):
        rest = lambda slow: ode.System(field, [1.0]).steady_state(jnp.array(start), slow).ys
        found = jax.vmap(rest)(jnp.array([1, 1e-3, 1e-5, *[1e-9, 1e-13] * is_wide]))
    exact = np.broadcast_to([[1], [2], [3]], found.shape)
    assert np.asarray(found) == pytest.approx(exact, rel=1e-3)


@LONG
@pytest.mark.parametrize("method", [STIFF, ode.FixedStep(0.01)])
def test_a_fit_is_right_or_says_that_failed_solves_cut_it_off(key, method):
    t, seen = np.array([0.5, 1.0, 1.5, 2.0]), np.array([0.58, 0.24, 0.07, 0.01])
    system = ode.System(lambda t, h, k: -k * jnp.sqrt(h), t)
    density = lambda p: -(((system.solve(1.0, p["k"], method).ys - seen) / 0.03) ** 2).sum() / 2
    fit = mcjax.fit(key, mcjax.Posterior(logdensity=density, start={"k": 0.8}, bounds=(0, 3)))
    if method is not STIFF:
        assert fit.guarantee == "none" and {"failed-solves", "unchecked-solver"} & {
            *fit.checks.failed
        }
        return
    k = np.linspace(0, 3, 30001)
    weights = np.exp(
        -(((np.maximum(1 - k[:, None] * t / 2, 0) ** 2 - seen) / 0.03) ** 2).sum(1) / 2
    )
    assert holds(fit.summary["k"].mean, weights @ k / weights.sum()) and not fit.failures
    assert not holds(fit.summary["k"].mean, (weights @ (k * (k < 1))) / (weights @ (k < 1)))


@LONG
@pytest.mark.parametrize(("edge", "is_cut"), [(1.0, True), (4.5, False)])
def test_failed_solves_withdraw_the_guarantee_only_beside_real_mass(key, edge, is_cut):
    """The solution blows up for k over the edge, and the density is that of a normal k."""
    system = ode.System(lambda t, y, k: jnp.where(k > edge, 9.0, 0) * y * y, [1.0])
    density = lambda k: 0 * system.solve(1.0, k, STIFF).ys[0] - k**2 / 2
    found = mcjax.estimate(key, mcjax.random_walk(density, 2.4), 0.0, lambda k: k, half_width=0.05)
    assert found.failures and ("failed-solves" in found.checks.failed) == is_cut
    assert (found.guarantee == "none") == is_cut
