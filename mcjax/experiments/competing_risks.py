"""Figures 1c and 2 of Gyori and Paulin's confidence-interval paper: competing risks."""

from typing import Any

import numpy as np

from mcjax import mixing
from mcjax.engine import Reducer
from mcjax.experiments import _tails
from mcjax.experiments._config import Count, Whole
from mcjax.experiments._findings import Findings, Picture
from mcjax.models import competing_risks as model
from mcjax.preparation.sample import Run
from mcjax.results.plot_tails import marginals_figure

_PUBLISHED_SWAP_RATES = (0.0766, 0.5311, 0.6765, 0.7596)
_EDGES = np.linspace(*model.BOUNDS, 81)
#: Counts the draws in the mode where the first cause has the larger shape.
_IN_FIRST_MODE = Reducer(
    lambda draw: 0, lambda count, draw: count + (draw.position.beta1 > draw.position.beta2)
)


class Config(_tails.TailConfig):
    """The paper's run, with fewer chains."""

    chains: _tails.Several = 1000
    steps: Count = 10_000
    burn_in: Whole = 20_000


def run(config: Config) -> Findings:
    """Compare the tails of the estimated chance that E T > 1 with the bounds."""
    pilot = _tails.pilot(config, model, _from_pilot, {"swaps": model.kernel().swap_rates})
    gap, exact = float(pilot["gap"]), model.quadrature()
    spread = float(mixing.density_extremes(model.logdensity, *model.START_BOX).range)
    mass = float(pilot["start_probability"])
    contrast = mixing.log_contrast(spread, probability=mass) if mass else np.inf
    burn_in = _tails.log_burn_in_error(config, gap, contrast, reversible=True)
    chains = _tails.main_run(config, model, model.f, reducers={"mode": _IN_FIRST_MODE})

    shares = chains.reduced["mode"] / config.steps
    both_modes = float(np.mean((shares > 0) & (shares < 1)))
    ours = pilot["variance"][0], pilot["asymptotic_variance"][0]
    title = "Probability that the expected lifetime is above 1"
    tails = _tails.Tails(
        "lifetime", title, chains.chain_means, config.steps, gap, True, *ours, burn_in
    )
    names = (f"E {name}" for name in model.PARAMETERS)
    swaps = zip(pilot["swap_rates"], _PUBLISHED_SWAP_RATES, strict=True)
    figure = marginals_figure(
        dict(zip(model.PARAMETERS[::2], pilot["shape_densities"], strict=True)),
        _EDGES,
        (exact["shapes"], exact["shape_density"]),
    )
    return _tails.findings(
        chains,
        [tails],
        means=[
            _tails.against("P(E T > 1)", chains.chain_means, float(exact["mean"])),
            _tails.against("P(β1 > β2)", shares, 0.5),
            *map(_tails.against, names, chains.positions, exact["position"]),
        ],
        inputs=[
            ["gap, pooled over all replicas (used)", gap, None, None],
            ["gap, the paper's estimator", pilot["iterative_gap"], 0.0107, None],
            ["variance", ours[0], 1.90e-4, exact["mean"] * (1 - exact["mean"])],
            ["asymptotic variance", ours[1], 2.96e-4, None],
            ["range of the log density on the start", spread, 331.1, None],
            ["probability of the start", mass, 0.014, None],
            ["burn-in error at most", np.exp(burn_in), 2.10e-20, None],
            *(
                [f"swap rate {i + 1}, from the hottest", *pair, None]
                for i, pair in enumerate(swaps)
            ),
            ["share of chains that visit both modes", both_modes, None, None],
        ],
        summary={
            "iterative_gap": pilot["iterative_gap"],
            "swap_rates": pilot["swap_rates"],
            "share_visiting_both_modes": both_modes,
        },
        assumptions=[
            "The gap and the variances are estimates from a separate pilot run.",
            "As in the paper, the burn-in bound counts the cold replica's start alone.",
            "The data are simulated, and are not the paper's, so its figures are only a guide.",
        ],
        warnings=pilot["warnings"].tolist(),
        pictures=[
            Picture("marginals", figure, "The two shapes in the pilot run, and by quadrature.")
        ],
    )


def _from_pilot(run: Run) -> dict[str, Any]:
    low, high = model.START_BOX
    draws, shapes = np.stack(run.draws, axis=2), (run.draws.beta1, run.draws.beta2)
    return {
        "iterative_gap": np.median(mixing.iterative_gap(draws).value),
        "swap_rates": run.reduced["swaps"],
        "start_probability": np.all((draws >= low) & (draws <= high), axis=2).mean(),
        "shape_densities": [np.histogram(shape, _EDGES, density=True)[0] for shape in shapes],
    }
