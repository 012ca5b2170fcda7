"""The warnings of chains that cannot be trusted: what is wrong, where it shows, and what to try."""

from collections.abc import Iterable

import numpy as np

from mcjax.common.phrases import listed
from mcjax.mixing.heavy_tails import Frontier, TailShape
from mcjax.mixing.persistence import Split, centred_ranks
from mcjax.mixing.waits import SlowSet
from mcjax.preparation.features import NOT_PARAMETERS, Names

_TEMPER = "Use a kernel that crosses between modes, such as mcjax.parallel_tempering."
_UNSTICK = (
    "For a hierarchical model, use the non-centred form. Otherwise try a smaller step, or a "
    "proposal with heavier tails."
)
LOOSE_FIT = (
    "The fitted proposal follows the posterior only loosely, and the pilot was too short to show "
    "that it misses nothing. Raise max_steps."
)
#: A feature is named as the place where chains stick if, while they wait, it is on average this
#: far from its median, in probability. With no connection it would be 1/4.
_TELLING_RANK = 0.35


def _chains(numbers: Iterable[int]) -> str:
    names = [str(number) for number in numbers]
    return f"chain{'s' * (len(names) > 1)} {listed(names, most=6)} (counting from 0)"


def _where(features: np.ndarray, draws: np.ndarray, names: Names) -> str:
    """The parameter that is most unusual at the marked draws, and its level there."""
    unusual = np.abs(centred_ranks(features)[draws]).mean(axis=0)
    unusual[[names(j) in NOT_PARAMETERS for j in range(len(unusual))]] = 0
    if unusual[j := int(unusual.argmax())] < _TELLING_RANK:
        return ""
    level = np.quantile(features[draws, j], 0.5, method="nearest")
    return (
        f", where {names(j)} is near {level:.3g} (its median is {np.median(features[..., j]):.3g})"
    )


def sticking(slow: SlowSet, features: np.ndarray, names: Names, numbers: np.ndarray) -> str:
    """Chains wait in a slow set. `numbers` are those of the chains in `features`."""
    if slow.weighed:
        return (
            "The sampler reaches part of the posterior too seldom, and may have no spectral gap: "
            f"the density is up to {slow.longest:,} times what the proposals allow for"
            f"{_where(features, slow.waiting, names)}. {_too_much(slow.mass)} For a hierarchical "
            "model, use the non-centred form. Otherwise try parameters with lighter tails."
        )
    return (
        f"The chains stick, and may have no spectral gap: {_chains(numbers[slow.chains])} stayed "
        f"at one point for up to {slow.longest:,} steps{_where(features, slow.waiting, names)}. "
        f"{_too_much(slow.mass)} {_UNSTICK}"
    )


def _too_much(mass: float) -> str:
    percent = float(f"{100 * mass:.1g}")
    return (
        f"Such places are entered as rarely as they are left, and may hold {percent:g}% of the "
        "probability, which is too much for this question."
    )


def diverging(count: int, steps: int, mass: float) -> str:
    """Trajectories diverge although their step has been tuned."""
    return (
        f"{count:,} of the pilot's {steps:,} trajectories diverged, although their step was tuned, "
        f"so there are places that the chains cannot enter. {_too_much(mass)} For a hierarchical "
        "model, use the non-centred form. If the density has an edge, declare it with bounds."
    )


def frozen(still: np.ndarray, steps: int, features: np.ndarray, names: Names) -> str:
    """The chains marked in `still` made no move in a round."""
    draws = np.broadcast_to(still[:, None], features.shape[:2])
    return (
        f"Some chains are stuck: {_chains(np.flatnonzero(still))} made no move in {steps:,} steps"
        f"{_where(features, draws, names)}, while the others moved freely. If they started there, "
        f"start nearer the bulk of the target. {_UNSTICK}"
    )


def in_other_modes(split: Split, steps: int, names: Names) -> str:
    """Some chains have settled away from the rest."""
    crossings = f"only {split.crossings}" if split.crossings else "no"
    return (
        f"The chains are in different modes: in {_chains(split.chains)}, {names(split.feature)} "
        f"stays near {split.levels[0]:.3g}, and in the others near {split.levels[1]:.3g}. With "
        f"{crossings} crossing{'s' * (split.crossings != 1)} in {steps:,} steps, the modes cannot "
        f"be weighed within max_steps. {_TEMPER}"
    )


def mode_unvisited(name: str, there: float, here: float, steps: int) -> str:
    """A scout has settled in a mode that the chains have not found."""
    return (
        f"There is a mode that the chains have not visited. A chain that was started further out "
        f"stayed for {steps:,} steps where {name} is near {there:.3g}, against {here:.3g} in the "
        f"others, at a like density and with another mean of f. {_TEMPER} If that mode is no part "
        "of your target, exclude it with bounds."
    )


def frozen_further_out(name: str, there: float, here: float, steps: int, mass: float) -> str:
    """Scouts have never moved from places that hold some probability."""
    return (
        "The kernel sticks where the chains have hardly been, and may have no spectral gap. Chains "
        f"that were started further out, as where {name} is {there:.3g} (its median is "
        f"{here:.3g}), made no move in {steps:,} steps. {_too_much(mass)} {_UNSTICK}"
    )


def tail_unexplored(edge: Frontier, names: Names) -> str:
    """Chains diffuse in a heavy tail."""
    return (
        "The chains explore a heavy tail too slowly, and may have no spectral gap: few get to "
        f"where {names(edge.feature)} is {edge.distance:.3g} from its median. "
        f"{_too_much(edge.mass)} Sample a transform with lighter tails, such as its arcsinh, or "
        "use a proposal with heavier tails."
    )


def no_variance(tail: TailShape, name: str = "f") -> str:
    """A quantity has a tail too heavy for a variance."""
    return (
        f"{name} seems to have no variance: its tail has the Pareto shape {tail.shape:.2f} ± "
        f"{tail.error:.2f}, and a variance needs one below 0.5. Its mean has no usable error "
        "bound. Ask about a quantile, an event or its logarithm. If it is bounded, give "
        "value_range."
    )


def drifting(name: str, steps: int) -> str:
    """A feature has a trend."""
    return (
        f"The chains are not stationary: {name} was still drifting after {steps:,} steps. Start "
        "them nearer the bulk of the target, or give a longer burn_in. If it drifts for ever, the "
        "target may be improper."
    )


def slower_than_gap(name: str, relaxation: float, gap: float) -> str:
    """A feature keeps its correlation for longer than the gap allows."""
    return (
        f"The gap does not hold on the counted run: {name} takes about {relaxation:,.0f} steps or "
        f"more to relax, and the gap allows {1 / gap:,.0f}. Give a smaller gap=, or use a kernel "
        "that mixes better, such as mcjax.parallel_tempering."
    )
