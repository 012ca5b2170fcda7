import base64
import json
from html.parser import HTMLParser

import pytest

from mcjax.experiments import _output as output
from mcjax.experiments._config import BaseConfig
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.experiments._report import render
from mcjax.results.plot_style import panels

MARKUP = "\"><script>alert(1)</script><img src=x> & '{0}'"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip():
            self.text.setdefault(self.tags[-1][0], []).append(data)


def summary_of(text, **changes):
    return {
        "experiment": text,
        "headline": text,
        "guarantee": "none",
        "assumptions": [text],
        "warnings": [text],
        "tables": [{"title": text, "columns": [text], "rows": [[text]], "note": text}],
        "figures": {"a.png": text},
        "config": {text: {"key": text, "list": [text]}},
        "versions": {text: text},
        "device": text,
        text: text,
        **changes,
    }


def test_text_stays_text_everywhere():
    images = {"a.png": b"png"}
    marked, plain = (Page(render(summary_of(text), images)) for text in (MARKUP, "plain"))
    assert [tag for tag, _ in marked.tags] == [tag for tag, _ in plain.tags]
    for tag in ("h1", "h3", "li", "th", "td", "figcaption", "dt", "dd"):
        assert MARKUP in marked.text[tag]
    assert [attributes["alt"] for tag, attributes in marked.tags if tag == "img"] == [MARKUP]


def test_empty_sections_are_left_out():
    page = Page(render(summary_of("x", warnings=[], tables=[], assumptions=[]), {}))
    assert not {"Warnings", "Results", "Figures"} & set(page.text["h2"])
    assert "What this rests on" in page.text["h2"]


@pytest.mark.slow
def test_a_run_writes_a_page_that_needs_nothing_else(tmp_path):
    figure, (axes,) = panels(width=2, height=2)
    axes.plot([0, 1])
    findings = Findings(
        headline="E f is above 0.8.",
        guarantee="estimated",
        assumptions=["The gap is at least 0.01."],
        warnings=["Two chains were slow."],
        summary={"chains": 1024, "gap": 0.0123456},
        tables=[
            ResultTable("Means", ["what", "ours", "published"], [["E f", 0.87534, float("nan")]])
        ],
        pictures=[Picture("line", figure, "A line.")],
    )
    config = BaseConfig(experiment="demo", seed=7)
    summary = output.summarize(config, config.model_dump(), findings)
    output.write(tmp_path, config, findings, summary)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    page, png = Page(html), (tmp_path / "line.png").read_bytes()
    assert page.text["h1"] == ["E f is above 0.8."] and page.text["strong"][0] == "estimated"
    assert page.text["li"] == ["Two chains were slow.", "The gap is at least 0.01."]
    assert page.text["td"] == ["E f", "0.8753", "-"]
    facts = dict(zip(page.text["dt"], page.text["dd"], strict=True))
    assert (facts["chains"], facts["gap"], facts["seed"]) == ("1,024", "0.01235", "7")
    assert facts["jax"] == summary["versions"]["jax"]
    links = [
        value for _, found in page.tags for key, value in found.items() if key in ("src", "href")
    ]
    assert links == [f"data:image/png;base64,{base64.b64encode(png).decode()}"]
    assert not any(word in html for word in ("<script", "url(", "@import"))
    assert render(json.loads((tmp_path / "summary.json").read_bytes()), {"line.png": png}) == html
