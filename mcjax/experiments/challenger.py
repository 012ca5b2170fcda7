"""Figures 1a and 1b of Gyori and Paulin's confidence-interval paper: the Challenger O-rings."""

from typing import Any, Literal

import numpy as np

from mcjax import mixing
from mcjax.common.arrays import two_sum
from mcjax.engine import Reducer
from mcjax.experiments import _tails
from mcjax.experiments._config import Count, Whole
from mcjax.experiments._findings import Findings
from mcjax.models import challenger as model
from mcjax.preparation.sample import Run

#: The paper's variance and asymptotic variance, for each component of f that it shows.
_PUBLISHED = {0: (5.19e-7, 1.58e-5), 2: (2.28e-6, 5.29e-5)}
#: Each chain's sum of each component of f. On a CPU, three scalars cost far less than one vector.
_SUMS = Reducer(
    lambda draw: [(0.0, 0.0)] * len(model.FORECASTS),
    lambda sums, draw: [
        two_sum(total, model.f(draw.position, degrees))
        for total, degrees in zip(sums, model.FORECASTS, strict=True)
    ],
    lambda sums: np.sum(sums, axis=1, dtype=np.float64),
)


class Config(_tails.TailConfig):
    """The paper's run, with fewer chains."""

    chains: _tails.Several = 10_000
    steps: Count = 8000
    burn_in: Whole = 2000
    #: Which estimate of the gap the bounds use: the paper's, or the safer `spectral_gap`.
    gap_estimator: Literal["paper", "pooled"] = "paper"


def run(config: Config) -> Findings:
    """Compare the tails of the estimated chance of failure at 30 °F and 95 °F with the bounds."""

    def paper_estimator(run: Run) -> dict[str, float]:
        return {"iterative_gap": np.median(mixing.iterative_gap(run.draws).value)}

    pilot, exact = _tails.pilot(config, model, paper_estimator), model.quadrature()
    pooled_gap, iterative_gap = float(pilot["gap"]), float(pilot["iterative_gap"])
    gap = iterative_gap if config.gap_estimator == "paper" else pooled_gap
    spread = float(mixing.density_extremes(model.logdensity, *model.START_BOX).range)
    contrast = mixing.log_contrast(spread, probability=exact["start_probability"])
    burn_in = _tails.log_burn_in_error(config, gap, contrast, reversible=True)
    chains = _tails.main_run(config, model, None, reducers={"sums": _SUMS})
    chain_means = chains.reduced["sums"] / config.steps

    names = [f"p{degrees:.0f}" for degrees in model.FORECASTS]
    means = [
        *map(_tails.against, ("E α", "E β"), chains.positions.T, exact["position"]),
        *map(_tails.against, (f"E {name}" for name in names), chain_means, exact["mean"]),
    ]
    inputs: list[list[Any]] = [
        ["gap, the paper's estimator", iterative_gap, 0.0603, None],
        ["gap, pooled", pooled_gap, None, None],
        ["range of the log density on the start", spread, 196.6, None],
        ["probability of the start", None, 0.13, exact["start_probability"]],
        ["N_q at most", np.exp(contrast), 1.86e86, None],
        ["burn-in error at most", np.exp(burn_in), 6.5e-12, None],
    ]
    assumptions = [
        f"The variances and the gap, {gap:.3g}, are estimates from a separate pilot run."
    ]
    if 0 < pooled_gap < gap:
        needed = mixing.burn_in_steps(1e-12, gap=pooled_gap, log_contrast=contrast, reversible=True)
        assumptions.append(
            f"The paper's estimator does not overstate the gap, which is doubtful: the pooled "
            f"estimate is {pooled_gap:.3g}, and with it a burn-in error of 1e-12 takes "
            f'{needed:,.0f} steps. Set gap_estimator = "pooled" to use it.'
        )
    tails = []
    for i, published in _PUBLISHED.items():
        ours = pilot["variance"][i], pilot["asymptotic_variance"][i]
        title = f"Probability of failure at {model.FORECASTS[i]:.0f} °F"
        values = chain_means[i]
        tails.append(_tails.Tails(names[i], title, values, config.steps, gap, True, *ours, burn_in))
        inputs += [
            [f"variance of {names[i]}", ours[0], published[0], exact["variance"][i]],
            [f"asymptotic variance of {names[i]}", ours[1], published[1], None],
        ]
    return _tails.findings(
        chains,
        tails,
        means=means,
        inputs=inputs,
        summary={"iterative_gap": iterative_gap, "pooled_gap": pooled_gap},
        assumptions=assumptions,
        warnings=pilot["warnings"].tolist(),
    )
