"""When R-hat or the effective sample size withdraws a guarantee.

The usual limits, R-hat < 1.01 and ESS > 400, are for one variable and a few long chains. Many short
chains exceed the first while stationary, and one of a thousand healthy variables fails either by
chance. So both are set against what chance allows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from mcjax.io.draws import Draws
from mcjax.mixing.diagnostics import Diagnostics, diagnostics, normal_scores
from mcjax.results.basis import Basis

#: The advice of Vehtari et al., "Rank-normalization, folding, and localization".
MOST_R_HAT, LEAST_ESS = 1.01, 400
#: A variable with two values has no tail or funnel to explore. At this ESS its decay rate is known
#: to a tenth.
_LEAST_ESS_OF_EVENT = 100
#: The nominal chance that each of two tests declines a healthy fit, over all its variables.
_FALSE_ALARM = 0.005
#: An ESS from Geyer's sum over about 5 correlation times has this relative variance, times 1 / ESS.
_ESS_NOISE = 10
#: Longer chains are thinned to about this many draws in all, and no fewer than this many in each.
#: Thinning keeps what the chains disagree about, and can only lower the ESS. A limit on cost.
_MOST_DRAWS, _FEWEST_EACH = 2**15, 32
#: `_wandering` looks at halves of a chain, quarters, and so on, this many times.
_SCALES = 4
#: A sharp 95% interval keeps its level until the mean has about 2.1 times the variance that the gap
#: allows. Short stretches show only part of that.
_HARMLESS = 1.5
_ADVICE = "Run longer, discard more warm-up, or reparameterise the model, as in a non-centred form."


def objection(
    features: np.ndarray,
    names: Sequence[str],
    model: Draws,
    basis: Basis,
    known: Diagnostics | None,
    *,
    supplied: bool,
) -> str | None:
    """A warning that names the worst variable, or None.

    Args:
        features, names: The model's suspects, [chain, draw, feature].
        model: All its variables.
        basis: It has the gap, unless that could not be estimated.
        known: The diagnostics of all the variables, if they have been computed.
        supplied: Whether the gap is the caller's.
    """
    chains, length, _ = features.shape
    thin = max(1, min(chains * length // _MOST_DRAWS, length // _FEWEST_EACH))
    values = np.ascontiguousarray(np.moveaxis(features[:, ::thin], 2, 0), np.float64)
    found, labels, spacing = (
        (known, model.names, 1) if known else (diagnostics(values), names, thin)
    )
    if np.isnan(found.ess_bulk).all():
        return None
    count, column = len(model.names), lambda j: model.values[..., j] if known else values[j]
    return (
        _r_hat(found, labels, _Chance(basis, spacing, 2 * count), chains, length // spacing)
        or (None if supplied else _too_few(found, labels, count, column))
        or _wandering(values, names, _Chance(basis, thin, count))
    )


class _Chance(NamedTuple):
    """What stationary chains with a basis's gap may show, in this many tests."""

    basis: Basis
    thin: int
    tests: int

    def share(self, length: int) -> float:
        """The most of a variable's variance that its mean over this many draws has."""
        # The pseudo spectral gap is one minus the square of a correlation.
        power = self.thin if self.basis.reversible else self.thin / 2
        keep, lags = max(0.0, 1 - (self.basis.gap or 0)) ** power, np.arange(1, length)
        return min((1 + 2 * ((1 - lags / length) * keep**lags).sum()) / length, 1 - 1e-9)

    def excess(self, freedom: Any) -> Any:
        """How many times too large a variance with these degrees of freedom may come out."""
        return scipy.special.chdtri(freedom, _FALSE_ALARM / self.tests) / freedom


def _r_hat(
    found: Diagnostics, names: Sequence[str], chance: _Chance, chains: int, length: int
) -> str | None:
    half, j = length // 2, int(np.nanargmax(found.r_hat))
    share = chance.share(half) if chance.basis.gap else 0
    allowed = (1 - 1 / half) * (1 + chance.excess(2 * chains - 1) * share / (1 - share))
    if found.r_hat[j] <= max(MOST_R_HAT, np.sqrt(allowed)):
        return None
    what = "spread" if found.r_hat_folded[j] > found.r_hat_bulk[j] else "level"
    return (
        f"{names[j]} has an R-hat of {found.r_hat[j]:.3f}: its {what} differs between the chains, "
        f"or between their first and second halves. {_ADVICE}"
    )


def _too_few(
    found: Diagnostics, names: Sequence[str], count: int, values: Callable[[int], np.ndarray]
) -> str | None:
    """Only an estimated gap needs a large ESS: the bounds themselves hold at any length."""
    sizes = np.fmin(found.ess_bulk, found.ess_tail)
    # How far below its true value the least of this many estimates typically is.
    luck = np.exp(scipy.special.ndtri(1 / (1 + count)) * np.sqrt(_ESS_NOISE / LEAST_ESS))
    for j in np.argsort(sizes)[: np.count_nonzero(sizes < LEAST_ESS * luck)].tolist():
        least = LEAST_ESS if len(np.unique(values(j))) > 2 else _LEAST_ESS_OF_EVENT
        if sizes[j] < least * luck:
            return (
                f"{names[j]} has an effective sample size of only {sizes[j]:,.0f}, and about "
                f"{least} are needed to judge the mixing. {_ADVICE}"
            )
    return None


def _wandering(values: np.ndarray, names: Sequence[str], chance: _Chance) -> str | None:
    """Check the means of ever shorter stretches. They show a weak slow part that R-hat misses."""
    if not chance.basis.trusted:
        return None
    count, _, length = values.shape
    scores, relaxation = normal_scores(values), 1 / (chance.basis.speed * chance.thin)
    sizes = [length >> j for j in range(1, _SCALES + 1) if length >> j >= max(1, 4 * relaxation)]
    chance, variances = chance._replace(tests=chance.tests * len(sizes)), scores.var(axis=(1, 2))
    for size in sizes:
        means = scores[..., : length // size * size].reshape(count, -1, size).mean(axis=2)
        squares = (means - means.mean(axis=1, keepdims=True)) ** 2
        spread, stretches = squares.mean(axis=1) + 1e-300, means.shape[1]
        # A rare event's stretches are far from normal, and fix their variance less well.
        sparsity = np.maximum(1, (squares / spread[:, None]).var(axis=1) / 2)
        ratios = spread * stretches / (stretches - 1) / (chance.share(size) * variances + 1e-12)
        limits = np.maximum(_HARMLESS, chance.excess((stretches - 1) / sparsity))
        if ratios[j := int(np.argmax(ratios / limits))] > limits[j]:
            return (
                f"{names[j]} wanders slowly: its means over {size * chance.thin:,} draws have "
                f"{ratios[j]:.1f} times the variance that the gap allows. {_ADVICE}"
            )
    return None
