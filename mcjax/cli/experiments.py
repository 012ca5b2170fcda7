"""`mcjax list` and `mcjax run`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mcjax.cli.runtime import output_to_standard_error, start_jax
from mcjax.errors import Interrupted


def list_configs() -> None:
    """Show the built-in configs that `mcjax run` accepts."""
    from mcjax.runner.catalogue import descriptions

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
    seed: Annotated[int | None, Option(metavar="N", help="The random seed.")] = None,
    chains: Annotated[int | None, Option(metavar="N", help="How many chains.")] = None,
    steps: Annotated[
        int | None, Option(metavar="N", help="Steps for each chain, after the burn-in.")
    ] = None,
    burn_in: Annotated[int | None, Option(metavar="N", help="Steps to discard first.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print summary.json and nothing else.")] = False,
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
    from mcjax.runner.catalogue import find_config

    find_config(config)
    with output_to_standard_error():
        start_jax(
            distributed=distributed,
            coordinator=coordinator,
            processes=processes,
            process_id=process_id,
        )
    from mcjax.hardware.hosts import is_leader
    from mcjax.runner.output import findings_in
    from mcjax.runner.run import run_config

    given = {"seed": seed, "chains": chains, "steps": steps, "burn_in": burn_in}
    overrides = {key: value for key, value in given.items() if value is not None}
    try:
        with output_to_standard_error():
            folder, summary = run_config(config, out, overrides, checkpoint_every=checkpoint_every)
    except Interrupted as interruption:
        print(interruption, file=sys.stderr)
        # A shell reports a process that a signal ended as 128 plus the signal's number.
        raise typer.Exit(128 + interruption.signal_number) from None
    if not is_leader():
        return
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        print(f"{findings_in(summary)}\n\nResults and figures are in {folder}")
