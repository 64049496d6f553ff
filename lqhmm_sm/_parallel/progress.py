"""The progress bar, and the callback through which the optimizer reports its work."""

import sys
from collections.abc import Callable, Generator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm.std import tqdm

#: Receives the amount of work done since the previous call.
type ProgressCallback = Callable[[float], object]

# An automatic bar appears only after this delay, so that short fits print nothing.
_DELAY_SECONDS = 2
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining"


def ignore_progress(amount: float) -> None:
    """Discard a progress report."""


#: The callback of `report_progress`.
ON_PROGRESS: ContextVar[ProgressCallback] = ContextVar("on_progress", default=ignore_progress)


def report_progress(row_count: float) -> None:
    """Pass work to the current callback. The unit is one row evaluated for one parameter set."""
    ON_PROGRESS.get()(row_count)


@contextmanager
def open_progress_bar(
    is_enabled: bool | None, total: float, description: str, is_total_estimated: bool = False
) -> Generator[ProgressCallback]:
    """Show a progress bar, and yield the callback that advances it.

    If `is_enabled` is None, the bar appears only in a terminal or notebook, and after a delay.
    If `is_total_estimated`, `total` grows as needed to keep the bar at or below 90%.
    """
    if not (_is_interactive() if is_enabled is None else is_enabled):
        yield ignore_progress
        return
    max_fraction = 0.9 if is_total_estimated else 1
    # smoothing=0 estimates the remaining time from the average rate since the start.
    with tqdm(
        total=total,
        desc=description,
        delay=0 if is_enabled else _DELAY_SECONDS,
        leave=False,
        smoothing=0,
        bar_format=_BAR_FORMAT,
    ) as bar:

        def advance_bar(amount: float) -> None:
            """Add `amount`, and first raise the total if the bar would pass `max_fraction`."""
            bar.total = max(bar.total, (bar.n + amount) / max_fraction)
            bar.update(amount)

        yield advance_bar


def _is_interactive() -> bool:
    """Return whether this is a notebook, or stderr is a terminal. stderr may be None.

    A Jupyter kernel is recognized by its having imported `ipykernel`.
    """
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
