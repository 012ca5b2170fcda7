"""What was released still works: its names, parameters, commands, flags and config keys.

`stored/released.json` maps a subject, such as "parameters mcjax.sample", to what it had on
release. The first word is one of the `READERS`. Additions pass; a removal or a change fails. To
hold something newly released, paste in what ``python tests/test_released.py "SUBJECT"`` prints.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import textwrap
import typing
from pathlib import Path

import pydantic
import pytest
import typer.main
from typer.testing import CliRunner

import mcjax
from mcjax.cli import app

STORED = Path(__file__).parent / "stored" / "released.json"


def look_up(path):
    """The object at a dotted path.

    "f()" is the class that f returns, and "C.field:" the class of a field, or the first of several.
    """
    if path.endswith(":"):
        owner, _, field = path[:-1].rpartition(".")
        return typing.get_args(look_up(owner).__dataclass_fields__[field].type)[0]
    function, call, rest = path.partition("()")
    found = pkgutil.resolve_name(function)
    if call:
        returned = inspect.signature(found, eval_str=True).return_annotation
        found = (*typing.get_args(returned), returned)[0]
    return getattr(found, rest[1:]) if rest else found


def names(path):
    """The public attributes of a module, or of a class and its instances."""
    owner = look_up(path)
    found = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    for base in getattr(owner, "__mro__", ()):
        init = vars(base).get("__init__")
        if inspect.isfunction(init) and not dataclasses.is_dataclass(base):
            nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(init))))
            attributes = (node for node in nodes if isinstance(node, ast.Attribute))
            found |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    return sorted(name for name in found if not name.startswith("_"))


def parameters(path):
    """A signature as Python writes it, without annotations: ["a", "b=1", "*", "c=None"]."""
    written, previous = [], None
    for each in inspect.signature(look_up(path)).parameters.values():
        if each.kind == each.KEYWORD_ONLY and previous not in (each.kind, each.VAR_POSITIONAL):
            written.append("*")
        name = str(each.replace(annotation=each.empty, default=each.empty))
        name += "/" if each.kind == each.POSITIONAL_ONLY else ""
        default = getattr(each.default, "__name__", None) or repr(each.default)
        written.append(name if each.default is each.empty else f"{name}={default}")
        previous = each.kind
    return written


def flags(words):
    """A command's subcommands, its flags, and the places of its arguments."""
    command = typer.main.get_command(app)
    for word in words.split()[1:]:
        command = command.commands[word]
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each not in arguments]
    return [
        *getattr(command, "commands", ()),
        *(f"argument {place} takes {each.nargs}" for place, each in enumerate(arguments)),
        *(flag for each in options for flag in (*each.opts, *each.secondary_opts)),
    ]


def keys(experiment):
    """Every key of an experiment's config, with dots for those inside tables."""

    def within(annotation):
        if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
            for name, field in annotation.model_fields.items():
                key = field.alias or name
                yield from (key, *(f"{key}.{inner}" for inner in within(field.annotation)))
        for part in typing.get_args(annotation):
            yield from within(part)

    module = importlib.import_module(f"mcjax.experiments.{experiment.replace('-', '_')}")
    return sorted(set(within(module.Config)))


READERS = {
    "exports": lambda path: list(look_up(path).__all__),
    "names": names,
    "bases": lambda path: [base.__name__ for base in look_up(path).__mro__[1:-1]],
    "parameters": parameters,
    "flags": flags,
    "configs": lambda _: [
        line.split()[0] for line in CliRunner().invoke(app, "list").output.splitlines()
    ],
    "keys": keys,
}


def today(subject):
    kind, _, target = subject.partition(" ")
    return READERS[kind](target)


def by_place(signature):
    """A signature's parameters: positional ones by place, and the others by name."""
    end = next((place for place, text in enumerate(signature) if text[0] == "*"), len(signature))
    # What *args and **options are called makes no difference to a caller.
    rest = ("*" * text.count("*") + "..." if text[0] == "*" else text for text in signature[end:])
    named = {text.partition("=")[0]: text for text in rest}
    if "*" in signature:
        del named["*..."]
    return dict(enumerate(signature[:end])) | named


def breaks(subject, released, now):
    """How `now` would break a caller who relies on `released`."""
    if not subject.startswith("parameters"):
        return [f"{item} is gone" for item in released if item not in now]
    old, new = by_place(released), by_place(now)
    changed = [
        f"{text} is now {new.get(place, 'gone')}"
        for place, text in old.items()
        if new.get(place) != text
    ]
    added = (text for place, text in new.items() if place not in old)
    return changed + [f"{text} is required" for text in added if not set("=*") & set(text)]


def all_breaks(released):
    found = {}
    for subject, items in released.items():
        try:
            found[subject] = breaks(subject, items, today(subject))
        except (AttributeError, ImportError, KeyError) as error:
            found[subject] = [f"it is gone: {error}"]
    return {subject: faults for subject, faults in found.items() if faults}


@pytest.fixture(scope="module")
def released():
    return json.loads(STORED.read_text(encoding="utf-8"))


def test_everything_released_is_still_there(released):
    assert {subject.split()[0] for subject in released} == set(READERS)
    assert all_breaks(released) == {}


def test_a_changed_package_is_caught(released, monkeypatch):
    before = all_breaks(released)
    monkeypatch.setattr("mcjax.mixing.variance", lambda renamed: None)
    monkeypatch.delattr(mcjax.Interval, "plot")
    monkeypatch.setattr(
        app, "registered_commands", [c for c in app.registered_commands if c.name != "decide"]
    )
    monkeypatch.delitem(look_up("mcjax.experiments.ising.IsingCase").model_fields, "graph")
    assert set(all_breaks(released)) - set(before) == {
        "parameters mcjax.mixing.variance",
        "names mcjax.Interval",
        "parameters mcjax.Interval.plot",
        "flags mcjax",
        "flags mcjax decide",
        "keys ising",
    }


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("a b=1 * c=2 exact=True", []),
        ("a b=1 new=0 * exact=True c=2 newer=0 **options", []),
        ("b=1 a * c=2 exact=True", ["a is now b=1", "b=1 is now a"]),
        ("a b=2 * c=2 exact=True", ["b=1 is now b=2"]),
        ("a * b=1 c=2 exact=True", ["b=1 is now gone"]),
        ("a/ b=1 * c=2 exact=True", ["a is now a/"]),
        ("a b=1 * c exact=True", ["c=2 is now c"]),
        ("a b=1 * c=2 exact=True new", ["new is required"]),
        ("a b=1 * c=None exact=None", ["c=2 is now c=None", "exact=True is now exact=None"]),
        ("a b=1 * c=2 exact=False", ["exact=True is now exact=False"]),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(now, expected):
    old = ["a", "b=1", "*", "c=2", "exact=True"]
    assert breaks("parameters mcjax.Kernel", old, now.split()) == expected


if __name__ == "__main__":
    for subject in sys.argv[1:]:
        print(f"{json.dumps(subject)}: {json.dumps(today(subject))},")
