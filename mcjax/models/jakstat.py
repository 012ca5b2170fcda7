"""The JAK-STAT signalling pathway, fitted to the measurements of Swameye et al. (2003).

This is the model behind the figures of Gyori and Paulin, "Hypothesis testing for Markov chain
Monte Carlo", as their published code has it. The paper's appendix starts with no STAT.

The fourteen states are STAT, phosphorylated STAT, its dimer, and eleven stages in the nucleus.
The position is the four rate constants.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import ode
from mcjax.common import validate
from mcjax.common.arrays import Array
from mcjax.common.randomness import uniform_vector
from mcjax.fitting.posterior import Posterior
from mcjax.kernels.metropolis import RandomWalk, random_walk
from mcjax.temporal.trajectories import Trajectories

PARAMETERS = ("k1", "k2", "k3", "k4")
#: The box on which the prior is uniform.
BOUNDS = (np.zeros(4), np.array([5.0, 30.0, 1.0, 5.0]))
START = np.array([2.0, 10.0, 0.15, 2.5])
#: The paper's Table 2 has 0.5 for k2. We infer 1.0, which matches the authors' stored results.
SCALE = (0.02, 1.0, 0.01, 0.02)
#: The probability of the "transient" property, as the paper gives it.
PUBLISHED_MEAN = 0.8875
FAST = ode.FixedStep(1 / 3)
PROPERTIES = {
    "transient": "nuclear STAT is at least 1 at 24 minutes and at most 0.5 at 60",
    "reaches": "nuclear STAT reaches 1 at a measured time or at 24 minutes",
}
#: The "transient" property as text, for a fit of `posterior`.
TRANSIENT = "eventually[24,24](nuclear >= 1) and eventually[60,60](nuclear <= 0.5)"

# Swameye, Müller, Timmer, Sandra and Klingmüller (2003), PNAS 100(3). The columns are minutes,
# Epo, phosphorylated STAT and its standard deviation, and cytoplasmic STAT and its.
_MEASUREMENTS = np.array(
    [
        [2, 0.145, 0.3315, 0.050, 0.9275, 0.046],
        [4, 0.2442, 0.8645, 0.066, 0.7923, 0.038],
        [6, 0.7659, 0.9635, 0.070, 0.7778, 0.032],
        [8, 1.0, 0.9279, 0.065, 0.7053, 0.033],
        [10, 0.8605, 0.8162, 0.051, 0.6522, 0.037],
        [12, 0.7829, 0.7553, 0.053, 0.5894, 0.039],
        [14, 0.5705, 0.7680, 0.051, 0.5894, 0.040],
        [16, 0.6217, 0.8416, 0.040, 0.6377, 0.030],
        [18, 0.331, 0.7680, 0.040, 0.6425, 0.028],
        [20, 0.3388, 0.8010, 0.048, 0.6908, 0.030],
        [25, 0.3116, 0.7832, 0.052, 0.6908, 0.031],
        [30, 0.05062, 0.8086, 0.054, 0.7585, 0.032],
        [40, 0.02504, 0.4888, 0.055, 0.8068, 0.040],
        [50, 0.01163, 0.2782, 0.044, 0.9275, 0.046],
        [60, 0.01243, 0.2553, 0.071, 0.9710, 0.082],
    ]
)
TIMES = _MEASUREMENTS[:, 0]
#: The two observables and their standard deviations, [observable, time].
DATA, DEVIATIONS = _MEASUREMENTS[:, [2, 4]].T, _MEASUREMENTS[:, [3, 5]].T
EPO = ode.Table([0, *TIMES], [0.01713, *_MEASUREMENTS[:, 1]])
INITIAL_STATE = np.array([2.0] + [0.0] * 13)

_VOLUME_RATIO = 1400 / 450
#: The solution is saved at the measured times, and at 24 minutes for the property.
SAVED_TIMES = np.sort([*TIMES, 24])
_AT_24 = int(np.searchsorted(SAVED_TIMES, 24))


def field(t: Array, y: Array, rates: Array, epo: Array) -> jax.Array:
    """The pathway's dy/dt at the state `y`, for `rates` and the input `epo`. `t` is not used."""
    k1, k2, k3, k4 = rates
    activation, pairing, entry = k1 * y[0] * epo, k2 * y[1] * y[1], k3 * y[2]
    head = [
        2 / _VOLUME_RATIO * k4 * y[13] - activation,
        activation - pairing,
        pairing / 2 - entry,
        _VOLUME_RATIO * entry - k4 * y[3],
    ]
    return jnp.concatenate([jnp.stack(head), k4 * (y[3:-1] - y[4:])])


