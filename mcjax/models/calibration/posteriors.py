"""Posteriors for `mcjax.fit`, with a true mean and a true probability each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from mcjax.fitting.posterior import Posterior
from mcjax.models.calibration.hierarchical import Groups
from mcjax.models.calibration.problem import normal_start


class FitProblem(NamedTuple):
    """A posterior, a row of its table with the true mean, and an event with its probability."""

    posterior: Posterior
    variable: str
    mean: float
    event: Any
    truth: float
    half_width: float

    @property
    def threshold(self) -> float:
        """Below the truth: each event is one that a sampler would see too seldom."""
        return self.truth - 2 * self.half_width


def _in_a_box(logdensity: Any, size: int, reach: float) -> Posterior:
    """The density as a likelihood, under a flat prior from -`reach` to `reach`."""
    prior = lambda key: jax.random.uniform(key, (size,), minval=-reach, maxval=reach)
    flat = lambda x: 0.0
    return Posterior(log_prior=flat, log_likelihood=logdensity, prior=prior, bounds=(-reach, reach))


def schools(groups: Groups, centred: bool, tau: float, width: float) -> FitProblem:
    """The mean of log τ, and P(τ < `tau`), in the normal hierarchical model."""
    logdensity = groups.centred if centred else groups.non_centred
    posterior = Posterior(logdensity=logdensity, start=np.zeros(groups.size))
    event, truth = f"x[1] < {np.log(tau)}", groups.probability_below(tau)
    return FitProblem(posterior, "x[1]", groups.mean_log_tau(), event, truth, width)


def funnel(size: int, spread: float, width: float) -> FitProblem:
    """Neal's funnel, whose first coordinate is the log variance of the others."""

    def logdensity(x: jax.Array) -> jax.Array:
        rest = (x[1:] ** 2).sum() * jnp.exp(-x[0]) + (size - 1) * x[0]
        return -((x[0] / spread) ** 2 + rest) / 2

    posterior = Posterior(logdensity=logdensity, start=normal_start(size))
    return FitProblem(posterior, "x[0]", 0.0, f"x[0] < {-spread}", stats.norm.cdf(-1), width)


def unequal_modes(
    size: int, offset: float, narrow: float, weight: float, width: float
) -> FitProblem:
    """A normal mode at -`offset` in every coordinate, and a narrower one at +`offset`."""

    def logdensity(x: jax.Array) -> jax.Array:
        height = np.log(weight / (1 - weight)) - size * np.log(narrow)
        upper = height - (((x - offset) / narrow) ** 2).sum() / 2
        return jnp.logaddexp(upper, -((x + offset) ** 2).sum() / 2)

    truth = weight * stats.norm.cdf(offset / narrow) + (1 - weight) * stats.norm.sf(offset)
    posterior = _in_a_box(logdensity, size, offset + 6)
    return FitProblem(posterior, "x[0]", offset * (2 * weight - 1), "x[0] > 0", truth, width)


def heavy_tails(size: int, freedom: float, edge: float, width: float) -> FitProblem:
    """Independent Student's t coordinates, with tails heavier than the proposal's."""
    logdensity = lambda x: -(freedom + 1) / 2 * jnp.log1p(x**2 / freedom).sum()
    posterior = Posterior(logdensity=logdensity, start=np.ones(size))
    return FitProblem(posterior, "x[0]", 0.0, f"x[0] > {edge}", stats.t.sf(edge, freedom), width)


def badly_scaled(size: int, correlation: float, decades: float, width: float) -> FitProblem:
    """Correlated normal coordinates, far from the start, whose scales span some powers of ten."""
    scales = 10 ** np.linspace(-decades / 2, decades / 2, size)

    def logdensity(x: jax.Array) -> jax.Array:
        z = x / scales - 20
        return -(z[0] ** 2 + ((z[1:] - correlation * z[:-1]) ** 2).sum() / (1 - correlation**2)) / 2

    posterior, last = Posterior(logdensity=logdensity, start=np.zeros(size)), f"x[{size - 1}]"
    event = f"{last} > {21 * scales[-1]}"
    return FitProblem(posterior, last, 20 * scales[-1], event, stats.norm.sf(1), width)


def banana(bend: float, width: float) -> FitProblem:
    """x ~ N(0, 1) and y ~ N(`bend` x², 1)."""
    logdensity = lambda x: -(x[0] ** 2 + (x[1] - bend * x[0] ** 2) ** 2) / 2
    posterior = Posterior(logdensity=logdensity, start=normal_start(2))
    return FitProblem(posterior, "x[1]", bend, "x[0] > 1", stats.norm.sf(1), width)


def bounded(successes: int, trials: int, count: int, width: float) -> FitProblem:
    """A chance with a flat prior and a Poisson rate with an exponential one, from few data."""

    def log_likelihood(p: Any) -> jax.Array:
        coin = successes * jnp.log(p["chance"]) + (trials - successes) * jnp.log1p(-p["chance"])
        return coin + count * jnp.log(p["rate"]) - p["rate"]

    def prior(key: jax.Array) -> Any:
        chance, share = jax.random.uniform(key, (2,))
        return {"chance": chance, "rate": -jnp.log(share)}

    bounds = {"chance": (0, 1), "rate": (0, None)}
    functions: Any = {"log_prior": lambda p: -p["rate"], "log_likelihood": log_likelihood}
    truth = stats.beta.cdf(0.1, successes + 1, trials - successes + 1)
    posterior = Posterior(**functions, prior=prior, bounds=bounds)
    return FitProblem(posterior, "rate", (count + 1) / 2, "chance < 0.1", truth, width)
