"""Running an experiment as the command line does."""

import tomli_w

from mcjax.experiments._run import run_config


def run_small(folder, **config):
    """The summary, and its tables' rows by their first cell."""
    (folder / "small.toml").write_text(tomli_w.dumps(config))
    out, summary = run_config(str(folder / "small.toml"), folder / "out", {})
    assert summary["figures"] and all((out / name).stat().st_size for name in summary["figures"])
    assert summary["guarantee"] == "estimated" and summary["bounds_hold"]
    means, inputs, _ = ({row[0]: row[1:] for row in table["rows"]} for table in summary["tables"])
    for name, (*_, errors_apart) in means.items():
        assert abs(errors_apart) < 4, name
    return summary, inputs
