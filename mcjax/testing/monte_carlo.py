"""Assertions for plain Monte Carlo, where the draws are independent."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy import stats

from mcjax.common import memory, validate
from mcjax.common.randomness import wrap
from mcjax.errors import InputError
from mcjax.testing import p_values as tails
from mcjax.testing import views
from mcjax.testing.assertions import REPLICATIONS
from mcjax.testing.compiled import batch_size, batched, reusable, tracing
from mcjax.testing.looped import stacked
from mcjax.testing.report import Report, StageResult, conclude, replication_count
from mcjax.testing.rounding import resolution_of
from mcjax.testing.sequential import Schedule
from mcjax.testing.statistics import entry_names
from mcjax.testing.subject import as_arrays, require_functions

#: Rare values of a discrete distribution are pooled until this many are expected, the usual rule
#: for a χ² test. The test is exact either way, and pooling adds power.
_LEAST_EXPECTED = 5
#: How far a distribution's probabilities may sum below 1, for a tail that was left out, and above
#: 1, for float32 rounding. Both are conventions.
_MOST_OMITTED, _MOST_EXCESS = 1e-3, 1e-5


def assert_continuous_law(
    key: Any,
    sample: Callable[[Any], Any],
    cdf: Callable[[np.ndarray], Any],
    *,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that independent draws have a given CDF, by the Kolmogorov-Smirnov test.

    Args:
        sample: key -> one number.
        cdf: A NumPy array -> the probability of at most each entry, as in SciPy.
        key, numpy, replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: The draws do not have this distribution.
        InputError: A draw is NaN or not one number, or `cdf` does not return probabilities.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    require_functions(cdf=cdf)
    size = replication_count(replications)
    draw = _drawer(sample, size, numpy, scalar=True)

    def chances(points: np.ndarray) -> np.ndarray:
        found = np.asarray(cdf(points), np.float64)
        if found.shape != points.shape or not np.all((found >= -1e-6) & (found <= 1 + 1e-6)):
            raise InputError("cdf must return a probability, not NaN, for each entry of an array.")
        return found

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        drawn = np.sort(draw(rng, size))
        values = drawn.astype(np.float64)
        # A draw stands for every number that rounds to it, or underflows to it.
        smallest = np.finfo(np.float32 if drawn.itemsize <= 4 else np.float64).tiny
        margin = resolution_of(drawn, np.float64, 2 * float(smallest)).margin(values)
        at = chances(values)
        with np.errstate(invalid="ignore"):
            # Just outside its support, a CDF given by a formula may be NaN.
            below, above = np.fmin(cdf(values - margin), at), np.fmax(cdf(values + margin), at)
        found = tails.kolmogorov_tail(tails.kolmogorov_distance(below, above), size)
        return StageResult(["draw"], found[None], lambda _: views.Distribution(values, at))

    return conclude("test of a continuous distribution", key, gather, size, schedule)


def assert_discrete_law(
    key: Any,
    sample: Callable[[Any], Any],
    probabilities: Any,
    *,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that independent draws have a given distribution on 0, 1, 2, ..., by an exact χ² test.

    Args:
        sample: key -> one whole number.
        probabilities: The chance of each value from 0 on. They may leave out a tail of up to 0.001,
            which larger values then share.
        key, numpy, replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: The frequencies are wrong, or a draw is a value that the distribution excludes.
        InputError: A draw is NaN or not one number, or `probabilities` is not a distribution.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    pmf, beyond = _checked_pmf(probabilities)
    size = replication_count(replications)
    draw = _drawer(sample, size, numpy, scalar=True)

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        values = draw(rng, size).astype(np.float64)
        inside = values < len(pmf)
        index = np.clip(values, 0, len(pmf) - 1).astype(int)
        possible = (values >= 0) & (values == np.floor(values)) & ((pmf[index] > 0) | ~inside)
        cells = _merge_rare_values(
            np.bincount(index[inside & possible], minlength=len(pmf)), pmf, size
        )
        strays = values[~inside if possible.all() else ~possible]
        support = stats.binom.sf(len(strays) - 1, size, beyond) if possible.all() else 0.0
        remark = views.Remark(
            f"{len(strays):,} of {size:,} draws are values that should have no probability"
            + (f", such as {strays[0]:g}." if len(strays) else ".")
        )
        found = np.array([tails.multinomial(cells.counts, cells.chances, rng), support])
        return StageResult(["frequencies", "support"], found, [cells, remark].__getitem__)

    return conclude("test of a discrete distribution", key, gather, size, schedule)


def _checked_pmf(probabilities: Any) -> tuple[np.ndarray, float]:
    """The listed values' probabilities given that one is drawn, and a bound on the rest's."""
    try:
        given = np.asarray(probabilities)
        pmf = given.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"probabilities must be numbers, not {probabilities!r}.") from None
    if pmf.ndim != 1 or not np.all(pmf >= 0) or not -_MOST_OMITTED <= pmf.sum() - 1 <= _MOST_EXCESS:
        raise InputError(
            "probabilities must be a vector of numbers that are at least 0 and add up to 1; "
            f"got shape {pmf.shape} and sum {pmf.sum():g}."
        )
    return pmf / pmf.sum(), max(1 - pmf.sum(), 0) + resolution_of(given, np.float64).relative


def _merge_rare_values(counts: np.ndarray, pmf: np.ndarray, size: int) -> views.Cells:
    starts, mass = [0], 0.0
    for value, chance in enumerate(pmf.tolist()):
        if mass * size >= _LEAST_EXPECTED and chance > 0:
            starts, mass = [*starts, value], 0.0
        mass += chance
    ends = [start - 1 for start in [*starts[1:], len(pmf)]]
    labels = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return views.Cells(np.add.reduceat(counts, starts), np.add.reduceat(pmf, starts), labels)


def assert_mean(
    key: Any,
    sample: Callable[[Any], Any],
    mean: Any,
    *,
    value_range: tuple[float, float] | None = None,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Assert that independent draws have a given mean.

    `error` is proved for draws within a `value_range`, and for booleans. Otherwise it holds only in
    the limit, and a distribution whose mean comes from rare large values can fail more often.

    Args:
        sample: key -> a number or an array.
        mean: The claimed mean, which broadcasts to a draw's shape.
        value_range: The least and greatest values that a draw can take.
        key, numpy, replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass. Its `guarantee` is "proved" or "asymptotic", as above.

    Raises:
        Rejected: Some entry of the draws has another mean.
        InputError: A draw is not finite, or a draw or `mean` lies outside `value_range`.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    size = replication_count(replications)
    draw = _drawer(sample, size, numpy, scalar=False)
    example = draw(np.random.default_rng(0), 1)[..., 0]
    limits = (0.0, 1.0) if example.dtype == bool else None
    limits = limits if value_range is None else validate.value_range(value_range)
    try:
        claims = [validate.number("mean", m) for m in np.broadcast_to(mean, example.shape).flat]
    except ValueError as reason:
        raise InputError(f"mean must be numbers that fit a draw's shape. {reason}") from None
    if limits and not limits[0] <= min(claims) <= max(claims) <= limits[1]:
        raise InputError(f"mean must lie within value_range={limits}, not at {mean}.")
    resolution = resolution_of((example, np.asarray(mean)), np.float64)

    def p_value(values: np.ndarray, claim: float) -> float:
        if not np.isfinite(values).all():
            raise InputError("sample returned an infinite draw, so it has no mean.")
        if limits is None:
            return tails.unbounded_mean(values, claim, resolution.relative * abs(values).mean())
        low, high = limits
        slack = resolution.relative * max(abs(low), abs(high))
        if values.min() < low - slack or values.max() > high + slack:
            raise InputError(
                f"The draws run from {values.min():g} to {values.max():g}, outside "
                f"value_range={limits}."
            )
        scaled = np.clip((values - low) / (high - low), 0, 1)
        return tails.bounded_mean(scaled, (claim - low) / (high - low), slack / (high - low))

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        rows = draw(rng, size).reshape(-1, size).astype(np.float64)
        found = np.array([p_value(*pair) for pair in zip(rows, claims, strict=True)])
        advice = (
            ""
            if limits
            else " If the distribution is very skewed, give value_range for an exact test."
        )
        view = lambda i: views.Remark(
            f"The draws average {rows[i].mean():.6g}, with standard error "
            f"{rows[i].std() / np.sqrt(size):.2g}, and should average {claims[i]:.6g}.{advice}"
        )
        return StageResult(entry_names("mean", example), found, view)

    return conclude(
        "test of a mean", key, gather, size, schedule, "proved" if limits else "asymptotic"
    )


def assert_p_values(
    key: Any,
    p_values: Callable[[Any, int], Any],
    *,
    numpy: bool = False,
    replications: int = REPLICATIONS,
    error: float = 1e-5,
    stages: int = 7,
    growth: float = 4,
) -> Report:
    """Run a test of your own in the stages of a `Schedule`.

    `error` holds if the p-values are valid down to about `error` / `stages`, divided by their
    number.

    Args:
        p_values: (key, size) -> the p-values of a fresh sample of that size, as a number, an array,
            a dict by name, or the result of a SciPy test. It is not traced.
        key, numpy, replications, error, stages, growth: As for `assert_invariant`.

    Returns:
        The `Report` of a pass.

    Raises:
        Rejected: A p-value was below its stage's threshold.
        InputError: `p_values` returned nothing, or something that is not a number from 0 to 1.
    """
    __tracebackhide__ = True
    schedule = Schedule(error=error, stages=stages, growth=growth)
    require_functions(p_values=p_values)

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        output = p_values(
            rng if numpy else wrap(rng.integers(2**32, size=2, dtype=np.uint32)), size
        )
        if hasattr(output, "pvalue"):  # The result of a SciPy test.
            output = output.pvalue
        named = output if isinstance(output, Mapping) else {"p": output}
        parts = {str(name): as_arrays("p_values", part, np) for name, part in named.items()}
        names = [entry for name, part in parts.items() for entry in entry_names(name, part)]
        leaves = jax.tree.leaves(list(parts.values()))
        if not names or any(leaf.dtype == bool for leaf in leaves):
            raise InputError(f"p_values must return at least one p-value, not {output!r}.")
        found = np.concatenate([leaf.ravel() for leaf in leaves]).astype(np.float64)
        return StageResult(names, found, lambda _: views.Remark(""))

    return conclude("sequential test", key, gather, replication_count(replications), schedule)


def _drawer(
    sample: Any, replications: int, numpy: bool, *, scalar: bool
) -> Callable[[np.random.Generator, int], np.ndarray]:
    """(generator, count) -> checked independent draws, [..., count]."""
    require_functions(sample=sample)

    def one(key: Any, xp: Any = jax.numpy) -> Any:
        value = as_arrays("sample", sample(key), xp)
        if not hasattr(value, "shape") or (scalar and value.shape != ()) or not value.size:
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"sample must return one number, not {found}.")
        return value

    def probe(words: jax.Array) -> jax.Array:
        with tracing("sample"):
            return one(wrap(words))

    def build() -> tuple[int, Any]:
        each = jax.eval_shape(probe, np.zeros(2, np.uint32)).size
        mapped = jax.vmap(lambda keys: one(keys[0]), out_axes=-1)
        return each, batched(mapped, batch_size(replications, each), keys=1)

    if numpy:
        example = one(np.random.default_rng(0), np)
        each = example.size
    else:
        each, run = reusable((sample,), ("draws", replications, scalar), probe, build)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        memory.require("Use fewer replications.", on_the_host=48 * count * each)
        if numpy:
            values = stacked("sample", [np.array(sample(rng)) for _ in range(count)], example)
        else:
            values = np.concatenate(run(rng, count), axis=-1)[..., :count]
        if np.isnan(values).any():
            raise InputError(f"sample returned NaN, in {np.isnan(values).mean():.2%} of its draws.")
        return values

    return draw
