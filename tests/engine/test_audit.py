"""A flaw of a kernel withdraws the guarantee, whatever it is wrapped in and whoever runs it."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import products
from mcjax.common.randomness import uniforms
from mcjax.products.batch import batch_for
from mcjax.products.factors import as_groups
from tests.problems import NORMAL, SWITCH, State, is_on, normal_density


class Trajectory(NamedTuple):
    is_divergent: jax.Array


def diverging(chance):
    def step(key, state):
        return SWITCH.step(key, state)[0], Trajectory(uniforms(key, 3)[2] < chance)

    return mcjax.Kernel(SWITCH.init, step, reversible=True)


def decided(key, kernel):
    return mcjax.decide(key, kernel, SWITCH.start, is_on, threshold=0.25, gap=0.04, chains=64)


def multiplied(key, kernel):
    factor = products.Factor(kernel, SWITCH.start, is_on)
    return products.estimate_product(key, factor, precision=0.3, chains=64, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "wrap"),
    [
        (decided, mcjax.lazy),
        (decided, lambda kernel: mcjax.random_scan([SWITCH, kernel])),
        (multiplied, lambda kernel: kernel),
    ],
    ids=["lazy", "scan", "product"],
)
def test_many_divergences_withdraw_the_guarantee_and_a_few_only_warn(key, call, wrap):
    many, few = (call(key, wrap(diverging(chance))) for chance in (0.02, 0.0005))
    assert many.guarantee == "none" and "divergent" in " ".join(many.warnings)
    assert few.guarantee == "estimated" and "proposals failed" in " ".join(few.warnings)


def test_an_unadjusted_sampler_is_recognised_inside_other_kernels():
    unadjusted = blackjax.mclmc(normal_density, 1.5, 0.8)
    adjusted = blackjax.mala(normal_density, 0.3)
    for wrap in (mcjax.lazy, lambda sampler: mcjax.systematic_scan([NORMAL[0], sampler])):
        assert wrap(adjusted).exact and not wrap(unadjusted).exact


def test_a_factor_recognises_an_unadjusted_step_behind_a_state_of_its_own():
    sgld = blackjax.sgld(lambda x, batch: -x)
    step = lambda key, state: (State(sgld.step(key, state.position, None, 0.1)), None)
    (group,) = as_groups(products.Factor(mcjax.Kernel(State, step), 0.0, jnp.exp))
    assert batch_for(group, np.zeros(1), 64, False).compiler.exact is False
