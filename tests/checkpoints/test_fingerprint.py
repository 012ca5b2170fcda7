"""An edit to a model must never be answered from the checkpoint of the model before it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax.common.tracing import trace
from mcjax.engine import fingerprint
from tests.problems import NORMAL

DATA = np.random.default_rng(0).normal(size=1000).astype(np.float32)


def record(function):
    return {"probe": np.zeros((1, 1)), **fingerprint.outline([trace(function, np.float32(0))])}


def misfit(data, power=2):
    return jax.jit(lambda x: jnp.sum((x - data) ** power) + jnp.where(x > 0, 0, -jnp.inf))


@given(st.integers(0, len(DATA) - 1))
def test_one_corrected_datum_is_a_change_and_rounding_is_not(index):
    corrected = DATA.copy()
    corrected[index] += 0.01
    saved = record(misfit(DATA))
    assert not fingerprint.alike(saved, record(misfit(corrected)))
    assert fingerprint.alike(saved, record(misfit(np.nextafter(DATA, DATA[index]))))


def test_infinite_bounds_hide_no_change_beside_them():
    clipped = lambda *limits: record(lambda x: jnp.minimum(x, np.array(limits, np.float32)))
    saved = clipped(np.inf, np.inf, 1)
    assert fingerprint.alike(saved, clipped(np.inf, np.inf, 1))
    assert not fingerprint.alike(saved, clipped(np.inf, np.inf, 1.01))
    assert not fingerprint.alike(saved, clipped(np.inf, -np.inf, 1))


def test_other_operations_are_a_change_unless_the_software_differs_too():
    saved, now = record(misfit(DATA)), record(misfit(DATA, power=4))
    assert not fingerprint.alike(saved, now)
    assert fingerprint.alike(saved | {"software": np.array("older")}, now)
    assert not fingerprint.alike(saved | {"software": np.array("older"), "probe": np.eye(1)}, now)


def test_a_probe_allows_magnified_rounding_in_a_few_chains_and_no_more():
    probe = np.random.default_rng(0).normal(size=(32, 4))

    def alike(shift, chains):
        moved = probe + shift * (np.arange(32) < chains)[:, None]
        return fingerprint.alike({"probe": probe}, {"probe": moved, "software": np.array("new")})

    assert alike(0.01, chains=9) and alike(1e-5, chains=32)
    assert not alike(0.01, chains=16) and not alike(0.5, chains=1)


@pytest.mark.long
def test_edits_that_no_probe_would_show_are_refused(key, tmp_path):
    def run(far=5.0, counted=6.0):
        count = mcjax.Reducer(lambda draw: 0, lambda n, draw: n + (draw.position[0] > counted))
        options = {"chains": 64, "steps": 50, "reducers": {"count": count}, "checkpoint": tmp_path}
        return mcjax.sample(key, *NORMAL[:2], lambda x: x[0] > far, **options)

    first = run()
    for edit in ({"far": 4.5}, {"counted": 5.5}):
        with pytest.raises(mcjax.CheckpointError, match="a reducer or f has changed"):
            run(**edit)
    assert run().steps_per_second == first.steps_per_second
