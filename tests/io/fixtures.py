"""Files written as other tools write them, from numbers that the tests know."""

import numpy as np

SAMPLER = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"
ADAPTATION = "# Adaptation terminated\n# Step size = 0.5\n# Diagonal elements:\n# 1.1, 0.9\n"
TIMING = (
    "# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n#                0.01 seconds (Sampling)\n# \n"
)
#: The value of every warm-up row, which no draw comes near.
WARM = 999.0


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).round(5)


def rows_of(values, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def stan_text(values, names="mu,tau", *, warm_rows=0, adapted=True, divergent=0, **settings):
    """One chain's file, from `values` [draw, variable]."""
    settings = {
        "method": "sample (Default)",
        "num_samples": len(values),
        "num_warmup": "1000 (Default)",
        "save_warmup": "0 (Default)",
        "thin": "1 (Default)",
        "algorithm": "hmc (Default)",
        **settings,
    }
    head = "".join(f"#     {key} = {value}\n" for key, value in settings.items() if value != "")
    warm = [[-50, 1, 1 + i, 2, 3, 1, 9, *[WARM] * values.shape[1]] for i in range(warm_rows)]
    draws = [
        [-(row @ row) / 2, 0.9, 0.5, 2, 3, int(i < divergent), 4, *row]
        for i, row in enumerate(values)
    ]
    middle = ADAPTATION if adapted else ""
    return (
        f"# stan_version_major = 2\n{head}{SAMPLER},{names}\n"
        f"{rows_of(warm)}{middle}{rows_of(draws)}{TIMING}"
    )


def long_rows(values):
    """Rows of chain, draw and variables, from `values` [chain, draw, variable]."""
    return [[c + 1, d + 1, *row] for c, chain in enumerate(values) for d, row in enumerate(chain)]
