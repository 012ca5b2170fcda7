"""Figure 1d of Gyori and Paulin's confidence-interval paper: a non-reversible Gibbs sweep."""

from typing import Any

import jax
import numpy as np
from pydantic import StrictBool

from mcjax import mixing
from mcjax.engine import journal
from mcjax.experiments import _tails
from mcjax.experiments._config import Count, Whole
from mcjax.experiments._findings import Findings
from mcjax.models import clinical_trial as model
from mcjax.preparation.pseudo_gap import there_and_back
from mcjax.preparation.sample import sample

#: The paper's lower bound on the probability of the set where chains start.
_START_PROBABILITY = 0.25


class Config(_tails.TailConfig):
    """The paper's run, with fewer chains."""

    chains: _tails.Several = 100_000
    steps: Count = 1000
    burn_in: Whole = 600
    #: Also estimate the gap as the paper does, with the sweep backwards as the adjoint.
    backward_sweep: StrictBool = True


def run(config: Config) -> Findings:
    """Compare the tails of the estimated chance that the trial succeeds with the bounds."""

    def as_in_the_paper() -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.key(config.seed), 2)
        # The first term of (3.15) is above 1/2, so no later one can be the maximum.
        kernel = there_and_back(model.kernel(backward_sweep_as_adjoint=True), 1)
        size: dict[str, Any] = {"chains": config.pilot_chains, "steps": config.pilot_steps}
        run = sample(key, kernel, model.start, **size, burn_in=config.burn_in, keep_draws=True)
        return {"gap": np.median(mixing.iterative_gap(np.stack(run.draws, axis=2)).value)}

    pilot, exact = _tails.pilot(config, model), model.exact()
    backward = journal.remember("gap", as_in_the_paper)["gap"] if config.backward_sweep else None
    gap, spread = exact["pseudo_gap"], model.start_log_density_range()
    contrast = mixing.log_contrast(spread, probability=_START_PROBABILITY)
    by_contrast = _tails.log_burn_in_error(config, gap, contrast, reversible=False)
    burn_in = mixing.burn_in_log_error(config.burn_in, mixing_time=exact["mixing_time"])
    chains = _tails.main_run(config, model, model.f)

    ours = pilot["variance"][0], pilot["asymptotic_variance"][0]
    title = "Probability that the trial succeeds"
    tails = _tails.Tails(
        "success", title, chains.chain_means, config.steps, gap, False, *ours, burn_in
    )
    return _tails.findings(
        chains,
        [tails],
        means=[
            _tails.against("P(success)", chains.chain_means, exact["mean"]),
            _tails.against("E p", chains.positions.p, exact["p"]),
        ],
        inputs=[
            ["pseudo gap, from the draws (the exact one is used)", pilot["gap"], None, gap],
            ["pseudo gap, the paper's way", backward, 0.817, None],
            ["second eigenvalue of a sweep", None, None, exact["second_eigenvalue"]],
            ["variance", ours[0], 2.76e-3, exact["variance"]],
            ["asymptotic variance", ours[1], 2.55e-3, None],
            ["log N_q at most", contrast, 808, None],
            ["burn-in error at most, from N_q", np.exp(by_contrast), 1e-35, None],
            ["mixing time at most", None, None, exact["mixing_time"]],
            ["burn-in error at most, from that (used)", np.exp(burn_in), None, None],
        ],
        summary={"estimated_gap": pilot["gap"], "backward_sweep_gap": backward},
        assumptions=["The variances are estimates from a separate pilot run. The gap is exact."],
        warnings=pilot["warnings"].tolist(),
    )
