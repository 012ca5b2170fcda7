"""Real processes: killed, resumed, and spread over devices and hosts."""

import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.long
CONFIG = f"""
experiment = "model"
threshold = 0.135
half_width = 0.003
chains = 101
curves.enabled = false
model.file = {json.dumps(str(Path(__file__).with_name("switch_model.py")))}
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory, command_environment):
    folder = tmp_path_factory.mktemp("interruptions")
    (folder / "switch.toml").write_text(CONFIG)

    def start(out, *flags, devices=1, stop=""):
        return subprocess.Popen(
            [sys.executable, "-m", "mcjax", "run", "switch.toml", "--out", out, "--json", *flags],
            cwd=folder,
            env={**command_environment, "JAX_NUM_CPU_DEVICES": str(devices), "STOP_AFTER": stop},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


def finish(process):
    try:
        return *process.communicate(timeout=240), process.returncode
    finally:
        process.kill()


def result(process, folder):
    out, err, status = finish(process)
    assert status == 0, err
    summary = json.loads(out)
    for part in (summary, summary["interval"]):
        del part["steps_per_second"], part["seconds"]
    del summary["device"]
    with np.load(folder / "arrays.npz") as arrays:
        return summary, {name: array.tobytes() for name, array in arrays.items()}


@pytest.fixture(scope="module")
def uninterrupted(start, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    summary, arrays = result(start(out), out)
    assert summary["outcome"] == "above" and summary["low"] < 1 / 7 < summary["high"]
    return summary, arrays


def test_twenty_kills_change_no_bit(start, tmp_path, uninterrupted):
    rng = np.random.default_rng(0)
    for _ in range(20):
        stop = f"SIGKILL {rng.integers(1, 25)} {rng.uniform(0, 0.01)}"
        _, err, status = finish(start(tmp_path, "--checkpoint-every", "0", stop=stop))
        assert status == -signal.SIGKILL, err
    assert result(start(tmp_path), tmp_path) == uninterrupted


def test_signals_save_and_another_device_count_resumes(start, tmp_path, uninterrupted):
    for name, devices in (("SIGINT", 1), ("SIGTERM", 4)):
        stopped = start(tmp_path, "--checkpoint-every", "0", devices=devices, stop=f"{name} 40 0")
        out, err, status = finish(stopped)
        assert (status, out) == (128 + signal.Signals[name], "")
        assert "run again to resume" in err and "Traceback" not in err
    _, err, status = finish(start(tmp_path, "--seed", "1"))
    assert status == 2 and "seed was 0 and is now 1" in err
    assert result(start(tmp_path, devices=4), tmp_path) == uninterrupted


def test_two_processes_resume_and_agree_with_one(start, tmp_path, uninterrupted):
    finish(start(tmp_path, "--checkpoint-every", "0", stop="SIGKILL 20 0"))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = ("--coordinator", address, "--processes", "2", "--process-id")
    leader, follower = (start(tmp_path, *flags, number) for number in "01")
    try:
        assert result(leader, tmp_path) == uninterrupted
        out, err, status = finish(follower)
    finally:
        follower.kill()
    assert (out, status) == ("", 0), err
    assert json.loads((tmp_path / "summary.json").read_text())["device"] == "2 x cpu"
