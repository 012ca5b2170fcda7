import warnings

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from mcjax.mixing.diagnostics import diagnostics, normal_scores, standard_error


def varied(seed, chains, length):
    """Fast, slow, antithetic, heavy-tailed, tied, shifted and unequally spread variables."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(7, chains, length))
    ar = lambda row, keep: scipy.signal.lfilter([1], [1, -keep], noise[row])
    own = np.arange(chains)[:, None]
    rows = [noise[0], ar(1, 0.95), ar(2, -0.7), noise[3] ** -3, np.round(ar(4, 0.5))]
    return np.array([*rows, noise[5] + own, noise[6] * (1 + own)])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (16, 24), (3, 9)])
def test_r_hat_ess_and_mcse_agree_with_arviz(shape):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    if not arviz.__version__.startswith("0."):
        pytest.skip("ArviZ 1 takes other arguments.")
    values = varied(0, *shape)
    found, each = diagnostics(values), lambda f, **options: [f(v, **options) for v in values]
    np.testing.assert_allclose(found.r_hat, each(arviz.rhat), rtol=1e-9)
    np.testing.assert_allclose(found.ess_bulk, each(arviz.ess, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(found.ess_tail, each(arviz.ess, method="tail"), rtol=1e-9)
    np.testing.assert_allclose(standard_error(values), np.ravel(each(arviz.mcse)), rtol=1e-9)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4), st.integers(4, 30))
def test_scores_are_the_normal_quantiles_of_scipys_ranks(seed, chains, length):
    values = varied(seed, chains, length)
    ranks = scipy.stats.rankdata(values.reshape(7, -1), axis=1)
    expected = scipy.stats.norm.ppf((ranks - 3 / 8) / (chains * length + 1 / 4))
    np.testing.assert_allclose(normal_scores(values).reshape(7, -1), expected, atol=1e-12)


def test_a_constant_or_a_very_short_chain_has_no_diagnostics():
    assert np.isnan(diagnostics(np.full((1, 4, 100), 0.1))).all()
    assert np.isnan(diagnostics(varied(0, 4, 3))).all()
