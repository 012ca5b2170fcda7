"""Signs that chains are slower than their gap: a trend, a lasting correlation, or separate modes.

The first two read ranks, which are uniform on (0, 1). That tames heavy tails, and puts a sign on
the scale of probability: a set of probability p can move a mean rank by at most p.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from mcjax.mixing.diagnostics import half_ranks

#: The nominal false-alarm rate of each check, over all its features. A call makes about ten.
_FALSE_ALARM = 1e-4
#: From this many chains, their own spread gives a trend's error. With fewer, the gap bounds it.
_MANY_CHAINS = 16
#: A correlation is read from this many relaxation times apart, and allowed a gap this many times
#: smaller. An estimated gap can be 1.5 times too large, and a weak slow part is the rule.
_LEAST_LAG, _GAP_SLACK = 8, 3
#: A set of probability p that chains never leave adds at most p · (1/2)² / (1/12) to the ranks'
#: correlation.
_CORRELATION_PER_MASS = 3
#: `separated` cuts each chain into this many parts, and wants this many of their standard
#: deviations between the groups: far more than the 1 or 2 between the extremes of a single group.
_PARTS, _APART = 8, 8
#: A chain has settled in its mode if its parts' levels have at most this share of its standard
#: deviation. One that is drifting or diffusing has about 0.9.
_SETTLED = 0.5


class Sign(NamedTuple):
    """The feature that shows a fault most, and how large the fault is there."""

    feature: int
    size: float


def centred_ranks(features: np.ndarray) -> np.ndarray:
    """Each feature's ranks over all chains, on (-1/2, 1/2). Ties share their mean rank."""
    flat = np.ascontiguousarray(np.nan_to_num(features).reshape(-1, features.shape[2]).T)
    ranks = (half_ranks(flat) + 1) / (2 * flat.shape[1]) - 0.5
    return ranks.T.reshape(features.shape)


def trend(ranks: np.ndarray, *, decay: float, tolerance: float) -> Sign | None:
    """Check that early draws look like late ones, as they do once chains are stationary.

    Args:
        ranks: From `centred_ranks`, [chain, draw, feature].
        decay: The effective gap times the steps between draws.
        tolerance: A trend that moves no more of the run's probability than this is let pass.

    Returns:
        The feature, with its shift in mean rank, or None.
    """
    chains, length, count = ranks.shape
    late, spans = length // 2, sorted({1, length // 4, length // 2} - {0})
    if not late:
        return None
    chance = _FALSE_ALARM / (2 * count * len(spans))
    is_rare = (ranks == np.median(ranks, axis=(0, 1))).mean(axis=(0, 1)) > 1 / 2
    for early in reversed(spans):
        shifts = ranks[:, :early].mean(axis=1) - ranks[:, -late:].mean(axis=1)
        if chains >= _MANY_CHAINS:
            # A rare event may be missing from all the early draws, which then show no spread.
            least = np.sqrt(is_rare * ranks.var(axis=(0, 1)) * (1 / early + 1 / late))
            spread = np.maximum(shifts.std(axis=0, ddof=1), least)
            limit = -scipy.special.stdtrit(chains - 1, chance) * spread
        else:
            inflation = 1 / np.tanh(decay / 2)  # (1 + λ) / (1 - λ) for a correlation λ.
            shares = min(1, inflation / early) + min(1, inflation / late)
            limit = -scipy.special.ndtri(chance) * np.sqrt(shares * ranks.var(axis=(0, 1)))
        size = np.abs(shifts.mean(axis=0))
        size *= size > np.maximum(limit / np.sqrt(chains), tolerance * late / early)
        if size.any():
            return Sign(int(size.argmax()), float(size.max()))
    return None


def lasting_correlation(ranks: np.ndarray, *, decay: float, tolerance: float) -> Sign | None:
    """Check that the chains forget their past about as fast as the gap says.

    Args:
        ranks, decay: As for `trend`.
        tolerance: A correlation that a slow set of this probability explains is let pass.

    Returns:
        The feature, with the relaxation time that it suggests, in draws; or None.
    """
    chains, length, count = ranks.shape
    first = max(2, int(np.ceil(_LEAST_LAG / decay)))
    lags = [first * 2**j for j in range(length.bit_length()) if first * 2**j <= 2 * length // 3]
    variances = np.maximum(ranks.var(axis=(0, 1)), 1e-30)
    for lag in reversed(lags):
        products = ranks[:, lag:] * ranks[:, :-lag] / variances
        values = products.mean(axis=(0, 1))
        # One error holds for short dependence between products, and the other for rare events.
        error = np.maximum(
            np.sqrt(1 / np.tanh(decay / _GAP_SLACK) / products[..., 0].size),
            products.std(axis=(0, 1)) / np.sqrt(products[..., 0].size),
        )
        if chains >= _MANY_CHAINS:
            error = np.maximum(error, products.mean(axis=1).std(axis=0) / np.sqrt(chains))
        noise = -scipy.special.ndtri(_FALSE_ALARM / (count * len(lags))) * error
        allowed = np.exp(-decay * (lag - 1) / _GAP_SLACK)
        values *= values > allowed + np.maximum(noise, _CORRELATION_PER_MASS * tolerance)
        if values.any():
            return Sign(int(values.argmax()), lag / -np.log(min(values.max(), 0.99)))
    return None


class Split(NamedTuple):
    """Two groups of chains that a feature tells apart."""

    feature: int
    #: The chains that stay in the smaller group throughout.
    chains: np.ndarray
    #: The feature's level there, and in the larger group.
    levels: tuple[float, float]
    #: How often any chain went from one group to the other.
    crossings: int


def separated(features: np.ndarray) -> Split | None:
    """Find chains that have settled in different modes, in features[chain, draw, feature]."""
    chains, length, _ = features.shape
    if chains < 2 or length < 2 * _PARTS:
        return None
    parts = features[:, : length // _PARTS * _PARTS].reshape(chains, _PARTS, length // _PARTS, -1)
    found = []
    for feature, levels in enumerate(np.moveaxis(np.median(parts, axis=2), 2, 0)):
        ordered = np.sort(levels, axis=None)
        cut = np.diff(ordered).argmax()
        odd = levels > ordered[cut] if 2 * cut >= ordered.size else levels <= ordered[cut]
        groups = odd.all(axis=1), ~odd.any(axis=1)
        if not all(group.any() for group in groups):
            continue
        wander, spread = levels.std(axis=1), features[..., feature].std(axis=1)
        typical = [(np.median(wander[group]), np.median(spread[group])) for group in groups]
        apart = ordered[cut + 1] - ordered[cut]
        if all(apart > _APART * each and each <= _SETTLED * whole for each, whole in typical):
            middles = float(np.median(levels[odd])), float(np.median(levels[~odd]))
            crossings = int((odd[:, 1:] != odd[:, :-1]).sum())
            found.append(Split(feature, np.flatnonzero(groups[0]), middles, crossings))
    return min(found, key=lambda split: split.crossings, default=None)
