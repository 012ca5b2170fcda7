"""Running one config from start to finish, with checkpoints."""

import contextlib
import hashlib
import json
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.checkpoints.journal import Checkpoint, checkpointed
from mcjax.hardware import hosts
from mcjax.runner import output
from mcjax.runner.catalogue import experiment_module, find_config
from mcjax.runner.config import BaseConfig
from mcjax.runner.loading import load_config

_log = logging.getLogger("mcjax")


def run_config(
    source: str, out: Path | None, overrides: Mapping[str, Any], *, checkpoint_every: float = 30
) -> tuple[Path, dict[str, Any]]:
    """Run or resume a built-in config or a file, and return its folder and summary."""
    path = find_config(source)
    config = load_config(path, overrides)
    settings = _settings(config)

    def choose() -> dict[str, np.ndarray]:
        folder = out or output.default_folder(path.stem, settings)
        earlier = json.dumps(output.finished_summary(folder, settings))
        return {"folder": np.array(str(folder)), "earlier": np.array(earlier)}

    chosen = hosts.from_leader(choose)
    folder = Path(str(chosen["folder"]))
    if earlier := json.loads(str(chosen["earlier"])):
        _log.warning("%s already holds this run, finished. Showing its result unchanged.", folder)
        return folder, earlier
    saves = folder / output.CHECKPOINT
    is_new = not saves.exists()
    with checkpointed(Checkpoint(saves, every=checkpoint_every), settings):
        try:
            findings = experiment_module(config.experiment).run(config)
        except Exception:
            if is_new and hosts.is_leader():
                _clear_if_unused(saves)
            raise
        summary = output.summarize(config, settings, findings)
        hosts.from_leader(lambda: output.write(folder, config, findings, summary))
    if hosts.is_leader():
        shutil.rmtree(saves, ignore_errors=True)
    return folder, summary


def _clear_if_unused(saves: Path) -> None:
    """A run that failed before saving anything must not block the corrected one."""
    if not any(saves.glob("*.npz")):
        shutil.rmtree(saves, ignore_errors=True)
        with contextlib.suppress(OSError):
            saves.parent.rmdir()


def _settings(config: BaseConfig) -> dict[str, Any]:
    """Everything that determines the result."""
    settings = config.model_dump(mode="json", exclude={"description"})
    for path in config.input_files():
        with path.open("rb") as stream:
            settings[f"SHA-256 of {path.name}"] = hashlib.file_digest(stream, "sha256").hexdigest()
    return settings
