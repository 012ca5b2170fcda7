"""Every check: where it runs, its thresholds with their source, and its remedy.

A stage runs its checks in this order. docs/checks.md is made from this table. Choose a threshold
only on the "development" settings of the calibration.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mcjax.checks import (
    agreement,
    convergence,
    drift,
    estimable,
    kernel,
    modes,
    products,
    sticking,
    tails,
)
from mcjax.checks.callers import DRAWS, FACTORS, MODEL, OWN_KERNEL, PETAB, Remedy, Stage
from mcjax.checks.faults import Fault


class Threshold(NamedTuple):
    """A number that decides a verdict, and why it has that value."""

    value: float
    source: str


@dataclasses.dataclass(frozen=True)
class Check:
    """One row. The check's name is that of its function, with hyphens."""

    #: (arrays, *, thresholds) -> a fault or None.
    find: Callable[..., Fault | None]
    stages: tuple[Stage, ...]
    #: When it fails, in a sentence for the manual.
    sign: str
    remedy: Remedy
    thresholds: Mapping[str, Threshold] = dataclasses.field(default_factory=dict)
    #: The runs to which it applies, if not all. Other results do not list it.
    only_for: str | None = None
    #: Whether the stage's later checks mean nothing once this one has failed.
    ends_stage: bool = False
    fewest_chains: int = 1

    @property
    def name(self) -> str:
        """What results call it. A released name must stay."""
        return self.find.__name__.replace("_", "-")

    @property
    def limits(self) -> dict[str, Any]:
        """The thresholds' values."""
        return {name: threshold.value for name, threshold in self.thresholds.items()}


#: A slow set may bias an answer by this share of its margin. A sharp 95% interval reaches at least
#: 2.8 standard errors out, and with a third of that gone it still misses in only 3% of runs.
HARMLESS_BIAS = 1 / 3

_NON_CENTRED = "For a hierarchical model, use the non-centred form."
_DETERMINE = (
    "Narrow the bounds of the parameters that the data leave open, or stop estimating them."
)
_RUN_LONGER = (
    "Run longer, discard more warm-up, or reparameterise the model, as in a non-centred form."
)
_TEMPER = "Use a kernel that crosses between modes, such as mcjax.parallel_tempering."
_FLOAT64 = 'float64, with jax.config.update("jax_enable_x64", True)'
_PETAB_FLOAT64 = "float64, with --float64 on the command line"
_UNSTICK = {
    OWN_KERNEL: f"{_NON_CENTRED} Otherwise try a smaller step, or a proposal with heavier tails.",
    MODEL: f"{_NON_CENTRED} Otherwise try parameters with lighter tails.",
    PETAB: _DETERMINE,
    DRAWS: "Check its start and the sampler's step size, or reparameterise the model.",
}
_MIX_BETTER = {
    OWN_KERNEL: "If the chains stick in a funnel or a tail, try a non-centred form, a smaller step or "
    "a proposal with heavier tails. If they cross slowly between modes, try "
    "mcjax.parallel_tempering.",
    MODEL: f"{_NON_CENTRED} If there are several modes, exclude all but one with bounds.",
    PETAB: _DETERMINE,
    DRAWS: _RUN_LONGER,
}
_ONE_MODE = {
    OWN_KERNEL: f"{_TEMPER} If a mode is no part of your target, exclude it with bounds.",
    MODEL: "If the modes are mirror images, order or bound the parameters so that one remains. "
    "Otherwise fit each within bounds of its own.",
    PETAB: "Fit each mode within bounds of its own.",
}
_BETTER_PILOT = {
    OWN_KERNEL: "Correct any bound that you gave, or use more chains or a better kernel.",
    MODEL: "Use more chains.",
}
_MANY_MOVES = Threshold(100, "After so many moves, the longest waits are far into their tail.")
_MANY_CHAINS = Threshold(16, "From so many chains, their own spread gives the error. A convention.")
_FALSE_ALARM = Threshold(1e-4, "Over all variables. A call makes about ten such tests.")
_UNSEEN = Threshold(10, "x")
_LIVE_RUN = (Stage.BURN_IN, Stage.COUNTED)

