"""Chains whose answers are known exactly."""

import numpy as np
from hypothesis import strategies as st
from scipy.signal import lfilter

from mcjax.mixing import exact


def autoregression(rho, shape, seed=0):
    """Stationary, with variance 1 and asymptotic variance (1 + rho) / (1 - rho)."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)


@st.composite
def finite_chains(draw, reversible):
    """(matrix, stationary law, the gap or pseudo gap)."""
    states, seed = draw(st.integers(2, 5)), draw(st.integers(0, 10**6))
    weights = np.random.default_rng(seed).random((states, states)) ** 3 + 0.01
    weights = weights + weights.T if reversible else weights
    matrix = weights / weights.sum(axis=1, keepdims=True)
    law = exact.stationary_distribution(matrix)
    return (
        matrix,
        law,
        (exact.reversible_gap if reversible else exact.pseudo_gap)(matrix, np.log(law)),
    )
