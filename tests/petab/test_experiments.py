"""Conditions, experiments and steady states in both versions, against closed forms."""

import jax
import numpy as np
import pytest
from numpy import exp
from numpy.testing import assert_allclose

from mcjax import ode
from mcjax.errors import InputError
from mcjax.petab import example_path, load
from tests.petab.writing import by_roadrunner, sbml, simulated, write

#: A is made at the rate `supply` and lost at the rate k, which the parameter table sets to 0.5.
TURNOVER = {
    "species": {"A": 2},
    "parameters": {"k": 1, "supply": 0},
    "reactions": {"making": ("-> A", "cell * supply"), "loss": ("A ->", "cell * k * A")},
}


def level(start, supply, time, k=0.5):
    return supply / k + (start - supply / k) * exp(-k * time)


@pytest.mark.slow
def test_version_1_conditions_set_parameters_species_and_compartments(tmp_path):
    species = {"species": {"A": {"InitialAmount": 2}}, "initial": {"supply": "2 * base"}}
    model = TURNOVER | species | {"parameters": {"k": 1, "supply": None, "base": 0}}
    path = write(
        tmp_path,
        model=sbml(**model),
        parameter="""parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
                     k|log10|0.01|10|0.5|1
                     dose|log|0.01|10|7|1
                     fixed|lin| | |3|0""",
        condition="""conditionId|conditionName|A|supply|cell|base
                     plain|As it is|NaN| | |
                     numbers| |5|1| |
                     names| |dose|fixed| |
                     larger| | | |4|1.5""",
        measurement="""observableId|simulationConditionId|time|measurement
                       y|names|2|0
                       y|plain|3|0
                       y|larger|1|0
                       y|numbers|1|0
                       y|names|0|0
                       y|plain|3|0""",
    )
    wanted = [(7, 3, 2), (2, 0, 3), (0.5, 3, 1), (5, 1, 1), (7, 3, 0), (2, 0, 3)]
    assert_allclose(simulated(path), [level(*each) for each in wanted], rtol=1e-6)


@pytest.mark.long
def test_version_1_pre_equilibration_and_steady_states(tmp_path):
    path = write(
        tmp_path,
        model=sbml(**TURNOVER),
        condition="""conditionId|supply|A
                     low|1|
                     high|4|
                     reset|4|1
                     unset| |""",
        measurement="""observableId|preequilibrationConditionId|simulationConditionId|time|measurement
                       y|low|high|1|0
                       y|high|high|1|0
                       y|low|reset|1|0
                       y|high|unset|1|0
                       y| |low|inf|0
                       y| |low|1|0""",
    )
    wanted = [level(2, 4, 1), 8, level(1, 4, 1), level(8, 0, 1), 2, 2]
    assert_allclose(simulated(path), wanted, rtol=1e-5)
    assert load(path).trajectories.conditions == ("low:high", "high:high", "reset", "unset", "low")


@pytest.mark.long
def test_version_2_periods(tmp_path):
    path = write(
        tmp_path,
        2,
        model=sbml(**TURNOVER),
        condition="""conditionId|targetId|targetValue
                     feed|supply|2 * k
                     add|A|A + time
                     swap|A|supply
                     swap|supply|A
                     grow|cell|10""",
        experiment="""experimentId|time|conditionId
                      dosed|3|add
                      dosed|0|
                      dosed|3|feed
                      swapped|0|
                      swapped|1|swap
                      swapped|2|grow
                      late|-5|feed""",
        measurement="""observableId|experimentId|time|measurement
                       y|dosed|3|0
                       y|dosed|4|0
                       y|swapped|4|0
                       y|late|-5|0
                       y| |2|0""",
    )
    dosed = level(2, 0, 3) + 3
    wanted = [dosed, level(dosed, 1, 1), level(0, level(2, 0, 1), 3), 2, level(2, 0, 2)]
    assert_allclose(simulated(path), wanted, rtol=1e-6)


@pytest.mark.long
def test_time_runs_from_0_during_pre_equilibration(tmp_path):
    model = TURNOVER | {
        "parameters": {"k": 1, "supply": None, "begun": None, "count": 0},
        "initial": {"begun": "time"},
        "rules": {"supply": "piecewise(3, time > 40, 1)"},
        "events": [("time >= 30", {"count": "count + 1"})],
    }
    path = write(
        tmp_path,
        2,
        model=sbml(**model),
        condition="conditionId|targetId|targetValue\nclear|A|0",
        experiment="experimentId|time|conditionId\ne|-inf|\ne|10|\ne|20|clear",
        observable="observableId|observableFormula|noiseFormula\ny|A|1\nb|begun|1\nn|count|1",
        measurement="""observableId|experimentId|time|measurement
                       y|e|10|0
                       y|e|12|0
                       b|e|10|0
                       n|e|10|0
                       n|e|35|0""",
    )
    assert_allclose(simulated(path), [6, level(6, 1, 2), 0, 1, 2], rtol=1e-5)
    assert any("pre-equilibration" in note for note in load(path).notes)


