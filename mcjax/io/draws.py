"""Named draws, whatever they were read from."""

import dataclasses
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np

from mcjax.common.phrases import counted, listed
from mcjax.errors import InputError, suggest
from mcjax.results.base import Result

FROM_ONE = "Indices count from 1, as in Stan, JAGS and R."
FROM_ZERO = "Indices count from 0, as in NumPy."
BY_LABEL = "Indices are coordinate labels, as in ArviZ; unlabelled dimensions count from 0."
AS_WRITTEN = "Indices are as the column names spell them."

_LOG_DENSITIES = ("lp__", "lp")
_DIVERGENCES = ("divergent__", "n_divergent__", "diverging", "numerical_error")
_QUOTES = "'\""


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Draws(Result):
    """Chains of equal length, after warm-up, as `read_draws` returns them.

    ``draws["theta[1]"]`` is one scalar's array [chain, draw], and ``"mu" in draws`` tests for a
    name. An unknown name raises `InputError`. Draws may be NaN or infinite: that is refused only
    when a question needs them. The arrays may be the source's own, so do not write to them.

    Attributes:
        names: One for each scalar variable, such as ``mu`` or ``Sigma[1,2]``.
        values: Every draw, [chain, draw, variable], in the order of `names`.
        diagnostics: The sampler's own columns by name, such as ``divergent__``, each [chain, draw].
        booleans: The names of the variables that were stored as true and false.
        indexing: A sentence on what an index in a name means, such as whether it counts from 1.
        files: Each chain's file, or nothing if the source was not files.
        lines: Each draw's line in its file, [chain, draw], or None if it has no one line.
        warnings: What may be wrong with the source.
        notes: What was done to the source, such as dropping warm-up rows.
    """

    names: tuple[str, ...]
    values: np.ndarray = dataclasses.field(repr=False)
    diagnostics: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    booleans: frozenset[str] = dataclasses.field(default=frozenset(), repr=False)
    indexing: str = AS_WRITTEN
    files: tuple[str, ...] = ()
    lines: np.ndarray | None = dataclasses.field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.names:
            raise InputError("There are no variables in these draws.")
        if not self.values.size:
            raise InputError(f"There are no draws: the shape is {self.values.shape[:2]}.")
        if len(self._positions) < len(self.names):
            twice = next(n for i, n in enumerate(self.names) if self._positions[_key(n)] != i)
            raise InputError(f"Two variables are both called {twice!r}.")

    def describe(self) -> str:
        """The size, the variables and the notes."""
        chains, draws, _ = self.values.shape
        size = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
        return " ".join([f"{size} of {listed(self.names)}.", *self.notes])

    def __getitem__(self, name: str) -> np.ndarray:
        name = self.resolve(name)
        if _key(name) in self._positions:
            return self.values[:, :, self._positions[_key(name)]]
        return self.diagnostics[name]

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._positions or name in self.diagnostics

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {_key(name): position for position, name in enumerate(self.names)}

    @functools.cached_property
    def finite(self) -> "Draws | None":
        """Only the variables that are finite throughout, if there are any."""
        kept = np.isfinite(self.values).all(axis=(0, 1))
        if kept.all() or not kept.any():
            return dataclasses.replace(self) if kept.all() else None
        names = tuple(itertools.compress(self.names, kept))
        left_out = listed(itertools.compress(self.names, ~kept))
        warning = f"Left out of the gap estimate, for NaN, missing or infinite draws: {left_out}."
        part = dataclasses.replace(self, names=names, values=self.values[:, :, kept])
        return part.remark(warnings=[warning])

    def resolve(self, name: str) -> str:
        """The stored spelling of one scalar's name. An unknown name is an error with a hint."""
        if not isinstance(name, str):
            raise InputError(f"A variable is named by text, such as {self.names[0]!r}: {name!r}.")
        for spelling in (name, *_other_spellings(name)):
            if _key(spelling) in self._positions:
                return self.names[self._positions[_key(spelling)]]
        if name in self.diagnostics:
            return name
        stem = name.partition("[")[0].strip()
        if elements := self.elements(stem):
            problem = f"{stem!r} is not a scalar" if stem == name else f"There is no {name!r}"
            raise InputError(f"{problem}. Name one of {listed(elements)}. {self.indexing}")
        stems = dict.fromkeys(known.partition("[")[0] for known in self.names)
        # Comparing spellings is slow, so a huge model gets a hint from its first names only.
        hint = suggest(stem, [*stems, *self.diagnostics][:10_000])
        raise InputError(
            f"There is no variable {name[:200]!r}.{hint} The variables are {listed(stems)}."
        )

    def elements(self, stem: str) -> list[str]:
        """The names of a vector's or a matrix's elements."""
        return [name for name in self.names if name.startswith(f"{stem}[")]

    def parameters(self) -> list[str]:
        """The names without the log density, unless that is all there is."""
        return [name for name in self.names if name not in _LOG_DENSITIES] or list(self.names)

    def places(self, mask: np.ndarray) -> str:
        """How many draws a mask [chain, draw] marks, and where the first of them is."""
        chain, draw = np.unravel_index(mask.argmax(), mask.shape)
        place = f"draw {draw + 1:,} of chain {chain + 1:,} (counting from 1)"
        if self.lines is not None:
            place = f"{self.files[chain]}, line {self.lines[chain, draw]}"
        elif self.files:
            place += f", from {self.files[chain]}"
        return f"in {np.count_nonzero(mask):,} of {mask.size:,} draws, first at {place}"

    def complete(self, name: str) -> np.ndarray:
        """One variable's draws, none of which may be NaN."""
        values = self[name]
        if not (missing := np.isnan(values)).any():
            return values
        padded = (missing[:, 1:] >= missing[:, :-1]).all() and not missing[:, -1].all()
        advice = (
            "If chains of unequal length were padded, cut them to the shortest."
            if padded
            else "Leaving those draws out would bias the result: fix the model or the file."
        )
        raise InputError(f"{name} is NaN or missing {self.places(missing)}. {advice}")

    def cut(self, start: int, stop: int | None = None) -> "Draws":
        """The same stretch of every chain."""
        return dataclasses.replace(
            self,
            values=self.values[:, start:stop],
            diagnostics={name: array[:, start:stop] for name, array in self.diagnostics.items()},
            lines=None if self.lines is None else self.lines[:, start:stop],
        )

    def remark(self, *, warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> "Draws":
        """These draws with more warnings or notes, none of them twice."""
        return dataclasses.replace(
            self,
            warnings=tuple(dict.fromkeys((*self.warnings, *warnings))),
            notes=tuple(dict.fromkeys((*self.notes, *notes))),
        )

    @property
    def divergences(self) -> int:
        """How many transitions the sampler marked as divergent."""
        flags = [self.diagnostics[name] for name in _DIVERGENCES if name in self.diagnostics]
        return int(np.count_nonzero(flags[0] > 0)) if flags else 0

    def all_warnings(self) -> tuple[str, ...]:
        """The reader's warnings, and one for divergent transitions."""
        if not self.divergences:
            return self.warnings
        return (
            *self.warnings,
            f"{self.divergences:,} of {self.values[..., 0].size:,} transitions were divergent, so "
            "the sampler may have missed part of the posterior, which no bound computed from "
            "these draws can see. Reparameterise the model or raise the target acceptance rate.",
        )


def is_diagnostic(name: str) -> bool:
    """Whether a column describes the sampler and not the model."""
    return (name.endswith("__") and name.lower() != "lp__") or name == "diverging"


def _key(name: str) -> str:
    """A name without the spaces and quotes that may surround its indices."""
    name = unicodedata.normalize("NFC", name).strip().replace("µ", "μ")  # Micro sign and mu.
    stem, bracket, rest = name.partition("[")
    if not bracket or not rest.endswith("]"):
        return name
    parts = (part.strip() for part in rest[:-1].replace("][", ",").split(","))
    return f"{stem.rstrip()}[{','.join(part.strip(_QUOTES) for part in parts)}]"


def _other_spellings(name: str) -> list[str]:
    """``theta.1.2``, as in CmdStan's header, and ``theta[1,2]`` are the same element."""
    if found := re.fullmatch(r"([^\[]+)\[(\d+(?:,\d+)*)\]", _key(name)):
        dotted = f"{found[1]}.{found[2].replace(',', '.')}"
        return [dotted, f"{dotted}."]  # R's make.names turns theta[1] into "theta.1.".
    return [bracketed(name)]


def bracketed(name: str) -> str:
    """Stan's ``Sigma.1.2`` as ``Sigma[1,2]``. A tuple's ``:2`` and ``.real`` are kept."""
    return re.sub(r"(?:\.\d+)+(?![^.:])", lambda m: f"[{m[0][1:].replace('.', ',')}]", name)