SYSTEM = ode.System(field, SAVED_TIMES, inputs=EPO)


class Fit(NamedTuple):
    """What one solve gives. All of it is NaN if the solve failed."""

    log_likelihood: jax.Array
    #: Nuclear STAT at `SAVED_TIMES`.
    nuclear: jax.Array

    def holds(self, which: str = "transient") -> jax.Array:
        """Whether the property named `which`, a key of `PROPERTIES`, holds."""
        if validate.choice("property", which, PROPERTIES) == "reaches":
            return self.nuclear.max() >= 1
        return (self.nuclear[_AT_24] >= 1) & (self.nuclear[-1] <= 0.5)


def observables(states: Array) -> tuple[Array, Array, Array]:
    """Phosphorylated, cytoplasmic and nuclear STAT, unscaled, from states [time, species]."""
    phosphorylated = states[:, 1] + 2 * states[:, 2]
    nuclear = states[:, 3:].sum(axis=1)
    return phosphorylated, states[:, 0] + phosphorylated, nuclear


def compare(states: Array) -> Fit:
    """Compare states at `SAVED_TIMES` with the data. Each observable is scaled to peak at 1."""
    *measured, nuclear = observables(states)
    total: Any = 0
    for curve, data, deviation in zip(measured, DATA, DEVIATIONS, strict=True):
        curve = jnp.concatenate([curve[:_AT_24], curve[_AT_24 + 1 :]])
        total += jnp.sum(((data - curve * (1 / curve.max())) * (1 / deviation)) ** 2)
    return Fit(-total / 2, nuclear)


def fit(rates: Array, method: ode.FixedStep | ode.Diffrax = FAST) -> Fit:
    """Solve the pathway and compare it with the data.

    Args:
        rates: The four rate constants.
        method: The ODE solver.

    Returns:
        A `Fit`, with the `log_likelihood` up to a constant, and `nuclear` STAT at `SAVED_TIMES`.
    """
    return SYSTEM.solve(INITIAL_STATE, rates, method, observe=compare).ys


def posterior(*, method: ode.FixedStep | ode.Diffrax = FAST) -> Posterior:
    """The posterior, for `mcjax.fit`.

    Args:
        method: The ODE solver.

    Returns:
        A `Posterior` whose position is a dict of the `PARAMETERS`. `rates_of` stacks them. Its
        trajectories have the signals `phosphorylated`, `cytoplasmic` and `nuclear`, unscaled.
    """

    def prior(key: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(PARAMETERS, BOUNDS[1] * uniform_vector(key, 4), strict=True))

    return Posterior(
        log_prior=lambda position: 0.0,
        log_likelihood=lambda position: fit(rates_of(position), method).log_likelihood,
        prior=prior,
        bounds=BOUNDS,
        trajectories=_trajectories(method),
    )


def _trajectories(method: ode.FixedStep | ode.Diffrax) -> Trajectories:
    def signal(index: int) -> Any:
        return lambda t, y, rates: observables(y[None])[index][0]

    names = ("phosphorylated", "cytoplasmic", "nuclear")
    return Trajectories(
        SYSTEM,
        method,
        setup=lambda position: (INITIAL_STATE, rates_of(position)),
        signals={name: signal(index) for index, name in enumerate(names)},
    )


def rates_of(position: Mapping[str, Array]) -> jax.Array:
    """The four rates of a `position` of `posterior`, on a last axis."""
    return jnp.stack([position[name] for name in PARAMETERS], axis=-1)


def kernel(
    *,
    method: ode.FixedStep | ode.Diffrax = FAST,
    scale: Sequence[float] = SCALE,
    property: str = "transient",
) -> RandomWalk:
    """The paper's random walk on the posterior.

    Args:
        method: The ODE solver.
        scale: The proposal's standard deviation for each rate.
        property: The key in `PROPERTIES` of the property to test.

    Returns:
        A reversible kernel. It takes the property from the density's own solve, so pass no `f`.
    """

    def logdensity(rates: Array) -> tuple[jax.Array, jax.Array]:
        result = fit(rates, method)
        return result.log_likelihood, result.holds(property)

    return random_walk(logdensity, np.asarray(scale), bounds=BOUNDS, has_value=True)
