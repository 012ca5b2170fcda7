"""One stiff solve on one core, against diffrax's Kvaerno5 and libroadrunner's CVODE.

Each peer is run at the tolerance in `_PEER_RTOL`. Ours is the loosest of `_OUR_RTOLS` whose worst
error is no larger than that peer's. It all runs in a process that is pinned to one core.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import _stiff_systems as stiff
from benchmarks._measure import Row, best_seconds
from mcjax import ode
from mcjax.common import devices
from mcjax.common.tracing import in_float64

_PEER_RTOL, _OUR_RTOLS = 1e-4, (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
#: Every solver's absolute tolerance is this share of its relative one.
_ATOL_SHARE = 1e-3
#: The solves that are timed for us and for a peer, and the draws on which errors are found.
_OUR_DRAWS, _PEER_DRAWS = 4096, 256
_MANY_DRAWS = 10_000

Solver = Callable[[np.ndarray], Any]


def _near_the_fit(model: stiff.StiffSystem, count: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(count, len(model.parameters)))
    return model.parameters * np.exp(0.1 * noise)


def _ours(model: stiff.StiffSystem, rtol: float, wide: bool = False, **more: Any) -> Solver:
    system, method = model.system(), ode.Stiff(rtol=rtol, atol=rtol * _ATOL_SHARE, **more)
    return _batched(lambda k: system.solve(model.y0, k, method).ys, wide)


def _batched(solve: Any, wide: bool) -> Solver:
    compiled = jax.jit(jax.vmap(solve), compiler_options=devices.compiler_options())

    def run(draws: np.ndarray) -> np.ndarray:
        with in_float64(wide):
            return np.asarray(compiled(draws), np.float64)

    return run


def _kvaerno(model: stiff.StiffSystem) -> Solver:
    """In float64, since in float32 it runs out of steps."""
    import diffrax

    term = diffrax.ODETerm(lambda t, y, k: jnp.stack(model.rates(jnp, t, y, k)))

    def solve(k: jax.Array) -> jax.Array:
        given = (term, diffrax.Kvaerno5(), 0.0, model.times[-1], None, jnp.asarray(model.y0), k)
        control = diffrax.PIDController(_PEER_RTOL, _PEER_RTOL * _ATOL_SHARE)
        saves = diffrax.SaveAt(ts=jnp.asarray(model.times))
        return diffrax.diffeqsolve(
            *given, saveat=saves, stepsize_controller=control, throw=False
        ).ys

    return _batched(solve, wide=True)


def _sbml(model: stiff.StiffSystem) -> str:
    """The same equations as rate rules."""
    import libsbml
    import sympy

    y, k = sympy.symbols(f"y:{len(model.y0)}"), sympy.symbols(f"k:{len(model.parameters)}")
    document = libsbml.SBMLDocument(3, 1)
    built = document.createModel()
    for symbol, value in zip((*y, *k), (*model.y0, *model.parameters), strict=True):
        parameter = built.createParameter()
        parameter.setId(str(symbol))
        parameter.setValue(float(value))
        parameter.setConstant(symbol in k)
    for symbol, rate in zip(y, model.rates(sympy, sympy.Symbol("time"), y, k), strict=True):
        rule = built.createRateRule()
        rule.setVariable(str(symbol))
        rule.setMath(libsbml.parseL3Formula(str(rate).replace("**", "^")))
    return libsbml.writeSBMLToString(document)


def _cvode(model: stiff.StiffSystem) -> Solver:
    import roadrunner

    runner = roadrunner.RoadRunner(_sbml(model))
    runner.integrator.relative_tolerance = _PEER_RTOL
    runner.integrator.absolute_tolerance = _PEER_RTOL * _ATOL_SHARE
    runner.selections = [f"y{j}" for j in range(len(model.y0))]
    times, names = np.union1d(0, model.times).tolist(), runner.model.getGlobalParameterIds()
    constants = np.int32([names.index(f"k{j}") for j in range(len(model.parameters))])

    def solve(k: np.ndarray) -> np.ndarray:
        runner.reset()
        runner.model.setGlobalParameterValues(constants, k)
        return np.array(runner.simulate(times=times))[-len(model.times) :]

    return lambda draws: np.array([solve(k) for k in draws])


def _error(model: stiff.StiffSystem, found: np.ndarray, exact: np.ndarray, draws: Any) -> float:
    """The worst in Boehm's log likelihood, or else in a state as a share of its largest value."""
    if model is stiff.BOEHM:
        return np.abs(
            np.subtract(*stiff.boehm_log_likelihood(np.stack([found, exact]), draws))
        ).max()
    return (np.abs(found - exact) / np.abs(exact).max(axis=1, keepdims=True)).max()


