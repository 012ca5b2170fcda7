"""The two exact tests of a Markov chain's step."""

from collections.abc import Callable, Mapping
from typing import Any

from mcjax.common.arrays import PyTree
from mcjax.testing.gathering import gatherer, rank_design, two_sample_design
from mcjax.testing.report import Report, conclude, replication_count
from mcjax.testing.sequential import Schedule
from mcjax.testing.statistics import Named, Statistic, named_statistics
from mcjax.testing.subject import WithoutData, require_functions, subject_of

#: The default sizes, which affect a test's power and never its error. `LENGTH` is the L of Gandy
#: and Scott's Table 1, and the others are conventions. With 4,000 replications, two distribution
#: functions that differ by √(ln(2e7) / 4000) = 0.065 reach a p-value of 1e-7 in the first stage.
REPLICATIONS, STEPS, LENGTH = 4000, 25, 5


def assert_invariant(
    key: Any,
    prior: Callable[[Any], PyTree],
    simulate: Callable[[Any, PyTree], PyTree],
    step: Callable[[Any, PyTree, PyTree], PyTree],
    *,
    steps: int = STEPS,
    joint: bool = False,
    statistics: Mapping[str, Statistic] | None = None,
    log_prior: Callable[[PyTree], Any] | None = None,
    log_likelihood: Statistic | None = None,
    default_statistics: bool = True,
    tolerance: float = 0.0,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that `step` leaves the posterior invariant, whatever the data.

    A draw of theta and y from the model is an exact posterior draw, so after a correct sampler's
    steps the pair still follows the model. This compares such pairs with direct draws: the exact
    two-sample test, Gandy and Scott's Algorithm 1. It needs no mixing and does not test for it.

    Args:
        key: A JAX key, or an integer seed.
        prior: key -> theta, any pytree of continuous or discrete arrays.
        simulate: (key, theta) -> y, any pytree.
        step: (key, theta, y) -> theta, one step of the sampler.
        steps: Steps in each replication, L.
        joint: Draw fresh data before every step, so that small errors add up.
        statistics: Further functions of (theta, y) to compare, by name. They may return arrays.
        log_prior: theta -> number, as a further statistic.
        log_likelihood: (theta, y) -> number, as a further statistic. It is often the sharpest.
        default_statistics: Compare each coordinate, its square, and products of a coordinate
            with another and with a datum.
        tolerance: Values of a statistic this close are tied, as are those within rounding.
        numpy: The functions are plain NumPy, and take a `numpy.random.Generator` as their key.
        replications: The size of the first stage.
        error: The most that a correct sampler's probability of failing may be.
        stages: The most stages. Another is run only when a p-value is suspicious.
        growth: The size of later stages, relative to the first.

    Returns:
        The `Report` of a pass. If the sampler hardly moved, a `WeakTestWarning` is issued too.

    Raises:
        Rejected: The sampler failed. It is an `AssertionError`, with `report` and `plot()`.
        InputError: A statistic is NaN, or the step changes the state's shape.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    named = _statistics(statistics, log_prior, log_likelihood)
    subject = subject_of(prior, simulate, step, named, default_statistics, numpy)
    size = replication_count(replications)
    gather = gatherer(subject, two_sample_design(steps, joint), size, tolerance)
    return conclude("two-sample test of invariance", key, gather, size, schedule)


def assert_reversible(
    key: Any,
    prior: Callable[[Any], PyTree],
    simulate: Callable[[Any, PyTree], PyTree],
    step: Callable[[Any, PyTree, PyTree], PyTree],
    *,
    length: int = LENGTH,
    thin: int = 1,
    joint: bool | float = False,
    statistics: Mapping[str, Statistic] | None = None,
    log_prior: Callable[[PyTree], Any] | None = None,
    log_likelihood: Statistic | None = None,
    default_statistics: bool = True,
    tolerance: float = 0.0,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that `step` is reversible with respect to the posterior, whatever the data.

    The true theta is put at a random place in a path, which the sampler extends both ways. If the
    sampler is reversible, theta's rank in the path is uniform: the exact rank test, Gandy and
    Scott's Algorithm 2. It sees errors that cancel on average, which `assert_invariant` cannot.

    Args:
        key, prior, simulate, step: As for `assert_invariant`.
        length: States in each path, L.
        thin: Steps between them. More finds smaller errors, but can hide non-reversibility.
        joint: The probability that a step draws fresh data instead of moving theta. True is 1/2.
        statistics, log_prior, log_likelihood, default_statistics: As for `assert_invariant`.
        tolerance, numpy, replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: The sampler is wrong, or correct but not reversible.
        InputError: As for `assert_invariant`.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    named = _statistics(statistics, log_prior, log_likelihood)
    subject = subject_of(prior, simulate, step, named, default_statistics, numpy)
    size = replication_count(replications)
    gather = gatherer(subject, rank_design(length, thin, joint), size, tolerance)
    return conclude("rank test of reversibility", key, gather, size, schedule)


def _statistics(statistics: Any, log_prior: Any, log_likelihood: Any) -> Named:
    if log_prior is not None:
        require_functions(log_prior=log_prior)
        log_prior = WithoutData(log_prior)
    return named_statistics(statistics, log_prior=log_prior, log_likelihood=log_likelihood)
