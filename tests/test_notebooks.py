"""The notebooks' first cell finds and installs mcjax. Here pip and Colab are mocked."""

import importlib.metadata
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import mcjax

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
WHEEL, URL = "mcjax-1.0-py3-none-any.whl", "https://example.invalid/mcjax.git"
REQUIRES = ["jax>=0.7", "arviz>=0.22; extra == 'arviz'", "petab>=0.8; extra == 'petab'"]


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert cells[0]["cell_type"] == "code" and not any(cell.get("outputs") for cell in cells)
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


class Runtime:
    """A fresh Python with JAX and NumPy, whose pip only records what it is asked for."""

    def __init__(self, monkeypatch):
        self.versions = {"jax": "0.7.2", "jaxlib": "0.7.2", "numpy": "2.1.3"}
        self.installs, self.pins, self.calls, self.failure = [], [], [], ""
        self.patch = monkeypatch
        monkeypatch.delitem(sys.modules, "google.colab", raising=False)

    def distributions(self, name):
        return [SimpleNamespace(version=self.versions[name])] if name in self.versions else []

    def pip(self, command, **options):
        assert command[:5] == [sys.executable, "-m", "pip", "install", "--constraint"]
        self.pins.append(Path(command[5]).read_text().split())
        self.installs.append(command[6:])
        return SimpleNamespace(returncode=int(bool(self.failure)), stdout="", stderr=self.failure)

    def in_colab(self, typed="", uploaded=()):
        def upload():
            return {name: Path(name).write_bytes(b"") for name in uploaded}

        colab = SimpleNamespace(files=SimpleNamespace(upload=upload))
        self.patch.setitem(sys.modules, "google.colab", colab)
        self.patch.setattr("builtins.input", lambda prompt: typed)

    def run(self, source="", notebook="quick-start"):
        cell = code_cells(ROOT / "notebooks" / f"{notebook}.ipynb")[0]
        with self.patch.context() as patch:
            patch.setattr(importlib.metadata, "distributions", self.distributions)
            patch.setattr(importlib.metadata, "requires", lambda name: REQUIRES)
            patch.setattr(subprocess, "run", self.pip)
            patch.setattr(mcjax, "use_all_cores", lambda: self.calls.append("cores"))
            patch.setattr(mcjax, "describe_devices", lambda: f"Devices, after {self.calls}")
            exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return self.installs


@pytest.fixture
def runtime(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return Runtime(monkeypatch)


def clone_at(folder):
    (folder / "mcjax").mkdir(parents=True)
    (folder / "mcjax" / "version.py").touch()
    return str(folder.resolve())


def test_the_first_cells_differ_only_in_the_extras_that_they_need():
    firsts = set()
    for path in NOTEBOOKS:
        first, *rest = code_cells(path)
        before, extras, after = re.split(r"(?m)^EXTRAS = (.*)$", first)
        firsts.add((before, after))
        used = {name for name in ("arviz", "netcdf", "numpyro", "petab") if name in "".join(rest)}
        assert set(json.loads(extras)) == used, path.name
    assert len(firsts) == 1


def test_an_installed_mcjax_is_used_and_the_devices_are_shown(runtime, capsys):
    runtime.versions["mcjax"] = "1.0"
    assert runtime.run(source=URL) == []
    assert capsys.readouterr().out == "Devices, after ['cores']\n"


def test_only_missing_extras_are_installed_and_never_through_mcjaxs_name(runtime):
    runtime.versions |= {"mcjax": "1.0", "petab": "0.8"}
    assert runtime.run(notebook="petab") == []
    del runtime.versions["petab"]
    assert runtime.run(notebook="petab") == [["petab>=0.8"]]


def test_every_install_keeps_the_versions_that_are_there(runtime):
    assert runtime.run(source=URL, notebook="petab") == [[f"git+{URL}"], ["petab>=0.8"]]
    assert runtime.pins == [["jax==0.7.2", "jaxlib==0.7.2", "numpy==2.1.3"]] * 2


@pytest.mark.parametrize("source", [f"git+{URL}@main", f"https://example.invalid/{WHEEL}"])
def test_source_comes_before_a_clone(runtime, tmp_path, source):
    clone_at(tmp_path)
    assert runtime.run(source=source) == [[source]]


@pytest.mark.parametrize(("clone", "working"), [(".", "."), (".", "notebooks"), ("mcjax", ".")])
def test_a_clone_around_the_notebook_is_found(runtime, tmp_path, monkeypatch, clone, working):
    expected = clone_at(tmp_path / clone)
    (tmp_path / working).mkdir(exist_ok=True)
    monkeypatch.chdir(tmp_path / working)
    assert runtime.run() == [[expected]]


@pytest.mark.parametrize("name", [WHEEL, "mcjax-1.0.tar.gz", "mcjax-main.zip"])
def test_the_newest_uploaded_file_is_found(runtime, name):
    for each in ("mcjax-0.1-py3-none-any.whl", name, "data.zip"):
        Path(each).touch()
    os.utime("mcjax-0.1-py3-none-any.whl", (0, 0))
    assert runtime.run() == [[str(Path(name).resolve())]]


def test_colab_asks_for_a_url_or_a_file(runtime):
    runtime.in_colab(typed=f" {URL} ")
    assert runtime.run() == [[f"git+{URL}"]]
    runtime.in_colab(uploaded=["main.zip"])
    assert runtime.run()[1:] == [[str(Path("main.zip").resolve())]]


@pytest.mark.parametrize(("source", "colab"), [("", False), ("", True), ("mcjax", False)])
def test_with_nothing_to_install_it_stops_and_does_not_ask_pypi(runtime, source, colab):
    if colab:
        runtime.in_colab()
    with pytest.raises(SystemExit, match="Set SOURCE"):
        runtime.run(source=source)
    assert runtime.installs == []


def test_a_failure_of_pip_is_shown(runtime):
    runtime.failure = "No matching distribution"
    with pytest.raises(SystemExit, match=runtime.failure):
        runtime.run(source=URL)
    assert runtime.calls == []
