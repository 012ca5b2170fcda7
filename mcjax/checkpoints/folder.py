"""The checkpoint folder on disk: its lock, its settings and its numbered records."""

import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from mcjax.errors import CheckpointError
from mcjax.io.atomic import replacing

FORMAT_VERSION = 1
_log = logging.getLogger("mcjax")


class Folder:
    """A checkpoint folder, held by one process at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = filelock.FileLock(path / "lock", timeout=0)

    def open(self, settings: dict[str, Any]) -> None:
        """Take the lock, and check that the folder is new or belongs to these settings."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"Another process is running in {self.path}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise self._unwritable(error) from None
        manifest = self.path / "checkpoint.json"
        if manifest.exists():
            self._compare(manifest, settings)
            return
        if any(entry.name not in ("lock", f"{manifest.name}.partial") for entry in self._entries()):
            raise CheckpointError(
                f"{self.path} holds files but no checkpoint.json. Name a new or empty folder."
            )
        text = json.dumps({"format_version": FORMAT_VERSION, "settings": settings}, indent=2)
        try:
            with replacing(manifest) as stream:
                stream.write(text.encode())
        except OSError as error:
            raise self._unwritable(error) from None

    def close(self) -> None:
        """Release the lock. The system releases it too if the process is killed."""
        self._lock.release()

    def _entries(self) -> list[Path]:
        return list(self.path.iterdir())

    def _compare(self, manifest: Path, settings: dict[str, Any]) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            version, earlier = stored["format_version"], dict(stored["settings"])
        except (OSError, ValueError, KeyError, TypeError):
            raise CheckpointError(
                f"{manifest} is damaged. Restore it, or remove {self.path} to start again."
            ) from None
        if version != FORMAT_VERSION:
            raise CheckpointError(
                f"{self.path} has checkpoint format {version}, and this mcjax reads format "
                f"{FORMAT_VERSION}. Upgrade mcjax."
            )
        # A setting that a later mcjax adds is absent from older checkpoints, and is not a change.
        changes = [
            f"{name} was {was!r} and is now {settings.get(name)!r}"
            for name, was in earlier.items()
            if was != settings.get(name)
        ]
        if changes:
            raise self.belongs_elsewhere("; ".join(changes))

    def belongs_elsewhere(self, reason: str) -> CheckpointError:
        """The error for a checkpoint that another run wrote."""
        return CheckpointError(
            f"The checkpoint in {self.path} belongs to a different run: {reason}. It is "
            "untouched. Restore the earlier settings to resume it, or use another folder."
        )

    def read(self, name: str) -> dict[str, np.ndarray] | None:
        """The newest whole version of a record, or None if it was never written."""
        damaged = []
        for path in self._versions(name):
            if not path.exists():
                continue
            try:
                with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                    record = dict(archive)  # Reading a member checks its CRC.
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

    def write(self, name: str, record: dict[str, np.ndarray]) -> None:
        """Store a record, and keep the version before it."""
        current, previous = self._versions(name)
        members: dict[str, Any] = {**record, "format_version": FORMAT_VERSION}
        try:
            with replacing(current, backup=previous) as stream:
                np.savez(stream, allow_pickle=False, members=len(members), **members)
        except OSError as error:
            raise self._unwritable(error) from None

    def discard(self, prefix: str) -> None:
        """Remove the records of a part whose result is now stored."""
        for path in self._entries():
            if path.name.startswith(prefix):
                path.unlink()

    def _versions(self, name: str) -> tuple[Path, Path]:
        return self.path / f"{name}.npz", self.path / f"{name}.previous.npz"

    def _unwritable(self, error: OSError) -> CheckpointError:
        return CheckpointError(
            f"Cannot write a checkpoint in {self.path}: {error.strerror or error}. Any earlier "
            "save is intact; put that right and run again to resume from it."
        )
