"""A curved two-dimensional density: how much of it lies above a line?

x is standard normal, and y is normal around bend * x² with unit variance. Run it with
``mcjax run examples/banana.toml``.
"""

import jax

import mcjax


def model(bend, height):
    def logdensity(position):
        x, y = position
        return -0.5 * (x**2 + (y - bend * x**2) ** 2)

    return {
        "kernel": mcjax.random_walk(logdensity, 0.1),  # The config's warm-up improves on this.
        "start": lambda key: jax.random.normal(key, (2,)),
        "f": lambda position: position[1] > height,
    }
