"""Tables on standard output: for people, or as CSV and JSON for programs."""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from morpho.cli.output import printable, say

if TYPE_CHECKING:
    import pandas as pd

Format = Literal["table", "csv", "json"]

_GAP = 2
_FORMATS = {
    "x": ".0f",
    "y": ".0f",
    "z": ".0f",
    "stat": ".2f",
    "size": ",.0f",
    "p_spin": ".2g",
    "distance": ".1f",
}
_FORMATS |= dict.fromkeys(["max_t", "min_t", "r", "dice", "dice_agreeing", "dice_opposing"], ".2f")


def emit(frame: pd.DataFrame, format: Format, **layout: Any) -> None:
    """Print a table. CSV and JSON have every column and digit, and nothing around them."""
    if format == "table":
        draw(frame, **layout)
    elif format == "csv":
        from morpho.io.writers import write_csv

        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_csv(frame, sys.stdout)
    else:
        emit_json(frame)


def emit_json(data: Any) -> None:
    from morpho.export.sidecar import as_data

    sys.stdout.write(json.dumps(as_data(data), indent=1, allow_nan=False) + "\n")


def draw(
    frame: pd.DataFrame,
    keys: int = 1,
    headers: Mapping[str, str] | None = None,
    exact: bool = False,
    decimals: int | None = None,
) -> None:
    """Print a table in which nothing is cut off.

    A pipe gets a line per row. On a terminal, long text is wrapped, and columns that still do not
    fit follow in further tables, each with the first ``keys`` columns again. ``exact`` is for the
    user's own numbers, which are not rounded.
    """
    titles = [printable((headers or {}).get(name, str(name))) for name in frame.columns]
    spec = ".12g" if exact else None if decimals is None else f".{decimals}f"
    columns = [[_cell(value, spec or _FORMATS.get(n)) for value in frame[n]] for n in frame.columns]
    texts = [[title, *cells] for title, cells in zip(titles, columns, strict=True)]
    numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    if sys.stdout.isatty():
        _draw_on_terminal(texts, numeric, keys)
        return
    for i, cells in enumerate(texts):
        width = max(map(len, cells))
        texts[i] = [cell.rjust(width) if numeric[i] else cell.ljust(width) for cell in cells]
    sys.stdout.writelines(
        (" " * _GAP).join(row).rstrip() + "\n" for row in zip(*texts, strict=True)
    )


def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that hold nothing, such as the visit where there are no visits."""
    blank = [name for name in frame if (frame[name].isna() | (frame[name] == "")).all()]
    return frame.drop(columns=blank) if len(frame) else frame


def _draw_on_terminal(texts: list[list[str]], numeric: list[bool], keys: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console()
    for number, block in enumerate(_blocks(texts, keys, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for i, width in block.items():
            side: Any = "right" if numeric[i] else "left"
            table.add_column(Text(texts[i][0]), justify=side, overflow="fold", width=width)
        for row in zip(*(texts[i][1:] for i in block), strict=True):
            table.add_row(*map(Text, row))
        if number:
            say()
        console.print(table)


def _blocks(texts: list[list[str]], keys: int, room: int) -> list[dict[int, int]]:
    """For each table, the widths of its columns."""
    from rich.cells import cell_len

    whole = [max(map(cell_len, cells)) for cells in texts]
    least = [
        min(max(cell_len(word) for cell in cells for word in cell.split(" ")), room // 2)
        for cells in texts
    ]
    least = [
        max(width, min(full, 24) * (full > 40)) for width, full in zip(least, whole, strict=True)
    ]

    def spare(block: dict[int, int]) -> int:
        return room + _GAP - sum(width + _GAP for width in block.values())

    blocks = [dict(enumerate(least[:keys]))]
    for i in range(keys, len(texts)):
        if len(blocks[-1]) > keys and spare(blocks[-1]) < least[i] + _GAP:
            blocks.append(dict(enumerate(least[:keys])))
        blocks[-1][i] = least[i]
    for block in blocks:
        for i in sorted(block, key=lambda each: whole[each] - least[each]):
            block[i] = max(1, min(whole[i], block[i] + max(0, spare(block))))
    return blocks


def _cell(value: Any, spec: str | None) -> str:
    import pandas as pd

    if isinstance(value, list | tuple):
        return printable(", ".join(map(str, value)))
    if pd.isna(value):
        return "-"
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y-%m-%d %H:%M")
    if isinstance(value, float):
        text = format(value, spec or (",.0f" if abs(value) >= 999.5 else ".3g"))
        return text.removeprefix("-") if not text.strip("-0.") else text
    return printable(str(value))
