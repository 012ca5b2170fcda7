import jax
import numpy as np
import pytest
from scipy import signal

from mcjax import InputError
from mcjax.experiments import _power
from mcjax.experiments._catalogue import built_in_configs
from mcjax.experiments._loading import load_config
from mcjax.experiments._run import run_config
from mcjax.testing.baselines import long_run_variance

NAMES = ["sampler-errors", "prior-errors", "joint-updates", "sequential-power"]


def rates(tmp_path, name, **overrides):
    folder, summary = run_config(name, tmp_path / "run", overrides)
    assert (folder / "agreement.png").exists()
    with np.load(folder / "arrays.npz") as arrays:
        return summary, [arrays[name] for name in sorted(arrays) if name.startswith("rates")]


@pytest.mark.parametrize("name", NAMES)
def test_the_configs_load(name):
    quick, paper = (load_config(built_in_configs()[name + end]) for end in ("", "-paper"))
    assert paper.repetitions >= max(1000, quick.repetitions)


def test_an_unknown_column_is_refused():
    with pytest.raises(InputError, match="one or more of 'random scan'"):
        load_config(built_in_configs()["sampler-errors"], {"samplers": ["gibbs"]})


def test_agreement_is_judged_by_both_studies_errors():
    (scores,) = _power.Block("", [""], [[0.52, 0.6]], [[0.5, 0.5]], 1000).scores()
    np.testing.assert_allclose(scores, [0.019 / 0.01658, 0.099 / 0.01658], rtol=0.01)


def test_the_long_run_variance_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(5000, 40))
    found = jax.jit(long_run_variance)(signal.lfilter([1], [1, -0.5, -0.2], noise, axis=0))
    assert abs(found.mean() - 1 / 0.3**2) < 4 * found.std() / 40**0.5


@pytest.mark.long
def test_table_1(tmp_path):
    summary, (two_sample, rank, geweke) = rates(
        tmp_path, "sampler-errors", repetitions=100, samplers=["truncated"]
    )
    assert summary["cells_apart"] == 0
    assert two_sample[-1] < 0.06 and rank[-1] == 1 and geweke[-1] > 0.3


@pytest.mark.long
def test_table_2(tmp_path):
    summary, (*exact, _, talts) = rates(
        tmp_path, "prior-errors", repetitions=5, talts_repetitions=1, priors=["correct"]
    )
    assert summary["cells_apart"] == 0 and np.max(exact) == 0 and talts == 1


@pytest.mark.long
def test_joint_updates_find_a_shifted_prior(tmp_path):
    _, [(joint, fixed)] = rates(
        tmp_path, "joint-updates", repetitions=1, tests=["rank"], baseline=False
    )
    assert joint == 1 and fixed == 0


@pytest.mark.long
def test_table_4(tmp_path):
    summary, _ = rates(
        tmp_path, "sequential-power", repetitions=200, tables=["Table 4"], stages=[7]
    )
    assert summary["exact_cells"] == 21 and summary["cells_apart"] == 0
