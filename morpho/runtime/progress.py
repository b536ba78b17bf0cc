"""Progress of long work: silent, unless a caller asks for bars."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

_bars: ContextVar[Progress | None] = ContextVar("bars", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Draw progress bars on standard error for the work inside the ``with`` block."""
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    if _bars.get() is not None:
        yield
        return
    console = Console(stderr=True)
    words = Column(no_wrap=True, max_width=max(10, console.width - 32))  # room for bar and counts
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False, table_column=words),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as bars:
        token = _bars.set(bars)
        try:
            yield
        finally:
            _bars.reset(token)


def track(items: Iterable[T], description: str, total: int | None) -> Iterator[T]:
    """Pass items through, advancing a bar if bars are shown."""
    bars = _bars.get()
    if bars is None:
        yield from items
        return
    task = bars.add_task(description, total=total)
    try:
        for item in items:
            yield item
            bars.advance(task)
    finally:
        bars.remove_task(task)
