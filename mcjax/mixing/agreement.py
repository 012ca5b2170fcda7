"""Checks that chains behave as a given gap says they must.

Each check returns a reason to distrust the chains, or None. The aim is a false alarm in less than
one run in a thousand, with room for an imperfect gap. `gap` here is `effective_gap`, and a
relaxation time is 1 / gap steps.

"Measured" below counts false alarms in 12,000 simulated runs of stationary chains with gap 0.1:
1,000 each of a Gaussian AR(1) and of two-state chains with means 0.3, 0.01 and 0.002, in the shapes
4 × 500, 32 × 50 and 32 × 500 (chains × draws). Given the true gap, only `separation` fired.
"""

from typing import Any

import numpy as np
import scipy.special

from mcjax.bounds.sharp import sharp_interval, sharp_rate

#: The nominal false-alarm rate of each test in `disagreement`. It is a convention, set far below
#: 1e-3 because the check runs on every feature, and its χ² law is only approximate.
_FALSE_ALARM = 1e-6
#: Both of those tests' statistics grow about in proportion to the gap, so this allows for a gap
#: that is twice the true one. Measured with a gap 1.5 times too large: no false alarm, against 5 at
#: a slack of 1. The price is power: 32 AR(1) chains of 500 draws were flagged in 2%, 40% and 82% of
#: 300 runs when the gap was 4, 6 and 8 times too large.
_GAP_SLACK = 2
#: A rare event's variance is uncertain, so it is raised as if this many more independent draws had
#: been a whole range from the mean. The size is a convention. With a gap twice too large, on events
#: of probability 0.002 and 0.0005 in 32 chains, it took the false alarms from 5 in 2,000 runs to
#: none.
_UNSEEN_VISITS = 10
#: With 64 families, these two stop a run whose mean has 2.25 times the variance that the gap
#: allows. A sharp 95% interval misses 5% of the time only at about 2.1 times, and half of such runs
#: are stopped. A gap 1.5 times too large, with f as its slowest function, stops 0.6%.
_FAMILY_SLACK, _FAMILY_FALSE_ALARM = 1.25, 1e-4
#: `separation` cuts each chain into this many parts. It is a convention: more parts give the F test
#: more degrees of freedom, but make each part's mean less normal.
_PARTS = 8
#: The nominal false-alarm rate of that F test over all features: a tenth of the module's aim.
_SEPARATION_FALSE_ALARM = 1e-4
#: Room for the parts' means being neither normal nor independent. Measured: 27 false alarms,
#: against 46 at a slack of 1. All 27 were rare events in chains of 5 relaxation times, where the
#: test misses the aim: at probability 0.01 it fired in 2% of runs, and in 0.1% with chains of 16
#: relaxation times.
_SEPARATION_SLACK = 1.5
#: One over the false-alarm rate of `standstill`. `_longest_wait` derives the limit from it.
_STANDSTILL_ODDS = 1e3
#: `drift` compares a mean over m chains with √(V/m + 2 (width/m)²). By Bernstein's inequality, a
#: mean of m independent terms with variance V and size at most `width` exceeds 7 times that with
#: probability at most 2 exp(-14.5), or 1e-6. Measured: no false alarm, even at 3. It is weak with
#: few chains: AR(1) chains started 4 standard deviations out were flagged in all of 200 runs with
#: 256 chains, and in none with 32.
_DRIFT_ERRORS = 7
#: A drift that biases the mean by at most this many standard errors is let pass. Such a bias lowers
#: a 95% normal interval's coverage to Φ(1.76) - Φ(-2.16) = 94.5%.
_NEGLIGIBLE_BIAS = 0.2
#: The burn-in that the warning suggests, in relaxation times. It is the default burn-in of `decide`
#: and `estimate`, and shrinks the start's effect by exp(-30).
_ADVISED_RELAXATIONS = 30
_ADVICE = (
    "Look for modes that the chains do not cross, and run longer or use a kernel that mixes "
    "better, such as parallel tempering."
)


