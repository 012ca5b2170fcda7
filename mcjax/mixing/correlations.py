"""The slowest linear combination of some features, at each lag, pooled over chains."""

from typing import NamedTuple

import numpy as np

#: The most features to combine. It is a limit on cost, which grows as their square.
MAX_FEATURES = 128
#: Time origins are subsampled, so that one lag reads at most this many of them and of numbers.
#: These are limits on cost. 400,000 independent origins fix a correlation to 1/√400,000 = 0.0016.
_MOST_ORIGINS, _MOST_NUMBERS = 400_000, 4_000_000
#: A combination with less than this share of the largest variance is a redundant feature. Float32
#: rounding alone leaves a share of about (1e-7)² = 1e-14, and this is a thousand times that.
_RANK_TOLERANCE = 1e-11


class Correlation(NamedTuple):
    """The largest autocorrelation that any combination has at one lag."""

    lag: int
    value: float
    #: Its standard error.
    error: float
    #: How far choosing the largest of many combinations can inflate it.
    inflation: float
    #: How much larger it is when past and future may be different combinations.
    asymmetry: float


def varying_columns(draws: np.ndarray) -> np.ndarray:
    """The numbers of the columns that `standardized` keeps."""
    return np.flatnonzero((draws != draws[:1, :1]).any(axis=(0, 1)))


def standardized(draws: np.ndarray) -> np.ndarray:
    """The features that vary, in float64, with mean 0 and variance 1 over all chains."""
    low, high = draws.min(axis=(0, 1)).astype(float), draws.max(axis=(0, 1)).astype(float)
    if max(high.max(), -low.min()) > 1e300:  # The range itself might overflow.
        return standardized(draws / 2.0**64)
    varying = high > low
    features = (draws if varying.all() else draws[..., varying]) - low[varying]
    features /= (high - low)[varying]
    features -= features.mean(axis=(0, 1))
    features /= np.sqrt(np.einsum("cdk,cdk->k", features, features) / draws[..., 0].size)
    return features


def slowness(features: np.ndarray) -> np.ndarray:
    """The variance of each centred feature's means over stretches of √length draws."""
    chains, length, _ = features.shape
    size = max(1, int(np.sqrt(length)))
    blocks = features[:, : length // size * size].reshape(chains, length // size, size, -1)
    return (blocks.mean(axis=2) ** 2).mean(axis=(0, 1))


def sparsity(series: np.ndarray) -> float:
    """How many times more draws a centred series needs than a normal one, to fix its variance.

    The variance of x² is (kurtosis - 1) V², and 2 V² for a normal x. For an event of small
    probability p the ratio is about 1 / (2p).
    """
    squares = series.ravel() ** 2
    return max(1.0, (squares.size * (squares @ squares) / max(squares.sum() ** 2, 1e-300) - 1) / 2)


def correlations(features: np.ndarray, *, reversible: bool) -> list[Correlation]:
    """The slowest correlation at the lags 1, 2, 4, ..., up to half a chain's length."""
    length = features.shape[1]
    return [_at_lag(features, 2**j, reversible) for j in range((length // 2).bit_length())]


def _at_lag(features: np.ndarray, lag: int, reversible: bool) -> Correlation:
    chains, length, count = features.shape
    pairs = chains * (length - lag)
    stride = min(length - lag, -(-pairs // min(_MOST_ORIGINS, _MOST_NUMBERS // count)))
    past = features[:, : length - lag : stride].reshape(-1, count)
    future = features[:, lag::stride].reshape(-1, count)
    sizes, axes = np.linalg.eigh((past.T @ past + future.T @ future) / 2)
    kept = sizes > _RANK_TOLERANCE * sizes[-1]
    if not kept.any():
        return Correlation(lag, 0.0, 1.0, 1.0, 0.0)
    whiten = axes[:, kept] / np.sqrt(sizes[kept])
    lagged = whiten.T @ (past.T @ future) @ whiten
    left, singular, _ = np.linalg.svd(lagged)
    values, vectors = np.linalg.eigh((lagged + lagged.T) / 2)
    top = np.abs(values).argmax()
    value, direction = (
        (abs(values[top]), vectors[:, top]) if reversible else (singular[0], left[:, 0])
    )
    value = float(np.clip(value, 1e-12, 1 - 1e-15))
    # Bartlett's variance, for an autoregression with this correlation at this lag.
    log_step = 2 * np.log(value) / lag
    bartlett = (1 + np.exp(log_step)) * np.expm1(log_step * lag) / np.expm1(log_step)
    variance = max((bartlett - 2 * lag * value**2) / pairs, (1 - value**2) / len(past))
    weights = whiten @ direction
    error = np.sqrt(variance * max(sparsity(part.dot(weights)) for part in (past, future)))
    # Noise of this variance in each entry of a d × d matrix has a largest singular value near √(4 d
    # variance), and its symmetric part a largest eigenvalue near √(2 d variance). One feature
    # leaves nothing to choose, hence d - 1.
    inflation = np.sqrt((2 if reversible else 4) * (kept.sum() - 1) * variance)
    return Correlation(lag, value, float(error), float(inflation), float(singular[0] - value))
