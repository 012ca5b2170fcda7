"""Reading a 200 MB CmdStan file: against a tenth of it, and against NumPy's bare parser."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks._measure import Row

COLUMNS, BLOCK = 200, 500
_SAMPLER = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"

#: Run in a new process, to print the CPU seconds and the growth in peak memory of one read.
#: The peer is told the layout, checks nothing, and keeps the sampler's columns.
_CHILD = """
import pathlib, resource, sys, time
import numpy as np
from mcjax.io.reading import read_draws

def peak():
    status = pathlib.Path("/proc/self/status")  # On Linux, ru_maxrss starts at the parent's.
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

before, began = peak(), time.process_time()
if sys.argv[1] == "mcjax":
    read_draws(sys.argv[2])
else:
    np.loadtxt(sys.argv[2], delimiter=",", skiprows=4)
print(time.process_time() - began, peak() - before)
"""


def _write(path: Path, megabytes: int) -> Path:
    values = np.random.default_rng(0).normal(size=(BLOCK, COLUMNS))
    lines = (",".join(f"{value:.6g}" for value in row) for row in values)
    block = "".join(f"-7.49727,0.9541,0.738376,2,3,0,8.37774,{line}\n" for line in lines)
    repeats = round(megabytes * 1e6 / len(block))
    names = ",".join(f"theta.{index + 1}" for index in range(COLUMNS))
    with path.open("w") as stream:
        stream.write(f"# stan_version_major = 2\n# num_samples = {repeats * BLOCK}\n")
        stream.write(f"# save_warmup = false\n{_SAMPLER},{names}\n# Adaptation terminated\n")
        stream.writelines([block] * repeats)
    return path


def _cost(reader: str, path: Path, rounds: int) -> np.ndarray:
    command = [sys.executable, "-c", _CHILD, reader, str(path)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(rounds)]
    return np.array(runs, dtype=float).min(axis=0) / [1, 1e6]


def measure() -> list[Row]:
    """CPU time and peak memory. Proportional cost makes the first two ratios about 10."""
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_write(Path(folder, f"{size}.csv"), size) for size in (20, 200))
        tenth = _cost("mcjax", small, rounds=3)
        ours, peer = (_cost(reader, large, rounds=2) for reader in ("mcjax", "numpy"))

    def row(what: str, other: np.ndarray, name: str, index: int, at_most: float) -> Row:
        unit = ("{:.2f} s", "{:.0f} MB")[index].format
        ratio = float(ours[index] / other[index])
        return Row(what, unit(ours[index]), f"{name}: {unit(other[index])}", ratio, at_most=at_most)

    return [
        row("200 MB CmdStan file, time", tenth, "20 MB", 0, 13),
        row("200 MB CmdStan file, peak memory", tenth, "20 MB", 1, 13),
        row("200 MB CmdStan file, time", peer, "numpy.loadtxt", 0, 2),
        row("200 MB CmdStan file, peak memory", peer, "numpy.loadtxt", 1, 3),
    ]