def disagreement(
    means: np.ndarray, *, steps: int, gap: float, variance: float, low: float, high: float
) -> str | None:
    """Check that the chains' means of one quantity differ no more than the gap allows.

    Two tests are made: a χ² test of the means' spread against σ² ≤ 2 V / gap, and the sharp bound
    on the mean of each single chain.

    Args:
        means: Each chain's mean.
        steps: Each chain's length.
        gap: The effective gap.
        variance: V, the variance of the quantity over all draws.
        low, high: The least and greatest values seen.

    Returns:
        A warning, or None if the chains agree or there is nothing to compare.
    """
    chains, width = len(means), high - low
    if chains < 2 or width <= 0:
        return None
    scaled = np.clip((means - low) / width, 0, 1)
    spread = _spread(means, steps=steps, gap=gap, variance=variance, width=width)
    if spread > _GAP_SLACK * scipy.special.chdtri(chains - 1, _FALSE_ALARM):
        return (
            f"The chains disagree: their means differ by more than their mixing allows. {_ADVICE}"
        )
    shared: dict[str, Any] = {"gap": gap, "reversible": True}
    allowed = _GAP_SLACK * np.log(chains / _FALSE_ALARM) / steps
    if sharp_rate(scaled.mean(), scaled, **shared).max() <= allowed:
        return None
    # The pooled mean is itself uncertain, so measure from the nearest mean that is plausible.
    limits = sharp_interval(
        scaled.mean(), steps=chains * steps, confidence=1 - _FALSE_ALARM, **shared
    )
    surprise = sharp_rate(np.clip(scaled, *limits), scaled, **shared)
    if surprise.max() > allowed:
        return f"Chain {surprise.argmax()} (counting from 0) disagrees with the rest. {_ADVICE}"
    return None


def _spread(means: np.ndarray, *, steps: int, gap: float, variance: float, width: float) -> float:
    """The means' sum of squares, in units of the most variance that the gap allows each."""
    # The asymptotic variance is at most 2 V / gap. V is padded, as a rare event's is uncertain.
    padded = variance / width**2 + _UNSEEN_VISITS / (len(means) * steps * gap)
    return steps * (((means - means.mean()) / width) ** 2).sum() / (2 * padded / gap)


def family_disagreement(
    means: np.ndarray,
    *,
    copies: int,
    steps: int,
    gap: float,
    variance: float,
    low: float,
    high: float,
) -> str | None:
    """Check the error of the pooled mean itself, from families of chains that share no past.

    Copies of one chain share whatever is slow in it, so only whole families show that. A
    family is `copies` neighbouring chains. The other arguments are those of `disagreement`.
    """
    means, steps = means.reshape(-1, copies).mean(axis=1), steps * copies
    if len(means) < 2 or high <= low:
        return None
    spread = _spread(means, steps=steps, gap=gap, variance=variance, width=high - low)
    if spread <= _FAMILY_SLACK * scipy.special.chdtri(len(means) - 1, _FAMILY_FALSE_ALARM):
        return None
    ratio, worst = spread / (len(means) - 1), np.abs(means - means.mean()).argmax()
    return (
        f"The chains disagree: the variance of their means of f is {ratio:,.1f} times what the "
        f"gap allows. Chain {worst * copies} (counting from 0){' with its copies' * (copies > 1)} "
        f"has {means[worst]:.3g}, against {means.mean():.3g} for all. If the chains stick in a "
        "funnel or a tail, try a non-centred form, a smaller step or a proposal with heavier "
        "tails. If they cross slowly between modes, try mcjax.parallel_tempering."
    )


def separation(values: np.ndarray, *, gap: float, features: int) -> str | None:
    """Check that whole chains differ no more than the parts of one chain imply, by an F test.

    It catches modes that overlap, which can pass for mixing that is merely slow.

    Args:
        values: One quantity, [chain, draw].
        gap: The effective gap.
        features: How many quantities are checked, and so share the false-alarm rate.

    Returns:
        A warning, or None.
    """
    chains, size = len(values), values.shape[1] // _PARTS
    if chains < 2 or size < 1:
        return None
    parts = values[:, : size * _PARTS].reshape(chains, _PARTS, size).mean(axis=2)
    between, within = _PARTS * parts.mean(axis=1).var(ddof=1), parts.var(axis=1, ddof=1).mean()
    # The variances of a part's mean and of a chain's, if all of f relaxed at the gap's rate.
    spans = np.array([size, size * _PARTS]) * gap
    part, whole = 2 * (spans + np.expm1(-spans)) / spans**2
    expected = (_PARTS - 1) * whole / max(part - whole, 1e-12)
    chance = scipy.special.fdtri(
        chains - 1, chains * (_PARTS - 1), 1 - _SEPARATION_FALSE_ALARM / features
    )
    if between <= _SEPARATION_SLACK * expected * chance * within + 1e-20 * np.mean(parts**2):
        return None
    return f"The chains disagree: each stays around a level of its own. {_ADVICE}"


