"""The tables and pictures of the report, as plain text that its template escapes."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from morpho.errors import MorphoError, joined
from morpho.plotting.style import MESH_DPI

_DPI, _MESH_DPI = 160, 200
_CSS_PIXELS = 128  # to an inch of figure, so that its small print reads on a screen


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    note: str = ""


@dataclass(frozen=True)
class Picture:
    """``source`` is empty if the figure could not be drawn; ``text`` then says why."""

    source: str
    width: int
    text: str
    code: str


def table(
    caption: str,
    frame: pd.DataFrame,
    columns: Mapping[str, tuple[str, str]] | None = None,
    most: int | None = None,
    note: str = "",
) -> Table:
    """``columns`` gives a heading and a format by column. Those without a value are left out."""
    columns = columns or {name: (name, "") for name in frame}
    names = [n for n in columns if n in frame and (frame[n].notna() & (frame[n] != "")).any()]
    if most is not None and len(frame) > most:
        note = f"The first {most:,} of {len(frame):,} rows. {note}".strip()
    rows = [
        [cell(value, columns[name][1]) for name, value in zip(names, row, strict=True)]
        for row in frame[names].iloc[:most].itertuples(index=False)
    ]
    numeric = [bool(columns[name][1]) for name in names]
    return Table(caption, [columns[name][0] for name in names], rows, numeric, note)


def cell(value: Any, style: str = "") -> str:
    if pd.isna(value):
        return "–"
    if not isinstance(value, Real) or isinstance(value, bool):
        return str(value)
    text = format(value, style or ("," if isinstance(value, Integral) else ".4g")).rstrip(".")
    return text.lstrip("-") if not text.strip("-0.") else text.replace("-", "−")


def picture(draw: Callable[[], Figure], text: str, code: str) -> Picture:
    """A figure inside the page. One that the store cannot supply does not stop the report."""
    context = copy_context()
    context.run(MESH_DPI.set, _MESH_DPI)
    try:
        figure = context.run(draw)
    except MorphoError as error:
        return Picture("", 0, f"{text} This figure could not be drawn: {error}", code)
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    figure.set_dpi(_DPI)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text shows them
        canvas.print_webp(stream, pil_kwargs={"quality": 92, "method": 0})  # savefig draws twice
    source = "data:image/webp;base64," + base64.b64encode(stream.getvalue()).decode()
    return Picture(source, round(figure.get_figwidth() * _CSS_PIXELS), text, code)


def grouped(keys: Sequence[Any]) -> list[tuple[str, list[int]]]:
    """The positions of equal keys, with a name such as "Results 1 and 3" if there are several."""
    groups: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        if key is not None:
            groups.setdefault(key, []).append(position)
    if len(groups) == 1:
        return [("", *groups.values())]  # type: ignore[list-item]
    return [
        (f"Result{'s' * (len(some) > 1)} {joined(i + 1 for i in some)}", some)
        for some in groups.values()
    ]
