"""The exact tests for kernel objects, such as BlackJAX's and mcjax's own."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.engine.chunk import cast_like
from mcjax.errors import InputError
from mcjax.kernels.base import initial_state
from mcjax.kernels.foreign import as_kernel
from mcjax.kernels.tempering import TemperedState
from mcjax.testing.assertions import LENGTH, REPLICATIONS, STEPS
from mcjax.testing.compiled import tracing
from mcjax.testing.gathering import Gather, both, gatherer, rank_design, two_sample_design
from mcjax.testing.report import Report, conclude, replication_count
from mcjax.testing.sequential import Schedule
from mcjax.testing.statistics import Statistic, named_statistics
from mcjax.testing.subject import (
    Advance,
    Design,
    Subject,
    WithoutData,
    as_arrays,
    require_functions,
    require_same_shape,
    subject_of,
)


def assert_kernel(
    key: Any,
    prior: Callable[[Any], PyTree],
    simulate: Callable[[Any, PyTree], PyTree],
    logdensity: Statistic,
    make_kernel: Callable[[Callable[[PyTree], Any]], Any],
    *,
    reversible: bool | None = None,
    steps: int = STEPS,
    length: int = LENGTH,
    thin: int = 1,
    joint: bool = False,
    statistics: Mapping[str, Statistic] | None = None,
    default_statistics: bool = True,
    tolerance: float = 0.0,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that a kernel built from a log density samples the posterior of a model.

    This tests the density against `prior` and `simulate`, as well as the kernel. The kernel's state
    is carried from step to step, so a stale cached value is caught. Anything random in it besides
    the position, such as a momentum, must be drawn by `init` from its stationary distribution.

    Args:
        key, prior, simulate: As for `assert_invariant`.
        logdensity: (theta, y) -> the log posterior, up to a constant. It is also a statistic.
        make_kernel: (theta -> log density) -> an object with `init` and `step`.
        reversible: Run the rank test as well as the two-sample test, within the same `error`. By
            default it is run if the kernel says that it is reversible.
        length, thin: As for `assert_reversible`.
        steps, joint, statistics, default_statistics, tolerance: As for `assert_invariant`.
        replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: The kernel or the density is wrong.
        InputError: As for `assert_invariant`, or the kernel is parallel tempering, whose hot
            replicas do not start in their stationary distributions.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    require_functions(
        prior=prior, simulate=simulate, logdensity=logdensity, make_kernel=make_kernel
    )
    kernel_for = lambda y: as_kernel(make_kernel(lambda theta: logdensity(theta, y)))
    if reversible is None:
        declared = []

        def look(key: jax.Array) -> None:
            theta = as_arrays("prior", prior(key))
            declared.append(kernel_for(as_arrays("simulate", simulate(key, theta))).reversible)

        with tracing("the model"):
            jax.eval_shape(look, jax.random.key(0))
        reversible = declared[0]
    named = named_statistics(statistics, logdensity=logdensity)
    given = (prior, simulate, make_kernel, *(function for _, function in named))
    subject = Subject(
        prior, simulate, _carried(kernel_for), named, bool(default_statistics), False, given
    )
    size = replication_count(replications)
    designs = two_sample_design(steps, joint), rank_design(length, thin, joint)
    test, gather = _tests(subject, designs, reversible, size, tolerance)
    return conclude(test, key, gather, size, schedule)


def assert_preserves(
    key: Any,
    draw: Callable[[Any], PyTree],
    kernel: Any,
    *,
    reversible: bool | None = None,
    steps: int = STEPS,
    length: int = LENGTH,
    thin: int = 1,
    statistics: Mapping[str, Callable[[PyTree], Any]] | None = None,
    default_statistics: bool = True,
    tolerance: float = 0.0,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that a kernel preserves a fixed target that can be sampled exactly.

    Args:
        key: A JAX key, or an integer seed.
        draw: key -> an exact draw from the target.
        kernel: An object with `init` and `step`, or a function (key, theta) -> theta.
        statistics: Further functions of theta to compare, by name.
        reversible, length, thin: As for `assert_kernel`.
        steps, default_statistics, tolerance: As for `assert_invariant`.
        numpy: As for `assert_invariant`. `kernel` must then be a function.
        replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: The kernel does not preserve the target, or fails the rank test.
        InputError: As for `assert_kernel`.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    require_functions(draw=draw)
    named: Any = tuple((name, WithoutData(f)) for name, f in named_statistics(statistics))
    subject = subject_of(draw, _no_data, WithoutData(kernel), named, default_statistics, numpy)
    if hasattr(kernel, "step") or not callable(kernel):
        if numpy:
            raise InputError("With numpy=True, kernel must be a function (rng, theta) -> theta.")
        known = as_kernel(kernel)
        subject = subject._replace(advance=_carried(lambda _: known))
        reversible = known.reversible if reversible is None else reversible
    size = replication_count(replications)
    designs = two_sample_design(steps, False), rank_design(length, thin, False)
    test, gather = _tests(subject, designs, reversible or False, size, tolerance)
    return conclude(test, key, gather, size, schedule)


def _no_data(key: Any, theta: PyTree) -> None:
    return None


def _tests(
    subject: Subject, designs: tuple[Design, Design], reversible: Any, size: int, tolerance: float
) -> tuple[str, Gather]:
    if not isinstance(reversible, bool):
        raise InputError(f"reversible must be True, False or None, not {reversible!r}.")
    invariance = gatherer(subject, designs[0], size, tolerance)
    if not reversible:
        return "two-sample test of invariance", invariance
    ranks = gatherer(subject, designs[1], size, tolerance)
    return "tests of invariance and reversibility", both(invariance, ranks)


def _carried(kernel_for: Callable[[PyTree], Any]) -> Advance:
    """Start the kernel at theta, and carry its whole state through the steps."""

    def advance(key: jax.Array, theta: PyTree, y: PyTree, count: int) -> PyTree:
        kernel = kernel_for(y)
        state = jax.tree.map(jax.numpy.asarray, initial_state(kernel, theta, fold_in(key, 0)))
        if isinstance(state, TemperedState):
            raise InputError(
                "Parallel tempering starts its hot replicas away from stationarity, so it "
                "would fail although correct. Give assert_preserves a step on all the replicas."
            )

        def once(index: Any, state: Any) -> Any:
            after, _ = kernel.step(fold_in(key, index + 1), state)
            require_same_shape("The kernel's step", state, after)
            return after if count == 1 else cast_like(after, state)

        return (once(0, state) if count == 1 else jax.lax.fori_loop(0, count, once, state)).position

    return advance
