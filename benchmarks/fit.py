"""From a model to its table, as whole processes with empty caches, against NumPyro's NUTS."""

import compileall
import contextlib
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import mcjax
from benchmarks._hierarchical import MODELS
from benchmarks._measure import Row
from benchmarks._posteriors import PUBLIC
from benchmarks._processes import mcjax_fit, numpyro_nuts, nutpie_on_radon, process, run

#: Each contender keeps its best time of so many, taking turns.
_ROUNDS = 2
#: NumPyro's other chain modes are tried once on a small, a long and a costly model. They are
#: stopped as soon as they are slower.
_OTHER_MODES, _TRIED_ON = (
    ("vectorized", "sequential"),
    ("centred_schools", "volatility", "logistic"),
)


def _against_numpyro(name: str, folder: Path | None, at_least: float | None) -> Row:
    turns = [
        (run(mcjax_fit, name, folder), run(numpyro_nuts, name, folder, "parallel"))
        for _ in range(_ROUNDS)
    ]
    quickest = lambda runs: min(runs, key=lambda each: each["whole"])
    ours, peer = map(quickest, zip(*turns, strict=True))
    for mode in _OTHER_MODES * (name in _TRIED_ON):
        with contextlib.suppress(subprocess.TimeoutExpired):
            peer = quickest([peer, run(numpyro_nuts, name, folder, mode, timeout=peer["whole"])])
    cells = (f"{each['whole']:.1f} s, ESS {each['ess']:,.0f}" for each in (ours, peer))
    return Row(f"`fit` on {name}", *cells, peer["whole"] / ours["whole"], at_least)


def _radon(folder: Path) -> Iterator[Row]:
    """The cost of an effective draw, and how time and memory grow."""
    ours, cost = run(mcjax_fit, "radon", folder), lambda each: each["gradients"] / each["ess"]
    yield Row(
        "Radon: gradients for an effective draw", f"{cost(ours):.0f}", "", cost(ours), None, 40
    )
    for form in ("centred", "non-centred") * bool(find_spec("nutpie") and find_spec("pymc")):
        peer = run(nutpie_on_radon, folder, form)
        cells = (f"{cost(x):,.0f}, {x['whole']:.1f} s, ESS {x['ess']:,.0f}" for x in (ours, peer))
        yield Row(f"The same against nutpie, {form}", *cells, cost(peer) / cost(ours))
    for more in ("groups", "rows"):
        large = run(mcjax_fit, f"radon:{more}", folder)
        what, times = f"Radon with ten times the {more}", (large["whole"], ours["whole"])
        yield Row(f"{what}: time", *(f"{x:.1f} s" for x in times), times[0] / times[1], at_most=15)
        peaks = (large["memory"] / 1e6, ours["memory"] / 1e6)
        yield Row(
            f"{what}: memory", *(f"{x:.2f} GB" for x in peaks), peaks[0] / peaks[1], at_most=10
        )


def _jakstat() -> list[Row]:
    """The built-in config, against a copy that sets `scale`."""
    from mcjax.experiments._catalogue import find_config

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "walk.toml")
        copy.write_text(find_config("jakstat").read_text() + "scale = [0.02, 1.0, 0.01, 0.02]\n")
        ours, walk = (
            process("mcjax", "run", config, "--json", "--out", f"{folder}/{number}")
            for number, config in enumerate(("jakstat", str(copy)))
        )
    steps = ours["steps_in_all"], walk["total_steps"] + walk["interval"]["total_steps"]
    times, what = (ours["whole"], walk["whole"]), "`mcjax run jakstat`, against the paper's walk"
    return [
        Row(f"{what}: steps", *(f"{n:,}" for n in steps), steps[1] / steps[0], 20),
        Row(f"{what}: time", *(f"{t:.1f} s" for t in times), times[1] / times[0], 3),
    ]


def measure(folder: Path | None) -> Iterator[Row]:
    """Without a folder of the public data, only the logistic regression and JAK-STAT are run."""
    # pip does this for every installed package, and so for the peer, but not for a checkout.
    compileall.compile_dir(Path(mcjax.__file__).parent, quiet=1)
    ratios = []
    for name in MODELS if folder else ["logistic"]:
        yield (row := _against_numpyro(name, folder, None if name == "mixture" else 1))
        ratios.append(row.ratio)
    if folder:
        yield Row("The geometric mean of those", "", "", statistics.geometric_mean(ratios), 2)
        yield from (_against_numpyro(name, folder, 2) for name in PUBLIC)
        yield from _radon(folder)
    yield from _jakstat()
