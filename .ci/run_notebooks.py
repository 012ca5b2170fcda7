"""Execute every notebook in a scratch folder, and check that none is stored with outputs."""

import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path) -> None:
    """Run one notebook with this interpreter. The kernel is reached through local files."""
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        sys.exit(f"{path} is stored with outputs. Clear them.")
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}})
        manager = client.create_kernel_manager()
        manager.transport, manager.ip = "ipc", str(Path(folder, "kernel"))
        client.execute()


if __name__ == "__main__":
    everything = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
    for notebook_path in [Path(name) for name in sys.argv[1:]] or everything:
        began = time.monotonic()
        execute(notebook_path)
        print(f"{notebook_path.name}: {time.monotonic() - began:.0f} s", flush=True)
