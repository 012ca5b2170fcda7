"""Whole Metropolis steps on the JAK-STAT posterior, against BlackJAX over diffrax."""

import time
from collections.abc import Callable
from typing import Any

import blackjax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import mcjax
from benchmarks._measure import Row, best_seconds
from mcjax.common import devices
from mcjax.engine.chains import Chains
from mcjax.models import jakstat

CHAINS = 1024
#: Additions and multiplications in one solve: 180 steps, each of four evaluations of the field
#: (33 apiece) and 12 for each of the 14 states to combine them.
OPERATIONS = 180 * (4 * 33 + 14 * 12)


def baseline_density(rates: jax.Array) -> jax.Array:
    """What a user would write today: one adaptive solve, and the likelihood."""
    times, epo = jnp.asarray(jakstat.EPO.times), jnp.asarray(jakstat.EPO.values)
    low, high = jakstat.BOUNDS
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, k: jakstat.field(t, y, k, jnp.interp(t, times, epo))),
        diffrax.Tsit5(),
        0.0,
        60.0,
        None,
        jnp.asarray(jakstat.INITIAL_STATE),
        jnp.clip(rates, low, high),
        saveat=diffrax.SaveAt(ts=jnp.asarray(jakstat.SAVED_TIMES)),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        throw=False,
    )
    inside = jnp.all((rates >= low) & (rates <= high))
    return jnp.where(inside, jakstat.compare(solution.ys).log_likelihood, -jnp.inf)


def baseline(positions: np.ndarray, steps: int, *, every_device: bool) -> Callable[[], Any]:
    """BlackJAX's random walk, vmapped inside a jitted scan."""
    sampler = blackjax.normal_random_walk(baseline_density, jnp.asarray(jakstat.SCALE))

    def advance(keys: jax.Array, states: Any) -> Any:
        return jax.lax.scan(lambda s, k: (jax.vmap(sampler.step)(k, s)[0], None), states, keys)[0]

    split = PartitionSpec(devices.AXIS)
    specs = {"in_specs": (PartitionSpec(None, devices.AXIS), split), "out_specs": split}
    sharded = jax.shard_map(advance, mesh=devices.mesh(), check_vma=False, **specs)
    run = jax.jit(sharded if every_device else advance)
    states = jax.tree.map(np.asarray, jax.jit(jax.vmap(sampler.init))(positions))
    keys = jax.random.split(jax.random.key(1), (steps, CHAINS))
    return lambda: run(keys, states)


def ours(start: Any, chains: int, steps: int, method: Any = jakstat.FAST) -> Callable[[], Any]:
    """The engine, with all its bookkeeping."""
    batch = Chains(jax.random.key(1), jakstat.kernel(method=method), start, None, chains)
    return lambda: batch.advance(steps, "benchmark").tally.sums


def peak_operations_per_second() -> float:
    """The float32 rate of a large matrix product on every core: the practical arithmetic limit."""
    size = 3072
    matrix = jnp.ones((size, size), jnp.float32)
    multiply = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    best = float("inf")
    for _ in range(5):
        began = time.perf_counter()
        multiply(matrix).block_until_ready()
        best = min(best, time.perf_counter() - began)
    return 2 * size**3 / best


def measure() -> list[Row]:
    """Microseconds for one chain's step, with every chain starting in the posterior."""
    warm = mcjax.sample(
        jax.random.key(0), jakstat.kernel(), jakstat.START, chains=CHAINS, steps=2000
    )
    start = mcjax.per_chain(warm.positions)
    contenders = {
        "fast": (ours(start, CHAINS, 1000), CHAINS * 1000),
        "plain": (baseline(warm.positions, 6, every_device=False), CHAINS * 6),
        "sharded": (baseline(warm.positions, 10, every_device=True), CHAINS * 10),
        "diffrax": (ours(start, CHAINS, 10, mcjax.ode.Diffrax(rtol=1e-4, atol=1e-6)), CHAINS * 10),
    }
    sizes = (1000, 10_000, 100_000)
    contenders |= {str(n): (ours(jakstat.START, n, 10**6 // n), 10**6) for n in sizes}
    seconds = best_seconds(*(run for run, _ in contenders.values()))
    cost = {
        name: 1e6 * s / contenders[name][1] for name, s in zip(contenders, seconds, strict=True)
    }

    def speed_up(what: str, mine: str, peer: str, target: float | None = None) -> Row:
        ratio = cost[peer] / cost[mine]
        return Row(what, f"{cost[mine]:.3g} µs", f"{cost[peer]:.3g} µs", ratio, at_least=target)

    by_size = [cost[str(n)] for n in sizes]
    achieved, peak = OPERATIONS / cost["fast"] / 1e3, peak_operations_per_second() / 1e9
    return [
        speed_up("JAK-STAT step, against BlackJAX over adaptive diffrax", "fast", "plain", 150),
        speed_up("The same, with the peer sharded over every device", "fast", "sharded"),
        speed_up("JAK-STAT step on our diffrax path, against the first peer", "diffrax", "plain"),
        Row(
            "JAK-STAT step at 1,000, 10,000 and 100,000 chains: dearest over cheapest",
            ", ".join(f"{value:.3g}" for value in by_size) + " µs",
            "",
            max(by_size) / min(by_size),
            at_most=1.3,
        ),
        Row(
            "JAK-STAT arithmetic, as a share of a large matrix product's",
            f"{achieved:.0f} GFLOP/s",
            f"{peak:.0f} GFLOP/s",
            achieved / peak,
        ),
    ]
