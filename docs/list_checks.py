"""Write checks.md from the table of checks: `python docs/list_checks.py`."""

import inspect
from pathlib import Path

from mcjax.checks import CHECKS

INTRODUCTION = """\
<!-- docs/list_checks.py writes this page from mcjax/checks/table.toml. -->
# The checks

Any of these withdraws a [guarantee](guarantees.md). A result's `checks`, which is also in its
JSON, lists them by name as `passed`, `failed` or `not_run`. One that does not apply to the run is
in no list. A check does not run if its stage was never reached, or lacks what it needs, such as a
record of divergences. The warning is that of the first to fail. Its remedy suits what you called,
and those below are for a kernel of your own wherever the check applies to one.

| Stage | Is |
|---|---|
| kernel | What is known of any live kernel, and of its ODE solver |
| gap estimate | The draws from which a gap is estimated, or to which a supplied one is applied |
| pilot, scouts | Each round of the pilot, and the spare chains that then start further out |
| burn-in, counted run | Snapshots and counts of those steps, and the rows of a fit's table |
| question | One quantity, such as a row of a table |
| source of draws, stored draws | What a file or an array records, and then its diagnostics |
| product's pilot, product's run | Those of [`mcjax.products`](products.md) |
"""


def page() -> str:
    """The introduction, and then the tables."""
    signs = ["| Check | Stages | Fails if | Remedy |", "|---|---|---|---|"]
    limits = ["| Check | Threshold | Value | Source |", "|---|---|---|---|"]
    for name, check in CHECKS.items():
        sign = " ".join((inspect.getdoc(check.find) or "").partition("\n\n")[0].split())
        stages = ", ".join(stage.value for stage in check.stages)
        only = f"; for {check.only_for}" if check.only_for else ""
        signs.append(
            f"| `{name}` | {stages}{only} | {sign} | {next(iter(check.remedy.values()))} |"
        )
        for key, value in check.limits.items():
            limits.append(
                f"| `{name}` | {key.replace('_', ' ')} | {value:g} | {check.sources[key]} |"
            )
    parts = ["## What each looks for", "\n".join(signs), "## Thresholds", "\n".join(limits)]
    return "\n".join([INTRODUCTION, "\n\n".join(parts), ""])


if __name__ == "__main__":
    Path(__file__).with_name("checks.md").write_text(page(), encoding="utf-8")
