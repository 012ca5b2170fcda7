"""Random-walk Metropolis on the Challenger posterior, against BlackJAX under `vmap` and `scan`."""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

import mcjax
from benchmarks._measure import Row, best_seconds
from mcjax.common import devices
from mcjax.models import challenger

CHAINS, STEPS = 4096, 2000


def logdensity(position: jax.Array) -> jax.Array:
    """The posterior as a user would write it."""
    alpha, beta = position
    odds = alpha + beta * challenger.TEMPERATURES
    likelihood = jnp.sum(challenger.FAILURES * odds - jax.nn.softplus(odds))
    return likelihood + alpha - jnp.exp(alpha) / challenger.PRIOR_MEAN


def failure_at_65(position: jax.Array) -> jax.Array:
    """The f that every contender averages."""
    return challenger.f(position, 65.0)


def blackjax_means(keys: jax.Array) -> jax.Array:
    """One chain for each key, stepped together in a scan."""
    kernel = blackjax.normal_random_walk(logdensity, jnp.asarray(challenger.SCALE, float))

    def step(carry: tuple, key: jax.Array) -> tuple:
        states, _ = jax.vmap(kernel.step)(jax.random.split(key, len(keys)), carry[0])
        return (states, carry[1] + jax.vmap(failure_at_65)(states.position)), None

    first = jax.vmap(lambda key: kernel.init(challenger.start(key)))(keys), jnp.zeros(len(keys))
    return jax.lax.scan(step, first, jax.random.split(keys[0], STEPS))[0][1] / STEPS


def measure() -> list[Row]:
    """Whole calls, after compilation. `sample` uses every core, as it does for its users."""
    key, split = jax.random.key(0), PartitionSpec(devices.AXIS)
    keys = jax.random.split(key, CHAINS)
    shared = keys[: CHAINS - CHAINS % jax.device_count()]
    plain = jax.jit(blackjax_means)
    sharded = jax.jit(
        jax.shard_map(
            blackjax_means, mesh=devices.mesh(), in_specs=split, out_specs=split, check_vma=False
        )
    )

    def ours(kernel: mcjax.Kernel) -> Callable[[], object]:
        size = {"chains": CHAINS, "steps": STEPS, "progress": False}
        return lambda: mcjax.sample(key, kernel, challenger.start, failure_at_65, **size).mean

    user, built_in, one_core, all_cores = best_seconds(
        ours(mcjax.random_walk(logdensity, challenger.SCALE)),
        ours(challenger.kernel()),
        lambda: plain(keys),
        lambda: sharded(shared),
    )

    def row(what: str, seconds: float, peer: str, theirs: float, target: float | None) -> Row:
        rate = lambda seconds: f"{CHAINS * STEPS / seconds / 1e6:.3g} M steps/s"
        title = f"Challenger, {CHAINS} chains, {what}"
        return Row(title, rate(seconds), f"{peer}: {rate(theirs)}", theirs / seconds, target)

    return [
        row("user's density", user, "vmapped BlackJAX", one_core, 1.5),
        row("built-in model", built_in, "vmapped BlackJAX", one_core, 3),
        row("user's density", user, "BlackJAX sharded over all cores", all_cores, None),
        row("built-in model", built_in, "BlackJAX sharded over all cores", all_cores, None),
    ]
