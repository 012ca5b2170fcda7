"""The Ising sweep against a plain checkerboard in JAX, and the time of one 8 x 8 estimate."""

import jax
import jax.numpy as jnp

import mcjax
from benchmarks._measure import Row, best_seconds, seconds
from mcjax.models.graphs import lattice
from mcjax.models.ising import Ising

SIDE, BETA, CHAINS, SWEEPS = 8, 0.44, 512, 1000
TARGET_SECONDS = 60


@jax.jit
@jax.vmap
def _checkerboard(key: jax.Array) -> jax.Array:
    """The mean energy of one chain, written for a periodic square lattice only."""
    parity = jnp.indices((SIDE, SIDE)).sum(axis=0) % 2
    around = lambda spins: sum(jnp.roll(spins, by, axis) for by in (1, -1) for axis in (0, 1))

    def sweep(spins: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        uniforms = jax.random.uniform(key, spins.shape)
        for colour in (0, 1):
            up = uniforms < jax.nn.sigmoid(2 * BETA * around(spins))
            spins = jnp.where(parity == colour, 2.0 * up - 1, spins)
        return spins, -(spins * around(spins)).sum() / 2

    return jax.lax.scan(sweep, jnp.ones((SIDE, SIDE)), jax.random.split(key, SWEEPS))[1].mean()


def measure() -> list[Row]:
    """Time a whole estimate, compilation included, and then the sweeps alone."""
    key, model = jax.random.key(0), Ising(lattice(SIDE, SIDE, periodic=True))
    whole = seconds(lambda: model.partition_function(key, BETA, precision=0.1, progress=False))
    kernel, size = model.kernel(BETA), {"chains": CHAINS, "steps": SWEEPS, "progress": False}
    ours, peer = best_seconds(
        lambda: mcjax.sample(key, kernel, model.start, model.energy, **size).mean,
        lambda: _checkerboard(jax.random.split(key, CHAINS)),
    )
    rate = lambda time: f"{CHAINS * SWEEPS * SIDE**2 / time / 1e6:,.0f} M spins/s"
    return [
        Row(
            "8x8 Ising Z to 10%, with compilation, against a minute",
            f"{whole:.1f} s",
            f"{TARGET_SECONDS} s",
            whole / TARGET_SECONDS,
            at_most=1,
        ),
        Row("Ising sweeps against a plain JAX checkerboard", rate(ours), rate(peer), peer / ours),
    ]
