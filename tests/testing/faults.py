"""Six classic sampler bugs. Each entry makes (prior, simulate, step), broken or repaired."""

import jax
import jax.numpy as jnp
from jax import random

STATES = 8


def accept(key, log_ratio, proposal, current):
    return jnp.where(jnp.log(random.uniform(key)) < log_ratio, proposal, current)


def normal_prior(key):
    return random.normal(key)


def normal_data(key, x):
    return x + random.normal(key)


def log_posterior(x, y):
    return -(x**2) / 2 - (y - x) ** 2 / 2


slope = jax.grad(log_posterior)


def kinetic_energy_of_the_position(broken):
    def step(key, x, y):
        momentum_key, accept_key = random.split(key)
        momentum = random.normal(momentum_key)
        q, p = x, momentum
        for _ in range(3):
            p = p + 0.2 * slope(q, y)
            q = q + 0.4 * p
            p = p + 0.2 * slope(q, y)
        before = log_posterior(x, y) - (x if broken else momentum) ** 2 / 2
        return accept(accept_key, log_posterior(q, y) - p**2 / 2 - before, q, x)

    return normal_prior, normal_data, step


def swapped_proposal_densities(broken):
    def step(key, x, y):
        noise_key, accept_key = random.split(key)
        drifted = lambda x: x + 0.25 * slope(x, y)
        new = drifted(x) + 0.5**0.5 * random.normal(noise_key)
        forward, reverse = -((new - drifted(x)) ** 2), -((x - drifted(new)) ** 2)
        correction = forward - reverse if broken else reverse - forward
        return accept(accept_key, log_posterior(new, y) - log_posterior(x, y) + correction, new, x)

    return normal_prior, normal_data, step


def missing_proposal_correction(broken):
    def step(key, x, y):
        noise_key, accept_key = random.split(key)
        new = 2 * random.normal(noise_key)
        correction = 0 if broken else (new**2 - x**2) / 8
        return accept(accept_key, log_posterior(new, y) - log_posterior(x, y) + correction, new, x)

    return normal_prior, normal_data, step


def missing_jacobian(broken):
    def step(key, rate, y):
        noise_key, accept_key = random.split(key)
        density = lambda z: (1 if broken else 2) * z - (1 + y) * jnp.exp(z)
        old = jnp.log(rate)
        new = old + random.normal(noise_key)
        # A rejected step returns exp(log(rate)), which is the rate only up to rounding.
        return jnp.exp(accept(accept_key, density(new) - density(old), new, old))

    prior = lambda key: random.exponential(key)
    return prior, lambda key, rate: random.exponential(key) / rate, step


def off_by_one_at_the_edge(broken):
    def step(key, k, y):
        move_key, accept_key = random.split(key)
        new = k + jnp.where(random.bernoulli(move_key), 1, -1)
        inside = (new >= 0) & (new < STATES - broken)
        log_ratio = ((y - k) ** 2 - (y - new) ** 2) / 8
        return accept(accept_key, jnp.where(inside, log_ratio, -jnp.inf), new, k)

    prior = lambda key: (STATES * random.uniform(key)).astype(int)
    return prior, lambda key, k: k + 2 * random.normal(key), step


def one_key_used_twice(broken):
    def step(key, x, y):
        noise_key, accept_key = (key, key) if broken else random.split(key)
        new = x + random.normal(noise_key)
        return accept(accept_key, log_posterior(new, y) - log_posterior(x, y), new, x)

    return normal_prior, normal_data, step


FAULTS = [
    kinetic_energy_of_the_position,
    swapped_proposal_densities,
    missing_proposal_correction,
    missing_jacobian,
    off_by_one_at_the_edge,
    one_key_used_twice,
]
