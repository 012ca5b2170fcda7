import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.common import randomness, tracing
from mcjax.common.tracing import in_float64
from tests import problems
from tests.problems import NORMAL, SWITCH, State, is_on

slow = pytest.mark.slow
COUNTER = mcjax.Kernel(State, lambda key, state: (State(state.position + 1), None))


def identity(x):
    return x


@slow
def test_the_mean_is_right_and_a_wrong_target_shows(key):
    def score(kernel):
        run = mcjax.sample(key, kernel, *NORMAL[1:], chains=64, steps=5000, burn_in=200)
        return (run.mean - problems.TAIL) / (run.chain_means.std(ddof=1) / 8)

    assert abs(score(NORMAL[0])) < 4
    assert abs(score(mcjax.random_walk(lambda x: 1.1 * problems.normal_density(x), 1.5))) > 4


@slow
def test_chunk_size_never_changes_the_result_and_nothing_recompiles(key):
    run = lambda size: mcjax.sample(
        key, *NORMAL[:2], problems.first, chains=64, steps=300, chunk_size=size
    )
    first, programs = run(None), set(tracing._programs)
    for other in (run(1), run(77)):
        assert np.array_equal(first.chain_means, other.chain_means)
        assert np.array_equal(first.chain_variances, other.chain_variances)
    mcjax.sample(jax.random.key(1), *NORMAL[:2], problems.first, chains=64, steps=9)
    assert set(tracing._programs) <= programs


@pytest.mark.long
def test_a_chains_stream_depends_on_neither_the_count_nor_the_burn_in(key):
    run = lambda **size: (
        mcjax.sample(key, SWITCH, SWITCH.start, is_on, keep_draws=True, **size).draws
    )
    few = run(chains=3, steps=60)
    assert np.array_equal(few, run(chains=64, steps=60)[:3])
    tiled = mcjax.sample(key, SWITCH, SWITCH.start, is_on, chains=4200, steps=60)
    assert np.array_equal(tiled.chain_means, (run(chains=4200, steps=60) == 1).mean(axis=1))
    assert np.array_equal(tiled.positions[:3], few[:, -1])
    assert np.array_equal(few[:, 24::5], run(chains=3, steps=40, burn_in=20, thin=5))


@slow
def test_burn_in_thinning_kept_draws_and_reducers(key):
    largest = mcjax.Reducer(
        lambda draw: 0, lambda most, draw: jnp.maximum(most, draw.value + 0.5), np.sum
    )
    start = mcjax.per_chain(np.array([0, 100, 200]))
    options = {
        "steps": 10,
        "burn_in": 5,
        "thin": 3,
        "keep_draws": True,
        "reducers": {"top": largest},
    }
    run = mcjax.sample(key, COUNTER, start, identity, chains=3, **options)
    assert run.draws.tolist() == [[8, 11, 14], [108, 111, 114], [208, 211, 214]]
    assert (run.mean, run.variance) == pytest.approx((run.values.mean(), run.values.var()))
    assert run.reduced == {"top": 343.5} and run.steps_per_chain == 9
    assert run.positions.tolist() == [14, 114, 214] and run.acceptance_rate is None


@pytest.mark.long
@pytest.mark.parametrize(("chains", "steps"), [(1024, 2**20), (2, 2**25)])
def test_float32_sums_stay_accurate(key, chains, steps):
    value = lambda i: 100 + 69.28 * ((i * 40503 % 65536).astype(np.float32) / 65536 - 0.5)
    exact = value(np.arange(65536)).astype(np.float64)
    start = mcjax.per_chain(np.arange(chains, dtype=np.uint32))
    run = mcjax.sample(key, COUNTER, start, value, chains=chains, steps=steps)
    assert (run.mean, run.variance) == pytest.approx((exact.mean(), exact.var()), rel=1e-6)


@slow
def test_float64_and_a_pytree_with_a_vector_f(key):
    with in_float64():
        density = lambda p: -0.5 * ((p["a"] - 1e9) ** 2 + (p["b"] ** 2).sum())
        kernel = mcjax.random_walk(density, {"a": 1.5, "b": 1.0})
        start, f = {"a": 1e9, "b": [0, 0]}, lambda p: jnp.array([p["a"] - 1e9, p["b"][1]])
        run = mcjax.sample(key, kernel, start, f, chains=64, steps=3000, burn_in=200)
    assert run.positions["b"].dtype == np.float64
    squares = run.chain_variances + run.chain_means**2
    assert np.all(np.abs(squares.mean(axis=0) - 1) < 4 * squares.std(axis=0) / 8)


@slow
def test_a_function_that_reads_changed_data_is_compiled_again(key):
    data = {"offset": np.zeros(2)}
    f = lambda x: x + data["offset"].sum() + jnp.asarray(data["offset"])[0]
    before = mcjax.sample(key, COUNTER, 0, f, chains=2, steps=1).mean
    data["offset"] = np.array([1.0, -1.0])
    assert (before, mcjax.sample(key, COUNTER, 0, f, chains=2, steps=1).mean) == (1, 2)


def test_the_progress_bar_goes_to_standard_error(key, capsys):
    mcjax.sample(key, SWITCH, SWITCH.start, is_on, chains=64, steps=10, progress=True)
    out, err = capsys.readouterr()
    assert not out and "sampling: 100%" in err


def test_the_written_out_cipher_is_threefry(key):
    for index in (0, 1, 2**31 - 1):
        assert randomness.fold_in(key, index) == jax.random.fold_in(key, index)
    assert randomness.as_key(jax.random.PRNGKey(0)) == key


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"kernel": problems.normal_density}, "init\\(position\\)"),
        (
            {"kernel": mcjax.random_walk(problems.normal_density, 1.0, bounds=(5, 6))},
            "outside the support",
        ),
        ({"kernel": SWITCH, "start": 2, "f": is_on}, "outside the support"),
        ({"kernel": mcjax.Kernel(State, lambda k, s: (State(s.position[:1]), None))}, "shape"),
        ({"kernel": mcjax.Kernel(State, lambda k, s: s)}, "pair"),
        ({"start": mcjax.per_chain(np.zeros((3, 2)))}, "3 positions"),
        ({"f": lambda x: jnp.log(x[0]), "start": jnp.ones(2)}, "NaN"),
        ({"f": lambda x: {"a": x}}, "not a dict"),
        ({"chains": 0}, "chains must be at least 1"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 2**31}, "at most"),
        ({"chains": 10**4, "steps": 10**9, "burn_in": 10**9, "keep_draws": True}, "GB of memory"),
    ],
)
def test_bad_input(key, change, message):
    arguments = dict(
        zip(("kernel", "start", "f"), NORMAL, strict=True), key=key, chains=64, steps=100
    )
    with pytest.raises(mcjax.InputError, match=message):
        mcjax.sample(**{**arguments, **change})
