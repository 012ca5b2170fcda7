"""Derivatives through the solvers equal those through diffrax itself, on generated fields."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import ode

pytestmark = pytest.mark.slow


@jax.custom_vjp
def halved_backwards(x):
    return x


halved_backwards.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent / 2,))

#: Each is applied at exactly 0 too, where the first four have a derivative only by their own rule.
PIECES = [
    jax.nn.softplus,
    jax.nn.log_sigmoid,
    lambda x: jnp.logaddexp(x, 0.0),
    jax.jit(lambda x: jnp.logaddexp2(x, 0.0)),
    jax.nn.softmax,
    jax.checkpoint(jnp.tanh),
    lambda x: jnp.roll(x, 1) * jax.nn.sigmoid(x),
]


def generated(seed, pieces):
    rng = np.random.default_rng(seed)
    inner, outer = (pieces[j] for j in rng.choice(len(pieces), 2))
    of_rate, matrix = pieces[seed % len(pieces)], rng.normal(size=(3, 3)) / 2
    return lambda t, y, k: outer(matrix @ inner(y + 1) + jnp.cos(t)) - of_rate(k) * y


def by_diffrax(field, y0, k):
    control = diffrax.PIDController(1e-6, 1e-8)
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0, 1, None, y0, k, stepsize_controller=control).ys


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_gradients_agree_with_diffrax(seed):
    field = generated(seed, [*PIECES, halved_backwards] if seed == 7 else PIECES)
    given = (jnp.array([0.5, 1.0, 2.0]), jnp.array([0.0, 0.7, -0.4]))
    slopes = lambda solve: np.array(jax.jit(jax.grad(lambda *x: solve(*x).prod(), (0, 1)))(*given))
    expected = slopes(lambda y0, k: by_diffrax(field, y0, k))
    for method in [ode.FixedStep(0.02), ode.Stiff(rtol=1e-6)][: 1 if seed == 7 else 2]:
        found = slopes(lambda y0, k, method=method: ode.System(field, [1]).solve(y0, k, method).ys)
        assert found == pytest.approx(expected, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("method", [ode.FixedStep(0.05), ode.Stiff()])
def test_a_custom_rule_is_kept_in_the_field_and_in_observe(method):
    system = ode.System(lambda t, y, k: -jax.nn.softplus(k) * y, [1.0])
    last = lambda k: system.solve(1.0, k, method, observe=lambda ys: ys[0] + jax.nn.softplus(k)).ys
    assert jax.jit(jax.grad(last))(0.0) == pytest.approx(-0.25 + 0.5, rel=1e-3)
