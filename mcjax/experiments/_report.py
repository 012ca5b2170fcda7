"""report.html: a run's summary and figures on one page that needs no other file and no script."""

import base64
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from mcjax.experiments._findings import ResultTable
from mcjax.results.base import GUARANTEES

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: The keys of a summary that have a place of their own on the page.
_PLACED = (
    *("format_version", "experiment", "headline", "guarantee", "assumptions", "warnings"),
    *("tables", "figures", "config", "versions", "device"),
)
_NUMBER = re.compile(r"[-−+]?[\d.,]+(?:e[-+]?\d+)?%?(?: ± \S+)?|-|")

_STYLE = """
:root { color-scheme: light dark; --text: #1b1f24; --faint: #57606a; --page: #fff;
  --panel: #f4f6f8; --rule: #d5dae0; --sound: #0072b2; --caution: #b34a00; --alert: #fff3e8; }
@media (prefers-color-scheme: dark) { :root { --text: #e6e9ed; --faint: #a2abb5; --page: #14171a;
  --panel: #1e2328; --rule: #3a424a; --sound: #6cb8ea; --caution: #ffa25e; --alert: #33230f; } }
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--text);
  font: 1rem/1.55 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif; }
main { max-width: 72rem; margin: auto; padding: clamp(1rem, 4vw, 3rem); overflow-wrap: break-word; }
h1 { font-size: clamp(1.2rem, 3vw, 1.6rem); line-height: 1.35; margin: .4rem 0 1.2rem;
  max-width: 56rem; }
h1.long { font-size: clamp(1.05rem, 2.5vw, 1.3rem); font-weight: 500; line-height: 1.45; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; }
h3 { font-size: 1rem; margin: 1.6rem 0 .4rem; }
p, ul { margin: .5rem 0; max-width: 48rem; }
ul { padding-left: 1.2rem; }
li + li { margin-top: .3rem; }
.faint, figcaption, dt { color: var(--faint); }
.box { padding: .8rem 1.1rem; margin: 1rem 0; background: var(--panel);
  border-left: 4px solid var(--sound); }
.box h2 { margin: 0; font-size: 1rem; }
.caution { background: var(--alert); border-color: var(--caution); }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; text-align: left; border-bottom: 1px solid var(--rule); }
th { vertical-align: bottom; border-bottom-width: 2px; line-height: 1.3; }
.number { text-align: right; }
td.number, td.short { white-space: nowrap; }
td.long { min-width: 14rem; }
@media print { img { min-width: 0 !important; } .scroll { overflow: visible; } }
figure { margin: 1.4rem 0 2rem; break-inside: avoid; }
img { display: block; max-width: 100%; height: auto; background: #fff; }
figcaption { margin-top: .5rem; max-width: 48rem; font-size: .92rem; }
dl { display: grid; grid-template-columns: fit-content(50%) minmax(0, 1fr); gap: .2rem 1.2rem;
  margin: .5rem 0; font-size: .92rem; overflow-wrap: anywhere; }
dd { margin: 0; }
.facts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 26rem), 1fr));
  gap: 0 2.5rem; }
.facts h2 { margin-top: 1.4rem; }
"""


def render(summary: Mapping[str, Any], images: Mapping[str, bytes]) -> str:
    """The page for the contents of summary.json, and the PNG files that it names."""
    config = summary.get("config", {})
    name = f"mcjax: {summary['experiment']}"
    parts = [
        _tag("p", name, "faint"),
        _tag("h1", summary["headline"], "long" if len(summary["headline"]) > 160 else ""),
        *_warnings(summary["warnings"]),
        *_basis(summary["guarantee"], summary["assumptions"]),
    ]
    if summary["tables"]:
        parts += [
            _tag("h2", "Results"),
            *(_table(ResultTable(**table)) for table in summary["tables"]),
        ]
    if images:
        captions = summary.get("figures", {})
        parts.append(_tag("h2", "Figures"))
        parts += (_figure(png, captions.get(file, file)) for file, png in images.items())
    numbers = {key: value for key, value in summary.items() if key not in _PLACED}
    software = {**summary.get("versions", {}), "device": summary.get("device")}
    parts += [
        '<div class="facts">',
        _facts("The run", _flat(numbers, exact=False)),
        _facts("Config", _flat(config, exact=True)),
        _facts("Software and hardware", _flat(software, exact=True)),
        "</div>",
        _tag("p", "summary.json, beside this page, has every number in full.", "faint"),
    ]
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", name),
        f"<style>{_STYLE}</style>",
    ]
    page = ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>\n<main>", *parts]
    return "\n".join([*page, "</main>\n</body>\n</html>\n"])


def _tag(tag: str, text: object, style: str = "") -> str:
    """An element of plain text. With `_figure`'s alt text, this is how all text gets in."""
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def _list(items: Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>" if items else ""


def _warnings(warnings: Sequence[str]) -> list[str]:
    if not warnings:
        return []
    return ['<section class="box caution">', _tag("h2", "Warnings"), _list(warnings), "</section>"]


def _basis(guarantee: str, assumptions: Sequence[str]) -> list[str]:
    meaning = escape(GUARANTEES.get(guarantee, "see the assumptions"))
    return [
        f'<section class="box{" caution" if guarantee == "none" else ""}">',
        _tag("h2", "What this rests on"),
        f"<p>Guarantee: {_tag('strong', guarantee)} ({meaning}).</p>",
        _list(assumptions),
        "</section>",
    ]


def _table(table: ResultTable) -> str:
    rows = table.cells()
    numeric = [
        all(len(row[i]) < 40 and _NUMBER.fullmatch(row[i]) for row in rows if i < len(row))
        for i in range(len(table.columns))
    ]

    def line(tag: str, cells: Iterable[str]) -> str:
        styled = (
            _tag(tag, cell, "number" if number else "short" if len(cell) < 28 else "long")
            for cell, number in zip(cells, numeric, strict=False)
        )
        return f"<tr>{''.join(styled)}</tr>"

    return "\n".join(
        [
            _tag("h3", table.title),
            '<div class="scroll" tabindex="0"><table>',
            f"<thead>{line('th', table.columns)}</thead><tbody>",
            *(line("td", row) for row in rows),
            "</tbody></table></div>",
            _tag("p", table.note, "faint") if table.note else "",
        ]
    )


def _figure(png: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    # On a phone, a wide figure scrolls rather than shrinking until it cannot be read.
    least = min(int.from_bytes(png[16:20]) * 2 // 5, 640)
    image = f'<img src="{source}" alt="{escape(caption)}" style="min-width: {least}px">'
    return f'<figure><div class="scroll">{image}</div>{_tag("figcaption", caption)}</figure>'


def _facts(title: str, pairs: Iterable[tuple[str, str]]) -> str:
    items = "".join(_tag("dt", key) + _tag("dd", value) for key, value in pairs)
    return f"<section>{_tag('h2', title)}<dl>{items}</dl></section>" if items else ""


def _flat(values: Mapping[str, Any], *, exact: bool, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys and their values: all of them as given, or the single ones rounded."""
    for key, value in values.items():
        if value is None or value == "":
            continue
        if not exact:
            if not isinstance(value, Mapping | list):
                yield key.replace("_", " "), ResultTable("", [key], [[value]]).cells()[0][0]
        elif isinstance(value, Mapping):
            yield from _flat(value, exact=True, prefix=f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + key, text
