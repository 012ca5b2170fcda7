"""Noise laws, overrides, priors and scales, against scipy.stats."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mcjax.common.tracing import in_float64
from mcjax.errors import InputError
from mcjax.fitting.posterior import flattened
from mcjax.petab import load
from tests.petab.writing import sbml, simulated, write

LN10 = math.log(10)


@pytest.fixture(autouse=True)
def float64():
    with in_float64():
        yield


def log_laplace(location, scale):
    return stats.loglaplace(1 / scale, scale=math.exp(location))


#: The law of a measurement whose simulated value is 2, with a noise of 0.3. Each version's name.
NOISE = [
    ("lin|normal", "normal", stats.norm(2, 0.3)),
    ("lin|laplace", "laplace", stats.laplace(2, 0.3)),
    ("log|normal", "log-normal", stats.lognorm(0.3, scale=2)),
    ("log|laplace", "log-laplace", log_laplace(math.log(2), 0.3)),
    # An upgrade that called these "log", and kept the 0.3, would lose the factor of ln 10.
    ("log10|normal", "log10-normal", stats.lognorm(0.3 * LN10, scale=2)),
    ("log10|laplace", "log10-laplace", log_laplace(math.log(2), 0.3 * LN10)),
]


@pytest.mark.parametrize("version", [1, 2])
def test_each_noise_law_is_the_density_of_the_measurement(tmp_path, version):
    values, condition = [1.1, 2.4, 3.0, 0.7, 5.0, 0.2], ("simulationConditionId", "c")
    columns = "observableTransformation|" * (version == 1) + "noiseDistribution"
    observable = f"observableId|observableFormula|noiseFormula|{columns}"
    column, cell = condition if version == 1 else ("experimentId", " ")
    measurement = f"observableId|{column}|time|measurement"
    for i, (names, value) in enumerate(zip(NOISE, values, strict=True)):
        observable += f"\ny{i}|A|0.3|{names[version - 1]}"
        measurement += f"\ny{i}|{cell}|0|{value}"
    problem = load(write(tmp_path, version, observable=observable, measurement=measurement))
    wanted = sum(law.logpdf(value) for (*_, law), value in zip(NOISE, values, strict=True))
    assert problem.log_likelihood(problem.nominal) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("version", [1, 2])
def test_overrides_fill_the_placeholders_row_by_row(tmp_path, version):
    tables = {
        1: {
            "observable": """observableId|observableFormula|noiseFormula
                y|observableParameter1_y * A + observableParameter2_y|noiseParameter1_y * y""",
            "measurement": "simulationConditionId|",
        },
        2: {
            "observable": "observableId|observableFormula|noiseFormula|observablePlaceholders|"
            "noisePlaceholders\ny|gain * A + base|share * y|gain;base|share",
            "measurement": "experimentId|",
        },
    }[version]
    tables["measurement"] += "observableId|time|measurement|observableParameters|noiseParameters"
    for cells in ("5|3;k|0.1", "1|k; 0.25|k"):
        tables["measurement"] += f"\n{'c' if version == 1 else ' '}|y|0|{cells}"
    problem = load(write(tmp_path, version, **tables))
    k = np.array([0.5, 2.0])
    first, second = 6 + k, 2 * k + 0.25
    wanted = stats.norm(first, 0.1 * first).logpdf(5) + stats.norm(second, k * second).logpdf(1)
    assert_allclose(jax.jit(jax.vmap(problem.log_likelihood))({"k": k}), wanted, rtol=1e-12)


def test_version_1_has_outputs_that_only_conditions_set_and_placeholders_in_models(tmp_path):
    path = write(
        tmp_path,
        model=sbml(species={"A": 2}, parameters={"k": 1, "observableParameter1_y": 1}),
        condition="conditionId|base|gain\nc|k|10\nd|3|100",
        observable="""observableId|observableFormula|noiseFormula
                      y|observableParameter1_y * A**2 + base|1""",
        measurement="""observableId|simulationConditionId|time|measurement|observableParameters
                       y|c|0|0|gain
                       y|d|0|0|gain""",
    )
    assert simulated(path).tolist() == [40.5, 403]


#: A parameter's cells, and its law on the linear scale before it is cut off at 0.5 and 8.
PRIORS = {
    1: {
        "lin| | ": stats.uniform(0.5, 7.5),
        "log| | ": stats.loguniform(0.5, 8),
        "log10| | ": stats.loguniform(0.5, 8),
        "log10|uniform|1;20": stats.uniform(1, 19),
        "log10|normal|3;2": stats.norm(3, 2),
        "lin|laplace|3;2": stats.laplace(3, 2),
        "lin|logNormal|1;0.5": stats.lognorm(0.5, scale=math.e),
        "log10|logLaplace|1;0.5": log_laplace(1, 0.5),
        "log10|parameterScaleUniform|0;0.5": stats.loguniform(1, 10**0.5),
        "log10|parameterScaleNormal|1;0.5": stats.lognorm(0.5 * LN10, scale=10),
        "log|parameterScaleLaplace|1;0.5": log_laplace(1, 0.5),
        "lin|parameterScaleNormal|-20;3": stats.norm(-20, 3),
    },
    2: {
        " | ": stats.uniform(0.5, 7.5),
        "uniform|1;4": stats.uniform(1, 3),
        "normal|3;2": stats.norm(3, 2),
        "laplace|3;2": stats.laplace(3, 2),
        "cauchy|3;2": stats.cauchy(3, 2),
        "log-uniform|1;20": stats.loguniform(1, 20),
        "log-normal|1;0.5": stats.lognorm(0.5, scale=math.e),
        "log-laplace|1;0.5": log_laplace(1, 0.5),
        "gamma|3;2": stats.gamma(3, scale=2),
        "chisquare|5": stats.chi2(5),
        "exponential|3": stats.expon(scale=3),
        "rayleigh|3": stats.rayleigh(scale=3),
    },
}


def with_every_prior(folder, version):
    """The problem, and each parameter's law."""
    columns = {
        1: "parameterScale|objectivePriorType|objectivePriorParameters",
        2: "priorDistribution|priorParameters",
    }
    parameter = f"parameterId|lowerBound|upperBound|estimate|{columns[version]}"
    parameter += "".join(f"\np{i}|0.5|8|1|{cells}" for i, cells in enumerate(PRIORS[version]))
    laws = {f"p{i}": law for i, law in enumerate(PRIORS[version].values())}
    model = sbml(species={"A": 2}, parameters=dict.fromkeys(laws))
    return load(write(folder, version, model=model, parameter=parameter)), laws


