import errno
import json
import os
import signal

import filelock
import numpy as np
import pytest

import mcjax
from mcjax.engine import folder as checkpoint_folder
from mcjax.engine import journal
from tests import problems
from tests.problems import NORMAL

pytestmark = pytest.mark.slow
SIZE = {"chains": 64, "steps": 400, "burn_in": 100, "chunk_size": 50}


@pytest.fixture
def saves(monkeypatch):
    """The records written so far. Setting `saves.then[n]` runs something before save n."""

    class Saves(list):
        then: dict

    written, write = Saves(), checkpoint_folder.Folder.write
    written.then = {}

    def spy(self, name, record):
        written.append(name)
        written.then.get(len(written), lambda: None)()
        write(self, name, record)

    monkeypatch.setattr(checkpoint_folder.Folder, "write", spy)
    return written


@pytest.fixture
def interrupted(key, tmp_path, saves):
    """A run that Ctrl-C stopped at its fifth save, and the means that it should end with."""
    saves.then[5] = lambda: os.kill(os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt, match="run again"):
        run(key, tmp_path)
    return mcjax.sample(key, *NORMAL, **SIZE).chain_means


def run(key, folder, problem=NORMAL, **changes):
    return mcjax.sample(
        key, *problem, checkpoint=mcjax.Checkpoint(folder, every=0), **SIZE | changes
    )


def test_resuming_repeats_nothing_and_changes_nothing(key, tmp_path, saves, interrupted):
    handler = signal.getsignal(signal.SIGINT)
    assert np.array_equal(run(key, tmp_path).chain_means, interrupted)
    assert len(saves) == 10
    assert np.array_equal(run(key, tmp_path).chain_means, interrupted) and len(saves) == 10
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 500}, "steps was 400 and is now 500"),
        ({"problem": (mcjax.random_walk(problems.normal_density, 1.4), *NORMAL[1:])}, "kernel"),
        ({"problem": (*NORMAL[:2], lambda x: x[0] > 1.1)}, "or f has changed"),
        ({"problem": (NORMAL[0], np.zeros(2), NORMAL[2])}, "the start"),
    ],
)
def test_a_different_run_is_refused_and_the_first_survives(
    key, tmp_path, interrupted, change, message
):
    with pytest.raises(mcjax.CheckpointError, match=message):
        run(key, tmp_path, **change)
    assert np.array_equal(run(key, tmp_path).chain_means, interrupted)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-40], lambda data: data[:300] + b"!" * 64 + data[364:]]
)
def test_damage_falls_back_to_the_save_before(key, tmp_path, interrupted, caplog, damage):
    current, previous = tmp_path / "0002.npz", tmp_path / "0002.previous.npz"
    good = previous.read_bytes()
    for path in (current, previous):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(mcjax.CheckpointError, match="damaged"):
        run(key, tmp_path)
    previous.write_bytes(good)
    assert np.array_equal(run(key, tmp_path).chain_means, interrupted)
    assert "resuming from the save before" in caplog.text


def test_a_full_disk_keeps_the_last_save(key, tmp_path, interrupted, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {path.name: path.read_bytes() for path in tmp_path.glob("0*")}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(mcjax.CheckpointError, match="No space left"):
            run(key, tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("0*")} == before
    assert np.array_equal(run(key, tmp_path).chain_means, interrupted)


def test_folders_that_cannot_be_used(key, tmp_path):
    with (
        filelock.FileLock(tmp_path / "lock"),
        pytest.raises(mcjax.CheckpointError, match="Another"),
    ):
        run(key, tmp_path)
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(mcjax.CheckpointError, match="new or empty"):
        run(key, tmp_path)
    (tmp_path / "checkpoint.json").write_text(json.dumps({"format_version": 99, "settings": {}}))
    with pytest.raises(mcjax.CheckpointError, match="format 99"):
        run(key, tmp_path)


@pytest.mark.parametrize(
    ("call", "question"),
    [(mcjax.decide, {"threshold": 0.14}), (mcjax.estimate, {"half_width": 0.01})],
)
@pytest.mark.long
def test_a_call_of_many_parts_resumes_from_every_save(key, tmp_path, saves, call, question):
    expected = call(key, *NORMAL, chains=64, **question).to_dict()
    saves.then = {n: lambda: os.kill(os.getpid(), signal.SIGTERM) for n in range(1, 1000, 3)}
    for stops in range(300):  # noqa: B007
        try:
            result = call(
                key, *NORMAL, chains=64, checkpoint=mcjax.Checkpoint(tmp_path, every=0), **question
            )
            break
        except KeyboardInterrupt:
            continue
    assert stops >= 2
    timeless = {"steps_per_second": 0, "seconds": 0}
    assert result.to_dict() | timeless == expected | timeless


def test_remembered_results_are_computed_once(tmp_path):
    calls = []
    for _ in range(2):
        with journal.checkpointed(tmp_path, {}):
            result = journal.remember("cell", lambda: calls.append(1) or {"x": [1, 2]})
    assert result["x"].tolist() == [1, 2] and len(calls) == 1
