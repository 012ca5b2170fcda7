"""R-hat and effective sample sizes, as Stan and ArviZ report them.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC". Every function takes values as
[variable, chain, draw], and returns one number for each variable. It is NaN for a constant
variable, and for chains of fewer than 4 draws.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

#: The tail ESS is the lesser of those for these two quantiles.
_TAILS = (0.05, 0.95)
_FEWEST_DRAWS = 4


class Diagnostics(NamedTuple):
    """The usual diagnostics of each variable."""

    #: Split R-hat of the ranks, and of the ranks of the distances from the median.
    r_hat_bulk: np.ndarray
    r_hat_folded: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    @property
    def r_hat(self) -> np.ndarray:
        """Rank-normalised split R-hat."""
        return np.fmax(self.r_hat_bulk, self.r_hat_folded)


def diagnostics(values: np.ndarray) -> Diagnostics:
    """R-hat, and the bulk and tail ESS."""
    if values.shape[2] < _FEWEST_DRAWS:
        return Diagnostics(*np.full((4, len(values)), np.nan))
    # A power of two changes no rank, and keeps a distance between huge values finite.
    values = values / 4
    split = halves(values)
    scores = normal_scores(split)
    folded = normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    edges = np.quantile(values, _TAILS, axis=(1, 2), keepdims=True)
    # With ties, every draw may be on one side of an edge. That tail then has the full size.
    tails = (np.nan_to_num(effective_size(split <= edge), nan=split[0].size) for edge in edges)
    tail = np.where(_varies(split), np.minimum(*tails), np.nan)
    return Diagnostics(r_hat(scores), r_hat(folded), effective_size(scores), tail)


def standard_error(values: np.ndarray) -> np.ndarray:
    """The usual Monte Carlo standard error of the mean, which holds in the limit."""
    return values.std(axis=(1, 2), ddof=1) / np.sqrt(effective_size(halves(values)))


def halves(values: np.ndarray) -> np.ndarray:
    """Each chain as two: all first halves, then all second halves. A middle draw is left out."""
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank in its variable. Ties share their mean rank."""
    return _scores_by_half_rank(values[0].size)[half_ranks(values)]


def half_ranks(values: np.ndarray) -> np.ndarray:
    """Twice each value's rank in its variable, counting from 0. Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    is_repeat = np.zeros(flat.shape, bool)
    is_repeat[:, 1:] = ordered[:, 1:] == ordered[:, :-1]
    # Most values have no tie. A run of ties is a first value, and the repeats that follow it.
    repeats = np.flatnonzero(is_repeat)
    firsts = repeats[np.diff(repeats, prepend=-1) > 1] - 1
    lasts = repeats[np.diff(repeats, append=flat.size + 1) > 1]
    in_order, ranks = np.tile(2 * np.arange(count), len(flat)), np.empty_like(order)
    in_order[firsts] = firsts % count + lasts % count
    in_order[repeats] = np.repeat(in_order[firsts], lasts - firsts)
    np.put_along_axis(ranks, order, in_order.reshape(flat.shape), axis=1)
    return ranks.reshape(values.shape)


def centred_ranks(draws: np.ndarray) -> np.ndarray:
    """The ranks within each column of draws[chain, draw, column], on (-1/2, 1/2)."""
    flat = np.ascontiguousarray(np.nan_to_num(draws).reshape(-1, draws.shape[2]).T)
    ranks = (half_ranks(flat) + 1) / (2 * flat.shape[1]) - 0.5
    return ranks.T.reshape(draws.shape)


@functools.lru_cache(maxsize=1)
def _scores_by_half_rank(count: int) -> np.ndarray:
    """Blom's scores for the ranks 1, 1.5, 2, ..., `count`."""
    return scipy.special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def r_hat(values: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio of the pooled spread to that within a chain."""
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(between / within + 1 - 1 / values.shape[2])
    return np.where(_varies(values), ratio, np.nan)


def effective_size(values: np.ndarray) -> np.ndarray:
    """How many independent draws would fix the mean as well, by Geyer's monotone sequence."""
    count, chains, length = values.shape
    means = values.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectra = scipy.fft.rfft(values - means, padded).view(np.float64)
    power = np.einsum("vcf,vcf->vf", spectra, spectra).reshape(count, -1, 2).sum(axis=2)
    covariances = scipy.fft.irfft(power, padded)[:, :length] / (chains * length)
    within = covariances[:, :1] * length / (length - 1)
    pooled = covariances[:, :1] + (means.var(axis=1, ddof=1) if chains > 1 else 0)
    correlations = 1 - (within - covariances) / np.where(pooled > 0, pooled, 1)
    correlations[:, 0] = 1

    # Sums of neighbouring lags are positive and fall, so the first that is not is only noise.
    last = max(0, (length - 3) // 2)
    pairs = correlations[:, : 2 * last + 2].reshape(count, -1, 2).sum(axis=2)
    ends = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), last)
    used = np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < ends[:, None])
    rows = np.arange(count)
    final = correlations[rows, 2 * ends]
    final = np.where((final > 0) | (pairs[rows, ends] >= 0), final, 0)
    time = np.maximum(2 * used.sum(axis=1) - 1 + final, 1 / np.log10(chains * length))
    return np.where(_varies(values), chains * length / time, np.nan)


def _varies(values: np.ndarray) -> np.ndarray:
    return (values != values[:, :1, :1]).any(axis=(1, 2))
