"""`mcjax optima` and `mcjax fit` on problems of the PEtab benchmark collection, as one table.

    python -m benchmarks._petab_fits FOLDER OUT [NAME...] [--search-seconds S] [--fit-seconds S]

FOLDER and NAME are as for `_petab_collection`. Each command is a whole process with the defaults
and empty caches, whose results are kept in OUT. One that is already there is not run again, so the
table can be made in parts, with other limits. A fit that ends in time is run with a second seed.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks._petab_collection import problems_in
from benchmarks._processes import process

HEADER = """\
| Problem | Parameters | At the nominal ones | `optima`: best | Its starts | Time, s \
| `fit`, two seeds | Time, s | Limits that agree |
|---|---|---|---|---|---|---|---|---|"""
_OUT_OF_TIME = "none: time"


def command(name: str, problem: Path, out: Path, seed: int, limit: float) -> dict[str, Any]:
    """The command's summary, with its `whole` time and its `limit`."""
    folder = out / f"{problem.stem}-{name}-{seed}"
    if not (kept := folder.with_suffix(".json")).exists():
        options = ["--out", folder, "--seed", seed, "--max-seconds", limit, "--json"]
        found = process("mcjax", name, str(problem), *map(str, options))
        kept.write_text(json.dumps(found | {"limit": limit}))
    return json.loads(kept.read_text())


def limits_in(summary: dict[str, Any]) -> dict[tuple[str, str], tuple[float, float]]:
    """Those of every mean and quantile that has a guarantee."""
    return {
        (name, level): (part["low"], part["high"])
        for name, row in summary["fit"]["summary"]["variables"].items()
        for level, part in ({"mean": row["mean"]} | row["quantiles"]).items()
        if part["guarantee"] != "none"
    }


def agreement(first: dict[str, Any], second: dict[str, Any]) -> str:
    """How many pairs of limits overlap."""
    one, other = limits_in(first), limits_in(second)
    shared = one.keys() & other.keys()
    meet = [one[key][0] <= other[key][1] and other[key][0] <= one[key][1] for key in shared]
    return f"{sum(meet)} of {len(meet)}" if meet else ""


def outcome(summary: dict[str, Any]) -> str:
    """The kind of sampler that gave a guarantee, or why there is none."""
    fit = summary["fit"]
    if summary["guarantee"] != "none":
        return "flow" if "flow" in fit["sampler"] else "mixture"
    failed = [name for name in summary["checks"]["failed"] if name != "no-variance"]
    return f"none: `{failed[0]}`" if failed else _OUT_OF_TIME


def seconds(summary: dict[str, Any]) -> str:
    """With the limit, if that ended the command."""
    whole, limit = summary["whole"], summary["limit"]
    return f"{whole:.0f}" + f" (limit {limit:g})" * (whole > limit)


def nominal_log_likelihood(problem: Path) -> tuple[int, float]:
    """The number of parameters too."""
    from mcjax.common.tracing import in_float64
    from mcjax.petab import load

    with in_float64():
        loaded = load(problem)
        return len(loaded.parameters), float(loaded.log_likelihood(loaded.nominal))


def row(problem: Path, arguments: argparse.Namespace) -> list[str]:
    """The cells of one problem."""
    search = command("optima", problem, arguments.out, 0, arguments.search_seconds)
    fits = [command("fit", problem, arguments.out, 0, arguments.fit_seconds)]
    if outcome(fits[0]) != _OUT_OF_TIME:
        fits.append(command("fit", problem, arguments.out, 1, arguments.fit_seconds))
    best, (size, nominal) = search["optima"]["distinct"][0], nominal_log_likelihood(problem)
    return [
        *(problem.stem.partition("_")[0], str(size), f"{nominal:.1f}"),
        f"{best['log_likelihood']:.1f}",
        f"{best['starts']:,} of {search['optima']['starts']:,}",
        seconds(search),
        ", ".join(dict.fromkeys(map(outcome, fits))),
        ", ".join(map(seconds, fits)),
        agreement(*fits) if len(fits) > 1 else "",
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--search-seconds", type=float, default=600)
    parser.add_argument("--fit-seconds", type=float, default=1200)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(HEADER)
    for problem in problems_in(arguments.folder, arguments.names):
        print(f"| {' | '.join(row(problem, arguments))} |", flush=True)


if __name__ == "__main__":
    main()
