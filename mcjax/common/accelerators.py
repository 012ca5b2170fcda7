"""Telling the user which devices run the chains, and when an accelerator stands idle."""

import importlib.metadata
import os
import re
from pathlib import Path

import jax

from mcjax.common.devices import devices_in_use, on_cpu

#: Where Linux lists its devices.
_DEVICE_FILES = Path("/dev")
#: The packages through which JAX reaches an NVIDIA GPU. Their version must equal jaxlib's.
_CUDA_PLUGIN = re.compile(r"jax[-_]cuda(\d+)[-_]plugin")


def describe_devices() -> str:
    """Say which devices run the chains, and why a GPU or TPU that is present goes unused.

    This starts JAX, so call `use_all_cores` first.

    Returns:
        A sentence or two, to print.
    """
    used = f"JAX {jax.__version__} runs the chains on {devices_in_use()}."
    return f"{used} {notice}" if (notice := idle_accelerator()) else used


def idle_accelerator() -> str | None:
    """If this machine has an accelerator and JAX is on the CPU, the likely cause and its remedy."""
    kind = _accelerator_present()
    if not kind or not on_cpu():
        return None
    return f"This machine has a {kind}, but JAX is not using it. {_cause(kind)}"


def _accelerator_present() -> str | None:
    if any(_DEVICE_FILES.glob("nvidia[0-9]*")):
        return "GPU"
    # Google sets this variable on its TPU hosts. Their device files differ between generations.
    return "TPU" if os.getenv("TPU_ACCELERATOR_TYPE") else None


def _cause(kind: str) -> str:
    if jax.config.values["jax_platforms"] == "cpu":
        return "JAX_PLATFORMS is set to cpu."
    if kind == "GPU" and os.getenv("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    installed, own = _installed_versions(), jax.__version__
    plugins = [found for name in installed if (found := _CUDA_PLUGIN.fullmatch(name))]
    if kind == "TPU":
        cause, extra = "JAX needs the libtpu that was made for its version", "tpu"
    elif not plugins:
        cause, extra = "JAX's CUDA plugin is not installed", "cuda12"
    elif (version := installed[plugins[0].string]) != installed.get("jaxlib"):
        cause = f"The CUDA plugin is for JAX {version}, and JAX {own} is installed"
        extra = f"cuda{plugins[0][1]}"
    else:
        return "Its CUDA plugin did not start: see JAX's own warning, and check the NVIDIA driver."
    return f'{cause}. Run pip install "jax[{extra}]=={own}", and restart Python.'


def _installed_versions() -> dict[str, str]:
    return {str(each.name).lower(): each.version for each in importlib.metadata.distributions()}
