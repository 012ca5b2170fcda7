"""The models' exact values against enumeration, and their kernels against their laws."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from mcjax import InputError
from mcjax.models.graphs import lattice
from mcjax.models.ising import Ising
from mcjax.models.monomer_dimer import MonomerDimer
from mcjax.models.random_sums import ParetoSum
from mcjax.models.regression import Regression
from mcjax.models.subgraphs import Subgraphs
from mcjax.products import BudgetError, estimate_mean, exact_constants

PAIRS = list(itertools.combinations(range(5), 2))
graphs = st.dictionaries(st.sampled_from(PAIRS), st.floats(0.1, 2), min_size=1).map(
    lambda weights: [(*pair, weight) for pair, weight in weights.items()]
)
#: A triangle with a tail: three colours, unequal degrees and unequal weights.
KITE = [(0, 1, 1.0), (1, 2, 0.5), (0, 2, 1.5), (2, 3, 0.8)]
RUIN = ParetoSum(1.5, 2, geometric=True)


def bits(count):
    return np.arange(2**count)[:, None] >> np.arange(count) & 1


def spin_energies(graph, field):
    spins = 2 * bits(graph.vertices) - 1
    return -spins[:, graph.edges].prod(axis=2) @ graph.weights - field * spins.sum(axis=1)


def degrees(graph):
    """Each vertex's degree in every subgraph."""
    return bits(len(graph.edges)) @ np.eye(graph.vertices)[graph.edges].sum(axis=1)


def subgraph_weights(graph, beta, tau):
    gammas = np.tanh(beta * graph.weights) ** bits(len(graph.edges))
    return gammas.prod(axis=1) * tau ** (degrees(graph) % 2).sum(axis=1)


@given(graphs, st.floats(0.05, 2), st.floats(-1, 1))
def test_exact_values_match_enumeration(edges, beta, field):
    model = Ising(edges, field=field, vertices=5)
    graph, truth = model.graph, special.logsumexp(-beta * spin_energies(model.graph, field))
    assert model.exact_log_partition(beta) == pytest.approx(truth)
    form = Subgraphs(graph, beta, field=field)
    first, last = (subgraph_weights(graph, beta, tau).sum() for tau in form.taus[[0, -1]])
    assert form.log_scale + math.log(last / first) == pytest.approx(truth)
    weights = ((beta * graph.weights) ** bits(len(edges))).prod(axis=1)
    matchings = weights @ (degrees(graph) <= 1).all(axis=1)
    assert MonomerDimer(graph, activity=beta).exact_log_partition() == pytest.approx(
        math.log(matchings)
    )


def test_lattices_match_known_values():
    assert math.exp(MonomerDimer(lattice(4, 4)).exact_log_partition()) == pytest.approx(10012)
    torus = lattice(4, 4, periodic=True)
    truth = special.logsumexp(-0.44 * spin_energies(torus, 0))
    assert Ising(torus).exact_log_partition(0.44) == pytest.approx(truth)
    # An ordinary transfer matrix, from one whole row to the next.
    rows = 2 * bits(8) - 1
    inside = (rows * np.roll(rows, 1, axis=1)).sum(axis=1)
    values = np.linalg.eigvalsh(np.exp(0.44 * (rows @ rows.T + np.add.outer(inside, inside) / 2)))
    big = Ising(lattice(8, 8, periodic=True))
    assert big.exact_log_partition(0.44) == pytest.approx(math.log(np.sum(values**8)))
    with pytest.raises(InputError, match="too large"):
        Ising(lattice(30, 30)).exact_log_partition(1)


@pytest.mark.parametrize("beta", [0.1, 3.0])
def test_the_papers_subgraph_bounds_hold(beta):
    form = Subgraphs(KITE, beta)
    odd, states = (degrees(form.graph) % 2).sum(axis=1), np.arange(16)
    matrices, values = [], []
    for tau, lower in itertools.pairwise(form.taus):
        weights, matrix = subgraph_weights(form.graph, beta, tau), np.zeros((16, 16))
        for other in (states ^ 1 << edge for edge in range(4)):
            matrix[states, other] = np.minimum(1, weights[other] / weights) / 8
        matrices.append(matrix + np.diag(1 - matrix.sum(axis=1)))
        values.append((lower / tau) ** odd)
    best = exact_constants(matrices, values, 0)
    assert best.bound <= form.constants.bound
    assert best.relaxation <= form.constants.relaxation
    assert best.log_start_probability >= form.constants.log_start_probability


