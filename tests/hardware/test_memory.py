"""The memory guard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.common import memory

#: Sorting these for each of 32 chains takes a temporary array of 6.4 MB on a device.
DATA = np.linspace(-1, 1, 50_000, dtype=np.float32)
WALK = mcjax.random_walk(lambda x: -jnp.sort((DATA - x) ** 2)[-1], 1.0)


def limit(monkeypatch, device, host):
    monkeypatch.setattr(memory, "device_limit", lambda: device)
    monkeypatch.setattr(memory, "host_limit", lambda: host)


@pytest.mark.parametrize(
    ("device", "host", "message"),
    [
        (10**6, 10**12, "on each device, and there is 1 MB"),
        (None, 10**7, "memory, and there is 10"),
    ],
)
def test_temporary_arrays_are_counted(key, monkeypatch, device, host, message):
    limit(monkeypatch, device, host)
    with pytest.raises(mcjax.InputError, match=f"{message}.* fewer chains"):
        mcjax.sample(key, WALK, 0.0, chains=64, steps=1)


def test_each_device_holds_only_its_share_and_the_host_holds_all(monkeypatch):
    limit(monkeypatch, 100, 150)
    memory.require("Advice.", on_each_device=100, on_the_host=150)
    with pytest.raises(mcjax.InputError, match=r"memory, and there is .*Advice"):
        memory.require("Advice.", on_each_device=1, on_the_host=151)
    limit(monkeypatch, None, 150)
    with pytest.raises(mcjax.InputError):
        memory.require("Advice.", on_each_device=100)


def test_kept_draws_must_fit_on_the_host_too(key, monkeypatch):
    limit(monkeypatch, 10**12, 10**6)
    with pytest.raises(mcjax.InputError, match="Keep fewer draws"):
        walk = mcjax.random_walk(lambda x: -(x**2), 1.0)
        mcjax.sample(key, walk, 0.0, chains=64, steps=10**4, keep_draws=True)


def test_a_donated_argument_is_counted_once():
    program = jax.jit(jnp.sin, donate_argnums=0).lower(DATA).compile()
    assert DATA.nbytes <= memory.bytes_needed(program) < 2 * DATA.nbytes
