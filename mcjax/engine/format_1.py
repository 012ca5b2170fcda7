"""Reading checkpoints of format 1, which numbered a run's parts and recorded no plan.

Each record does say what it is a record of. That gives it an address, and the sizes of the parts
that come next give back the choices that led to them.
"""

import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcjax.engine.folder import Folder, Record
from mcjax.engine.manifest import INSIDE, part_address

#: Stands for the unfinished result that some parts are inside, whose label was not recorded.
UNNAMED = "?" + INSIDE
#: The counters that came between the state's leaves and the reducers'.
_COUNTERS = (
    *(f"activity.{name}" for name in ("accepted.0", "accepted.1", "failures", "moves")),
    *(f"moments.{name}" for name in ("total.0", "total.1", "squares.0", "squares.1")),
    *("moments.low", "moments.high"),
)
#: Failures had one count. It goes to the first of these that the kernel can have.
_CAUSES = [f"activity.causes.{name}" for name in ("divergence", "failed_solve", "nan_density")]

Identity = dict[str, Any]


def identities(folder: Folder) -> dict[str, Identity]:
    """What each record in a folder is of, by name, in the order of the run."""
    names = {path.name.partition(".")[0] for path in folder.path.glob("[0-9]*.npz")}
    records = ((name, folder.read(name)) for name in sorted(names, key=_numbers))
    return {name: json.loads(str(record["identity"])) for name, record in records if record}


def _numbers(name: str) -> list[int]:
    return [int(number) for number in name.split("-") if number.isdecimal()]


def addresses(found: dict[str, Identity]) -> dict[str, str]:
    """The `parts` of a manifest."""
    parts: dict[str, str] = {}
    for name, identity in found.items():
        address = UNNAMED * name.count("-") + part_address(identity)
        repeats = (f"{address} ({number})" for number in itertools.count(2))
        parts[next(at for at in itertools.chain([address], repeats) if at not in parts)] = name
    return parts


def following(found: dict[str, Identity], name: str) -> list[tuple[str, Identity]]:
    """The records that directly follow this one, or begin the run if `name` is empty."""
    names = (f"{number:04d}" for number in itertools.count(int(name or 0) + 1))
    return [(name, found[name]) for name in itertools.takewhile(found.__contains__, names)]


def implied(name: str, choice: Any, upcoming: Sequence[Identity]) -> Any:
    """The choice that led to the upcoming parts, or today's `choice` where they do not tell."""
    kind = name.rpartition(": ")[2]
    return _IMPLIED[kind](choice, upcoming) if upcoming and kind in _IMPLIED else choice


def _pilot_round(choice: Any, upcoming: Sequence[Identity]) -> Any:
    part = upcoming[0]
    goes_on = (part["part"], part.get("first step")) == ("pilot", choice["first step"])
    return choice | ({"draws": part["length"], "thin": part["thin"]} if goes_on else {"thin": 0})


def _stretches(choice: Any, upcoming: Sequence[Identity]) -> Any:
    alike = lambda part: (
        (part["part"], part.get("key")) == (choice["label"], upcoming[0].get("key"))
    )
    parts = list(itertools.takewhile(alike, upcoming))
    lengths = [part["length"] for part in parts]
    if len(parts) == len(upcoming):  # The run stopped among them.
        lengths += choice["lengths"][len(parts) :]
    return choice | {"lengths": lengths, "chains": upcoming[0].get("chains", choice["chains"])}


_IMPLIED: dict[str, Callable[[Any, Sequence[Identity]], Any]] = {
    "chains": lambda choice, upcoming: upcoming[0].get("chains", choice),
    "pilot round": _pilot_round,
    "stretches": _stretches,
    # Format 1 had none of these methods and parts.
    "method": lambda choice, upcoming: "chebyshev" if choice == "catoni" else choice,
    "screens": lambda _, upcoming: False,
    "slow coordinates": lambda _, upcoming: [],
    "scouting": lambda _, upcoming: [0, 0],
    "reuses the pilot": lambda _, upcoming: upcoming[0]["part"] not in ("pilot", "warm-up"),
}


def named_leaves(record: Record, label: str, names: Sequence[str]) -> Record:
    """A stretch's record, with its numbered leaves under today's `names`."""
    count = sum(name.startswith("carry.") for name in record)
    leaves = [record[f"carry.{index}"] for index in range(count)]
    state, reduced = ([x for x in names if x.startswith(kind)] for kind in ("state.", "reduced."))
    rest = {name: value for name, value in record.items() if not name.startswith("carry.")}
    if count != len(state) + len(_COUNTERS) + len(reduced):
        return rest
    if label == "warm-up":
        state = state[1:] + state[:1]  # The proposal came last, and now comes first.
    named: dict[str, np.ndarray] = dict(zip([*state, *_COUNTERS, *reduced], leaves, strict=True))
    for cause in [cause for cause in _CAUSES if cause in names][:1]:
        named[cause] = named["activity.failures"]
    if label == "warm-up":
        # It also averaged a cached f. No result depends on that, or on which density was tuned.
        named = {name: leaf for name, leaf in named.items() if not name.startswith("moments.")}
        del rest["probe"]
    return rest | {f"carry.{name}": leaf for name, leaf in named.items()}
