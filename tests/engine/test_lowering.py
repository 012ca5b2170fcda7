"""Every model's chunk lowers for CUDA and TPU. That shows it can be compiled for them, no more."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import ode
from mcjax.common.tracing import Partial
from mcjax.engine.chunk import layout
from mcjax.engine.compiler import Compiler
from mcjax.engine.reducers import Keep, value_of
from mcjax.engine.starts import drawn_position, given_positions, started_at, take
from mcjax.fitting.tuners import GradientTuner, MixtureTuner
from mcjax.hardware import devices
from mcjax.kernels.base import TunedKernel
from mcjax.kernels.foreign import as_kernel
from mcjax.models import (
    challenger,
    clinical_trial,
    competing_risks,
    graphs,
    ising,
    jakstat,
    known_chains,
    monomer_dimer,
    random_sums,
    regression,
    stiff,
    subgraphs,
)
from mcjax.posteriors.posterior import flattened
from tests import problems

pytestmark = pytest.mark.slow
GRID = graphs.lattice(3, 3)


def tempered(model, setting, f=lambda position: 0.0):
    return model.kernel(setting), model.start, getattr(model, "energy", f)


def fitted(tuner):
    flat, points = flattened(jakstat.posterior()), np.random.default_rng(0).normal(size=(64, 4))
    family = Partial(tuner.make, (flat.parts, flat.names))
    return TunedKernel.of(family, tuner.first(points)), np.zeros(4, np.float32), None


def stiff_walk():
    refill = ode.Event(lambda t, y, k: 0.5 - y[0], [0.5, 0, 0])
    field = lambda *given: stiff.ROBERTSON.rates(jnp, *given)
    system = ode.System(field, [1.0, 2.0], doses=ode.Dose(1.5, [1, 0, 0]), events=refill)
    return mcjax.random_walk(lambda k: system.solve([1, 0, 0], k, ode.Stiff()).ys[1, 2], 0.1)


MODELS = {
    "jakstat with fitted moves": lambda: fitted(MixtureTuner()),
    "jakstat with gradients": lambda: fitted(GradientTuner()),
    "jakstat": lambda: (jakstat.kernel(), jakstat.START, None),
    "jakstat with diffrax": lambda: (jakstat.kernel(method=ode.Diffrax()), jakstat.START, None),
    "a stiff system with a dose and an event": lambda: (stiff_walk(), np.ones(3), problems.tail),
    "challenger": lambda: (challenger.kernel(), challenger.start, challenger.f),
    "competing risks": lambda: (competing_risks.kernel(), competing_risks.start, competing_risks.f),
    "clinical trial": lambda: (clinical_trial.kernel(), clinical_trial.start, clinical_trial.f),
    "ising": lambda: tempered(ising.Ising(GRID), 0.4),
    "subgraphs": lambda: tempered(subgraphs.Subgraphs(GRID, 0.4), 0.5),
    "monomer-dimer": lambda: tempered(monomer_dimer.MonomerDimer(GRID), 1.0),
    "regression": lambda: tempered(regression.Regression.simulated(0, 20, 2), 1.0),
    "random sum": lambda: tempered(random_sums.ParetoSum(geometric=True), 1e3, lambda x: x),
    "finite chain": lambda: (problems.SWITCH, problems.SWITCH.start, problems.is_on),
    "autoregression": lambda: (*known_chains.autoregression([0.1, 0.5], np.eye(2)), problems.tail),
    "a user's matrix product": lambda: (
        mcjax.random_walk(lambda x: -x @ np.eye(2) @ x, covariance=np.eye(2)),
        problems.normal_start,
        problems.tail,
    ),
}


def lowered(kernel, start, f, platform):
    kernel, shape = as_kernel(kernel), layout(128, jax.device_count(), cpu=False)
    compiler = Compiler(kernel, start, f, take(given_positions(start, 1), 0))
    program = compiler.compiled((Keep(value_of, 4),), True, shape).program
    numbers, words = np.arange(shape.slots, dtype=np.int32), np.zeros(2, np.uint32)

    def begin(given):
        if callable(start):
            given = jax.vmap(lambda chain: drawn_position(start, words, chain))(numbers)
        states = jax.vmap(lambda *own: started_at(kernel, words, *own))(numbers, given)
        return program.begin(states, numbers)

    carry = jax.eval_shape(begin, given_positions(start, shape.slots))
    chunk = jax.jit(program.sharded(devices.mesh()))
    export = jax.export.export(chunk, platforms=[platform])
    return export(carry, numbers, words, np.zeros(4, np.int32), kernel.family()[1]).mlir_module()


def faults(text):
    products = [line for line in text.splitlines() if "dot_general %" in line and "xf32" in line]
    found = {
        "float64": re.search(r"[<x]f64>", text),
        "callback": re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text),
        "rounded product": any("HIGHEST" not in line for line in products),
        "CPU hint": "xla_cpu_small_call" in text,
    }
    return [name for name, present in found.items() if present]


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", MODELS)
def test_the_chunk_lowers_cleanly(name, platform):
    assert faults(lowered(*MODELS[name](), platform)) == []


def test_each_fault_would_be_noticed():
    kernel, start, f = MODELS["a user's matrix product"]()
    with jax.enable_x64(True):
        assert faults(lowered(kernel, start, f, "tpu")) == ["float64"]
    with jax.default_matmul_precision("bfloat16"):
        assert faults(lowered(kernel, start, f, "tpu")) == ["rounded product"]
    host = lambda x: jax.pure_callback(np.sum, jnp.zeros(()), x, vmap_method="sequential")
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered(kernel, start, host, "cuda")
