"""The pilot run: each factor's variance and relaxation time, and whether to believe them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from mcjax.checks import CHECKS, Stage, Verdicts, judge
from mcjax.checks.products import named
from mcjax.common import validate
from mcjax.common.arrays import Array, PyTree
from mcjax.common.tracing import Partial
from mcjax.engine import Batch, Draw, Keep, planned, take
from mcjax.kernels.contract import Contract
from mcjax.preparation.pilot import PilotDesign, run_pilot
from mcjax.products.batch import f_of
from mcjax.products.factors import Group
from mcjax.products.reducers import require_positive, require_valid

#: The draws that each chain keeps in a round of the pilot.
DRAWS = 256
#: The last round is then 16,384 steps, which suits relaxation times of up to 1,600.
DEFAULT_PILOT_STEPS = 2**15
#: Standard errors come from the spread of a factor's chains, and with 32 are good to an eighth.
_CHAINS_PER_FACTOR = 32
#: A round, and so its burn-in, must span this many relaxation times. That leaves e⁻¹⁰ of a start's
#: error, and gives a factor's 32 chains some 300 independent draws.
_RELAXATIONS = 10


class Spread(NamedTuple):
    """How one factor's f varies, or arrays over several. All but the first are relative to μ."""

    log_mean: Array
    #: The standard error of the mean.
    error: Array
    #: The variance, plus three standard errors.
    variance: Array
    largest: Array
    #: About how many independent draws carry E f²: one over the square of its relative error.
    contributions: Array

    @property
    def settled(self) -> Array:
        """Whether those are enough to plan with."""
        return self.contributions >= CHECKS["no-variance"].limits["fewest_to_plan"]

    def verdicts(self, names: Sequence[str]) -> Verdicts:
        """The check that no factor's variance rests on a few draws."""
        quantity, counts = named(names, ~np.atleast_1d(self.settled)), self.contributions
        return judge(Stage.PRODUCT_PILOT, quantity=quantity, contributions=counts, to_plan=True)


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
    verdicts: Verdicts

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
    return validate.count("pilot_steps", value, least=2 * DRAWS, most=2**30)


def pilot_chains(key: jax.Array, chains: int, factors: int) -> int:
    """The caller's number of chains, doubled until every factor has enough."""
    while chains < _CHAINS_PER_FACTOR * factors:
        chains *= 2
    return planned(key, "chains for the pilot", lambda: chains)


def _recorded(contract: Contract, f: Any, watch: Any, draw: Draw) -> jax.Array:
    state = draw.state
    density = 0 if (offered := contract.logdensity(state)) is None else offered
    head = jnp.stack([f_of(f, state), jnp.asarray(density, float).sum()])
    return jnp.concatenate([head, watch(state.parameter, state.inner)])


def _part(batch: Batch, group: Group) -> Partial:
    """draw -> f, the log density, and the watched statistics."""
    return Partial(_recorded, (batch.kernel.contract, group.f, group.watch))


def first_draws(batch: Batch, group: Group, owners: np.ndarray) -> np.ndarray:
    """log f over the chains' first steps, [chain, draw]. It shares the pilot's compiled program."""
    keep = Keep(_part(batch, group), planned(batch.key, "first draws", lambda: DRAWS))
    (kept,) = batch.advance(keep.slots, "pilot", thin=1, reducers=[keep]).reduced
    return logarithms(kept[..., 0].astype(np.float64), group, owners)


def logarithms(values: np.ndarray, group: Group, owners: np.ndarray) -> np.ndarray:
    """log f from what a group's f returned, after checking it."""
    require_valid(values, group.log, owners, group.names)
    with np.errstate(divide="ignore"):
        return values if group.log else np.log(values)


def survey(
    key: jax.Array,
    batch: Batch,
    group: Group,
    owners: np.ndarray,
    starts: PyTree,
    most_steps: int,
    excuse_last: Callable[[np.ndarray], bool] = lambda log_f: False,
) -> Survey:
    """Run the pilot until every factor's gap is reliable, or each chain has made `most_steps`.

    `excuse_last` says from a round's log f whether the last factor's chains need not mix.
    """
    rows = [np.flatnonzero(owners == factor) for factor in range(len(group.names))]

    def by_factor(kept: np.ndarray) -> tuple[list[np.ndarray], int]:
        log_f = logarithms(kept[..., 0].astype(np.float64), group, owners)
        features = [_features(log_f[mine], kept[mine, :, 1:]) for mine in rows]
        return features, len(rows) - excuse_last(log_f)

    batch.assign(key, take(group.parameters, owners), starts)
    first_draws(batch, group, owners)  # A burn-in, so that no variance is taken from the start.
    design = PilotDesign(
        name=f"up to {most_steps} steps",
        part=_part(batch, group),
        groups=by_factor,
        draws=DRAWS,
        each_chain=_RELAXATIONS,
        all_chains=0,
        growth=2,  # One slow factor need not be the slowest, so it cannot call for more.
        budget=(most_steps - batch.steps) * batch.count,
    )
    pilot = run_pilot(batch, design)
    kept = pilot.kept.astype(np.float64)
    log_f = logarithms(kept[..., 0], group, owners)
    relaxations = np.array([1 / each.speed if each.mixed else np.nan for each in pilot.gaps])
    spread = Spread(*map(np.array, zip(*(spread_of(log_f[mine]) for mine in rows), strict=True)))
    require_positive(spread.log_mean, group.names)
    mixed = ~np.isnan(relaxations[: pilot.needed])
    verdicts = judge(Stage.PRODUCT_PILOT, mixed=mixed, names=group.names, steps=batch.steps)
    return Survey(
        owners, batch.own_positions(), log_f, kept[..., 2:], spread, relaxations, verdicts
    )


def _features(log_f: np.ndarray, others: np.ndarray) -> np.ndarray:
    """f, scaled so as not to overflow, beside the other columns. An infinity gets its own level."""
    peak = log_f.max()
    columns = np.dstack([np.exp(log_f - peak if peak > -np.inf else log_f), others])
    if (finite := np.isfinite(columns)).all():
        return columns
    return np.where(finite, columns, columns.max((0, 1), where=finite, initial=0) + 1)


def spread_of(log_f: np.ndarray) -> Spread:
    """The spread of f from its logarithms, [chain, draw], with errors from between the chains."""
    log_mean = float(logsumexp(log_f) - np.log(log_f.size))
    if log_mean == -np.inf:
        return Spread(log_mean, np.inf, np.inf, np.inf, 0.0)
    ratios = np.exp(log_f - log_mean)
    error_of = lambda terms: float(terms.mean(axis=1).std(ddof=1) / np.sqrt(len(terms)))
    squares = (ratios - 1) ** 2
    variance, noise = float(squares.mean()), error_of(squares)
    carried = ((1 + variance) / max(noise, 1e-9)) ** 2
    return Spread(log_mean, error_of(ratios), variance + 3 * noise, float(ratios.max()), carried)
