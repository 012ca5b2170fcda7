"""Writing small SBML models and PEtab problems, and simulating a model without mcjax."""

import libsbml
import numpy as np
import roadrunner
import yaml

from mcjax.common.tracing import in_float64
from mcjax.petab import load


def mathematics(text):
    node = libsbml.parseL3Formula(str(text))
    assert node is not None, libsbml.getLastParseL3Error()
    return node


def sbml(
    *,
    compartments=None,
    species=None,
    parameters=None,
    functions=None,
    initial=None,
    rules=None,
    rates=None,
    reactions=None,
    events=(),
    level=(3, 2),
    edit=lambda model: None,
):
    """A model's text.

    A species is its concentration in the first compartment, or a dict of libsbml's attributes. A
    reaction is ("2 A -> B", rate), and perhaps its local parameters. An event is (trigger,
    assignments), and perhaps a dict of attributes. `edit` makes any other change.
    """
    document = libsbml.SBMLDocument(*level)
    model, compartments = document.createModel(), compartments or {"cell": 1}
    for name, text in (functions or {}).items():
        _set(model.createFunctionDefinition(), Id=name, Math=mathematics(text))
    for name, size in compartments.items():
        _set(model.createCompartment(), Id=name, Size=size, Constant=False)
    for name, given in (species or {}).items():
        usual = dict.fromkeys(["HasOnlySubstanceUnits", "BoundaryCondition", "Constant"], False)
        usual |= {"Id": name, "Compartment": next(iter(compartments))}
        given = given if isinstance(given, dict) else {"InitialConcentration": given}
        _set(model.createSpecies(), **usual | given)
    for name, value in (parameters or {}).items():
        _set(model.createParameter(), Id=name, Value=value, Constant=False)
    for name, text in (initial or {}).items():
        _set(model.createInitialAssignment(), Symbol=name, Math=mathematics(text))
    for create, given in ((model.createAssignmentRule, rules), (model.createRateRule, rates)):
        for name, text in (given or {}).items():
            _set(create(), Variable=name, Math=mathematics(text))
    for name, parts in (reactions or {}).items():
        _reaction(model, name, *parts)
    for parts in events:
        _event(model, *parts)
    edit(model)
    return libsbml.writeSBMLToString(document)


def _set(element, **attributes):
    for name, value in attributes.items():
        if value is not None:
            getattr(element, f"set{name}")(value)
    return element


def _reaction(model, name, equation, rate, local=None):
    reaction = _set(model.createReaction(), Id=name, Reversible=False, Fast=False)
    makers = (reaction.createReactant, reaction.createProduct)
    for create, side in zip(makers, equation.split("->"), strict=True):
        for *count, species in (term.split() for term in side.split("+") if term.strip()):
            _set(create(), Species=species, Stoichiometry=float(*count or [1]), Constant=True)
    law = _set(reaction.createKineticLaw(), Math=mathematics(rate))
    for key, value in (local or {}).items():
        create = law.createLocalParameter if model.getLevel() > 2 else law.createParameter
        _set(create(), Id=key, Value=value)


def _event(model, trigger, assignments, options=None):
    options = {"InitialValue": True, "UseValuesFromTriggerTime": True} | (options or {})
    at_start = options.pop("InitialValue")
    event = _set(model.createEvent(), **options)
    _set(event.createTrigger(), Math=mathematics(trigger), InitialValue=at_start, Persistent=True)
    for name, text in assignments.items():
        _set(event.createEventAssignment(), Variable=name, Math=mathematics(text))


def table(text):
    """Rows on lines and cells between bars, as a file with tabs."""
    rows = (line.replace("||", "\0").split("|") for line in text.strip().splitlines())
    lines = ("\t".join(cell.strip() for cell in row) + "\n" for row in rows)
    return "".join(lines).replace("\0", "||")


#: A decays at the rate k from 2.
DECAY = {"species": {"A": 2}, "parameters": {"k": 1}, "reactions": {"loss": ("A ->", "k * A")}}
_USUAL = {
    1: {
        "parameter": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
                        k|log10|0.01|10|0.5|1""",
        "condition": "conditionId\nc",
        "observable": "observableId|observableFormula|noiseFormula\ny|A|1",
        "measurement": "observableId|simulationConditionId|time|measurement\ny|c|0|1.5",
    },
    2: {
        "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate\nk|0.01|10|0.5|true",
        "observable": "observableId|observableFormula|noiseFormula\ny|A|1",
        "measurement": "observableId|experimentId|time|measurement\ny| |0|1.5",
    },
}


def write(folder, version=1, *, model=None, listing=None, **tables):
    """A problem's YAML file. By default the model is `DECAY`, which is measured at its start."""
    (folder / "model.xml").write_text(model or sbml(**DECAY))
    files = {}
    for kind, text in (_USUAL[version] | tables).items():
        (folder / f"{kind}s.tsv").write_text(table(text), encoding="utf-8")
        files[f"{kind}_files"] = [f"{kind}s.tsv"]
    if version == 1:
        content = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        content["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        models = {"m": {"location": "model.xml", "language": "sbml"}}
        content = {"format_version": "2.0.0", "model_files": models, **files}
    (path := folder / "problem.yaml").write_text(yaml.safe_dump(content | (listing or {})))
    return path


def simulated(path):
    """Every measurement at the nominal parameters, in float64."""
    with in_float64():
        problem = load(path)
        return np.asarray(problem.simulate(problem.nominal))


def courses(folder, model, names, times):
    """Each name's values at the times, by way of a problem that measures them all."""
    observable = "observableId|observableFormula|noiseFormula"
    observable += "".join(f"\nof_{name}|{name}|1" for name in names)
    measurement = "observableId|simulationConditionId|time|measurement"
    measurement += "".join(f"\nof_{name}|c|{time}|0" for name in names for time in times)
    parameter = "parameterId|parameterScale|estimate"
    path = write(
        folder, model=model, observable=observable, measurement=measurement, parameter=parameter
    )
    return dict(zip(names, simulated(path).reshape(len(names), -1), strict=True))


def by_roadrunner(model, names, times):
    """The same by libroadrunner. The times start at 0, and a species is as formulas read it."""
    runner, document = roadrunner.RoadRunner(model), libsbml.readSBMLFromString(model)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    species = document.getModel().getListOfSpecies()
    dissolved = {each.getId() for each in species if not each.getHasOnlySubstanceUnits()}
    runner.timeCourseSelections = [f"[{name}]" if name in dissolved else name for name in names]
    return dict(zip(names, np.array(runner.simulate(times=times)).T, strict=True))
