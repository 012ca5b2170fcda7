"""Every kernel of mcjax, and BlackJAX's main ones, under the exact tests."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.kernels.metropolis import WalkState
from mcjax.kernels.tempering import Replicas
from mcjax.testing import Rejected, assert_kernel, assert_preserves
from tests.testing.faults import log_posterior, normal_data, normal_prior

BOTH = "tests of invariance and reversibility"
SHORT = {"steps": 5, "replications": 2000}


def correlated(key):
    first, second = jax.random.normal(key, (2,))
    return jnp.array([first, 0.8 * first + 0.6 * second])


def logdensity(x):
    return -(x[0] ** 2) / 2 - (x[1] - 0.8 * x[0]) ** 2 / 0.72


def gibbs_update(index):
    return lambda key, x: x.at[index].set(0.8 * x[1 - index] + 0.6 * jax.random.normal(key))


def side_by_side(**kernels):
    """Independent kernels as one step on a dict of positions, so that they compile together."""

    def step(key, positions):
        keys = jax.random.split(key, len(kernels))
        return {
            name: kernel.step(key, kernel.init(positions[name]))[0].position
            for key, (name, kernel) in zip(keys, kernels.items(), strict=True)
        }

    return step


@pytest.mark.long
def test_the_walks_their_lazy_form_and_the_random_scan(key):
    kernels = {
        "scalar": mcjax.random_walk(logdensity, 1.0),
        "diagonal": mcjax.random_walk(logdensity, np.array([0.5, 2.0])),
        "full": mcjax.random_walk(logdensity, covariance=[[1, -0.5], [-0.5, 2]]),
        "bounded": mcjax.random_walk(logdensity, 1.0, bounds=([0, -np.inf], np.inf)),
        "lazy": mcjax.lazy(mcjax.random_walk(logdensity, 1.0)),
        "scan": mcjax.random_scan(
            [gibbs_update(0), gibbs_update(1)], weights=[1, 3], reversible_updates=True
        ),
    }

    def draw(key):
        draws = jax.vmap(correlated)(jax.random.split(key, len(kernels)))
        positions = dict(zip(kernels, draws, strict=True))
        return positions | {"bounded": positions["bounded"] * jnp.sign(positions["bounded"][0])}

    assert all(kernel.reversible for kernel in kernels.values())
    report = assert_preserves(key, draw, side_by_side(**kernels), reversible=True, **SHORT)
    assert report.test == BOTH and not report.unmoved


@pytest.mark.long
def test_the_systematic_scan_is_invariant_but_not_reversible(key):
    scan = mcjax.systematic_scan([gibbs_update(0), gibbs_update(1)], reversible_updates=True)
    assert assert_preserves(key, correlated, scan).test == "two-sample test of invariance"
    with pytest.raises(Rejected, match="statistic rank of"):
        assert_preserves(key, correlated, scan, reversible=True)


@pytest.mark.long
def test_a_finite_chain(key):
    chain = mcjax.lazy(mcjax.finite_chain([[0.1, 0.9, 0], [0.3, 0.2, 0.5], [0, 0.8, 0.2]]))
    assert assert_preserves(key, chain.start, chain, **SHORT).test == BOTH


@pytest.mark.long
def test_parallel_tempering_on_all_its_replicas(key):
    betas = np.array([1, 0.3, 0.1])
    density = lambda x: -(x**2) / 2
    kernel = mcjax.parallel_tempering(density, 1.0, inverse_temperatures=betas)

    def step(key, x):
        state = kernel.init(x[0])._replace(replicas=Replicas(x, jnp.zeros(3), density(x)))
        return kernel.step(key, state)[0].replicas.positions

    draw = lambda key: jax.random.normal(key, (3,)) / betas**0.5
    assert not assert_preserves(key, draw, step, reversible=True, **SHORT).unmoved
    with pytest.raises(mcjax.InputError, match="all the replicas"):
        assert_preserves(key, normal_prior, kernel)


@pytest.mark.long
@pytest.mark.parametrize(
    "sampler",
    [
        lambda density: blackjax.mala(density, 0.4),
        lambda density: blackjax.hmc(density, 0.7, jnp.ones(1), 3),
        lambda density: blackjax.nuts(density, 0.7, jnp.ones(1), max_num_doublings=3),
    ],
    ids=["mala", "hmc", "nuts"],
)
def test_blackjax(key, sampler):
    make = lambda density: mcjax.from_blackjax(sampler(density), reversible=True)
    report = assert_kernel(key, normal_prior, normal_data, log_posterior, make, **SHORT)
    assert report.test == BOTH and report.moved > 0.9


@pytest.mark.long
def test_a_stale_cached_density_is_caught(key):
    def make(density):
        walk = mcjax.random_walk(density, 1.5)
        stale = lambda key, s: (WalkState(walk.step(key, s)[0].position, s.logdensity, None), None)
        return mcjax.Kernel(walk.init, stale)

    with pytest.raises(Rejected):
        assert_kernel(key, normal_prior, normal_data, log_posterior, make)


def test_a_kernel_that_changes_its_states_shape_is_an_error(key):
    walk = mcjax.random_walk(logdensity, 1.0)
    growing = mcjax.Kernel(walk.init, lambda key, s: (s._replace(position=s.position[None]), None))
    with pytest.raises(mcjax.InputError, match="changes the state's shape"):
        assert_preserves(key, correlated, growing)
