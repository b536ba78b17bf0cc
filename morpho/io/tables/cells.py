"""A table's cells as its file has them, and finding the header among them."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median_low

from morpho.errors import InputError, MorphoWarning, quoted

Cell = str | float  # a float is a number by the file's own word, as in a workbook; "" is empty
Row = tuple[int, list[Cell]]  # a line's number and its cells

# Usual names of the ID column, the most telling first, as `name_key` spells them.
ID_NAMES = (
    *("participantid", "subject", "subjectid", "subjid", "subid", "fsid", "participant", "subj"),
    *("sub", "srcsubjectid", "ptid", "patientid", "eid", "feid", "oasisid", "subjectkey", "rid"),
    *("id", "studyid", "subjects", "subjectnumber", "subjectcode", "participantnumber", "pid"),
    *("scanid", "recordid"),
)
_NO_PERSON = ("fsid", "id", "rid", "studyid", "pid", "scanid", "recordid")
PERSON_NAMES = tuple(name for name in ID_NAMES if name not in _NO_PERSON)
# aparcstats2table and asegstats2table head their IDs with the measure's name.
STATS_HEADING = re.compile(r"[lr]h\.[\w.+-]+\.[a-z]+|Measure:\w+")
_HEADER_WITHIN = 100
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # East Asian keyboards
_PLAIN = _INVISIBLE | _FULL_WIDTH
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "median", "grand total")


@dataclass
class Grid:
    """Rows of equal length under their header."""

    header: list[str]
    rows: list[Row]
    delimiter: str = ""
    row_word: str = "line"
    factors: tuple[str, ...] = ()  # columns that are text by the source's own word
    shared: list[str] = field(default_factory=list)  # columns copied to a subject's other rows


def clean(text: str) -> str:
    """`text` without stray or invisible spaces, and with each accent in one spelling."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    if "\x1b" in text:  # colours, from a terminal
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    return " ".join(text.split())


def as_text(cell: Cell) -> str:
    """A cell as it would be typed: 7.0 is "7"."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def name_key(name: Cell) -> str:
    """What ``Subject ID``, ``subject_id`` and ``SubjectID`` have in common."""
    return re.sub(r"[\W_]+", "", as_text(name).casefold())


def warn(message: str) -> None:
    """Tell the user of a repair."""
    warnings.warn(message, MorphoWarning, stacklevel=3)


def column_named(columns: Collection[str], name: str) -> str:
    """The column that a user means by `name`."""
    alike = [c for c in columns if name_key(c) == name_key(str(name))]
    if name not in columns and len(alike) != 1:
        raise InputError(f"it has no column {name!r}. Its columns are {quoted(columns, 30)}.")
    return name if name in columns else alike[0]


def names_id(cells: Sequence[Cell], id_column: str | None) -> bool:
    """Whether a row could be the header, by holding the ID column's name."""
    names = (name_key(id_column),) if id_column else (*ID_NAMES, "sessionid")
    if not id_column and cells and STATS_HEADING.fullmatch(as_text(cells[0])):
        return True
    return any(name_key(cell) in names for cell in cells if cell != "")


def under_header(rows: list[Row], id_column: str | None, delimiter: str = "") -> Grid:
    """Drop titles, comments and blank rows, and fit the other rows to the header."""
    rows = [row for row in rows if _filled(row[1])]
    if not rows:
        raise InputError("it holds no table. Give a header and a row for each subject or scan.")
    start = _header_index(rows[:_HEADER_WITHIN], id_column)
    names = rows[start][1]
    header = [as_text(name).removeprefix("#").strip() or as_text(name) for name in names]
    body = [row for row in rows[start + 1 :] if row[1] != names and not _is_comment(row[1])]
    while len(body) > 1 and _filled(names) > 1 and _is_footnote(body[-1][1]):
        body.pop()
    while len(body) > 1 and as_text(body[-1][1][0]).casefold().rstrip(":") in _SUMMARIES:
        line, cells = body.pop()
        warn(f"The table's line {line}, {cells[0]!r}, was left out as a summary.")
    # Among commas, a decimal comma gives each row one value too many in just the same way.
    if delimiter != "," and _has_row_names(names, body):
        header = ["", *header]
    grid = Grid(header, body, delimiter, "line" if delimiter else "row")
    _fit_rows(grid)
    return grid


