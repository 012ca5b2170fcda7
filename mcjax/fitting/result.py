"""`Fit`: a posterior's table and draws, and the sampler that answers further questions."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax

from mcjax.common import validate
from mcjax.common.arrays import PyTree
from mcjax.common.phrases import duration, listed
from mcjax.common.randomness import as_key
from mcjax.decisions.live import asked_of_chains, decide_with, noting_the_range
from mcjax.decisions.question import ask_of_any_f
from mcjax.decisions.result import Decision
from mcjax.engine.clock import timed
from mcjax.engine.journal import Checkpoint, checkpointed
from mcjax.engine.progress import reporting
from mcjax.fitting.angles import about_their_means
from mcjax.fitting.constants import without_wobble
from mcjax.fitting.optima.result import Optima
from mcjax.fitting.predictions import Predictions, predictions_of
from mcjax.fitting.questions import Questions, unless_the_grid_decides
from mcjax.fitting.records import Records
from mcjax.fitting.tuning import Trial
from mcjax.intervals.live import Wanted
from mcjax.intervals.result import Interval
from mcjax.intervals.summary import chosen_names
from mcjax.intervals.summary_cut import CONSTANT
from mcjax.intervals.summary_table import Summary, in_python, page_of
from mcjax.io import export
from mcjax.io.draws import Draws, Origin
from mcjax.kernels.base import Kernel
from mcjax.preparation.solver_check import SolverCheck
from mcjax.results.base import CheckReport, Guarantee, Result, jsonable
from mcjax.temporal.property import Property
from mcjax.temporal.refinement import Margin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Of the JSON form.
FORMAT_VERSION = 1
#: The `sampler` of a fit that the time limit stopped before its pilot.
NOT_TUNED = "not yet tuned"


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """What `fit` returns. It prints as its table.

    Attributes:
        summary: The table. ``fit.summary["tau"]`` is a row.
        sampler: The sampler that was chosen, in words.
        reparameterised: The sites that it moves through the conditional map, to take out a funnel.
            The table, the draws and the kernel have them as the model does.
        trials: Each sampler that was tuned, with its `gap` and its `cost` for a step.
        optima: What its search for optima found, as from `find_optima`, or None if it made none.
        precision: As it was asked for. A warning names any mean that falls short.
        gap: The chosen sampler's spectral gap for one step, from the pilot; None if not known.
        chains, burn_in: How many chains there are, and the steps that each discarded.
        thin: The steps between kept draws.
        tuning_steps, pilot_steps, steps, total_steps: The steps over all chains in tuning, in the
            pilot, in the counted run, and in all.
        steps_per_second, acceptance_rate, failures, solver_check, seconds: As in a `Decision`.
        draws: The kept positions, with [chain, draw] in front of each array.
        kernel, start: The frozen sampler, which is exact and reversible, and a function from a key
            to one of its draws. Any call that takes a kernel takes them.
    """

    summary: Summary
    sampler: str
    reparameterised: tuple[str, ...] = ()
    trials: tuple[Trial, ...]
    optima: Optima | None = None
    precision: float
    gap: float | None
    chains: int
    burn_in: int
    thin: int
    tuning_steps: int
    pilot_steps: int
    steps: int
    total_steps: int
    steps_per_second: float
    acceptance_rate: float | None
    failures: int
    solver_check: SolverCheck | None
    seconds: dict[str, float]
    draws: PyTree = dataclasses.field(repr=False)
    kernel: Kernel = dataclasses.field(repr=False)
    start: Callable[[jax.Array], PyTree] = dataclasses.field(repr=False)
    _questions: Questions = dataclasses.field(repr=False)
    _records: Records = dataclasses.field(repr=False)
    _angles: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    @property
    def guarantee(self) -> Guarantee:
        """The table's: "estimated", or "none" if no number has limits."""
        return self.summary.guarantee

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What must be true for the guarantee to hold."""
        return self.summary.assumptions

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong with the chains, with remedies. A row may have more."""
        return self.summary.warnings

    @property
    def checks(self) -> CheckReport:
        """The names of the checks that `passed`, `failed` and were `not_run`."""
        return self.summary.checks

    def decide(
        self,
        f: str | Callable[[PyTree], Any],
        *,
        threshold: float,
        condition: str | None = None,
        error: float = 0.01,
        indifference: float | None = None,
        method: str = "sharp",
        value_range: tuple[float, float] | None = None,
        max_steps: int = 10**9,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
        progress: bool | None = None,
    ) -> Decision:
        """Decide whether a probability or a posterior mean is above or below a threshold.

        Each question runs fresh steps of the fit's chains, so its error holds whatever was looked
        at before it was asked.

        Args:
            f: An event or a formula in the table's names, such as ``"tau > 5"`` or
                ``"theta[0] - theta[1]"``; a `Property` of the posterior's trajectories as text,
                such as ``"always[0,60](level < 2)"``; or a JAX function of the position.
            condition: The experimental condition in which a property is judged. It may be left out
                if there is only one.
            threshold, error, indifference, method, value_range, max_steps, max_seconds, checkpoint,
            progress: As for `mcjax.decide`.

        Returns:
            A `Decision`. If the fit has no guarantee, it is "undecided".
        """
        limits = {"max_steps": max_steps, "max_seconds": max_seconds, "progress": progress}
        seconds = None if max_seconds is None else validate.positive("max_seconds", max_seconds)
        with timed(seconds), reporting(progress):
            subject = self._questions.subject(f, condition)
            is_event = isinstance(subject, Property) or subject.is_event
            value_range = value_range or ((0, 1) if is_event else None)
            question = ask_of_any_f(threshold, error, indifference, method, value_range)
            margin = Margin(float(question.indifference or 0), float(question.threshold))
            quantity = self._questions.quantity(subject, margin)
            key, settings = self._questions.next_question()
            settings |= {"call": "Fit.decide", "max_steps": max_steps, **vars(question)}
            with checkpointed(checkpoint, settings):
                asked = asked_of_chains(question, value_range)
                piloted = self._questions.piloted(key, quantity, *asked, limits)
                piloted = noting_the_range(piloted, question, value_range)
                decision, _ = decide_with(piloted, question)
                decision = unless_the_grid_decides(decision, quantity, piloted.basis.caller)
                return self._questions.in_users_terms(decision, quantity)

    def estimate(
        self,
        f: str | Callable[[PyTree], Any],
        *,
        half_width: float,
        condition: str | None = None,
        confidence: float = 0.95,
        method: str = "auto",
        value_range: tuple[float, float] | None = None,
        quantile: float | None = None,
        max_steps: int = 10**9,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
        progress: bool | None = None,
    ) -> Interval:
        """Estimate a probability, a posterior mean or a quantile to within `half_width`.

        Args:
            f, condition: As for `decide`.
            half_width, confidence, method, value_range, quantile, max_steps, max_seconds,
            checkpoint, progress: As for `mcjax.estimate`.

        Returns:
            An `Interval`. If the fit has no guarantee, neither has this.
        """
        limits = {"max_steps": max_steps, "max_seconds": max_seconds, "progress": progress}
        seconds = None if max_seconds is None else validate.positive("max_seconds", max_seconds)
        with timed(seconds), reporting(progress):
            subject = self._questions.subject(f, condition)
            is_event = isinstance(subject, Property) or subject.is_event
            value_range = value_range or ((0, 1) if is_event else None)
            wanted = Wanted.checked(half_width, confidence, method, value_range, quantile)
            # An event's quantile jumps from 0 to 1 as its probability passes 1 - quantile.
            margin = Margin(half_width) if quantile is None else Margin(0, 1 - quantile)
            quantity = self._questions.quantity(subject, margin)
            key, settings = self._questions.next_question()
            settings |= {"call": "Fit.estimate", "max_steps": max_steps, **wanted.settings()}
            with checkpointed(checkpoint, settings):
                asked = (wanted.value_range, wanted.accuracy())
                piloted = self._questions.piloted(key, quantity, *asked, limits)
                interval = wanted.answered(piloted, wanted.target(piloted))
                return self._questions.in_users_terms(interval, quantity)

    def named_draws(self) -> Draws:
        """The kept draws, as `read_draws` gives them."""
        origin = Origin("the fitted sampler", reversible=True, flaws=self._questions.faults)
        named = export.as_draws(self.draws, None, origin, self.warnings)
        means = (row.mean for row in self.summary.rows)
        return without_wobble(named, {x.name: x.estimate for x in means if x.method == CONSTANT})

    def predict(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Predictions:
        """Draw the data again, once for each of the fit's draws: the posterior predictive.

        Args:
            key: A JAX key.
            *args: New data. With no arguments, the fitted data are predicted. For a NumPyro model,
                give all of its arguments, with None for what is not known. For a PEtab problem,
                give another problem, whose parameters are among those that were fitted.
            **kwargs: A NumPyro model's keyword arguments, or for a PyMC model new values for its
                `Data`, by name.

        Returns:
            `Predictions`, in which ``predictions["y"]`` is an array [chain, draw, ...].

        Raises:
            InputError: The posterior is of plain functions, which cannot draw data. Or the new data
                have the wrong shape, would change a parameter's, or hold an index out of range.
        """
        found = self._records.predicted(as_key(key), args, kwargs)
        return predictions_of(found, self.warnings if self.guarantee == "none" else None)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        predictive: bool = False,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
    ) -> Any:
        """The fit as ArviZ's object, with the groups posterior, sample_stats and observed_data.

        Args:
            log_likelihood: Add that of each datum, which ``arviz.loo`` needs.
            predictive: Add predictions of the fitted data, as posterior_predictive.
            dims: A name for each axis of some variables, such as ``{"theta": ["school"]}``. By
                default they are a NumPyro model's plates, or a PyMC model's dims.
            coords: The labels along some of those axes, such as ``{"school": names}``.

        Returns:
            An InferenceData, or from ArviZ 1 a DataTree. Its posterior's attributes hold the
            fit's guarantee and warnings.

        Raises:
            InputError: The dims or coords do not fit the arrays, or a posterior of plain functions
                is asked for likelihoods or predictions.
        """
        log_likelihood = validate.flag("log_likelihood", log_likelihood)
        predictive = validate.flag("predictive", predictive)
        said = {"guarantee": self.guarantee, "warnings": "\n".join(self.warnings)}
        return self._records.to_arviz(log_likelihood, predictive, dims, coords, said)

    def plot(self, kind: str = "marginals", *, var: str | Sequence[str] | None = None) -> "Figure":
        """A figure of the draws.

        Args:
            kind: "marginals" for each variable's histogram, "pairs" for each two together, or
                "ranks" for whether groups of chains agree.
            var: The variables to show, each a scalar or a whole array. By default, the first few.

        Returns:
            A Matplotlib figure.
        """
        from mcjax.results import plot_draws as figures

        validate.choice("kind", kind, ("marginals", "pairs", "ranks"))
        named = about_their_means(self.named_draws(), self._angles)
        values = {name: named[name] for name in chosen_names(named, var)}
        trusted = self.guarantee != "none"
        if kind == "marginals":
            return figures.marginals_figure(values, trusted)
        if kind == "pairs":
            return figures.pairs_figure(values, trusted)
        return figures.ranks_figure(values, trusted)

    def account(self) -> str:
        """The sampler, what it reparameterises, and the cost."""
        gap = f", with a spectral gap of about {self.gap:.2g}" if self.gap else ""
        if self.gap and self.thin > 1:
            gap += f" for one step. The table's gap is for its draws, {self.thin:,} steps apart"
        sites = listed(self.reparameterised, most=6)
        mapped = f" It reparameterises {sites}, to take out a funnel." * bool(self.reparameterised)
        return (
            f"The sampler is {self.sampler}{gap}.{mapped} "
            f"It took {duration(sum(self.seconds.values()))} "
            f"and {self.total_steps:,} steps: {self.tuning_steps:,} of tuning, "
            f"{self.pilot_steps:,} in the pilot, {self.chains * self.burn_in:,} of burn-in and "
            f"{self.steps:,} counted."
        )

    def describe(self) -> str:
        """The table, the sampler and the cost."""
        return f"{self.summary.describe()}\n{self.account()}"

    def __repr__(self) -> str:
        return page_of(self.summary, in_python("fit.summary")).followed_by(self.account()).text()

    def _repr_html_(self) -> str:
        return page_of(self.summary, in_python("fit.summary")).followed_by(self.account()).html()

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, without the draws and the kernel."""
        shown = dataclasses.replace(self, summary=None)  # type: ignore[arg-type]
        own = {
            name: getattr(self, name) for name in ("guarantee", "assumptions", "warnings", "checks")
        }
        own = jsonable(own) | {"summary": self.summary.to_dict()}
        return {"format_version": FORMAT_VERSION, **Result.to_dict(shown), **own}


def judged_property(fit: Fit, text: str, *, condition: str | None = None) -> Property | None:
    """A property on the grid of the fit's last answer about it. None if the text is no property."""
    return fit._questions.judged(text, condition)
