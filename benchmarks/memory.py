"""Peak memory against the number of steps, each in a fresh process."""

import subprocess
import sys

from benchmarks._measure import Row

_PROGRAM = """
import resource, sys, jax, mcjax
from mcjax.models import jakstat
mcjax.use_all_cores()
size = {"chains": 1024, "steps": int(sys.argv[1])}
mcjax.sample(jax.random.key(0), jakstat.kernel(), jakstat.START, **size)
if sys.platform == "linux":  # There, ru_maxrss starts from the parent's peak.
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def peak_megabytes(steps: int) -> float:
    """The host's peak resident memory for a JAK-STAT run."""
    command = [sys.executable, "-c", _PROGRAM, str(steps)]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def measure() -> list[Row]:
    """Ten times the steps should need no more memory."""
    short, long = peak_megabytes(2000), peak_megabytes(20_000)
    what = "Peak memory of JAK-STAT at 20,000 steps, against 2,000"
    return [Row(what, f"{long:.0f} MB", f"{short:.0f} MB", long / short, at_most=1.1)]
