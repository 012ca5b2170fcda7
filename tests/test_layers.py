"""Imports point up the table in docs/architecture.md, or along a row."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "mcjax"
ROWS = [
    "bounds mixing ode",
    "io plots",
    "kernels engine",
    "decisions intervals testing products",
    "models",
    "experiments",
    "cli",
]
LEVELS = {folder: level for level, row in enumerate(ROWS) for folder in row.split()}


def test_no_folder_imports_from_a_later_row_or_in_a_cycle():
    edges = {
        (path.parent.name, target)
        for path in PACKAGE.glob("*/*.py")
        for target in re.findall(
            r"^\s*from mcjax(?:\.| import )(\w+)", path.read_text(), re.MULTILINE
        )
        if target in LEVELS and target != path.parent.name
    }
    assert edges
    assert [(a, b) for a, b in edges if LEVELS[b] > LEVELS[a] or (b, a) in edges] == []
