"""The manual's examples run, its links lead somewhere, and its API page is complete."""

import importlib
import re
import tomllib
from pathlib import Path

import pytest

import mcjax
from mcjax.runner.catalogue import built_in_configs
from mcjax.runner.loading import load_config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = pytest.mark.long


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.parent == ROOT else LONG)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "mcjax" in namespace or any("mcjax" in block for block in blocks(page, "python"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_configs_exist(page, tmp_path):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for source in re.findall(r"mcjax run ([a-z][\w./-]*)", text):
        assert source in built_in_configs() or source.endswith(".toml"), source
    for block in blocks(page, "toml"):
        if "experiment" in (table := tomllib.loads(block)):
            for name in (table.get("model", {}).get(key) for key in ("file", "data")):
                (tmp_path / (name or "unused")).touch()
            (tmp_path / "example.toml").write_text(block)
            assert load_config(tmp_path / "example.toml").experiment == table["experiment"]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    packages = [name for name in mcjax.__all__ if hasattr(getattr(mcjax, name), "__path__")]
    names = [name for name in mcjax.__all__ if name not in packages]
    for package in packages:
        names += importlib.import_module(f"mcjax.{package}").__all__
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", text)] == []
