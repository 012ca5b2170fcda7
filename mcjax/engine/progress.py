"""The progress bar, for terminals and notebooks."""

import sys
import warnings
from typing import Any

from mcjax.hardware.hosts import is_leader


def progress_bar(label: str, total: int | None, show: bool | None, *, unit: str = "step") -> Any:
    """A tqdm bar on standard error. By default it shows where someone is watching."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and falls back to text.
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=True,
        disable=not (is_leader() and (watched if show is None else show)),
        delay=0 if show else 0.5,
        leave=bool(show),
    )
