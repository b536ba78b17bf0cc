"""Sentences on standard output; warnings and errors on standard error. None of it is markup."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from morpho.errors import MorphoWarning

SHORT_ID = 8  # characters of a result's id in tables
NO_RESULTS = "The store has no results yet. 'morpho compare' and 'morpho test' make them."


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print text. A terminal gets it wrapped between words; a pipe gets whole lines."""
    stream = stream or sys.stdout
    for line in map(printable, text.split("\n")):
        if stream.isatty():
            from shutil import get_terminal_size
            from textwrap import fill

            line = fill(
                line,
                min(get_terminal_size().columns, 100),
                subsequent_indent=" " * (2 * (len(line) - len(line.lstrip()))),
                break_long_words=False,
                break_on_hyphens=False,
            )
        stream.write(line + "\n")
    stream.flush()


def heading(text: str, first: bool = False) -> None:
    if not first:
        say()
    if not sys.stdout.isatty():
        say(text)
        return
    from rich.console import Console
    from rich.text import Text

    Console().print(Text(printable(text), "bold"))


def suggest(*words: object, flags: str = "") -> None:
    """Print a command on one line, quoted so that it can be pasted into a shell."""
    import shlex
    import subprocess

    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    sys.stdout.write(f"  morpho {printable(join([str(w) for w in words]))} {flags}".rstrip() + "\n")


@contextmanager
def working(description: str) -> Iterator[None]:
    """Show a bar and the time for work that cannot count its steps. Print nothing meanwhile."""
    from morpho.runtime.progress import show_progress, track

    with show_progress():
        for _ in track([None], description, None):
            yield


def complain(kind: str, message: str) -> None:
    say(f"{kind}: {message}", sys.stderr)


def printable(text: str) -> str:
    """Text without the control codes that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def file_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if abs(size) < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def warnings_once() -> None:
    """Print each of morpho's warnings once, without its source line. Use in `catch_warnings`."""
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **named: Any) -> None:
        if not issubclass(category, MorphoWarning):
            usual(message, category, *where, **named)
        elif str(message) not in seen:
            seen.add(str(message))
            complain("Warning", str(message))

    warnings.simplefilter("always", MorphoWarning)
    warnings.showwarning = show
