"""Files of each released format still open. Add a folder for a new format; never edit these."""

import json
import shutil
from pathlib import Path

import jax
import pytest

import mcjax
from mcjax.checkpoints import folder as checkpoint_folder
from mcjax.runner.run import run_config
from tests.problems import NORMAL, SWITCH, is_on

pytestmark = pytest.mark.slow
STORED = Path(__file__).parent / "format-1"


def walk(checkpoint):
    size = {"chains": 64, "steps": 400, "burn_in": 100, "chunk_size": 50}
    return mcjax.sample(jax.random.key(0), *NORMAL, checkpoint=checkpoint, **size)


def decision(checkpoint):
    kernel = mcjax.Kernel(SWITCH.init, SWITCH.step, reversible=True)
    problem = (jax.random.key(0), kernel, SWITCH.start, is_on)
    return mcjax.decide(*problem, threshold=0.29, chains=64, checkpoint=checkpoint)


@pytest.mark.parametrize(
    ("call", "unfinished", "keys", "tolerance"),
    [
        (walk, "0002", ["mean"], 0.01),
        (decision, "0004", ["estimate", "total_steps"], 1e-9),
    ],
)
def test_an_unfinished_checkpoint_resumes(tmp_path, monkeypatch, call, unfinished, keys, tolerance):
    shutil.copytree(STORED / call.__name__, tmp_path, dirs_exist_ok=True)
    written = set()
    monkeypatch.setattr(checkpoint_folder.Folder, "write", lambda _, name, __: written.add(name))
    result, expected = call(tmp_path).to_dict(), json.loads((STORED / "results.json").read_text())
    assert written == {unfinished}
    assert [result[key] for key in keys] == pytest.approx(
        [expected[key] for key in keys], rel=tolerance
    )


def test_a_finished_run_opens_whole(tmp_path):
    shutil.copy(STORED / "summary.json", tmp_path)
    _, summary = run_config("jakstat", tmp_path, {})
    assert summary == json.loads((STORED / "summary.json").read_text())
    assert (summary["format_version"], summary["outcome"]) == (1, "above")