def test_a_proof_from_the_papers_bounds_is_refused_as_too_dear(key):
    form = Subgraphs(lattice(4, 4), 0.44)
    with pytest.raises(BudgetError, match="no precision"):
        form.partition_function(key, precision=0.1, constants=form.constants)


def ends(kernel, start, steps):
    def run(key):
        step = lambda state, key: (kernel.step(key, state)[0], None)
        return jax.lax.scan(step, kernel.init(start), jax.random.split(key, steps))[0].position

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), 8000))


def fits(flags, weights):
    counts = np.bincount(np.asarray(flags) @ 2 ** np.arange(flags.shape[1]), minlength=len(weights))
    expected = weights / weights.sum() * counts.sum()
    possible = expected > 0
    return not counts[~possible].any() and (
        stats.chisquare(counts[possible], expected[possible]).pvalue > 1e-4
    )


@pytest.mark.long
def test_kernels_keep_their_laws():
    spins = Ising(KITE, field=0.3)
    found, energies = ends(spins.kernel(0.4), np.ones(4), 30) > 0, spin_energies(spins.graph, 0.3)
    assert fits(found, np.exp(-0.4 * energies)) and not fits(found, np.exp(-0.46 * energies))
    assert np.allclose(jax.jit(jax.vmap(spins.energy))(2.0 * bits(4) - 1), energies, atol=1e-5)

    form = Subgraphs(KITE, 0.8)
    found = ends(form.kernel(0.6), form.start, 150)[0]
    assert fits(found, subgraph_weights(form.graph, 0.8, 0.6))
    assert not fits(found, subgraph_weights(form.graph, 0.8, 0.7))

    # Nine edges at one vertex need nine colours, which takes the sweep's other path.
    star = MonomerDimer([(0, leaf, leaf) for leaf in range(1, 10)], activity=0.05)
    found, weights = ends(star.kernel(1.0), star.start, 30) > 0, np.zeros(512)
    weights[0], weights[2 ** np.arange(9)] = 1, 0.05 * np.arange(1, 10)
    assert fits(found, weights) and not fits(found, weights**1.15)


def test_the_exact_evidence_is_a_normal_density():
    model = Regression.simulated(0, 7, 3, noise=0.5, prior_scale=2.0)
    law = stats.multivariate_normal(cov=4 * model.design @ model.design.T + np.eye(7) / 4)
    assert model.exact_log_evidence() == pytest.approx(law.logpdf(model.responses))


@pytest.mark.parametrize("threshold", [3.0, 1e7])
def test_the_reference_brackets_a_quadrature(threshold):
    term, half = stats.lomax(1.5), threshold / 2
    inner = lambda y: term.pdf(np.expm1(y)) * term.sf(threshold - np.expm1(y)) * np.exp(y)
    truth = 2 * integrate.quad(inner, 0, math.log1p(half), epsabs=0)[0] + term.sf(half) ** 2
    low, high = ParetoSum(1.5, 2).reference(threshold)
    assert low <= truth <= high < 1.002 * low


def test_the_geometric_reference_mixes_the_fixed_ones():
    mixture = sum(0.9 * 0.1 ** (n - 1) * ParetoSum(1.5, n).reference(20)[0] for n in range(1, 8))
    low, _ = ParetoSum(1.5, 1 / 0.9, geometric=True).reference(20)
    assert low == pytest.approx(mixture, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("threshold", [40, 7e3, 7.4e6])
def test_asmussen_kroese_keeps_its_precision(key, threshold):
    model = RUIN
    result = model.probability(key, threshold, precision=0.02, progress=False)
    low, high = model.reference(threshold)
    assert result.guarantee == "estimated"
    assert 0.98 * high <= result.estimate <= 1.02 * low
    assert result.variances[0] < min(3, model.bound(threshold))


def coin(key, chance, heads):
    return heads * (jax.random.uniform(key) < chance)


@pytest.mark.long
def test_independent_draws_and_their_errors(key):
    def run(chance=0.1, heads=1.0, **options):
        return estimate_mean(
            key, coin, args=(chance, heads), precision=0.1, progress=False, **options
        )

    result = run(method="bernstein", bound=10)
    assert (result.guarantee, result.low <= 0.1 <= result.high) == ("proved", True)
    assert run(method="chebyshev", bound=0.5).guarantee == "none"
    assert run(1e-4).guarantee == "none"
    with pytest.raises(InputError, match="above the stated bound B = 5"):
        run(method="bernstein", bound=5)
    with pytest.raises(InputError, match="needs bound"):
        run(method="bernstein")
    with pytest.raises(InputError, match="is zero"):
        run(0.0)
    with pytest.raises(InputError, match="negative"):
        run(heads=-1.0)
