import numpy as np
import pytest
import scipy.stats

import mcjax
from mcjax import InputError, read_draws

h5py = pytest.importorskip("h5py")
WALKERS, STEPS = 16, 4000


def stretch_moves(seed):
    """Goodman and Weare's sampler on a standard normal in two dimensions, [step, walker, 2]."""
    rng, half = np.random.default_rng(seed), WALKERS // 2
    x, chain = rng.normal(size=(2, half, 2)), []
    for _ in range(STEPS):
        for own in (0, 1):
            z, partner = (
                (rng.random((half, 1)) + 1) ** 2 / 2,
                x[1 - own, rng.integers(half, size=half)],
            )
            new = partner + z * (x[own] - partner)
            odds = z * np.exp((x[own] ** 2 - new**2).sum(axis=1, keepdims=True) / 2)
            x[own] = np.where(rng.random((half, 1)) < odds, new, x[own])
        chain.append(x.reshape(WALKERS, 2).copy())
    return np.array(chain)


CHAIN = stretch_moves(0)


def save(path, chain=CHAIN, names=("mcmc",), written=STEPS):
    with h5py.File(path, "w") as file:
        for name in names:
            group = file.create_group(name)
            group.attrs.update(nwalkers=WALKERS, ndim=2, iteration=written, has_blobs=True)
            spare = np.concatenate([chain, np.zeros((50, WALKERS, 2))])
            group["chain"], group["log_prob"] = spare, -(spare**2).sum(axis=2) / 2
            group["blobs"] = np.rec.fromarrays([spare.sum(axis=2)], names="total")
    return path


def test_the_walkers_are_one_chain_and_unwritten_steps_are_left_out(tmp_path):
    draws = read_draws(save(tmp_path / "run.h5"), burn_in=100)
    assert draws.names == ("x[0]", "x[1]", "total", "lp")
    np.testing.assert_array_equal(draws["x[1]"], CHAIN[100:, :, 1].reshape(1, -1))
    table = mcjax.summary(draws)
    assert (table.chains, table.steps_per_chain, table.guarantee) == (1, STEPS - 100, "estimated")
    for part in table["x[0]"].intervals():
        assert part.low < scipy.stats.norm.ppf(part.quantile or 0.5) < part.high
    assert table["x[0]"].mean.half_width < 0.15 and table["x[0]"].quantiles[0.5].half_width < 0.4
    assert mcjax.decide_from_draws(draws, event="x[0] > -2", threshold=0.5).outcome == "above"


def test_walkers_that_move_together_count_as_no_more_than_one(tmp_path):
    together = CHAIN[:, :1] + 0.01 * CHAIN
    apart, joined = (
        mcjax.interval(save(tmp_path / f"{i}.h5", chain), var="x[0]")
        for i, chain in enumerate((CHAIN, together))
    )
    assert joined.half_width > 2.5 * apart.half_width


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"written": 0}, "not yet stored a step"),
        ({"written": 10 * STEPS}, "cut off or damaged"),
        ({"names": ("a", "b")}, "several runs"),
    ],
)
def test_a_file_that_is_no_whole_run_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_draws(save(tmp_path / "run.h5", **options))
