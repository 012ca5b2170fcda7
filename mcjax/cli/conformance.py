"""`mcjax conformance`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from mcjax.cli.runtime import start_jax


def conformance(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The PEtab test suite, or any folder of its cases.")
    ],
) -> None:
    """Run the cases of the public PEtab test suite, in float64 and at their own tolerances.

    The exit status is 1 if any fails.
    """
    start_jax()
    from mcjax.petab.conformance import cases_in, faults_of

    (cases, in_pysb), passed = cases_in(folder), 0
    for case in cases:
        faults = faults_of(case)
        passed += not faults
        print(f"{'FAIL' if faults else 'pass'}  {case.relative_to(folder)}", *faults, flush=True)
    print(f"\n{passed} of {len(cases)} cases pass.")
    if in_pysb:
        print(f"Cases with a PySB model are not supported, and were not run: {in_pysb}.")
    if passed < len(cases):
        raise typer.Exit(1)
