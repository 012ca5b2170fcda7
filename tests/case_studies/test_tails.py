import numpy as np
import pytest
from scipy import stats

from mcjax.experiments._tails import Tails

STEPS, CHANCE = 2000, 0.3


def independent_draws(chains, claimed_variance=0.21):
    means = np.random.default_rng(0).binomial(STEPS, CHANCE, chains) / STEPS
    return Tails("f", "", means, STEPS, 1.0, True, claimed_variance, claimed_variance, -np.inf)


def test_the_table_holds_the_binomial_tail_and_one_side_of_the_normal():
    tails = independent_draws(100_000)
    assert tails.bounds_hold() and len(tails.rows()) == 4
    _, deviation, share, normal, *bounds = tails.rows()[1]
    assert normal == pytest.approx(stats.norm.sf(abs(deviation), scale=np.sqrt(0.21 / STEPS)))
    assert share == pytest.approx(normal, rel=0.2)
    assert all(2 * share < bound < 1 for bound in bounds)


def test_wrong_inputs_are_seen_to_break_a_bound():
    assert independent_draws(1000, claimed_variance=0.02).bounds_hold() is False


def test_a_few_chains_show_nothing():
    tails = independent_draws(5)
    assert tails.bounds_hold() is None and not tails.rows()
