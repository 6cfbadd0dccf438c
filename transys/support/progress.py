"""Progress bars for long work."""

from __future__ import annotations

from typing import Any


def progress_bar(task: str, unit: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar on standard error. With ``show=None`` it appears once two seconds have passed."""
    from tqdm import tqdm

    return tqdm(
        desc=task,
        unit=" " + unit,
        total=total,
        unit_scale=True,
        miniters=0,
        leave=False,
        disable=show is False,
        delay=0 if show else 2,
    )