@pytest.mark.parametrize("version", [1, 2])
def test_priors_are_cut_off_at_the_bounds_and_normalised(tmp_path, version):
    problem, laws = with_every_prior(tmp_path, version)
    points = np.random.default_rng(0).uniform(1, 3, (len(laws), 4))
    points[0, -1] = 9
    wanted = sum(
        law.logpdf(x) - math.log(law.sf(0.5) - law.sf(8))
        for law, x in zip(laws.values(), points, strict=True)
    )
    wanted[-1] = -math.inf
    found = jax.jit(jax.vmap(problem.log_prior))(dict(zip(laws, points, strict=True)))
    assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("version", [1, 2])
def test_the_chains_start_from_the_prior_and_see_its_density(tmp_path, key, version):
    problem, laws = with_every_prior(tmp_path, version)
    flat = flattened(problem)
    points = flat.draws(key, 4000)
    direct = jax.vmap(problem.draw_prior)(jax.random.split(key, 4000))
    for draws in (direct, jax.vmap(flat.constrain)(points)):
        for name, law in laws.items():
            shares = (law.sf(0.5) - law.sf(draws[name])) / (law.sf(0.5) - law.sf(8))
            assert stats.kstest(shares, "uniform").pvalue > 1e-4, name
        # The wrong twin: the other version's default for a parameter on a log scale.
        name, other = (
            ("p2", stats.uniform(0.5, 7.5)) if version == 1 else ("p0", PRIORS[1]["log| | "])
        )
        assert stats.kstest(draws[name], other.cdf).pvalue < 1e-4

    linear = lambda point: jax.numpy.array([*flat.constrain(point).values()])
    log_jacobian = np.linalg.slogdet(jax.jacfwd(linear)(points[0]))[1]
    wanted = problem.log_prior(flat.constrain(points[0])) + log_jacobian
    assert float(flat.parts(points[0])[0]) == pytest.approx(float(wanted), rel=1e-9)


@pytest.mark.parametrize(("version", "scale"), [(1, "parameterScale"), (2, "linear scale")])
def test_a_result_is_told_which_default_prior_was_used(tmp_path, version, scale):
    note = load(write(tmp_path, version)).notes[0]
    assert scale in note and f"version {version}" in note


def test_an_unbounded_parameter_may_have_a_proper_prior(tmp_path):
    parameter = """parameterId|lowerBound|upperBound|estimate|priorDistribution|priorParameters
                   k|0|inf|true|log-normal|0;2"""
    problem = load(write(tmp_path, 2, parameter=parameter))
    assert jax.jit(problem.log_prior)({"k": 50}) == pytest.approx(stats.lognorm(2).logpdf(50))


def test_a_problem_with_nothing_to_estimate_is_evaluated_but_not_fitted(tmp_path):
    problem = load(write(tmp_path, 2, parameter="parameterId|nominalValue|estimate\nk|1|false"))
    assert problem.log_likelihood({}) == pytest.approx(stats.norm(2).logpdf(1.5))
    with pytest.raises(InputError, match="no parameter is estimated"):
        flattened(problem)


@pytest.mark.parametrize(("base", "is_enough"), [(1, True), (1e8, False)])
def test_it_says_when_float32_is_not_enough(tmp_path, base, is_enough):
    observable = f"observableId|observableFormula|noiseFormula\ny|{base} + k|0.1"
    measurement = f"observableId|simulationConditionId|time|measurement\ny|c|0|{base + 0.7}"
    problem = load(write(tmp_path, observable=observable, measurement=measurement))
    assert problem.precision_warning(problem.nominal) is None
    with in_float64(False):
        warning = problem.precision_warning(problem.nominal)
    assert warning is None if is_enough else "float32 is not enough" in warning


@pytest.mark.parametrize(("nominal", "is_warned"), [(0.5, True), (0.6, False)])
def test_it_also_looks_at_nominal_parameters_that_fit_better(tmp_path, nominal, is_warned):
    # Below k = 1 the formula is k, by way of a number that float32 cannot hold.
    path = write(
        tmp_path,
        parameter="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
        f"k|lin|0|9|{nominal}|1",
        observable="observableId|observableFormula|noiseFormula\n"
        "y|piecewise(log(1 + exp(400 * k)) / 400, k < 1, 0.55)|1",
        measurement="observableId|simulationConditionId|time|measurement\ny|c|0|0.5",
    )
    with in_float64(False):
        assert bool(load(path).precision_warning({"k": 2})) == is_warned
