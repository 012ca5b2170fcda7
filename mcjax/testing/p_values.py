"""P-values that are valid at every sample size and however far out in the tail.

An assertion compares p-values with 1e-8 or less, where the usual large-sample approximations are
too small by a sizeable factor. Samples are on the last axis, and the work is in float64.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from mcjax.common.arrays import Array
from mcjax.testing.rounding import Resolution, namespace

#: A statistic with at most this many values is compared value by value. Both tests are exact, so
#: this convention affects only power.
_MOST_VALUES = 20
#: The stakes of `bounded_mean`, as shares of the largest stake that cannot lose everything. Any are
#: valid. They reach down to 5e-4, as the best stake against a small error is small.
_STAKES = 0.99 * 0.6 ** np.arange(16)

Tail = Callable[[np.ndarray], np.ndarray]


def _chi_squared(
    counts: np.ndarray, cdf: Tail, survival: Tail, rng: np.random.Generator
) -> np.ndarray:
    """An exact χ² test, from each count's distribution given the counts before it.

    A count's randomised tail probability is exactly uniform and independent of the earlier ones
    (Rosenblatt's transformation). So their squared normal scores add up to an exact χ² variable,
    which for large counts is Pearson's statistic.
    """
    blend = rng.random(counts.shape)
    lower = (1 - blend) * cdf(counts - 1) + blend * cdf(counts)
    upper = (1 - blend) * survival(counts - 1) + blend * survival(counts)
    scores = special.ndtri(np.minimum(lower, upper))
    return special.chdtrc(counts.shape[-1], (scores**2).sum(axis=-1))


def _from_here_on(values: np.ndarray) -> np.ndarray:
    """The sum of each entry and those after it, for all entries but the last."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., :0:-1]


def multinomial(counts: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Test counts, [..., cell], against the cells' probabilities, which are all above zero."""
    if len(chances) == 1:
        return np.ones(counts.shape[:-1])
    null = _from_here_on(counts), np.minimum(chances[:-1] / _from_here_on(chances), 1)
    return _chi_squared(
        counts[..., :-1],
        lambda count: stats.binom.cdf(count, *null),
        lambda count: stats.binom.sf(count, *null),
        rng,
    )


def homogeneity(first: np.ndarray, second: np.ndarray, rng: np.random.Generator) -> float:
    """Test whether two vectors of counts have one distribution, given their positive sums."""
    if len(first) == 1:
        return 1.0
    pooled = first + second
    null = _from_here_on(pooled), pooled[:-1], _from_here_on(first)
    return float(
        _chi_squared(
            first[:-1],
            lambda count: stats.hypergeom.cdf(count, *null),
            lambda count: stats.hypergeom.sf(count, *null),
            rng,
        )
    )


def smirnov_tail(lead: Array, size: int) -> np.ndarray:
    """The chance that one of two samples of this size gets `lead` values ahead of the other.

    It is twice the exact one-sided chance of Gnedenko and Korolyuk. Ties only make it smaller.
    """
    ways = special.gammaln(size - lead + 1) + special.gammaln(size + lead + 1)
    return np.minimum(2 * np.exp(2 * special.gammaln(size + 1) - ways), 1)


def two_sample(
    first: np.ndarray, second: np.ndarray, resolution: Resolution, rng: np.random.Generator
) -> np.ndarray:
    """Test whether two samples of one size, [statistic, replication], come from one distribution.

    A statistic with few values gets `homogeneity`, and any other the Kolmogorov-Smirnov test.
    The choice looks only at the pooled values, so it leaves both exact.
    """
    size = first.shape[-1]
    leads, discrete = np.zeros(len(first), int), {}
    ahead = np.arange(1, size + 1)
    for row, pair in enumerate(zip(first, second, strict=True)):
        a, b = map(np.sort, pair)
        pooled = np.sort(np.concatenate([a, b]), kind="stable")  # It merges the two runs.
        usual = max(abs(pooled[size // 2]), abs(pooled[-1 - size // 2]))
        if (tops := _atoms(pooled, resolution, usual)) is not None:
            counts = (np.diff(np.searchsorted(x, tops, "right"), prepend=0) for x in (a, b))
            discrete[row] = homogeneity(next(counts), next(counts), rng)
            continue
        for x, other in ((a, b), (b, a)):
            behind = np.searchsorted(other, x + resolution.margin(x, usual), "right")
            leads[row] = max(leads[row], (ahead - behind).max())
    result = smirnov_tail(leads, size)
    result[list(discrete)] = list(discrete.values())
    return result


def _atoms(ordered: np.ndarray, resolution: Resolution, usual: float) -> np.ndarray | None:
    """The top of each group of tied values, or None if there are many groups or wide ones."""
    spaced = ordered[:: max(1, len(ordered) // (2 * _MOST_VALUES))]
    if np.sum(spaced[1:] > (spaced + 4 * resolution.margin(spaced, usual))[:-1]) >= _MOST_VALUES:
        return None
    margin = resolution.margin(ordered, usual)
    ends = np.flatnonzero(np.append(ordered[1:] > (ordered + margin)[:-1], True))
    starts = np.append(0, ends[:-1] + 1)
    narrow = np.all(ordered[ends] <= ordered[starts] + 2 * margin[starts])
    return ordered[ends] if narrow and len(ends) <= _MOST_VALUES else None


def kolmogorov_distance(below: Array, above: Array) -> Array:
    """The distance from a sorted sample to a CDF, given just below and above each value."""
    xp, size = namespace(below), below.shape[-1]
    steps = xp.arange(size) / size
    return xp.maximum(below - steps, steps + 1 / size - above).max(axis=-1)


def kolmogorov_tail(distance: Array, size: int) -> np.ndarray:
    """Massart's bound on the chance of this distance. It holds for any distribution and size."""
    return np.minimum(2 * np.exp(-2 * size * np.maximum(np.asarray(distance, float), 0) ** 2), 1)


def bounded_mean(values: np.ndarray, mean: float, slack: float) -> float:
    """Test whether values in [0, 1] have a mean within `slack` of `mean`, by betting against it.

    Each bet is fair at best, so by Markov's inequality the average fortune reaches 1/p with
    probability at most p.
    """
    fortunes = []
    for gains, limit in ((values, mean + slack), (1 - values, 1 - mean + slack)):
        fortunes += [np.log1p(stake * (gains / limit - 1)).sum() for stake in _STAKES]
    return float(np.exp(min(0, np.log(len(fortunes)) - special.logsumexp(fortunes))))


def unbounded_mean(values: np.ndarray, mean: float, slack: float) -> float:
    """Test a mean with Efron's bound on the self-normalised sum.

    It is exact for a symmetric distribution. No test is exact for all unbounded distributions, and
    for others this one holds in the limit, with room to spare for moderate skewness.
    """
    centred = values - mean
    if (excess := abs(centred.mean()) - slack) <= 0:
        return 1.0
    scale = abs(centred).max()
    score = len(values) * (excess / scale) ** 2 / np.mean((centred / scale) ** 2)
    return min(1.0, 2 * float(np.exp(-score / 2)))
