"""The samplers that `fit` can tune, and the rules by which it chooses among them."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from mcjax.common import devices
from mcjax.engine import journal
from mcjax.fitting.flat import Flat
from mcjax.fitting.hamiltonian import HamiltonianSampler
from mcjax.fitting.mixture import MixtureSampler
from mcjax.fitting.population import Population
from mcjax.fitting.tuning import Candidate

#: In order of preference, within their dimensions. Checkpoints list their chains in this order, so
#: a new one goes at the end.
SAMPLERS = {sampler.name: sampler for sampler in (MixtureSampler(), HamiltonianSampler())}
#: Version 0.1 recorded each choice of a sampler as a question. These are its answers, no and yes.
_RECORDED_AS: dict[str, dict[str, tuple[str | None, str]]] = {
    "first sampler": {"gradients first": ("mixture", "hamiltonian")},
    "rival": {"gradients too": (None, "hamiltonian"), "mixture too": (None, "mixture")},
    "after the pilot": {"turns to gradients": ("mixture", "hamiltonian")},
}


def populations(key: jax.Array, flat: Flat, chains: int | None) -> dict[str, Population]:
    """A population for each sampler. It compiles nothing until it is used."""
    usual = {name: chains or devices.chain_factor() * x.chains for name, x in SAMPLERS.items()}
    planned = journal.planned(key, "chains of each sampler", lambda: list(usual.values()))
    counts = usual | dict(zip(SAMPLERS, planned, strict=False))
    return {name: Population(flat, SAMPLERS[name], counts[name]) for name in SAMPLERS}


def to_tune(
    key: jax.Array, flat: Flat, tuned: Sequence[Candidate], failed: Candidate | None
) -> Iterator[str]:
    """The samplers to tune before the next pilot. The caller adds each to `tuned` in turn.

    At first that is the one that suits the dimension, and a rival too if its gap is poor. After a
    pilot has `failed`, it is the same one again if that was nearly right, and otherwise another.
    """

    def untried() -> str | None:
        tried = {each.sampler.name for each in tuned}
        by_fit = sorted(SAMPLERS.values(), key=lambda each: flat.size > each.most_dimensions)
        return next((x.name for x in by_fit if x.name not in tried and x.suits(flat)), None)

    if failed:
        same, poor = failed.sampler.name, failed.trial.gap < failed.sampler.gap_to_tune_again
        yield from _planned(key, "after the pilot", lambda: (poor and untried()) or same)
        return
    yield from _planned(key, "first sampler", untried)
    is_slow = tuned[0].trial.gap < tuned[0].sampler.good_gap
    yield from _planned(key, "rival", lambda: untried() if is_slow else None)


def best(key: jax.Array, tuned: Sequence[Candidate]) -> Candidate:
    """The one with the most gap for an evaluation of the density."""
    worths = [each.trial.gap / each.trial.cost for each in tuned]
    return tuned[journal.planned(key, "sampler", lambda: int(np.argmax(worths)))]


def _planned(key: jax.Array, choice: str, rule: Callable[[], str | None]) -> list[str]:
    """The sampler that a checkpoint has recorded, or else the rule's, if there is any."""

    def choose() -> str | None:
        for question, answers in _RECORDED_AS[choice].items():
            answer = journal.recorded(key, question)
            if answer is not None:
                return answers[answer]
        return rule()

    name = journal.planned(key, choice, choose)
    return [name] if name else []