_ROWS = (
    Check(
        kernel.zero_gap,
        (Stage.KERNEL,),
        "The kernel's own gap is 0, or it is periodic and does not start stationary.",
        {
            OWN_KERNEL: "Every state must be able to reach the others. Start a periodic chain with "
            "its own `start`, or use mcjax.lazy on it."
        },
        only_for="a kernel that knows its gap",
    ),
    Check(
        kernel.unadjusted,
        (Stage.KERNEL,),
        "The sampler has no Metropolis correction.",
        {
            OWN_KERNEL: "Use a sampler with a Metropolis correction. If your own kernel adds one to "
            "such a move, declare it with Kernel(..., exact=True)."
        },
    ),
    Check(
        estimable.no_moves,
        (Stage.KERNEL, Stage.GAP),
        "No chain moves. A `finite_chain` may stand still, and so may draws whose gap you supply.",
        {
            OWN_KERNEL: "Check the kernel; its proposals may be far too wide.",
            MODEL: "Check that the density is finite around the start, and that the parameters are "
            "continuous.",
            PETAB: "Check that the model can be solved within the parameters' bounds.",
            DRAWS: "If this is an event that was never seen, supply the gap, or the model's other "
            "variables.",
        },
        ends_stage=True,
    ),
    Check(
        kernel.unlocated_jump,
        (Stage.KERNEL,),
        "The ODE's field branches on time in a way that cannot be located.",
        {
            OWN_KERNEL: "Give its times as System(..., jumps=[...]), or compare t itself with each "
            "time that depends on a parameter, as in (t > lag) & (t < lag + 1). If the field never "
            "jumps, declare that with jumps=[].",
            PETAB: "In the SBML model, compare time itself with each time of a switch.",
        },
        only_for="an ODE model",
    ),
    Check(
        kernel.inaccurate_solver,
        (Stage.KERNEL,),
        "The [solver check](odes.md#the-solver-check) fails, or cannot be made.",
        {
            OWN_KERNEL: f"Give the solver a smaller step or tolerance, or use {_FLOAT64}. If the "
            "field has a narrow peak in time, give its edges as System(..., jumps=[...]).",
            PETAB: f"Use {_PETAB_FLOAT64}, or give petab.load a solver with smaller tolerances.",
        },
        {
            "density_error": Threshold(0.1, "More can move a probability by a tenth of itself."),
            "mean_error": Threshold(0.05, "In standard deviations: the error of 400 draws."),
        },
        only_for="an ODE model",
    ),
    Check(
        kernel.coarse_grid,
        (Stage.QUESTION,),
        "A finer grid of times changes too many of a property's verdicts.",
        {MODEL: "Narrow the windows to where it happens, or ask for less precision."},
        {
            "share_of_margin": Threshold(
                1 / 4,
                "A bias of a third of the margin leaves a stated error true, and a grid shows "
                "three quarters of its error beside one that is four times finer.",
            )
        },
        only_for="a temporal property",
    ),
    Check(
        sticking.divergences,
        (Stage.COUNTED, Stage.SOURCE, Stage.PRODUCT),
        "Too many transitions of Hamiltonian Monte Carlo diverge.",
        {
            OWN_KERNEL: "Use a smaller step size (in from_numpyro, a higher target_acceptance), or "
            "reparameterise the model, as in a non-centred form.",
            MODEL: f"{_NON_CENTRED} If the density has an edge, declare it with bounds.",
            PETAB: _DETERMINE,
            DRAWS: "Sample again with a smaller step size, or reparameterise the model, as in a "
            "non-centred form.",
        },
        {"most": Threshold(0.002, "x")},
    ),
    Check(
        sticking.tuned_divergences,
        (Stage.PILOT,),
        "x",
        _UNSTICK,
        {"unseen": Threshold(5, "x")},
        only_for="fit",
    ),
    Check(
        estimable.transposed,
        (Stage.SOURCE,),
        'The "chains" resemble their neighbours more than the draws do.',
        {DRAWS: "It must be [chain, draw, ...]."},
        {
            "errors": Threshold(5.5, "A normal variable passes this with probability 4e-8."),
            "stronger": Threshold(2, "Times the correlation between draws. A convention."),
        },
        only_for="an array whose axes have no labels",
    ),
    Check(
        estimable.not_reversible,
        (Stage.GAP,),
        "The lagged covariances are not symmetric.",
        {
            OWN_KERNEL: "Declare the kernel not reversible, or discard a longer burn-in.",
            MODEL: _MIX_BETTER[MODEL],
            PETAB: _DETERMINE,
        },
        {
            "floor": Threshold(0.02, "A cautious convention."),
            "errors": Threshold(
                6,
                "Eight AR(1) features raised no alarm in 200 runs even at 1, and a rotation on 8 "
                "states was caught in all of 100.",
            ),
        },
        only_for="chains that are taken to be reversible",
        ends_stage=True,
    ),
    Check(
        estimable.too_short,
        (Stage.GAP,),
        "The draws span too few relaxation times to estimate the gap. For a rare event, about 25 "
        "separate sightings are needed.",
        _MIX_BETTER
        | {
            OWN_KERNEL: f"Raise max_steps, or supply the gap. If that does not help: {_TEMPER}",
            DRAWS: "Run longer, or supply the gap. If that does not help, look for separate modes.",
        },
        {
            "each_chain": Threshold(
                5,
                "Noisy AR(1) chains of 2 relaxation times gave 1.9 times the gap, and passed in 3% "
                "of 200 runs. With a limit of 2, all passed.",
            ),
            "all_chains": Threshold(50, "A decay rate then has a relative standard error of 20%."),
        },
        ends_stage=True,
    ),
    Check(
        sticking.frozen_chains,
        (Stage.PILOT,),
        "Some chains make no move while most move freely.",
        _UNSTICK
        | {OWN_KERNEL: f"If they started there, start nearer the bulk. {_UNSTICK[OWN_KERNEL]}"},
        {"many_moves": _MANY_MOVES},
        only_for="a pilot that does not mix",
        ends_stage=True,
    ),
    Check(
        modes.separate_modes,
        (Stage.PILOT,),
        "Some chains have settled away from the rest, and cross too rarely for `max_steps`.",
        _ONE_MODE,
        {
            "apart": Threshold(
                8, "Standard deviations of a level. One group's extremes have 1 or 2."
            ),
            "settled": Threshold(
                0.5, "The levels' share of a chain's spread. A drifting one has 0.9."
            ),
        },
        only_for="a pilot that does not mix",
        ends_stage=True,
        fewest_chains=2,
    ),
    Check(
        sticking.sticking,
        (Stage.PILOT,),
        "The waits at one point, or a fitted proposal's importance weights, show a slow set that is "
        "too large for the question.",
        _UNSTICK,
        {
            "sure_index": Threshold(
                1.7,
                "Waits with a lower tail index surely follow a power law. A geometric tail has about "
                "log(100) = 4.6, and an estimate has a relative error of a quarter.",
            ),
            "many_moves": _MANY_MOVES,
        },
    ),
    Check(
        sticking.loose_proposal,
        (Stage.PILOT,),
        "A fitted proposal's importance weights are often large, and the pilot cannot be lengthened.",
        _UNSTICK,
        {
            "large": Threshold(10, "Times the median weight. A convention."),
            "seldom": Threshold(
                0.005,
                "Six ordinary posteriors gave at most 0.0034, and centred hierarchical ones 0.003 "
                "to 0.14.",
            ),
        },
        only_for="a fitted mixture",
    ),
    Check(
        sticking.long_wait,
        (Stage.COUNTED,),
        "Waits that the gap does not allow hold too much probability for the question.",
        _UNSTICK,
    ),
    Check(
        drift.drift,
        _LIVE_RUN,
        "Early draws of a coordinate, the log density or the averaged quantity differ from late ones "
        "by enough to shift the answer. A burn-in is first lengthened.",
        {
            OWN_KERNEL: "Start them nearer the bulk of the target, or give a longer burn_in. If it "
            "drifts for ever, the target may be improper.",
            MODEL: "The posterior may be improper: give that parameter a proper prior or bounds.",
            PETAB: _DETERMINE,
        },
        {"false_alarm": _FALSE_ALARM, "many_chains": _MANY_CHAINS},
    ),
    Check(
        sticking.stuck_chain,
        (Stage.GAP, *_LIVE_RUN),
        "One chain waits at a point far longer than the gap allows.",
        _UNSTICK,
        {"odds": Threshold(1000, "One over the rate of false alarms, which is bounded by proof.")},
    ),
    Check(
        agreement.disagreement,
        (Stage.GAP, *_LIVE_RUN),
        "x",
        _MIX_BETTER,
        {"slack": Threshold(2, "x"), "false_alarm": Threshold(1e-6, "x"), "unseen": _UNSEEN},
    ),
    Check(
        agreement.outlying_chain,
        (Stage.GAP, *_LIVE_RUN),
        "x",
        _MIX_BETTER,
        {"slack": Threshold(2, "x"), "false_alarm": Threshold(1e-6, "x")},
    ),
    Check(
        agreement.family_disagreement,
        _LIVE_RUN,
        "x",
        _MIX_BETTER,
        {"slack": Threshold(1.25, "x"), "false_alarm": _FALSE_ALARM, "unseen": _UNSEEN},
    ),
    Check(
        agreement.separation,
        (Stage.GAP,),
        "x",
        _MIX_BETTER,
        {"parts": Threshold(8, "x"), "slack": Threshold(1.5, "x"), "false_alarm": _FALSE_ALARM},
        fewest_chains=2,
    ),
    Check(
        drift.early_drift,
        (Stage.GAP,),
        "x",
        _MIX_BETTER,
        {"errors": Threshold(7, "x"), "bias": Threshold(0.2, "x")},
    ),
    Check(
        agreement.slower_than_gap,
        (Stage.COUNTED,),
        "The counted run keeps a correlation for longer than the gap allows.",
        _MIX_BETTER | {OWN_KERNEL: f"Give a smaller gap=. {_MIX_BETTER[OWN_KERNEL]}"},
        {
            "least_lag": Threshold(8, "In relaxation times. A weak slow part is the rule."),
            "slack": Threshold(3, "An estimated gap can be 1.5 times too large."),
            "false_alarm": _FALSE_ALARM,
            "many_chains": _MANY_CHAINS,
        },
    ),
    Check(
        agreement.supplied_gap,
        (Stage.GAP,),
        "Stored draws mix about twice as slowly as `gap=` says.",
        {DRAWS: "Leave the gap out to have it estimated."},
        {
            "factor": Threshold(
                4,
                "The estimate is from averaged neighbours, which halves it. On 8 AR(1) chains, claims "
                "of 1.5, 2 and 3 times the gap were refused in 0, 93 and 100 of 100 runs.",
            )
        },
        only_for="a supplied gap",
    ),
    Check(
        convergence.r_hat,
        (Stage.STORED,),
        "Some variable's R-hat is above the usual limit, and above what chance allows stationary "
        "chains of this length and gap.",
        _MIX_BETTER,
        {
            "most": Threshold(
                1.01, 'Vehtari et al., "Rank-normalization, folding, and localization".'
            ),
            "false_alarm": Threshold(0.005, "Over all variables. A convention."),
        },
    ),
    Check(
        convergence.low_ess,
        (Stage.STORED,),
        "Some variable's bulk or tail ESS is too low, after allowing for the number of variables.",
        {DRAWS: _RUN_LONGER},
        {
            "least": Threshold(400, "Vehtari et al., as above."),
            "least_of_event": Threshold(
                100, "Two values have no tail. A decay rate is then known to a tenth."
            ),
        },
        only_for="an estimated gap",
    ),
    Check(
        convergence.wandering,
        (Stage.STORED,),
        "Means over a half to a sixteenth of a chain vary more than the gap allows.",
        _MIX_BETTER,
        {
            "harmless": Threshold(
                1.5,
                "A sharp 95% interval keeps its level up to about 2.1 times the variance, of which "
                "short stretches show only part.",
            ),
            "false_alarm": Threshold(0.005, "Over all variables. A convention."),
        },
    ),
    Check(
        tails.no_variance,
        (Stage.PILOT, Stage.COUNTED, Stage.QUESTION, Stage.PRODUCT_PILOT),
        "The quantity has a Pareto tail too heavy for a variance, or is constant, or a few draws "
        "dominate it.",
        {
            OWN_KERNEL: "Ask about a quantile, an event or its logarithm. If it is bounded, give "
            "value_range.",
            MODEL: "Use its quantiles, or ask about an event or its logarithm.",
            FACTORS: "Use more chains. A rare event or a heavy tail needs factors that vary less.",
        },
        {
            "most_shape": Threshold(0.5, "A variance exists only below this shape."),
            "sure_errors": Threshold(
                3, "A pilot gives up at once if the shape is so many errors over."
            ),
            "fewest": Threshold(10, "Contributing draws. The variance is then known to a third."),
            "fewest_to_plan": Threshold(
                1 / 0.15**2, "The same for a product, which plans by it: to 15%."
            ),
        },
        only_for="a bound that needs a variance",
    ),
    Check(
        tails.heavy_tail,
        (Stage.PILOT,),
        "Too much probability lies further out than most chains get, and those that do are slow to "
        "return.",
        {
            OWN_KERNEL: "Sample a transform with lighter tails, such as its arcsinh, or use a "
            "proposal with heavier tails.",
            MODEL: "Write the model in a transform with lighter tails, such as its arcsinh.",
            PETAB: _DETERMINE,
        },
        {
            "reach": Threshold(
                8,
                "Times the distance that holds 80% of the draws. A normal tail is explored to under "
                "3, and an exponential one to about 6.",
            ),
            "most_excess": Threshold(
                2, "Halving that probability takes four times the run, and no more is tried."
            ),
        },
    ),
    Check(
        modes.unvisited_mode,
        (Stage.SCOUTS,),
        "A spare chain that started further out stays away, at a like density and with another mean.",
        _ONE_MODE,
        {
            "relaxations": Threshold(
                48, "If the gap is true, so long a stay has a chance of e⁻⁴⁸."
            ),
            "errors": Threshold(4, "Standard errors between the two means. A convention."),
        },
    ),
    Check(
        sticking.sticky_tail,
        (Stage.SCOUTS,),
        "Spare chains that started further out never move, from places that hold too much "
        "probability for the question.",
        _UNSTICK,
    ),
    Check(
        products.unmixed_factor,
        (Stage.PRODUCT_PILOT,),
        "Some factor's gap estimate fails its checks within `pilot_steps`.",
        {
            OWN_KERNEL: "Use a kernel that mixes faster, or raise pilot_steps. If the modes are "
            "mirror images, pass watch= with statistics that are the same in each.",
            MODEL: "Raise pilot_steps. If the modes are mirror images, pass watch= with statistics "
            "that are the same in each.",
        },
        only_for="a product with a pilot",
    ),
    Check(
        products.rung_mismatch,
        (Stage.PRODUCT_PILOT,),
        "Neighbouring rungs of a ladder break Bennett's identity.",
        _BETTER_PILOT
        | {OWN_KERNEL: "Check that kernel(beta) keeps base(x) * exp(-beta * energy(x)) invariant."},
        {
            "each_errors": Threshold(
                6, "One of many rungs, each with few chains, needs a wide limit."
            ),
            "sum_errors": Threshold(4, "For the sum over all rungs. A convention."),
        },
        only_for="a ladder",
    ),
    Check(
        products.deeper_mode,
        (Stage.PRODUCT_PILOT, Stage.PRODUCT),
        "A chain meets an energy far below any that the search for cold starts found.",
        {OWN_KERNEL: "Use more chains, or give a state of low energy as cold_start."},
        {
            "depth": Threshold(
                5, "In temperatures. The density there is 150 times any that was found."
            )
        },
        only_for="a ladder",
    ),
    Check(
        products.excess_variance,
        (Stage.PRODUCT,),
        "The chains' means vary more than the plan allows.",
        _BETTER_PILOT,
        {
            "slack": Threshold(2, "A convention."),
            "proved_slack": Threshold(
                4, "A proved plan has few chains, which show it less exactly."
            ),
        },
    ),
    Check(
        products.pilot_contradicted,
        (Stage.PRODUCT,),
        "The pilot's estimate and the run's differ by more than their errors and half the precision.",
        _BETTER_PILOT,
        {"errors": Threshold(5, "A normal variable passes this once in 1.7 million.")},
        only_for="a product with a pilot",
    ),
    Check(
        products.rounding,
        (Stage.PRODUCT,),
        "The logarithms are so large that their rounding is not small beside the precision.",
        {OWN_KERNEL: f"Take a constant out of them, or use {_FLOAT64}."},
        {"share": Threshold(0.1, "Of the precision. A convention.")},
    ),
)
CHECKS = {check.name: check for check in _ROWS}