@pytest.mark.long
def test_a_condition_comes_before_the_events_of_its_moment(tmp_path):
    model = sbml(
        compartments={"cell": 2},
        species={"A": 1, "B": 3},
        parameters={"k": 1, "seen": 0},
        events=[("time >= 5", {"A": "2 * A", "cell": "4 * cell"}), ("B > 4", {"seen": "B"})],
    )
    path = write(
        tmp_path,
        2,
        model=model,
        condition="conditionId|targetId|targetValue\nc|A|A + 10\nc|cell|3\nc|B|6",
        experiment="experimentId|time|conditionId\ne|0|\ne|5|c",
        observable="observableId|observableFormula|noiseFormula\ny|A|1\nv|cell|1\ns|seen|1",
        measurement="observableId|experimentId|time|measurement\ny|e|5|0\nv|e|5|0\ns|e|5|0",
    )
    # The condition's new size keeps the concentrations, and the event's keeps the amounts.
    assert_allclose(simulated(path), [2 * 11 / 4, 12, 6])


@pytest.mark.long
def test_the_mapping_table_names_local_parameters(tmp_path):
    reactions = {"making": ("-> A", "k", {"k": None}), "loss": ("A ->", "k * A", {"k": 9})}
    path = write(
        tmp_path,
        2,
        model=sbml(species={"A": 2}, reactions=reactions),
        mapping="petabEntityId|modelEntityId|name\nk|loss.k|\nsupply|making.k|\nc| |A condition",
        condition="conditionId|targetId|targetValue\nc|supply|3",
        experiment="experimentId|time|conditionId\ne|0|c",
        observable="observableId|observableFormula|noiseFormula\ny|A + supply|1",
        measurement="observableId|experimentId|time|measurement\ny|e|1|0",
    )
    assert_allclose(simulated(path), [level(2, 3, 1) + 3], rtol=1e-6)


@pytest.mark.long
def test_a_model_that_does_not_come_to_rest_or_blows_up_gives_nan(tmp_path):
    path = write(
        tmp_path,
        model=sbml(parameters={"A": 1, "k": 1, "sign_": 1}, rates={"A": "sign_ * k * A^2"}),
        condition="conditionId|sign_\nearly|1\nlate|1\nfalls|-1\nforever|1",
        measurement="""observableId|simulationConditionId|time|measurement
                       y|early|1|0
                       y|late|3|0
                       y|falls|6|0
                       y|forever|inf|0""",
    )
    # A is 1 / (1 - t / 2), so `early` has ended before it blows up.
    assert_allclose(simulated(path), [2, np.nan, 0.25, np.nan], rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, ode.FixedStep(0.05)], ids=["chosen", "fixed"])
def test_the_example_in_float32_under_vmap(solver):
    problem, times = load(example_path(), solver=solver), [0, 1, 2, 4, 6, 10, 15, 20, 30, 45, 60]
    text, wanted = example_path().with_name("model.xml").read_text(), []
    for k_in in (0.2, 0.7):
        model = text.replace('"k_in" value="0.2"', f'"k_in" value="{k_in}"')
        dosed = (model.replace('"ligand" value="1"', f'"ligand" value="{x}"') for x in (0.3, 3))
        wanted.append([100 * by_roadrunner(x, ["active"], times)["active"][1:] for x in dosed])
    run = jax.vmap(lambda k_in: problem.simulate(problem.nominal | {"k_in": k_in}))
    found = run(np.array([0.2, 0.7]))
    assert found.dtype == np.float32
    assert_allclose(found, np.reshape(wanted, (2, -1)), rtol=1e-3)


@pytest.mark.long
def test_trajectories_and_their_stops(tmp_path):
    rules = {"supply": "piecewise(1, time > onset, 0)"}
    model = TURNOVER | {"parameters": {"k": 1, "supply": None, "onset": 9}, "rules": rules}
    problem = load(
        write(
            tmp_path,
            model=sbml(**model),
            condition="conditionId|onset\nc|1.5",
            observable="""observableId|observableFormula|noiseFormula
                          y|observableParameter1_y * A|1
                          z|observableParameter1_z * A|1""",
            measurement="""observableId|simulationConditionId|time|measurement|observableParameters
                           y|c|4|0|10
                           z|c|1|0|1
                           z|c|1|0|2""",
        )
    )
    trajectories = problem.trajectories
    assert trajectories.span("c") == (0, 4) and trajectories.stops("c").tolist() == [0, 1, 1.5, 4]
    found = trajectories.values(problem.nominal, [1, 3], ["y", "supply", "k"], "c")
    wanted = 10 * np.array([level(2, 0, 1), level(level(2, 0, 1.5), 1, 1.5)])
    assert_allclose([*found.values()], [wanted, [0, 1], [0.5, 0.5]], rtol=1e-3)
    with pytest.raises(InputError, match="z has no single course"):
        trajectories.values(problem.nominal, [1], ["z"], "c")
    with pytest.raises(InputError, match="Did you mean 'supply'"):
        trajectories.values(problem.nominal, [1], ["suply"], "c")


@pytest.mark.long
def test_a_steady_state_that_is_too_slow_for_float32_is_warned_of(tmp_path):
    path = write(
        tmp_path,
        model=sbml(parameters={"A": 2, "k": 1}, rates={"A": "1e-6 * k * (2.5 - A)"}),
        observable="observableId|observableFormula|noiseFormula\ny|A|0.1",
        measurement="observableId|simulationConditionId|time|measurement\ny|c|inf|2.5",
    )
    assert_allclose(simulated(path), [2.5], rtol=1e-5)
    problem = load(path)
    is_right = abs(problem.simulate(problem.nominal)[0] - 2.5) < 1e-2
    assert is_right or "float32 is not enough" in problem.precision_warning(problem.nominal)
