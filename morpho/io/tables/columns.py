"""Deciding whether a column holds numbers, dates or text, and converting it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from morpho.errors import InputError, option, spelled
from morpho.io.tables.cells import Cell, Grid, as_text, clean, warn
from morpho.io.tables.codes import suspects, warn_of_codes
from morpho.io.tables.dates import from_serial, read_date
from morpho.io.tables.levels import tidy_levels

MISSING = frozenset(["", "n/a", "na", "n.a.", "nan", "nat", "null", "#n/a", "#null!", "<na>", "."])
# Among numbers or dates these mean "missing" too; among words they may be a level.
_DASHES = frozenset(["-", "--", "–", "—", "?"])
_TOP_CODED = {"89+": 89.0, "90+": 90.0}  # ages, hidden for privacy
_CENSORED = re.compile(r"[<>≤≥]=? ?(?=[\d.])")  # beyond the range of an assay
_MOST_BINS = 5
# A whole number, or one whose point cannot be a mark for thousands.
_PLAIN = re.compile(r"-?\d{1,20}(\.(?:\d\d?|\d{4,}))?", re.ASCII)
_PADDED = re.compile(r"0\d{2,}", re.ASCII)
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}

Value = float | str | None


@dataclass
class _Column:
    """A column's distinct values, each with two readings and the first line it stands on.

    A number's readings are with a decimal point and a decimal comma, a date's with its day and
    its month first. A reading that is impossible is None.
    """

    name: str
    cells: list[Cell]
    lines: dict[Cell, int]
    kind: str
    readings: dict[Cell, tuple[Value, Value]]
    missing: Collection[float | None]  # the numbers that mean "no value"

    @cached_property
    def proof(self) -> dict[int, Cell]:
        """The first value that allows only the first reading, and only the second."""
        pairs = reversed(self.readings.items())
        return {int(a is None): cell for cell, (a, b) in pairs if (a is None) != (b is None)}


def convert(
    grid: Grid,
    columns: dict[str, list[Cell]],
    text: Collection[str],
    missing: Mapping[str, Sequence[str]],
    decimal: str | None,
    day_first: bool | None,
) -> dict[str, list[Value]]:
    """Each column as floats with NaN, or as text with None.

    A value that shows its decimal mark, or the order of its day and month, settles that for its
    column, and for other columns that leave it open.
    """
    table = _Table(grid)
    found = [
        table.classify(name, cells, name in text, missing[name]) for name, cells in columns.items()
    ]
    choices = {
        "number": None if decimal is None else ".,".index(decimal),
        "date": None if day_first is None else int(not day_first),
    }
    converted = {}
    for column in found:
        if column.kind not in choices:
            converted[column.name] = _labels(column)
            continue
        if (choice := choices[column.kind]) is None:
            choice = table.settle(column, found)
        converted[column.name] = table.values(column, choice)
    warn_of_codes(table.suspected, converted)
    return converted


def _labels(column: _Column) -> list[Value]:
    texts = [as_text(cell) if cell in column.lines else None for cell in column.cells]
    return [*(texts if column.kind == "verbatim" else tidy_levels(column.name, texts))]


def _both_numbers(cell: Cell) -> tuple[float | None, float | None]:
    if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)):  # nearly every cell
        return float(cell), None if plain[1] else float(cell)
    return _number(cell, "."), _number(cell, ",")


def _number(cell: Cell, point: str) -> float | None:
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    cell = cell.replace("−", "-").replace("–", "-")
    if not _NUMBER[point].fullmatch(cell):
        return _TOP_CODED.get(cell)
    value = float(re.sub(rf"[^-+\deE{point}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def _are_codes(name: str, cells: Collection[Cell]) -> bool:
    """Whether the column's numbers are padded with zeros to one width, as 007 and 112 are."""
    padded = next((c for c in cells if isinstance(c, str) and _PADDED.fullmatch(c)), None)
    if padded is None:
        return False
    numbers = [as_text(cell) for cell in cells if _both_numbers(cell) != (None, None)]
    if not all(text.isdigit() and len(text) == len(padded) for text in numbers):
        return False
    if len(numbers) == len(cells):
        warn(
            f"The column {name!r} has codes such as {padded!r}, and was read as text. Remove the "
            "leading zeros if it is to count as numbers."
        )
    return True


def _serial_dates(name: str, values: dict[Cell, Value]) -> dict[Cell, Value]:
    """The dates of a column called a date, if a spreadsheet has left them as day numbers."""
    if not re.search(r"(?i)(?:^|[\W_]|scan|birth|exam|visit)(?:date|dob)(?:$|[\W_])", name):
        return {}
    dates: dict[Cell, Value] = {
        cell: from_serial(float(value or 0)) for cell, value in values.items()
    }
    return dates if all(dates.values()) else {}


