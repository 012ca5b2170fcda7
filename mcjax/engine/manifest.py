"""checkpoint.json: what a run was asked to do, and the plan by which it is doing it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

#: Separates the address of a remembered result from those of the parts and choices inside it.
INSIDE = " / "


@dataclasses.dataclass
class Manifest:
    """A run's settings and plan.

    An address says what a part or a choice is, and not when it comes, so a later mcjax finds it
    whatever it does before or after.
    """

    #: Everything that determines the result, with the defaults of the day filled in.
    settings: dict[str, Any]
    #: For a config, what the user gave. While that is unchanged, the run keeps its `settings`.
    given: Any = None
    #: Each choice that mcjax has made, such as a gap or a burn-in, by address.
    choices: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: The name of each part's record, by address.
    parts: dict[str, str] = dataclasses.field(default_factory=dict)

    def name_for(self, address: str) -> str:
        """The name of a part's record. A new part takes the next number."""
        if address not in self.parts:
            taken = (int(name.partition("-")[0]) for name in self.parts.values())
            self.parts[address] = f"{max(taken, default=0) + 1:04d}"
        return self.parts[address]

    def forget(self, scope: str) -> list[str]:
        """Drop the choices and parts inside a scope, and return the names of those parts."""
        self.choices = {at: value for at, value in self.choices.items() if not at.startswith(scope)}
        return [self.parts.pop(at) for at in list(self.parts) if at.startswith(scope)]


def key_text(words: Any) -> str:
    """The two words of a key, as an address shows them."""
    return "".join(f"{int(word):08x}" for word in words)


def part_address(identity: Mapping[str, Any]) -> str:
    """A stretch is known by its chains' key and its first step, and a result by its label."""
    if "key" not in identity:
        return identity["part"]
    return f"{key_text(identity['key'])}: from step {identity['first step']}"


def differences(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """How some settings have changed. One that a later mcjax has added is not a change."""
    for name, was in earlier.items():
        if was != now.get(name):
            yield f"{name} was {was!r} and is now {now.get(name)!r}"
