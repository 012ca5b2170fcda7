"""Stationary chains simulated with NumPy alone, as a truth that does not depend on the engine."""

import numpy as np
import scipy.signal


def autoregression(rng, gap, chains, length):
    noise = rng.normal(size=(chains, length))
    noise[:, 1:] *= np.sqrt(1 - (1 - gap) ** 2)
    return scipy.signal.lfilter([1], [1, gap - 1], noise)


def two_state(rng, mean, gap, chains, length):
    state = rng.random(chains) < mean
    values = np.empty((length, chains), bool)
    for step in range(length):
        state = state ^ (rng.random(chains) < gap * np.where(state, 1 - mean, mean))
        values[step] = state
    return values.T


def law_of_sum(matrix, law, values, steps):
    """P(S = s) for the sum of a 0/1 function over a stationary finite chain."""
    joint = np.zeros((len(law), steps + 1))
    joint[:, 0] = law
    for _ in range(steps):
        joint = matrix.T @ joint
        joint[values == 1] = np.roll(joint[values == 1], 1, axis=1)
    return joint.sum(axis=0)


def redrawing(rng, gap, chains, length):
    """Uniform values that are drawn anew with probability `gap`: the worst chain of that gap."""
    fresh = rng.random((chains, length)) < gap
    latest = np.maximum.accumulate(fresh * np.arange(length), axis=1)
    return np.take_along_axis(rng.random((chains, length)), latest, axis=1)
