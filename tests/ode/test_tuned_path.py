"""The undocumented hook that CPU solves rest on. As fast tests, they run on every JAX in CI."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import ode
from mcjax.ode import tiles


@pytest.mark.parametrize("method", [ode.Stiff(), ode.FixedStep(0.1)])
def test_the_tuned_path_is_active_with_this_jax(method):
    system = ode.System(lambda t, y, k: -jax.nn.softplus(k) * y, [1.0], doses=ode.Dose(0.5, 1.0))
    lowered = jax.jit(jax.vmap(lambda k: system.solve(1.0, k, method))).lower(jnp.ones(64))
    marked = lowered.as_text().partition("xla_cpu_small_call")[2]
    assert tiles.is_tuned() and "stablehlo.while" in marked
    assert np.asarray(lowered.compile()(jnp.zeros(64)).ys) == pytest.approx(0.5 + 0.5**0.5, 1e-3)


def test_the_user_is_told_once_if_it_is_not(monkeypatch, request):
    monkeypatch.setattr(tiles, "_ATTRIBUTE", "renamed_by_xla")
    tiles.is_tuned.cache_clear()
    request.addfinalizer(tiles.is_tuned.cache_clear)
    system = ode.System(lambda t, y, k: -k * y, [1.0])
    with pytest.warns(UserWarning, match="times slower") as caught:
        found = [system.solve(1.0, k, ode.FixedStep(0.1)).ys[0] for k in (1.0, 2.0)]
    assert len(caught) == 1 and found == pytest.approx(np.exp([-1, -2]), rel=1e-4)
