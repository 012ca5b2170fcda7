"""The test for an f with no known range: one-sided limits at looks that share the error.

Look i may be wrong with probability error / (i (i + 1)), as in the sharp test. It uses Catoni's
limits, or Chebyshev's if the chains are too few for that probability.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mcjax.checks import first_fault
from mcjax.decisions.question import Question
from mcjax.decisions.result import Path
from mcjax.engine import Memo, Stretch, Watch, planned
from mcjax.intervals import methods
from mcjax.intervals.target import evidence_of, first_variance_look, variance_verdicts
from mcjax.preparation import stages
from mcjax.preparation.prepared import Prepared

#: Each look comes this much later than the last. Closer ones would each get less of the error,
#: which costs Catoni's bound its logarithm, and Chebyshev's the whole factor.
_GROWTH = {"catoni": 1.5, "chebyshev": 4}
#: The first look comes this many looks before the pilot expects a verdict.
_LOOKS_AHEAD = {"catoni": 6, "chebyshev": 1}


class Look(NamedTuple):
    """What one look at the mean shows."""

    #: 1 for above, -1 for below, and 0 for neither.
    verdict: int
    #: The mean would have had to be outside these.
    lower: float
    upper: float
    method: str


def look_at(question: Question, evidence: methods.Evidence, error: float, slack: float = 0) -> Look:
    """Test once, with this error. The mean may also be off by `slack`."""
    method = _method(evidence.chains, error)
    # Catoni's bound gives each side half of its error. Chebyshev's gives no such split.
    low, high = methods.limits(method, evidence, 1 - error * (2 if method == "catoni" else 1))
    room = (question.indifference or 0.0) - slack
    upper = float(question.threshold - room + (evidence.mean - low))
    lower = float(question.threshold + room - (high - evidence.mean))
    above, below = evidence.mean > upper, evidence.mean < lower
    verdict = (1 if evidence.mean >= question.threshold else -1) if above and below else 0
    return Look(verdict or int(above) - int(below), lower, upper, method)


def steps_to_decide(question: Question, evidence: methods.Evidence, error: float) -> float:
    """About how many steps in all would decide at this error, if the mean stays where it is."""
    look, room = look_at(question, evidence, error), question.indifference or 0.0
    reach, distance = (look.upper - look.lower) / 2 + room, abs(evidence.mean - question.threshold)
    made = evidence.chains * evidence.steps
    return made * (reach / (distance + room)) ** 2 if distance + room else math.inf


def run_test(piloted: Prepared, question: Question) -> tuple[Prepared, Memo, Path | None, str]:
    """Burn in and test. Return the chains, the memo, the path and the name of the last bound."""
    run = stages.rehearse(piloted)
    if run.basis.trusted:
        assert run.pilot is not None
        guess = _expected_steps(question, evidence_of(run.pilot, run.basis))
        close = question.indifference is None and run.too_close_to_call(question.threshold)
        run = stages.burn_in(run, lambda: guess, open_ended=close)
    if not run.basis.trusted:
        return run, Memo(), None, "catoni"
    run, memo = stages.run_counted(run, "testing", partial(_watch, run, question, guess))
    assert run.counted is not None
    method = _method(run.chains.count, _share(question.error, max(1, len(memo["steps"]))))
    methods.note_assumptions(run.basis, method, None, run.basis.caller.quantity)
    run.basis.assume("The variances estimated from the run are the true ones.", "estimated")
    if run.basis.trusted:
        run.basis.record(variance_verdicts(run.counted, run.basis))
    steps = memo["steps"] * run.chains.count
    return run, memo, Path(steps, *memo["path"].T) if len(steps) else None, method


def _expected_steps(question: Question, pilot: methods.Evidence) -> float:
    """A guess at the test's length. A pilot cannot place the mean nearer than its own error."""
    noise = math.sqrt(pilot.asymptotic_variance / (pilot.chains * pilot.steps))
    mean = question.threshold + max(abs(pilot.mean - question.threshold), noise)
    error = _share(question.error, 1 + _LOOKS_AHEAD[_method(pilot.chains, question.error)])
    return steps_to_decide(question, dataclasses.replace(pilot, mean=mean, chain_means=None), error)


def _method(chains: int, error: float) -> str:
    return methods.choose("auto", None, chains, 1 - 2 * error)


def _share(error: float, look: int) -> float:
    return error / (look * (look + 1))


def _watch(ready: Prepared, question: Question, guess: float, most: int) -> Watch:
    basis, chains = ready.basis, ready.chains.count
    error = question.error * (1 - ready.error_spent)

    def every() -> Iterator[int]:
        growth = _GROWTH[method := _method(chains, error)]
        early = min(guess / chains, most) / growth ** _LOOKS_AHEAD[method]
        first = max(first_variance_look(chains, basis.speed), early)
        return (math.ceil(first * growth**index) for index in itertools.count())

    def look(stretch: Stretch) -> tuple[Memo, bool]:
        tally, memo = stretch.tally, stretch.memo
        seen, share = evidence_of(tally, basis, ready.copies), _share(error, len(memo["steps"]) + 1)
        found = look_at(question, seen, share)
        sparse = first_fault(variance_verdicts(tally, basis))
        verdict = 0 if sparse else found.verdict
        hopeless = bool(sparse) and tally.steps * chains >= ready.side_budget
        return {
            "steps": np.append(memo["steps"], tally.steps),
            "path": np.vstack([memo["path"], [seen.mean, found.lower, found.upper]]),
            "verdict": np.array(verdict),
            "needed": np.array(steps_to_decide(question, seen, share)),
        }, verdict != 0 or hopeless

    in_budget = lambda: list(itertools.takewhile(lambda steps: steps < most, every()))
    memo = {"steps": np.zeros(0, np.int64), "path": np.zeros((0, 3)), "verdict": np.array(0)}
    looks = [*planned(ready.chains.key, "looks", in_budget), most]
    expected = lambda memo: min(float(memo["needed"]) / chains, most)
    return Watch(looks, memo | {"needed": np.array(guess)}, look, expected)