def _against_peers(name: str, model: stiff.StiffSystem) -> list[Row]:
    many = _near_the_fit(model, _OUR_DRAWS)
    few, solvers, rows = many[:_PEER_DRAWS], {rtol: _ours(model, rtol) for rtol in _OUR_RTOLS}, []
    exact = _ours(model, 1e-10, wide=True, max_steps=10**6)(few)
    for peer_name, peer, target in ("Kvaerno5", _kvaerno(model), 40), ("CVODE", _cvode(model), 10):
        theirs = _error(model, peer(few), exact, few)
        assert theirs < 1, f"{peer_name} has not solved the same problem."
        for rtol, solver in solvers.items():  # noqa: B007
            if (own := _error(model, solver(many)[:_PEER_DRAWS], exact, few)) <= theirs:
                break
        seconds = best_seconds(lambda solver=solver: solver(many), lambda peer=peer: peer(few))
        costs = 1e6 * np.array(seconds) / (_OUR_DRAWS, _PEER_DRAWS)
        cells = (f"{x:.3g} µs, error {e:.1e}" for x, e in zip(costs, (own, theirs), strict=True))
        ratio = costs[1] / costs[0] * (own <= theirs)
        rows.append(Row(f"{name} at rtol {rtol:g}, against {peer_name}", *cells, ratio, target))
    return rows


def _boehm_accuracy() -> list[Row]:
    model, default = stiff.BOEHM, ode.Stiff().rtol
    near, fast = _near_the_fit(model, _MANY_DRAWS), _ours(model, default)
    worst = _error(model, fast(near), _ours(model, 1e-9, wide=True)(near), near)
    prior = 10 ** np.random.default_rng(0).uniform(-5, 5, near.shape)
    began, failed = time.perf_counter(), np.isnan(fast(prior)).any(axis=(1, 2))
    cost = f"{1e6 * (time.perf_counter() - began) / len(prior):.3g} µs"
    return [
        Row("Boehm in float32: worst error of the log likelihood", "", "", worst, at_most=0.01),
        Row("Boehm in float32: share of prior draws that fail", cost, "", failed.mean()),
    ]


def cascade(states: int) -> stiff.StiffSystem:
    """Kinases in a row, each free, bound and active, and what the last one makes."""

    def rates(xp: Any, t: Any, y: Any, k: Any) -> list[Any]:
        found, kinase = [], xp.exp(-t)
        for first in range(0, states - 2, 3):
            free, bound, active = (y[first + j] for j in range(3))
            binding, release, decay = (
                k[0] * free * kinase - k[1] * bound,
                k[2] * bound,
                k[3] * active,
            )
            found, kinase = [*found, decay - binding, binding - release, release - decay], active
        return [*found, *(kinase - y[j] for j in range(len(found), states))]

    y0 = (np.arange(states) % 3 == 0).astype(float)
    return stiff.StiffSystem(rates, y0, np.array([1e3, 100, 10, 0.3]), np.arange(1.0, 11))


def _compilation(model: stiff.StiffSystem, limit: float | None) -> Row:
    draws, solver = _near_the_fit(model, 256), _ours(model, ode.Stiff().rtol)
    began = time.perf_counter()
    solver(draws)
    first, (later,) = time.perf_counter() - began, best_seconds(lambda: solver(draws))
    what = f"Seconds to trace and compile a stiff solve of {len(model.y0)} states"
    return Row(what, f"{1e6 * later / len(draws):.3g} µs a solve", "", first - later, at_most=limit)


def measure() -> list[Row]:
    """It needs the `benchmark` extra."""
    printed = subprocess.check_output([sys.executable, "-m", "benchmarks.stiff"], text=True)
    return [Row(*row) for row in json.loads(printed)]


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    rows = [_compilation(stiff.BOEHM, 15), *(_compilation(cascade(n), None) for n in (25, 75))]
    rows += [*_against_peers("Boehm", stiff.BOEHM), *_against_peers("HIRES", stiff.HIRES)]
    print(json.dumps([*rows, *_boehm_accuracy()], default=float))
