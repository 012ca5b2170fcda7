"""The pilot run: each factor's variance and relaxation time, and whether to believe them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from mcjax.common import checks
from mcjax.common.arrays import Array, PyTree
from mcjax.common.phrases import listed
from mcjax.engine.chains import Chains
from mcjax.engine.reducers import Draw, Keep
from mcjax.kernels.base import Kernel
from mcjax.mixing.pooled import spectral_gap
from mcjax.products.batch import assign, f_of, own_positions
from mcjax.products.factors import Group, Partial, take
from mcjax.products.reducers import require_positive, require_valid

#: The draws that each chain keeps in a round of the pilot.
DRAWS = 256
DEFAULT_PILOT_STEPS = 2**15
_CHAINS_PER_FACTOR = 32
#: The largest relative standard error of E f² at which a variance is believed.
_MOST_NOISE = 0.15
#: A round, and so its burn-in, must span this many relaxation times.
_RELAXATIONS = 10


class Spread(NamedTuple):
    """How one factor's f varies, or arrays over several. All but the first are relative to μ."""

    log_mean: Array
    #: The standard error of the mean.
    error: Array
    #: The variance, plus three standard errors.
    variance: Array
    largest: Array
    #: Whether enough draws carry the variance for it to be believed.
    settled: Array


class Survey(NamedTuple):
    """What the last round of a pilot saw of one group."""

    #: Each chain's factor, and where it ended.
    owners: np.ndarray
    positions: PyTree
    #: [chain, draw] and [chain, draw, statistic].
    log_f: np.ndarray
    watched: np.ndarray
    spread: Spread
    #: ρ for each factor, in steps. It is NaN where the chains did not mix.
    relaxations: np.ndarray
    #: Why the chains cannot be trusted; empty if they can.
    faults: list[str]

    def starts(self, key: jax.Array, owners: np.ndarray) -> PyTree:
        """Start new chains where the pilot's chains for the same factor ended."""
        sizes = np.bincount(self.owners)
        rows = np.empty(len(owners), int)
        for factor in np.unique(owners):
            mine = owners == factor
            rows[mine] = np.flatnonzero(self.owners == factor)[
                np.arange(mine.sum()) % sizes[factor]
            ]
        return take(self.positions, rows)

    def first(self, count: int) -> "Survey":
        """The survey of the first few factors."""
        keep = slice(count)
        return self._replace(spread=take(self.spread, keep), relaxations=self.relaxations[keep])


def checked_pilot_steps(value: Any) -> int:
    """The most steps for each chain of a pilot."""
    return checks.count("pilot_steps", value, least=2 * DRAWS, most=2**30)


def pilot_chains(chains: int, factors: int) -> int:
    """The caller's number of chains, doubled until every factor has enough."""
    while chains < _CHAINS_PER_FACTOR * factors:
        chains *= 2
    return chains


def _recorded(f: Callable[..., Any], watch: Callable[..., Any], draw: Draw) -> jax.Array:
    state = draw.state
    head = jnp.stack([f_of(f, state), jnp.asarray(getattr(state, "logdensity", 0), float).sum()])
    return jnp.concatenate([head, watch(state.parameter, state.inner)])


def record(batch: Chains, group: Group, thin: int) -> np.ndarray:
    """A round of draws, [chain, draw, column]: f, the log density, and the watched statistics."""
    keep = Keep(Partial(_recorded, (group.f, group.watch)), DRAWS)
    return batch.advance(DRAWS, "pilot", thin=thin, reducers=[keep]).reduced[0].astype(np.float64)


def logarithms(values: np.ndarray, group: Group, owners: np.ndarray) -> np.ndarray:
    """log f from what a group's f returned, after checking it."""
    require_valid(values, group.log, owners, group.names)
    with np.errstate(divide="ignore"):
        return values if group.log else np.log(values)


