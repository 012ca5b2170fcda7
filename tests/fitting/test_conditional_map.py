"""The conditional map and the families of priors, against linear algebra and SciPy."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from scipy import stats

from mcjax.common.tracing import in_float64
from mcjax.fitting.reparameterisation import families
from mcjax.fitting.reparameterisation.conditional_map import (
    Correlated,
    Independent,
    Likelihood,
    Walk,
    fitted_likelihood,
    no_likelihood,
)

SIZES = {"independent": 3, "pair": 2, "long vector": 9, "walk": 6}


def effect_of(kind, spread):
    """An effect whose scale is a multiple of `spread`, and a likelihood for it."""
    rng, size = np.random.default_rng(0), SIZES[kind]
    location, scales = jnp.array(rng.normal(size=size)), spread * rng.uniform(0.5, 2, size)
    precision = rng.uniform(0, 3, size) * (np.arange(size) != 1)
    if kind == "independent":
        effect = Independent(location, scales)
    elif kind == "walk":
        effect = Walk(location, scales, jnp.array(rng.uniform(-1, 1, size)))
    else:
        effect = Correlated(location, spread * (np.eye(size) + rng.normal(0, 0.3, (size, size))))
    precision = np.array([[2.0, 1], [1, 3]]) if kind == "pair" else precision
    return effect, Likelihood(*map(jnp.array, (*rng.normal(size=(2, size)), precision)))


@pytest.mark.parametrize("kind", SIZES)
def test_under_its_own_likelihood_the_free_form_is_standard_normal(kind):
    @jax.jit
    def parts(free, spread):
        effect, likelihood = effect_of(kind, spread)
        from_free = lambda free: effect.from_free(free, likelihood)

        def log_density(free):
            standard, value, _ = from_free(free)
            offset, (_, slope, precision) = value - likelihood.centre, likelihood
            matrix = precision if precision.ndim == 2 else jnp.diag(precision)
            return slope @ offset - (offset @ matrix @ offset + standard @ standard) / 2

        standard, value, log_jacobian = from_free(free)
        jacobian = jax.jacrev(lambda free: from_free(free).standard)(free)
        by_standard = jax.grad(lambda e: (effect.at(e) ** 2).sum() / 2)(standard)
        return [
            (jax.grad(log_density)(free), -free),
            (log_jacobian, jnp.linalg.slogdet(jacobian)[1]),
            (effect.to_free(standard, likelihood), free),
            (effect.at(standard), value),
            (effect.standardised(value), standard),
            (effect.gradient(by_standard), value),
        ]

    @hypothesis.given(st.floats(-6, 4), st.integers(0, 999))
    def holds(log_spread, seed):
        free = np.random.default_rng(seed).normal(size=SIZES[kind])
        for found, expected in parts(free, np.exp(log_spread)):
            np.testing.assert_allclose(found, expected, atol=1e-6)

    with in_float64():
        holds()


def test_a_walks_own_derivatives_are_its_slopes():
    def height(log_spread):
        effect, likelihood = effect_of("walk", jnp.exp(log_spread))
        effect = Walk(effect.location, effect.scale, effect.memory * jnp.tanh(log_spread))
        mapped = effect.from_free(jnp.ones(6), likelihood)
        return jnp.sin(mapped.value).sum() + mapped.standard.sum() + mapped.log_jacobian

    with in_float64():
        both = jax.jit(jax.value_and_grad(height))
        slope = (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6
        assert both(0.3)[1] == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize("kind", [Independent, Correlated])
def test_a_normal_likelihood_is_recovered_from_its_gradients(kind):
    values = np.random.default_rng(0).normal(size=(50, 4, 2)) @ [[1, 30], [0, 10]]
    precision = np.array([[2, 0.1], [0.1, 0.03]]) * (1 if kind is Correlated else np.eye(2))
    gradients = (np.array([1.0, -2]) - values) @ precision
    gradients[0, 0] = np.nan
    centre, slope, found = fitted_likelihood(values, gradients, no_likelihood(kind, (4, 2)))
    assert np.allclose(found, precision if kind is Correlated else precision.diagonal(), rtol=1e-5)
    assert np.allclose(slope, (np.array([1, -2]) - centre) @ precision)


def on_the_log_scale(law):
    return lambda x: law.logpdf(np.exp(x)) + x


def on_the_logit_scale(law):
    log_slope = lambda x: scipy.special.log_expit(x) + scipy.special.log_expit(-x)
    return lambda x: law.logpdf(scipy.special.expit(x)) + log_slope(x)


FAMILIES = {
    "normal": (families.normal, lambda a, b: stats.norm(a, b).logpdf),
    "t": (lambda a, b: families.student_t(a, 1.0, b), lambda a, b: stats.t(a, 1, b).logpdf),
    "laplace": (families.laplace, lambda a, b: stats.laplace(a, b).logpdf),
    "half normal": (
        lambda a, b: families.half_normal(a),
        lambda a, b: on_the_log_scale(stats.halfnorm(0, a)),
    ),
    "half Cauchy": (
        lambda a, b: families.half_cauchy(a),
        lambda a, b: on_the_log_scale(stats.halfcauchy(0, a)),
    ),
    "gamma": (families.gamma, lambda a, b: on_the_log_scale(stats.gamma(a, 0, 1 / b))),
    "inverse gamma": (
        families.inverse_gamma,
        lambda a, b: on_the_log_scale(stats.invgamma(a, 0, b)),
    ),
    "beta": (families.beta, lambda a, b: on_the_logit_scale(stats.beta(a, b))),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_has_scipys_density(name):
    make, exact = FAMILIES[name]

    @jax.jit
    def placed(a, b, standard):
        prior = make(a, b)
        effect = prior.effect(())
        return effect.at(standard), prior.log_density(standard) - effect.log_volume()

    @hypothesis.given(st.floats(-1, 7), st.floats(-1, 7), st.floats(-3, 3))
    def holds(log_a, log_b, standard):
        a, b = np.exp([log_a, log_b])
        value, density = placed(a, b, standard)
        assert density == pytest.approx(exact(a, b)(float(value)), abs=1e-6)

    with in_float64():
        holds()


@pytest.mark.parametrize("make", [families.gamma, families.beta])
def test_float32_keeps_its_digits_in_the_neck(make):
    # At a concentration of 10⁷ these are normal to 3e-4, and their log Γ is rounded by about 10.
    density = jax.jit(lambda a: make(a, 2 * a).log_density(jnp.float32(1)))(1e7)
    assert density == pytest.approx(stats.norm.logpdf(1), abs=2e-3)


@pytest.mark.parametrize("make", [families.gamma, families.beta])
def test_rounding_makes_no_mode_however_far_a_chain_strays(make):
    """A standardised density is never above the standard normal's peak."""
    logs = np.arange(-30.0, 60, 3, dtype=np.float32)
    a, b, standard = np.meshgrid(np.exp(logs), np.exp(logs), np.float32([-20, -1, 0.1, 3, 20]))
    given = (each.ravel() for each in (a, b, standard))
    densities = jax.jit(jax.vmap(lambda a, b, z: make(a, b).log_density(z)))(*given)
    assert np.nanmax(densities) <= stats.norm.logpdf(0) + 1e-3
