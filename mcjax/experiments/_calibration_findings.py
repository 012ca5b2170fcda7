"""The calibration experiment's tables, figure and headline."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcjax.models.calibration.catalogue import HARD
from mcjax.plots.comparisons import calibration_figure
from mcjax.runner.findings import Findings, Picture, ResultTable

#: An unfinished run reached max_steps with a true but wider interval, or with no decision.
OUTCOMES = ("wrong", "declined", "unfinished", "right")
WRONG, DECLINED, UNFINISHED, RIGHT = range(4)
#: Each method's title, and the share of its runs that may be wrong.
_METHODS = {
    "estimate": ("estimate, at confidence 0.95", 0.05),
    "decide": ("decide, at error 0.01", 0.01),
    "interval": ("interval, on four stored chains", 0.05),
    "usual": ("The usual practice", 0.05),
}
_NOTE = (
    "Each cell is the percentage of runs that were wrong / declined / right, then the median steps "
    "over all chains. Any others reached max_steps first. The usual practice doubles 4 chains "
    "until R-hat < 1.01 and ESS > 400, and then reports ±1.96 MCSE, of whatever width. "
    "`interval` is given the draws at which that stopped, and nothing else."
)


def _summary(outcomes: np.ndarray) -> dict[str, Any]:
    codes, steps = outcomes.T
    shares = {name: np.mean(codes == code) for code, name in enumerate(OUTCOMES)}
    declined = steps[codes == DECLINED]
    return {
        "runs": len(codes),
        **shares,
        "median_steps": np.median(steps),
        "most_steps_to_decline": declined.max() if declined.size else None,
    }


def _cells(problem: Mapping[str, Any], method: str) -> tuple[Any, ...]:
    row = problem[method]
    shares = " / ".join(f"{100 * row[name]:.0f}" for name in ("wrong", "declined", "right"))
    return (shares,) if method == "interval" else (shares, int(row["median_steps"]))


def _worst(rows: Mapping[str, Any], method: str) -> str:
    ran = {name: row[method] for name, row in rows.items()}
    name = max(ran, key=lambda name: ran[name]["wrong"])
    if not ran[name]["wrong"]:
        return "in no run"
    return f"in at most {ran[name]['wrong']:.0%} of a problem's runs ({name})"


def findings(outcomes: Mapping[str, Mapping[str, np.ndarray]]) -> Findings:
    """The findings from each problem's outcomes by each method, [run, (code, steps)]."""
    rows = {name: {m: _summary(o) for m, o in found.items()} for name, found in outcomes.items()}
    columns = ["problem", "runs", *(word for method in _METHODS for word in (method, "steps"))]
    del columns[columns.index("interval") + 1]  # Its draws are the usual practice's.
    tables = []
    for title, hard in (("Hard problems", True), ("Ordinary problems", False)):
        lines = [
            (name, row["estimate"]["runs"], *(c for m in _METHODS for c in _cells(row, m)))
            for name, row in rows.items()
            if (name in HARD) == hard
        ]
        tables += [ResultTable(title, columns, lines)] if lines else []
    tables[-1] = tables[-1]._replace(note=_NOTE)
    return Findings(
        headline=(
            f"A 95% interval from estimate missed {_worst(rows, 'estimate')}, and decide was wrong "
            f"{_worst(rows, 'decide')}. From four stored chains, interval missed "
            f"{_worst(rows, 'interval')}, and the usual practice {_worst(rows, 'usual')}."
        ),
        guarantee="asymptotic",
        assumptions=["The shares are those of a few runs, and have binomial noise."],
        summary={"problems": rows},
        tables=tables,
        pictures=[
            Picture(
                "calibration",
                calibration_figure(rows, _METHODS, OUTCOMES, hard=HARD),
                "The outcomes on each problem. The dashed line is the share that may be wrong.",
            )
        ],
        arrays={f"{name}.{m}": o for name, found in outcomes.items() for m, o in found.items()},
    )