@dataclass
class _Table:
    grid: Grid
    suspected: dict[str, list[float]] = field(default_factory=dict)  # codes, by column

    def where(self, column: _Column, cell: Cell) -> str:
        line = f"{self.grid.row_word} {column.lines[cell]}"
        return f"{line} has {as_text(cell)!r:.60} in the column {column.name!r}"

    def classify(
        self, name: str, cells: list[Cell], keep_text: bool, missing: Sequence[str]
    ) -> _Column:
        words = MISSING | {clean(word).casefold() for word in missing}
        codes = {_number(word, ".") for word in missing if not _CENSORED.match(word)} - {None}
        first = dict(zip(reversed(cells), (n for n, _ in reversed(self.grid.rows)), strict=True))
        lines = {
            cell: first[cell]
            for cell in dict.fromkeys(cells)
            if as_text(cell).casefold() not in words and not (codes and _number(cell, ".") in codes)
        }
        column = _Column(name, cells, lines, "verbatim" if keep_text else "text", {}, codes)
        if keep_text or name in self.grid.factors:
            return column
        counts = Counter(cell for cell in cells if cell in lines and cell not in _DASHES)
        if _are_codes(name, counts):
            return column
        percent = all(as_text(cell).endswith("%") for cell in counts)
        numbers: dict[Cell, tuple[Value, Value]] = {}
        dates: dict[Cell, tuple[Value, Value]] = {}
        for cell in counts:
            bare = as_text(cell)[:-1].strip() if percent else cell
            if (pair := _both_numbers(bare)) != (None, None):
                numbers[cell] = pair
            elif date := read_date(as_text(cell)):
                dates[cell] = date.day_first, date.month_first
        if len(numbers) > _MOST_BINS:  # among fewer, "<18" is one of a few classes
            limits = ((c, _CENSORED.sub("", as_text(c), 1)) for c in counts if c not in numbers)
            numbers |= {c: pair for c, n in limits if (pair := _both_numbers(n)) != (None, None)}
        for kind, readings in (("date", dates), ("number", numbers)):
            strays = [cell for cell in counts if cell not in readings]
            most = 2 * sum(counts[cell] for cell in readings) >= counts.total()
            if (readings or kind == "number") and (most or len(readings) > max(len(strays), 2)):
                if strays:
                    raise self._stray(column, strays[0], kind)
                column.kind, column.readings = kind, readings
                break
        return column

    def _stray(self, column: _Column, cell: Cell, kind: str) -> InputError:
        return InputError(
            f"{self.where(column, cell)}, which otherwise holds {kind}s. Correct it; or give "
            f"{option('missing', [as_text(cell)[:60]])} if it means no value, or "
            f"{option('text', [column.name])} if the column holds labels."
        )

    def settle(self, column: _Column, columns: Sequence[_Column]) -> int:
        """Which of its two readings a column has."""
        kind = column.kind
        if len(column.proof) == 2:
            raise InputError(
                f"{self.where(column, column.proof[0])}, but {self.where(column, column.proof[1])}"
                f". Write its {kind}s one way, or give {option('text', [column.name])} if it "
                "holds labels."
            )
        doubts = [c for c, (one, other) in column.readings.items() if one != other]
        if not doubts:
            return 0
        shown = {choice for other in columns if other.kind == kind for choice in other.proof}
        if kind == "number" and 1 in column.proof and 0 in shown:
            warn(
                f"In the table, {self.where(column, column.proof[1])}, read with a decimal comma "
                f"unlike other columns. Give {option('text', [column.name])} if it is a list."
            )
        if column.proof or len(shown) == 1:
            return next(iter(column.proof or shown))
        # 1.234 is what it seems, except among semicolons, which go with decimal commas.
        commas = any("," in as_text(cell) for cell in doubts)
        if kind == "number" and not (commas or shown or self.grid.delimiter == ";"):
            return 0
        remedy = (
            f"{option('decimal', '.')} or {option('decimal', ',')}"
            if kind == "number"
            else spelled("day_first=True or False", "--day-first or --month-first")
        )
        one, other = column.readings[doubts[0]]
        raise InputError(
            f"{self.where(column, doubts[0])}, which may be {one} or {other}. Say which with "
            f"{remedy}."
        )

    def values(self, column: _Column, choice: int) -> list[Value]:
        values = {cell: pair[choice] for cell, pair in column.readings.items()}
        for cell, value in values.items():
            if value is None:
                raise InputError(
                    f"{self.where(column, cell)}, which is no possible {column.kind} as the table "
                    f"is read. Correct it, or check {option('decimal', ...)} and "
                    f"{option('day_first', ...)}."
                )
        if column.kind == "date":
            short = (c for c in values if (date := read_date(as_text(c))) and date.short_year)
            if example := next(short, None):
                warn(
                    f"In the table, {self.where(column, example)}, which was read as "
                    f"{values[example]}. Write years in four digits if that is wrong."
                )
            return [values.get(cell) for cell in column.cells]
        values = {cell: v for cell, v in values.items() if v not in column.missing}
        if dates := _serial_dates(column.name, values):
            cell = next(iter(dates))
            warn(
                f"In the table, {self.where(column, cell)}, which was read as a spreadsheet's "
                f"number for {dates[cell]}. Rename the column if it holds no dates."
            )
            return [dates.get(cell) for cell in column.cells]
        for cell in (c for c in values if c in _TOP_CODED or _CENSORED.match(as_text(c))):
            warn(
                f"In the table, {self.where(column, cell)}, which was read as {values[cell]}. Give "
                f"{option('missing', [cell])} to leave it out."
            )
        if codes := suspects({v for v in values.values() if isinstance(v, float)}):
            self.suspected[column.name] = codes
        return [values.get(cell, math.nan) for cell in column.cells]
