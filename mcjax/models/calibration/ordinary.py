"""Problems that any sound method should answer, with the papers' case studies among them."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import random_walk
from mcjax.models import challenger, clinical_trial, competing_risks, jakstat
from mcjax.models.calibration import hard
from mcjax.models.calibration.hierarchical import Groups
from mcjax.models.calibration.problem import Problem, hmc, mala, normal_start, nuts
from mcjax.models.graphs import lattice
from mcjax.models.ising import Ising
from mcjax.models.known_chains import two_state


def _asked(kernel: Kernel, start: Any, f: Any, truth: float, width: float) -> Problem:
    """A problem whose threshold is two half-widths from the truth, toward 1/2."""
    threshold = truth + np.copysign(2 * width, 0.5 - truth)
    return Problem(kernel, start, f, float(truth), width, float(threshold))


def normal_mean(step: float, width: float) -> Problem:
    """The mean of N(0, 1), with no range given."""
    kernel = random_walk(lambda x: -(x**2) / 2, step)
    return _asked(kernel, normal_start(), lambda x: x, 0.0, width)


def skewed_mean(shape: float, width: float) -> Problem:
    """The mean of a gamma variable, with no range given, by a walk on its logarithm."""
    kernel = random_walk(lambda x: shape * x - jnp.exp(x), 2 / np.sqrt(shape))
    return _asked(kernel, 0.0, jnp.exp, shape, width)


def correlated(size: int, correlation: float, sampler: str, step: float, width: float) -> Problem:
    """P(x > 1) for one of many normal coordinates, each correlated with its neighbours."""

    def logdensity(x: jax.Array) -> jax.Array:
        shocks = ((x[1:] - correlation * x[:-1]) ** 2).sum() / (1 - correlation**2)
        return -(x[0] ** 2 + shocks) / 2

    kernel = random_walk(logdensity, step) if sampler == "walk" else mala(logdensity, step)
    return _asked(kernel, np.full(size, 3.0), lambda x: x[0] > 1, stats.norm.sf(1), width)


def many_coordinates(size: int, width: float) -> Problem:
    """Independent normal coordinates that relax at different rates."""
    kernel = hard.autoregressive(np.linspace(0.9, 0.2, size))
    return _asked(kernel, np.ones(size, np.float32), lambda x: x[-1] > 1, stats.norm.sf(1), width)


def banana(bend: float, step: float, width: float) -> Problem:
    """P(x > 1), where x ~ N(0, 1) and y ~ N(`bend` x², 1)."""
    kernel = random_walk(lambda x: -(x[0] ** 2 + (x[1] - bend * x[0] ** 2) ** 2) / 2, step)
    return _asked(kernel, normal_start(2), lambda x: x[0] > 1, stats.norm.sf(1), width)


def near_modes(distance: float, weight: float, width: float) -> Problem:
    """Two modes that a walk crosses between every few hundred steps, or more often."""
    problem = hard.two_modes(distance, weight, "lower", width)
    return _asked(problem.kernel, problem.start, problem.f, problem.truth, width)


def non_centred(groups: Groups, sampler: str, step: float, tau: float, width: float) -> Problem:
    """P(τ < `tau`) in a non-centred hierarchical model. `sampler` is walk, hmc or nuts."""
    scales = step * np.array([3.0, *[1.0] * (groups.size - 1)])
    kernel = {
        "walk": lambda: random_walk(groups.non_centred, scales),
        "hmc": lambda: hmc(groups.non_centred, groups.size, step, 10),
        "nuts": lambda: nuts(groups.non_centred, groups.size, step),
    }[sampler]()
    f = lambda x: x[1] < np.log(tau)
    return _asked(kernel, normal_start(groups.size), f, groups.probability_below(tau), width)


def rare_event(mean: float, gap: float, width: float) -> Problem:
    """A rare state of a two-state chain whose gap is known."""
    return _asked(two_state(mean, gap), 0, lambda state: state == 1, mean, width)


def ising(side: int, beta: float, width: float) -> Problem:
    """The chance that most spins of a small lattice are up, in a weak field, by enumeration."""
    model = Ising(lattice(side, side), field=0.1)
    spins = np.array(list(itertools.product((-1.0, 1.0), repeat=side**2)))
    bonds = spins[:, model.graph.edges].prod(axis=2).sum(axis=1)
    mass = np.exp(beta * (bonds + model.field * spins.sum(axis=1)))
    truth = mass[spins.sum(axis=1) > 0].sum() / mass.sum()
    return _asked(model.kernel(beta), model.start, lambda x: x.sum() > 0, truth, width)


def jakstat_property(width: float) -> Problem:
    """Gyori and Paulin's JAK-STAT question with their sampler. The truth is their long run's."""
    return Problem(jakstat.kernel(), jakstat.START, None, jakstat.PUBLISHED_MEAN, width, 0.8)


def challenger_failure(width: float) -> Problem:
    """The chance of an O-ring's failure at 65 °F."""
    truth = challenger.quadrature()["mean"][1]
    f = lambda position: challenger.f(position, challenger.FORECASTS[1])
    problem = _asked(challenger.kernel(), challenger.start, f, truth, width)
    return dataclasses.replace(problem, options={"value_range": (0, 1)})


def trial_success(width: float) -> Problem:
    """The chance that the clinical trial succeeds."""
    truth = clinical_trial.exact()["mean"]
    return _asked(clinical_trial.kernel(), clinical_trial.start, clinical_trial.f, truth, width)


def first_cause(width: float) -> Problem:
    """The weight of one of the competing-risks posterior's two modes, which is 1/2 by symmetry."""
    f = lambda position: position.beta1 > position.beta2
    return _asked(competing_risks.kernel(), competing_risks.start, f, 0.5, width)
