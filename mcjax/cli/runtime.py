"""Setting JAX up for a command: cores, other hosts, the compilation cache and its output."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mcjax.errors import InputError


@contextlib.contextmanager
def output_to_standard_error() -> Iterator[None]:
    """Keep standard output for the result. A user's model may print, and so does JAX's C++."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def start_jax(
    *,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Join the other processes if there are any, use every core, and cache compilations."""
    import jax

    from mcjax.common.accelerators import idle_accelerator
    from mcjax.common.devices import request_all_cores

    request_all_cores()
    by_hand = (coordinator, processes, process_id)
    if any(option is not None for option in by_hand):
        if coordinator is None or processes is None or process_id is None:
            raise InputError("--coordinator, --processes and --process-id go together.")
        host, _, port = coordinator.rpartition(":")
        # A TCP port has 16 bits, and port 0 would be a different one in each process.
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
        if not 0 <= process_id < processes:
            raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
        # Left to itself, the coordinator would listen on every interface.
        listen_at = os.getenv("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
        jax.distributed.initialize(*by_hand, coordinator_bind_address=listen_at)
    elif distributed:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"--distributed found no SLURM job or TPU pod ({error}) Give --coordinator, "
                "--processes and --process-id instead."
            ) from None
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # JAX's default of a second would skip the many short compilations that a run adds up.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if notice := idle_accelerator():
        print(notice, file=sys.stderr)


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mcjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # No writable home: compile every time.
        return None
    return folder