def _has_row_names(names: list[Cell], body: list[Row]) -> bool:
    """Whether rows begin with the numbers or names that R's write.table gives no heading."""
    if not body or any(len(cells) != len(names) + 1 or cells[-1] == "" for _, cells in body):
        return False
    first = [as_text(cells[0]) for _, cells in body]
    if first == [str(number) for number in range(1, len(body) + 1)]:
        return True
    return len(set(first)) == len(first) > 1 and not names_id(names[:1], None)


def _filled(cells: list[Cell]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[Cell]) -> bool:
    first = as_text(cells[0])
    return first.startswith("# ") or (first.startswith("#") and _filled(cells) == 1)


def _is_footnote(cells: list[Cell]) -> bool:
    return _filled(cells) == 1 and as_text(cells[0]).count(" ") > 1


def _header_index(rows: list[Row], id_column: str | None) -> int:
    # R and pandas leave the heading of their row names empty.
    counts = [_filled(cells) + (cells[0] == "") for _, cells in rows]
    named = [
        index
        for index, (_, cells) in enumerate(rows)
        if names_id(cells, id_column) and not _is_data(rows, index)
    ]
    if named:
        return max(named, key=lambda index: (not _is_comment(rows[index][1]), counts[index]))
    usual = median_low(counts[len(counts) // 2 :])
    first = next(
        (i for i, count in enumerate(counts) if count >= usual and not _is_comment(rows[i][1])), 0
    )
    # R's write.table has no heading at all above its row names.
    return first - (first > 0 and counts[first - 1] == usual - 1 > 0 and _is_data(rows, first))


def _is_data(rows: list[Row], index: int) -> bool:
    """Whether a row has its digits in the same columns as a neighbour, as no header has."""

    def digits(cells: list[Cell]) -> set[int]:
        return {i for i, cell in enumerate(cells) if re.search(r"\d", as_text(cell))}

    own = digits(rows[index][1])
    numbers = any(re.fullmatch(r"[-+\d.,]+", as_text(cell)) for cell in rows[index][1])
    beside = (digits(cells) for _, cells in (*rows[index - 1 : index], *rows[index + 1 :][:1]))
    wide = any(_filled(cells) + 1 >= _filled(rows[index][1]) for _, cells in rows[:index])
    return wide and bool(own) and any(own == each or (numbers and own < each) for each in beside)


def _fit_rows(grid: Grid) -> None:
    width, short = len(grid.header), []
    if not grid.delimiter:  # a workbook's cells cannot slip into another column
        width = max([width, *(len(cells) for _, cells in grid.rows)])
        grid.header += [""] * (width - len(grid.header))
    named = max((i + 1 for i, name in enumerate(grid.header) if name), default=0)
    for line, cells in grid.rows:
        spilled = _filled(cells[named if grid.delimiter else width :])
        if spilled or (grid.delimiter == " " and len(cells) < width):
            remedy = (
                "Write NA for a missing value, and no spaces within a value."
                if grid.delimiter == " "
                else f"Quote any value that holds {grid.delimiter!r}, and name every column."
            )
            raise InputError(
                f"line {line} has {len(cells)} values, but the header names {named}. {remedy}"
            )
        if grid.delimiter and len(cells) < named:
            short.append(line)
        cells[:] = cells[:width] + [""] * (width - len(cells))
    if short:
        warn(
            f"The table has fewer values than columns on line {quoted(short)}. The last columns "
            "were taken as missing there; check that no value has slipped."
        )
