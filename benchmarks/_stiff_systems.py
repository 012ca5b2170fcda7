"""Stiff systems on which solvers are compared.

Robertson's, HIRES and Van der Pol's are as in Hairer and Wanner, "Solving Ordinary Differential
Equations II", section IV.10. The STAT5 model and its measurements are those of Boehm et al. (2014),
"Identification of isoform-specific dynamics in phosphorylation-dependent STAT5 dimerization by
quantitative mass spectrometry and mathematical modeling", with the fit of the PEtab benchmark
collection.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import ode
from mcjax.common.arrays import Array


class StiffSystem(NamedTuple):
    """Equations in plain arithmetic, so that NumPy and SymPy can evaluate them too."""

    #: (the module that has `exp`, t, y, parameters) -> a list of rates.
    rates: Callable[..., list[Any]]
    y0: np.ndarray
    parameters: np.ndarray
    times: np.ndarray

    def system(self) -> ode.System:
        """For mcjax's solvers."""
        return ode.System(functools.partial(self.rates, jnp), self.times)


def _robertson(xp: Any, t: Any, y: Any, k: Any) -> list[Any]:
    slow, fast, fastest = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] * y[1]
    return [fast - slow, slow - fast - fastest, fastest]


def _hires(xp: Any, t: Any, y: Any, k: Any) -> list[Any]:
    binding = k[0] * y[5] * y[7] - k[1] * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -k[0] * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding,
        -binding,
    ]


def _van_der_pol(xp: Any, t: Any, y: Any, k: Any) -> list[Any]:
    return [y[1], k[0] * (1 - y[0] * y[0]) * y[1] - y[0]]


def _boehm(xp: Any, t: Any, y: Any, k: Any) -> list[Any]:
    """The state is STAT5A and B, and their dimers AB, AA and BB in the cytoplasm and nucleus."""
    a, b, ab, aa, bb, nuclear_ab, nuclear_aa, nuclear_bb = y
    decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = k[:6]
    activity = phosphorylation * 1.25e-7 * xp.exp(-decay * t)
    made = activity * a * b, activity * a * a, activity * b * b
    entering = import_mixed * ab, import_pure * aa, import_pure * bb
    leaving = export_mixed * nuclear_ab, export_pure * nuclear_aa, export_pure * nuclear_bb
    ratio = 1.4 / 0.45  # The cytoplasm's volume over the nucleus's.
    return [
        (leaving[0] + 2 * leaving[1]) * (1 / ratio) - made[0] - 2 * made[1],
        (leaving[0] + 2 * leaving[2]) * (1 / ratio) - made[0] - 2 * made[2],
        *(gain - loss for gain, loss in zip(made, entering, strict=True)),
        *(ratio * gain - loss for gain, loss in zip(entering, leaving, strict=True)),
    ]


#: Minutes, and three percentages: of phosphorylated STAT5A, of phosphorylated B, and of A in all.
_BOEHM_DATA = np.array(
    [
        [0, 7.901073, 4.596533, 14.723168],
        [2.5, 66.363494, 29.634546, 33.762342],
        [5, 81.171324, 46.043806, 36.799851],
        [10, 94.730308, 81.974734, 49.717602],
        [15, 95.116483, 80.571609, 46.928120],
        [20, 91.441717, 79.035720, 47.836575],
        [30, 91.257099, 75.672380, 46.928727],
        [40, 93.672298, 71.624720, 40.597753],
        [50, 88.754233, 69.062863, 43.783664],
        [60, 85.269703, 67.147384, 44.457388],
        [80, 81.132395, 60.899476, 41.327159],
        [100, 76.135928, 54.809258, 41.062733],
        [120, 65.248059, 43.981290, 39.235830],
        [160, 42.599659, 29.771458, 36.619461],
        [200, 25.157798, 20.089017, 34.893714],
        [240, 15.430182, 10.961845, 32.211077],
    ]
)
#: The six rates, and the three observables' standard deviations. Each has a prior that is uniform
#: in its logarithm, from 1e-5 to 1e5.
_BOEHM_FIT = (0.02698251, 1.00068e-5, 0.006170228, 0.01636792, 97749.38, 15766.51)
_BOEHM_NOISE = (3.852612, 6.591478, 3.152713)

ROBERTSON = StiffSystem(
    _robertson, np.array([1.0, 0, 0]), np.array([0.04, 1e4, 3e7]), 4 * np.logspace(-1, 5, 7)
)
HIRES = StiffSystem(
    _hires, np.array([1, 0, 0, 0, 0, 0, 0, 0.0057]), np.array([280, 1.81]), np.array([5, 321.8122])
)
VAN_DER_POL = StiffSystem(
    _van_der_pol, np.array([2.0, 0]), np.array([1000.0]), np.array([500.0, 1000, 2000])
)
BOEHM = StiffSystem(
    _boehm,
    207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]),
    np.array(_BOEHM_FIT + _BOEHM_NOISE),
    _BOEHM_DATA[:, 0],
)


def boehm_log_likelihood(ys: Array, parameters: Array) -> Array:
    """From the states [..., time, species] and the parameters [..., 9], in NumPy or JAX."""
    xp = jnp if isinstance(ys, jax.Array) else np
    a, b, ab, aa, bb = (ys[..., j] for j in range(5))
    share = 0.107  # Of the mixed dimer's signal that is counted as STAT5A's.
    active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
    all_a, all_b = active_a + share * a, active_b + (1 - share) * b
    predicted = 100 * xp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], -1)
    noise = parameters[..., None, 6:]
    terms = ((_BOEHM_DATA[:, 1:] - predicted) / noise) ** 2 + xp.log(2 * np.pi * noise**2)
    return -terms.sum(axis=(-2, -1)) / 2
