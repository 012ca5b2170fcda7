"""`mcjax list`, `mcjax run`, `mcjax fit` and `mcjax optima`."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mcjax.cli.runtime import output_to_standard_error, start_jax
from mcjax.cli.wording import for_terminal
from mcjax.errors import Interrupted

_Problem = Annotated[Path, Argument(metavar="PROBLEM.yaml", help="A PEtab problem.")]
_Seed = Annotated[int | None, Option(metavar="N", help="The random seed.")]
_MaxSeconds = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop after this long, with what there is.")
]
_Float64 = Annotated[bool, Option("--float64", help="Compute in double precision.")]
_Json = Annotated[bool, Option("--json", help="Print summary.json and nothing else.")]


def list_configs() -> None:
    """Show the built-in configs that `mcjax run` accepts."""
    from mcjax.experiments._catalogue import descriptions

    known = descriptions()
    for name, description in known.items():
        print(f"{name:{max(map(len, known))}}  {description}")


def run(
    config: Annotated[
        str, Argument(metavar="NAME|CONFIG.toml", help="A name from `mcjax list`, or a file.")
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write.  [default: runs/NAME]")
    ] = None,
    seed: _Seed = None,
    chains: Annotated[int | None, Option(metavar="N", help="How many chains.")] = None,
    steps: Annotated[
        int | None, Option(metavar="N", help="Steps for each chain, after the burn-in.")
    ] = None,
    burn_in: Annotated[int | None, Option(metavar="N", help="Steps to discard first.")] = None,
    as_json: _Json = False,
    # Half a minute is a choice: it is about the most work that a crash can lose.
    checkpoint_every: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How often to save progress.")
    ] = 30,
    distributed: Annotated[
        bool, Option("--distributed", help="Join the other processes of a SLURM job or TPU pod.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Join by hand: where process 0 listens.")
    ] = None,
    processes: Annotated[int | None, Option(metavar="N", help="How many processes.")] = None,
    process_id: Annotated[int | None, Option(metavar="N", help="This one, from 0.")] = None,
) -> None:
    """Run an experiment or your own model.

    The same command resumes an interrupted run. An earlier result is never overwritten.
    """
    from mcjax.experiments._catalogue import find_config

    find_config(config)
    with output_to_standard_error():
        start_jax(
            distributed=distributed,
            coordinator=coordinator,
            processes=processes,
            process_id=process_id,
        )
    from mcjax.experiments._run import run_config

    given = {"seed": seed, "chains": chains, "steps": steps, "burn_in": burn_in}
    overrides = {key: value for key, value in given.items() if value is not None}
    _show(lambda: run_config(config, out, overrides, checkpoint_every=checkpoint_every), as_json)


def fit(
    problem: _Problem,
    text: Annotated[
        str | None,
        Option("--property", metavar="TEXT", help='Such as "eventually[0,30](pSTAT > 90)".'),
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="R", help="Decide whether its probability is above this.")
    ] = None,
    condition: Annotated[
        str | None, Option(metavar="ID", help="The condition in which to judge it.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write.  [default: runs/PROBLEM]")
    ] = None,
    seed: _Seed = None,
    chains: Annotated[int | None, Option(metavar="N", help="How many chains.")] = None,
    max_seconds: _MaxSeconds = None,
    float64: _Float64 = False,
    as_json: _Json = False,
) -> None:
    """Fit a PEtab problem, and judge a temporal property under its posterior.

    The same command resumes a run that was interrupted or ran out of time. A finished result is
    never overwritten.
    """
    given = {"property": text, "threshold": threshold, "condition": condition, "seed": seed}
    given |= {"chains": chains, "max_seconds": max_seconds, "float64": float64 or None}
    _run_on(problem, "petab", problem.stem, given, out, as_json)


def optima(
    problem: _Problem,
    starts: Annotated[
        int | None, Option(metavar="N", help="How many.  [default: until the best is confirmed]")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write.  [default: runs/PROBLEM-optima]")
    ] = None,
    seed: _Seed = None,
    max_seconds: _MaxSeconds = None,
    float64: _Float64 = False,
    as_json: _Json = False,
) -> None:
    """Find the best fits of a PEtab problem, from many starts.

    The same command resumes a run that was interrupted or ran out of time. A finished result is
    never overwritten.
    """
    given = {"starts": starts, "seed": seed, "max_seconds": max_seconds, "float64": float64 or None}
    _run_on(problem, "optima", f"{problem.stem}-optima", given, out, as_json)


def _run_on(
    problem: Path, experiment: str, name: str, given: Any, out: Path | None, as_json: bool
) -> None:
    """Run an experiment on a PEtab problem, with the options that are not None."""
    with output_to_standard_error():
        start_jax()
    from mcjax.experiments._loading import validated
    from mcjax.experiments._run import run_loaded

    keys = {key: value for key, value in given.items() if value is not None}
    config = validated({"experiment": experiment, "problem": str(problem), **keys}, {}, Path())
    _show(lambda: run_loaded(config, name, out, None), as_json)


def _show(run: Callable[[], tuple[Path, dict[str, Any]]], as_json: bool) -> None:
    """Make a run, and print its result."""
    from mcjax.common.hosts import is_leader
    from mcjax.experiments._output import findings_in

    try:
        with output_to_standard_error():
            folder, summary = run()
    except Interrupted as interruption:
        print(interruption, file=sys.stderr)
        # A shell reports a process that a signal ended as 128 plus the signal's number.
        raise typer.Exit(128 + interruption.signal_number) from None
    if not is_leader():
        return
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        print(for_terminal(f"{findings_in(summary)}\n\nResults and figures are in {folder}"))
