"""The example problem that ships with mcjax."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def example_path() -> Path:
    """A small made-up problem: a receptor's activity under a low and a high dose of its ligand.

    Returns:
        The path of its YAML file, which is inside a wheel, and beside a checkout.
    """
    inside = _PACKAGE / "examples"
    return (inside if inside.is_dir() else _PACKAGE.parent / "examples") / "receptor/receptor.yaml"
