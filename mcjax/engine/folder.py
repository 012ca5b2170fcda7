"""The checkpoint folder on disk: its lock, its manifest and its numbered records."""

import json
import logging
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from mcjax.common.archives import write_archive
from mcjax.engine.manifest import Manifest, differences
from mcjax.errors import CheckpointError
from mcjax.io.atomic import replacing

FORMAT_VERSION = 2
_MANIFEST = "checkpoint.json"
_log = logging.getLogger("mcjax")

Record = dict[str, np.ndarray]


def grouped(**groups: Mapping[str, Any]) -> Record:
    """One record, in which each member's name has its group's before it, and a dot."""
    return {f"{group}.{name}": x for group, own in groups.items() for name, x in own.items()}


def members(record: Record, prefix: str) -> Record:
    """The members whose names have this prefix, without it."""
    return {name.removeprefix(prefix): x for name, x in record.items() if name.startswith(prefix)}


class Folder:
    """A checkpoint folder, held by one process at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = filelock.FileLock(path / "lock", timeout=0)

    def open(self, new: Manifest) -> tuple[int, Manifest]:
        """Lock a folder that is new or this run's, and return its format and manifest."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"Another process is running in {self.path}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise self._unwritable(error) from None
        if (self.path / _MANIFEST).exists():
            version, stored = self.read_manifest()
            if changes := "; ".join(differences(stored.settings, new.settings)):
                raise self.belongs_elsewhere(changes)
            return version, stored
        if any(entry.name not in ("lock", f"{_MANIFEST}.partial") for entry in self.path.iterdir()):
            raise CheckpointError(
                f"{self.path} holds files but no {_MANIFEST}. Name a new or empty folder."
            )
        self.write_manifest(new)
        return FORMAT_VERSION, new

    def close(self) -> None:
        """Release the lock. The system releases it too if the process is killed."""
        self._lock.release()

    def read_manifest(self) -> tuple[int, Manifest]:
        """The folder's format, and its manifest. That of format 1 has only settings."""
        try:
            stored = json.loads((self.path / _MANIFEST).read_bytes())
            if (version := stored["format_version"]) == 1:
                return version, Manifest(dict(stored["settings"]))
            if version == FORMAT_VERSION:
                choices, parts = (dict(stored["plan"][name]) for name in ("choices", "parts"))
                if not all(re.fullmatch(r"\d{1,9}(-\d+)*", name) for name in parts.values()):
                    raise ValueError("a part is not one of the folder's numbered records")
                return version, Manifest(dict(stored["settings"]), stored["given"], choices, parts)
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            raise CheckpointError(
                f"{self.path / _MANIFEST} is damaged. Restore it, or remove {self.path} to start "
                "again."
            ) from None
        raise CheckpointError(
            f"{self.path} has checkpoint format {version}, and this mcjax reads formats up to "
            f"{FORMAT_VERSION}. Upgrade mcjax."
        )

    def write_manifest(self, manifest: Manifest) -> None:
        """Store the settings, and the plan so far."""
        contents = {
            "format_version": FORMAT_VERSION,
            "settings": manifest.settings,
            "given": manifest.given,
            "plan": {"choices": manifest.choices, "parts": manifest.parts},
        }
        try:
            with replacing(self.path / _MANIFEST) as stream:
                stream.write(json.dumps(contents, indent=2).encode())
        except OSError as error:
            raise self._unwritable(error) from None

    def belongs_elsewhere(self, reason: str) -> CheckpointError:
        """The error for a checkpoint that another run wrote."""
        return CheckpointError(
            f"The checkpoint in {self.path} belongs to a different run: {reason}. It is "
            "untouched. Restore the earlier settings to resume it, or use another folder."
        )

    def read(self, name: str) -> Record | None:
        """The newest whole version of a record, or None if it was never written."""
        damaged = []
        for path in self._versions(name):
            if not path.exists():
                continue
            try:
                with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                    record = dict(archive)  # Reading a member checks its CRC.
                record.pop("allow_pickle", None)  # Format 1 has this stray under NumPy before 2.2.
                if record.pop("members") != len(record) or "format_version" not in record:
                    raise ValueError("a member is missing")
            except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
                damaged.append(path)
                continue
            for bad in damaged:
                _log.warning("%s is damaged; resuming from the save before it.", bad)
                bad.replace(bad.with_suffix(".damaged"))
            return record
        if damaged:
            raise CheckpointError(
                f"{' and '.join(map(str, damaged))} cannot be read: damaged. Delete the damaged "
                "file and run again; only that part of the run is repeated."
            )
        return None

    def write(self, name: str, record: Record) -> None:
        """Store a record, and keep the version before it."""
        current, previous = self._versions(name)
        arrays: dict[str, Any] = {**record, "format_version": FORMAT_VERSION}
        try:
            with replacing(current, backup=previous) as stream:
                write_archive(stream, {"members": len(arrays), **arrays})
        except OSError as error:
            raise self._unwritable(error) from None

    def discard(self, names: Iterable[str]) -> None:
        """Remove these records."""
        for name in names:
            for path in self._versions(name):
                path.unlink(missing_ok=True)

    def _versions(self, name: str) -> tuple[Path, Path]:
        return self.path / f"{name}.npz", self.path / f"{name}.previous.npz"

    def _unwritable(self, error: OSError) -> CheckpointError:
        return CheckpointError(
            f"Cannot write a checkpoint in {self.path}: {error.strerror or error}. Any earlier "
            "save is intact; put that right and run again to resume from it."
        )
