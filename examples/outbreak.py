"""An SIR epidemic fitted to daily counts: is its reproduction number above 2.6?

The counts in outbreak.csv are simulated, with an infection rate of 0.9, a recovery rate of 0.35
and Poisson noise. Run it with ``mcjax run examples/outbreak.toml``.
"""

import jax
import jax.numpy as jnp

import mcjax
from mcjax import ode


def field(t, y, rates):
    susceptible, infected = y
    infections = rates["infection"] * susceptible * infected
    return jnp.array([-infections, infections - rates["recovery"] * infected])


def model(data, population, reproduction_number):
    system = ode.System(field, data["day"])
    first_day = jnp.array([population - 1, 1]) / population

    def log_likelihood(states):
        expected = population * states[:, 1]
        return jnp.sum(data["ill"] * jnp.log(expected) - expected)

    def logdensity(rates):  # The prior is uniform between the bounds below.
        return system.solve(first_day, rates, ode.FixedStep(0.25), observe=log_likelihood).ys

    def start(key):
        infection, recovery = jax.random.uniform(key, (2,), minval=0.9, maxval=1.1)
        return {"infection": infection, "recovery": 0.4 * recovery}

    return {
        "kernel": mcjax.random_walk(logdensity, 0.01, bounds=(0.05, 3.0)),
        "start": start,
        "f": lambda rates: rates["infection"] / rates["recovery"] > reproduction_number,
    }