def _longest_wait(chains: int, steps: int, move_rate: float, gap: float) -> float:
    """The longest that any of the chains should stay at one point.

    No point holds more than 1 - move_rate / 2 of the probability, so a chain leaves any point at a
    rate of at least gap · move_rate / 2. A wait of T steps can begin at chains · steps places, so
    its chance is at most chains · steps · exp(-T · gap · move_rate / 2). This is the T at which
    that equals 1 / `_STANDSTILL_ODDS`.
    """
    return (
        2 * np.log(chains * steps * _STANDSTILL_ODDS) / (gap * move_rate) if move_rate else np.inf
    )


def standstill(longest: np.ndarray, *, move_rate: float, steps: int, gap: float) -> str | None:
    """Check that no chain stayed at one point for longer than the gap allows.

    Args:
        longest: Each chain's longest stay at one point, in steps.
        move_rate: The share of all steps that moved. If it is 0, the check says nothing.
        steps: Each chain's length.
        gap: The effective gap.

    Returns:
        A warning that names the stuck chain, or None.
    """
    if longest.max() <= _longest_wait(len(longest), steps, move_rate, gap):
        return None
    return (
        f"Chain {longest.argmax()} (counting from 0) is stuck: it stayed at one point for "
        f"{longest.max():,} steps. Check its start, and the kernel's step size there."
    )


def drift(values: np.ndarray, *, gap: float, variance: float, width: float) -> str | None:
    """Check that the chains' first relaxation time looks like the rest, as after a burn-in.

    Args:
        values: One quantity, [chain, draw].
        gap: The effective gap.
        variance, width: The quantity's variance, and its greatest minus its least value.

    Returns:
        A warning if the difference is both beyond chance and enough to bias the mean, or None.
    """
    chains, length = values.shape
    early = int(min(np.ceil(1 / gap), length // 2))
    if early < 1:
        return None
    shift = abs(values[:, :early].mean() - values[:, early:].mean())
    noise = np.sqrt((variance + 2 * width**2 / chains) / chains)
    error = np.sqrt(2 * variance / (gap * values.size))
    if shift <= _DRIFT_ERRORS * noise or shift * early / length <= _NEGLIGIBLE_BIAS * error:
        return None
    return (
        "The chains' first draws differ from the later ones, so they had not reached their "
        f"stationary law. Discard a burn-in of about {_ADVISED_RELAXATIONS / gap:,.0f} draws."
    )


def _stuck(moved: np.ndarray, gap: float) -> str | None:
    """`standstill`, from whether each chain moved at each step."""
    chains, length = len(moved), moved.shape[1] + 1
    rate = np.count_nonzero(moved) / (chains * length)
    # A wait that is too long would hold a whole block of half that length. Usually none does.
    block = int(min(_longest_wait(chains, length, rate, gap) / 2, length))
    if block and moved[:, : (length - 1) // block * block].reshape(-1, block).any(axis=1).all():
        return None
    marks = np.flatnonzero(np.pad(moved, ((0, 0), (1, 0)), constant_values=True))
    waits = np.diff(marks, append=chains * length)
    longest = np.maximum.reduceat(waits, np.searchsorted(marks, np.arange(chains) * length))
    return standstill(longest, move_rate=rate, steps=length, gap=gap)


def irregularity(features: np.ndarray, gap: float) -> str | None:
    """The first warning that any check gives on features[chain, draw, feature], or None."""
    _, length, count = features.shape
    if reason := _stuck((features[:, 1:] != features[:, :-1]).any(axis=2), gap):
        return reason
    for values in np.moveaxis(features, 2, 0):
        low, high, variance = float(values.min()), float(values.max()), float(values.var())
        shared = {"gap": gap, "variance": variance}
        if reason := (
            disagreement(values.mean(axis=1), steps=length, low=low, high=high, **shared)
            or separation(values, gap=gap, features=count)
            or drift(values, width=high - low, **shared)
        ):
            return reason
    return None