def survey(
    key: jax.Array,
    batch: Chains,
    group: Group,
    owners: np.ndarray,
    starts: PyTree,
    most_steps: int,
    excuse_last: Callable[[np.ndarray], bool] = lambda log_f: False,
) -> Survey:
    """Run rounds of doubling length until every factor's gap is reliable, or steps run out.

    Each round is at least as long as all before it, which are its burn-in. `excuse_last`
    says from a round's log f whether the last factor's chains need not mix.
    """
    assign(batch, key, take(group.parameters, owners), starts)
    logarithms(record(batch, group, 1)[..., 0], group, owners)
    rows = [np.flatnonzero(owners == factor) for factor in range(len(group.names))]
    relaxations = np.zeros(len(rows))
    while True:
        thin = batch.steps // DRAWS
        kept = record(batch, group, thin)
        log_f = logarithms(kept[..., 0], group, owners)
        last = 2 * batch.steps > most_steps
        needed = np.arange(len(rows)) < len(rows) - excuse_last(log_f)
        # The slowest factors go first, since one failure is enough to call for another round.
        for factor in np.argsort(-np.nan_to_num(relaxations, nan=np.inf), kind="stable"):
            mine = rows[factor]
            relaxations[factor] = _relaxation(log_f[mine], kept[mine, :, 1:], batch.kernel, thin)
            if np.isnan(relaxations[factor]) and needed[factor] and not last:
                break
        if last or not np.isnan(relaxations[needed]).any():
            break
    spread = Spread(*map(np.array, zip(*(spread_of(log_f[mine]) for mine in rows), strict=True)))
    require_positive(spread.log_mean, group.names)
    faults = []
    if (stuck := np.isnan(relaxations) & needed).any():
        faults.append(
            f"After {batch.steps:,} steps the chains for {named(group.names, stuck)} are stuck, "
            "too slow or in disagreement. There may be separate modes or a first-order "
            "transition. Use a kernel that mixes faster, or raise pilot_steps. If the modes are "
            "mirror images, pass watch= with statistics that are the same in each."
        )
    return Survey(owners, own_positions(batch), log_f, kept[..., 2:], spread, relaxations, faults)


def _relaxation(log_f: np.ndarray, others: np.ndarray, kernel: Kernel, thin: int) -> float:
    """ρ in steps, or NaN. Without reversibility, correlations decay at half the pseudo gap."""
    peak = log_f.max()
    columns = np.dstack([np.exp(log_f - peak if peak > -np.inf else log_f), others])
    if not (finite := np.isfinite(columns)).all():
        columns = np.where(finite, columns, columns.max((0, 1), where=finite, initial=0) + 1)
    gap = spectral_gap(columns, reversible=kernel.reversible, thin=thin)
    # A kernel that knows its own gap may know of a slow mode that no chain has shown.
    value = gap.value if kernel.gap is None else min(gap.value, kernel.gap)
    speed = min(1.0, value if kernel.reversible else value / 2)
    return 1 / speed if gap.reliable and speed * DRAWS * thin >= _RELAXATIONS else np.nan


def spread_of(log_f: np.ndarray) -> Spread:
    """The spread of f from its logarithms, [chain, draw], with errors from between the chains."""
    log_mean = float(logsumexp(log_f) - np.log(log_f.size))
    if log_mean == -np.inf:
        return Spread(log_mean, np.inf, np.inf, np.inf, False)
    ratios = np.exp(log_f - log_mean)
    error_of = lambda terms: float(terms.mean(axis=1).std(ddof=1) / np.sqrt(len(terms)))
    squares = (ratios - 1) ** 2
    variance, noise = float(squares.mean()), error_of(squares)
    settled = noise <= _MOST_NOISE * (1 + variance)
    return Spread(log_mean, error_of(ratios), variance + 3 * noise, float(ratios.max()), settled)


def unsettled_faults(spread: Spread, names: Sequence[str]) -> list[str]:
    """A fault if any factor's variance rests on a few draws."""
    if np.all(spread.settled):
        return []
    return [
        f"A few of the pilot's draws carry most of the variance of "
        f"{named(names, ~np.atleast_1d(spread.settled))}: f is a rare event or has a heavy tail. "
        "Split it into factors that vary less, or use more chains."
    ]


def named(names: Sequence[str], chosen: np.ndarray) -> str:
    """The chosen factors, for a message."""
    return listed(itertools.compress(names, chosen), most=4)
