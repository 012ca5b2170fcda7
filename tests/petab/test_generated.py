"""No model aborts the interpreter. The models are solved in a process of their own."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

from tests.petab.writing import sbml, write

_SOLVE = """
import sys, jax, numpy as np, mcjax.petab
for path in sys.argv[1:]:
    problem = mcjax.petab.load(path)
    many = {name: np.full(int(path[-14]), x) for name, x in problem.nominal.items()}
    is_one = path[-14] == "1"
    one = problem.simulate(problem.nominal) if is_one else jax.vmap(problem.simulate)(many)[0]
    print(*np.asarray(one), flush=True)
"""


def generated(folder, rng):
    """A ring of species with a source, and its exact values.

    Whether its start, its conditions and its rates are constants differs from model to model, since
    XLA treats a solver's constant arguments in ways of its own.
    """
    size, conditions, rests = rng.integers(2, 8), rng.integers(1, 3), rng.random() < 0.6
    rates, start = rng.uniform(0.5, 2, size).round(2), rng.uniform(1, 9, size).round(1)
    laws = [f"{'k * ' * (rng.random() < 0.5)}{rate} * x{j}" for j, rate in enumerate(rates)]
    reactions = {f"r{j}": (f"x{j} -> x{(j + 1) % size}", law) for j, law in enumerate(laws)}
    reactions |= {"source": ("-> x0", "u"), "loss": ("x0 ->", "k * x0")}
    species = {f"x{j}": level for j, level in enumerate(start)}
    rows = [(c, t) for c in range(conditions) for t in (1, 2 + c)]
    columns = "observableId|simulationConditionId|time|measurement|preequilibrationConditionId"
    path = write(
        folder,
        model=sbml(species=species, parameters={"k": 1, "u": 0}, reactions=reactions),
        parameter="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\nk|log10|0.1|9|1|1",
        condition="conditionId|u\nrest|3\nc0|1\nc1|0",
        observable="observableId|observableFormula|noiseFormula\ny|x1|1",
        measurement=columns + "".join(f"\ny|c{c}|{t}|1|{'rest' * rests}" for c, t in rows),
    )
    matrix = np.roll(np.diag(rates), 1, axis=0) - np.diag(rates + np.eye(size)[0])
    steady = lambda source: np.linalg.solve(matrix, -source * np.eye(size)[0])
    start = steady(3) if rests else start
    at = lambda c, t: steady(1 - c) + scipy.linalg.expm(matrix * t) @ (start - steady(1 - c))
    return path, [at(*row)[1] for row in rows]


@pytest.mark.long
def test_generated_models_are_solved_singly_and_in_batches(tmp_path, command_environment):
    rng, folders = (
        np.random.default_rng(0),
        [tmp_path / f"{j}-{(1, 1, 5)[j % 3]}" for j in range(9)],
    )
    paths, truths = zip(
        *(folder.mkdir() or generated(folder, rng) for folder in folders), strict=True
    )
    command = [sys.executable, "-c", _SOLVE, *map(str, paths)]
    done = subprocess.run(command, env=command_environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    for line, truth in zip(done.stdout.splitlines(), truths, strict=True):
        assert [*map(float, line.split())] == pytest.approx(truth, rel=2e-3)


@pytest.mark.slow
def test_a_solve_from_a_constant_state_is_no_abort(command_environment):
    """With one tile, XLA once copied the state into the solver's function, and then aborted."""
    code = (
        "import jax, numpy as np; from mcjax import ode\n"
        "system = ode.System(lambda t, y, k: -k * y, [1.0])\n"
        "start = np.float32([1, 2, 3, 4, 5, 6, 7])\n"
        "print(jax.jit(lambda k: system.solve(start, k, ode.Stiff()).ys[0, 1])(1.0))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], env=command_environment, capture_output=True
    )
    assert done.returncode == 0 and float(done.stdout) == pytest.approx(2 / np.e, rel=1e-3)
