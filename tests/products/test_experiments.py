"""The four experiments from config to findings, at a tiny size."""

import json

import pytest

from mcjax import InputError
from mcjax.experiments._catalogue import built_in_configs, experiment_module
from mcjax.experiments._loading import load_config
from mcjax.experiments._output import summarize

NAMES = ["ising", "monomer-dimer", "evidence", "rare-event"]
KITE = "0 1\n1 2\n0 2\n2 3\n"


@pytest.fixture
def run(tmp_path):
    def run(name, text, graph=KITE):
        (tmp_path / "graph.txt").write_text(graph)
        (tmp_path / "config.toml").write_text(f'experiment = "{name}"\n{text}')
        config = load_config(tmp_path / "config.toml")
        summary = summarize(config, {}, experiment_module(name).run(config))
        return json.loads(json.dumps(summary, allow_nan=False))

    return run


def coverage(summary):
    return [(case["within_precision"], case["runs"]) for case in summary["cases"]]


@pytest.mark.parametrize("name", [*NAMES, *(f"{name}-paper" for name in NAMES)])
def test_the_built_in_configs_load(name):
    assert load_config(built_in_configs()[name]).precision == 0.1


@pytest.mark.long
def test_ising(run):
    summary = run(
        "ising",
        """
        graph = { file = "graph.txt" }
        form = "subgraphs"
        field = 1.5
        runs = 2
        curve = { costs = [30_000], trials = 4 }
        also = [
            { graph = { rows = 4, columns = 4, periodic = true } },
            { graph = { rows = 1, columns = 2 }, form = "proved", factors = 1, runs = 5 },
        ]
        """,
    )
    assert coverage(summary) == [(2, 2), (1, 1), (5, 5)]
    assert set(summary["figures"]) == {"estimate.png", "coverage.png", "cost.png"}
    _, *errors = summary["tables"][2]["rows"][0]
    assert max(errors) < 0.3


@pytest.mark.long
def test_monomer_dimer(run):
    summary = run("monomer-dimer", 'graph = { file = "graph.txt" }\nactivity = 2\nruns = 2')
    assert coverage(summary) == [(2, 2)]
    assert summary["low"] <= 1 + 4 * 2 + 2**2 <= summary["high"]


@pytest.mark.long
def test_evidence(run):
    assert coverage(run("evidence", "observations = 4\nruns = 2")) == [(2, 2)]


@pytest.mark.long
def test_rare_event(run):
    summary = run(
        "rare-event", "probabilities = [1e-10]\nruns = 2\ntrials = 7\nsums = [{terms = 2}]"
    )
    assert (summary["within_precision"], summary["estimates"]) == (4, 4)
    assert {row[-1] for row in summary["tables"][1]["rows"]} == {7}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('graph = { file = "graph.txt" }', "line 2 joins vertex 1 to itself"),
        ('graph = { file = "absent.txt" }', "Cannot read"),
        ('graph = { file = "graph.txt", rows = 2 }', "either"),
        ("graph = { rows = 100_000, columns = 100_000 }", "at most"),
        ('graph = { rows = 4, columns = 4 }\nform = "proved"', "at most 10 spins"),
    ],
)
def test_a_bad_graph_is_refused(run, text, message):
    with pytest.raises(InputError, match=message):
        run("ising", text, graph="0 1\n1 1\n")
