"""What the user is told of the devices, and where a coordinator listens."""

import types

import jax
import pytest

import mcjax
from mcjax.cli.runtime import start_jax
from mcjax.common import accelerators, devices


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with no accelerator, whose device files are in the folder returned."""
    monkeypatch.setattr(accelerators, "_DEVICE_FILES", tmp_path)
    settings = types.SimpleNamespace(values={"jax_platforms": None})
    fake = types.SimpleNamespace(config=settings, __version__="0.10.2")
    monkeypatch.setattr(accelerators, "jax", fake)
    for name in ("CUDA_VISIBLE_DEVICES", "TPU_ACCELERATOR_TYPE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def test_a_machine_with_no_accelerator_gets_no_notice(machine):
    (machine / "nvidiactl").touch()  # The driver alone is no GPU.
    assert mcjax.describe_devices() == "JAX 0.10.2 runs the chains on 2 x cpu."


@pytest.mark.parametrize(
    ("plugins", "advice"),
    [
        ({}, 'not installed. Run pip install "jax[cuda12]==0.10.2"'),
        ({"jax-cuda13-plugin": "0.7.2"}, "is for JAX 0.7.2, and JAX 0.10.2 is installed"),
        ({"jax_cuda12_plugin": "0.10.2"}, "check the NVIDIA driver"),
    ],
)
def test_an_unused_gpu_is_explained(machine, monkeypatch, plugins, advice):
    (machine / "nvidia0").touch()
    monkeypatch.setattr(accelerators, "_installed_versions", lambda: {"jaxlib": "0.10.2"} | plugins)
    text = mcjax.describe_devices()
    assert "has a GPU, but JAX is not using it" in text and advice in text
    monkeypatch.setattr(accelerators, "on_cpu", lambda: False)
    assert "GPU" not in mcjax.describe_devices()


def test_an_unused_tpu_and_a_hidden_gpu_are_explained(machine, monkeypatch):
    monkeypatch.setenv("TPU_ACCELERATOR_TYPE", "v5e-1")
    assert "jax[tpu]" in mcjax.describe_devices()
    (machine / "nvidia0").touch()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES hides it" in mcjax.describe_devices()


@pytest.mark.parametrize("chosen", [None, "127.0.0.1:5678"])
def test_the_coordinator_listens_where_the_environment_says(monkeypatch, chosen):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: calls.append(given))
    monkeypatch.setattr(devices, "request_all_cores", lambda: None)
    monkeypatch.setattr("mcjax.cli.runtime._cache_folder", lambda: None)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", chosen or "")
    start_jax(coordinator="localhost:1234", processes=2, process_id=0)
    assert calls == [{"coordinator_bind_address": chosen or "localhost:1234"}]
