"""From a model to its answers, as whole processes with empty caches, against NumPyro's NUTS."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks._measure import Row

#: Each model's target for NumPyro's time over ours, and a further question to ask of it.
_MODELS = {
    "eight_schools": (2, "tau > 5"),
    "kidiq": (2, "sigma > 18"),
    "garch": (2, "alpha1 > 0.5"),
    "lotka": (8, "theta[0] > 0.5"),
    "one_comp": (2, "K_m > 1"),
    "hierarchical": (0.5, "tau > 1"),
}
#: NumPyro runs its four chains side by side, each on a CPU device of its own.
_CHAIN_METHOD = "parallel"
_SEEDS = 10
#: A reference of 10,000 draws may be off by this many of its standard errors.
_REFERENCE_DRAWS, _REFERENCE_ERRORS = 10_000, 3


def _model(name: str, folder: str) -> Any:
    from benchmarks import _posteriors

    return (
        _posteriors.hierarchical()
        if name == "hierarchical"
        else _posteriors.public(name, Path(folder))
    )


def _with_numpyro(name: str, folder: str) -> None:
    import numpyro

    numpyro.set_host_device_count(4)
    import jax
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    run = MCMC(
        NUTS(_model(name, folder)[0]), **sizes, chain_method=_CHAIN_METHOD, progress_bar=False
    )
    run.run(jax.random.key(0))
    jax.block_until_ready(run.get_samples())
    print(json.dumps({"done": time.time()}))


def _with_mcjax(name: str, folder: str) -> None:
    """The clock stops at the first table. The rest is a further question, and the other seeds."""
    import jax

    import mcjax

    model, reference = _model(name, folder)
    posterior, began = mcjax.Posterior.from_numpyro(model), time.time()
    fits = [mcjax.fit(jax.random.key(0), posterior, progress=False)]
    done = time.time()
    fits[0].estimate(_MODELS[name][1], half_width=0.025, progress=False)
    times = {"done": done, "fit": done - began, "question": time.time() - done}
    fits += [
        mcjax.fit(jax.random.key(seed), posterior, progress=False) for seed in range(1, _SEEDS)
    ]
    print(json.dumps(times | {"agree": sum(_agrees(fit.summary, reference) for fit in fits)}))


def _agrees(table: Any, reference: dict[str, dict[str, float]]) -> bool:
    """Whether every reference number is within our limits, give or take its own error."""
    for name, known in reference.items():
        row = table[name]
        parts = {f"q{level * 100:g}": part for level, part in row.quantiles.items()}
        if not row.reason or "no variance" not in row.reason:
            parts["mean"] = row.mean
        for key in parts.keys() & known.keys():
            # Our limits are about 2.7 standard errors out, and fall as the root of the draws.
            error = parts[key].half_width / 2.7 * math.sqrt(row.ess / _REFERENCE_DRAWS)
            slack = _REFERENCE_ERRORS * error
            inside = parts[key].low - slack <= known[key] <= parts[key].high + slack
            if parts[key].guarantee == "none" or not inside:
                return False
    return True


def _process(*arguments: str) -> dict[str, Any]:
    """What a new Python printed, with the seconds until it was done."""
    with tempfile.TemporaryDirectory() as cache:
        inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
        options: Any = {"env": inherited | {"XDG_CACHE_HOME": cache}, "text": True}
        began = time.time()
        found = json.loads(subprocess.check_output([sys.executable, "-m", *arguments], **options))
    return found | {"whole": found.get("done", time.time()) - began}


def _jakstat() -> list[Row]:
    """The built-in config, against a copy that sets `scale`."""
    from mcjax.experiments._catalogue import find_config

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "walk.toml")
        copy.write_text(find_config("jakstat").read_text() + "scale = [0.02, 1.0, 0.01, 0.02]\n")
        ours, walk = (
            _process("mcjax", "run", config, "--json", "--out", f"{folder}/{number}")
            for number, config in enumerate(("jakstat", str(copy)))
        )
    steps = ours["steps_in_all"], walk["total_steps"] + walk["interval"]["total_steps"]
    times, what = (ours["whole"], walk["whole"]), "`mcjax run jakstat`, against the paper's walk"
    return [
        Row(f"{what}: steps", *(f"{n:,}" for n in steps), steps[1] / steps[0], 20),
        Row(f"{what}: time", *(f"{t:.1f} s" for t in times), times[1] / times[0], 3),
    ]


def measure(folder: Path | None) -> list[Row]:
    """Without a folder of the public data, only the hierarchical model and JAK-STAT are run."""
    rows = []
    for name in _MODELS if folder else ["hierarchical"]:
        ours, peer = (
            _process("benchmarks.fit", who, name, str(folder)) for who in ("mcjax", "numpyro")
        )
        times, share = (ours["whole"], peer["whole"]), ours["question"] / ours["fit"]
        rows += [
            Row(
                f"`fit` on {name}",
                *(f"{t:.1f} s" for t in times),
                times[1] / times[0],
                _MODELS[name][0],
            ),
            Row(
                "A further question, against the fit",
                f"{ours['question']:.2f} s",
                f"{ours['fit']:.1f} s",
                share,
                at_most=0.1,
            ),
            Row(
                "Seeds that agree with the reference",
                str(ours["agree"]),
                str(_SEEDS),
                ours["agree"] / _SEEDS,
                1,
            ),
        ]
    return rows + _jakstat()


if __name__ == "__main__":
    {"mcjax": _with_mcjax, "numpyro": _with_numpyro}[sys.argv[1]](*sys.argv[2:])
