"""Everything public says what it takes and what it gives."""

import dataclasses
import importlib
import inspect
import re
from types import ModuleType

import pytest

import mcjax


def exported(package):
    """The functions and classes of `__all__`, and of the subpackages that it lists."""
    for name in package.__all__:
        item = getattr(package, name)
        if not isinstance(item, ModuleType):
            yield item
        elif hasattr(item, "__all__"):
            yield from exported(item)


def own_members(owner):
    """The public functions, methods and properties that a module or class itself defines."""
    for name, item in vars(owner).items():
        item = getattr(item, "__func__", item)
        if not name.startswith("_") and (inspect.isfunction(item) or isinstance(item, property)):
            yield name, item


def formulas(name):
    module = importlib.import_module(name)
    helpers = {"at_least_one", "checked_goal"}
    return [f for key, f in own_members(module) if f.__module__ == name and key not in helpers]


def cases(items):
    return [pytest.param(item, id=item.__name__) for item in dict.fromkeys(items)]


PUBLIC = [*exported(mcjax), *formulas("mcjax.products.median"), *formulas("mcjax.products.mse")]
FUNCTIONS = [item for item in PUBLIC if not inspect.isclass(item)]
#: With their bases, which document the attributes and methods that they hand down.
CLASSES = [
    base
    for item in filter(inspect.isclass, PUBLIC)
    for base in item.__mro__
    if base.__module__.startswith("mcjax.")
]


def undescribed(names, docstring):
    """The names that neither head an entry, alone or in a list, nor appear in backticks."""
    heads = re.findall(r"^ +(\*{0,2}\w+(?:,\s+\*{0,2}\w+)*):", docstring, re.MULTILINE)
    described = re.findall(r"\w+", " ".join(heads)) + re.findall(r"`(\w+)`", docstring)
    return [name for name in names if name not in {*described, "self", "cls"}]


def parameters(function):
    return list(inspect.signature(function).parameters)


def own_fields(cls):
    """The fields and constructor arguments that a class itself declares."""
    declared = inspect.get_annotations(cls)
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls) if field.name in declared]
    elif issubclass(cls, tuple):
        names = list(declared)
    else:
        names = parameters(cls.__init__) if "__init__" in vars(cls) else []
    return [name for name in names if not name.startswith("_")]


@pytest.mark.parametrize("function", cases(FUNCTIONS))
def test_a_function_describes_its_parameters_and_result(function):
    docstring = inspect.getdoc(function) or ""
    assert undescribed(parameters(function), docstring) == []
    assert re.search(r"^Returns:\n +\S", docstring, re.MULTILINE)


@pytest.mark.parametrize("cls", cases(CLASSES))
def test_a_class_describes_its_fields_and_methods(cls):
    # Dataclasses and named tuples that have no docstring are given their signature as one.
    assert cls.__doc__ and not cls.__doc__.startswith(f"{cls.__name__}(")
    assert undescribed(own_fields(cls), inspect.getdoc(cls)) == []
    for name, member in own_members(cls):
        docstring = inspect.getdoc(member)
        assert docstring, name
        if inspect.isfunction(member):
            assert undescribed(parameters(member), docstring) == [], name


def test_a_word_in_passing_does_not_describe_a_parameter():
    docstring = "Run some steps from `start`.\n\nArgs:\n    key, kernel: As usual."
    assert undescribed(["key", "kernel", "start", "steps"], docstring) == ["steps"]
