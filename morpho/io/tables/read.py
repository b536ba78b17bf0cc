"""Tables of covariates, as people save them."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import pandas as pd

from morpho.errors import InputError
from morpho.io.files import PathLike, about, as_path, read_bytes
from morpho.io.limits import MAX_TABLE_BYTES
from morpho.io.tables import delimited, xlsx
from morpho.io.tables.cells import (
    ID_NAMES,
    Cell,
    Grid,
    as_text,
    clean,
    listing,
    name_key,
    names_id,
    warn,
)
from morpho.io.tables.columns import convert
from morpho.io.tables.levels import usual_spellings
from morpho.io.tables.wide import wide_to_visits

__all__ = ["read_table", "wide_to_visits"]

_VISIT_NAMES = (
    *("sessionid", "visit", "visitid", "session", "timepoint", "wave", "viscode"),
    *("visitnumber", "eventname", "redcapeventname"),
)
# These may also be socioeconomic status and total protein.
_SHORT_VISIT_NAMES = ("ses", "tp")
_SESSIONS_FILE = re.compile(r"(sub-[^_]+)_sessions\.tsv(?:\.gz)?")


def read_table(
    source: PathLike | pd.DataFrame,
    id_column: str | None = None,
    visit_column: str | Literal[False] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    missing: Iterable[object] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, qdec or FSGD file, or tidy a DataFrame in the same way.

    Parameters
    ----------
    id_column, visit_column
        Found by their usual names unless given. ``visit_column=False`` says that the table has
        no visits, whatever its columns are called.
    encoding, decimal, day_first, sheet
        Settle what a file leaves open. A sheet is a name, or a number from 1.
    missing
        Further words or numbers that mean "no value".
    text
        Columns to keep as text, exactly as written.

    Returns
    -------
    DataFrame
        The text column "subject"; "visit" if the table has visits; then the covariates, each
        float64 with NaN, or text (dtype object) with None. Dates are ISO text.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')
    path = None if isinstance(source, pd.DataFrame) else as_path(source)
    with about(path or "The table"):
        grid = _read_grid(path, encoding, sheet, id_column) if path else _frame_grid(source)
        if not grid.rows:
            raise InputError("it has a header but no rows. Give a row for each subject or scan.")
        _drop_units(grid)
        cells = _named_columns(grid)
        if path and not id_column and (owner := _SESSIONS_FILE.fullmatch(path.name)):
            cells["participant_id"] = [owner[1]] * len(grid.rows)
        verbatim = {_column(cells, name) for name in _several(text)}
        keys = _take_keys(grid, cells, id_column, visit_column)
        values = convert(grid, cells, verbatim, _several(missing), decimal, day_first)
        series = {name: pd.Series(column, dtype=object) for name, column in keys.items()}
        for name, column in values.items():
            numeric = isinstance(column[0], float)
            series[_free_name(name, cells)] = pd.Series(column, dtype=float if numeric else object)
        return _without_repeats(pd.DataFrame(series), list(keys), grid)


def _several(items: Iterable[object]) -> list[str]:
    return [str(item) for item in ([items] if isinstance(items, str | int | float) else items)]


def _read_grid(
    path: Path, encoding: str | None, sheet: str | int | None, id_column: str | None
) -> Grid:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(xlsx.ZIP):
        return xlsx.parse(data, sheet, id_column)
    if data.startswith(xlsx.OLD_EXCEL):
        raise InputError(
            "it is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if re.match(rb'\s*(\{\s*"|\[\s*[{\["]|<[?!a-zA-Z])', data):
        raise InputError("it is JSON, XML or HTML, not a table. Give a CSV, TSV or xlsx file.")
    return delimited.parse(data, encoding, id_column)


def _frame_grid(frame: pd.DataFrame) -> Grid:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.inferred_type == "string" and not names_id(list(map(str, frame)), None):
        frame = frame.rename_axis("subject").reset_index()
    header = [clean(str(name)) for name in frame.columns]
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    kinds = zip(header, frame.dtypes, strict=True)
    factors = tuple(name for name, kind in kinds if isinstance(kind, pd.CategoricalDtype))
    cells = [(number, [_frame_cell(value) for value in row]) for number, row in enumerate(rows, 1)]
    return Grid(header, [row for row in cells if set(row[1]) - {""}], "", "row", factors)


def _frame_cell(value: object) -> Cell:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        exact = not isinstance(value, numbers.Integral) or abs(int(value)) < 2**53
        return float(value) if exact else str(value)
    if isinstance(value, datetime.timedelta):
        raise InputError(f"it holds the duration {value}. Give a number of days or years.")
    return value.isoformat() if isinstance(value, datetime.date) else clean(str(value))


def _drop_units(grid: Grid) -> None:
    """Drop a row of units below the header: it has no ID, and words above numbers."""
    if len(grid.rows) < 2 or grid.rows[0][1][0] != "" or not names_id(grid.header[:1], None):
        return
    above = [
        as_text(a) for a, b in zip(*(r[1] for r in grid.rows[:2]), strict=True) if a and _digit(b)
    ]
    if above and not any(map(_digit, above)):
        warn(f"The table's {grid.row_word} {grid.rows.pop(0)[0]} was left out as a row of units.")


def _digit(cell: Cell) -> bool:
    return bool(re.match(r"-?\d", as_text(cell)))


def _named_columns(grid: Grid) -> dict[str, list[Cell]]:
    found: dict[str, list[Cell]] = {}
    for index, name in enumerate(grid.header):
        cells = [row[index] for _, row in grid.rows]
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            texts = [as_text(cell) for cell in cells]
            counts = ([str(n + start) for n in range(len(cells))] for start in (0, 1))
            if not any(texts) or texts in counts:
                continue  # an empty column, or the row numbers of pandas and R
            name = f"column_{index + 1}"
        if found.setdefault(name, cells) != cells:
            raise InputError(
                f"it has two columns named {name!r}, with different values. Rename or remove one."
            )
    return found


def _column(cells: dict[str, list[Cell]], name: str) -> str:
    """The column that a user means by `name`."""
    alike = [name] if name in cells else [c for c in cells if name_key(c) == name_key(str(name))]
    if len(alike) != 1:
        raise InputError(f"it has no column {name!r}. Its columns are {listing(cells, 30)}.")
    return alike[0]


def _usual(cells: dict[str, list[Cell]], names: Iterable[str]) -> str | None:
    by_key = {name_key(name): name for name in reversed(cells)}
    return next((by_key[key] for key in names if key in by_key), None)


def _find_id(cells: dict[str, list[Cell]]) -> str:
    if usual := _usual(cells, ID_NAMES):
        return usual
    for name, column in list(cells.items())[:1]:
        called_id = re.search(r"(?:\b|_)(?i:id)$|[a-z]I[dD]$", name)
        coded = all(re.search(r"^[^\W\d].*\d|^0\d+$", as_text(cell)) for cell in column)
        headed = not re.search(r"\d", name) or name == "column_1"
        if name_key(name) not in _VISIT_NAMES and (called_id or (coded and headed)):
            return name
    raise InputError(
        "no column has a name like subject, participant_id or ID. Its header has "
        f"{listing(cells)}. Add a header if that is none, or name the IDs' column with id_column=."
    )


def _find_visit(cells: dict[str, list[Cell]], subjects: list[str]) -> str | None:
    if usual := _usual(cells, _VISIT_NAMES):
        return usual
    if not (short := _usual(cells, _SHORT_VISIT_NAMES)):
        return None
    labels = _labels(cells[short])
    tells_apart = len(set(zip(subjects, labels, strict=True))) > len(set(subjects))
    return short if tells_apart or all(label.startswith("ses-") for label in labels) else None


def _take_keys(
    grid: Grid,
    cells: dict[str, list[Cell]],
    id_column: str | None,
    visit_column: str | Literal[False] | None,
) -> dict[str, list[str]]:
    """Remove the columns that say whose row it is, and return them as text."""
    subject = _column(cells, id_column) if id_column else _find_id(cells)
    visit = None
    scan, base = _usual(cells, ["fsid"]), _usual(cells, ["fsidbase"])
    if scan and base and (not id_column or subject in (scan, base)):
        subject, visit = base, scan
    keys = {"subject": _labels(cells.pop(subject))}
    for (line, _), name in zip(grid.rows, keys["subject"], strict=True):
        if not name:
            raise InputError(
                f"{grid.row_word} {line} has values but no ID in the column {subject!r}. Write "
                "the ID on every row, or remove the row."
            )
        if re.fullmatch(r"\d[.,]\d+E\+\d\d", name):
            raise InputError(
                f"{grid.row_word} {line} has the ID {name}, which a spreadsheet has rounded. "
                "Export the table again with that column formatted as text."
            )
    if visit_column is not None:
        visit = _column(cells, visit_column) if visit_column else None
    elif not visit:
        visit = _find_visit(cells, keys["subject"])
    if visit:
        # An age or a date that tells visits apart is still wanted as a covariate.
        is_label = name_key(visit) in (*_VISIT_NAMES, *_SHORT_VISIT_NAMES, "fsid")
        if any(visits := _labels(cells.pop(visit) if is_label else cells[visit])):
            keys["visit"] = [re.sub(r"^(\d+)\.0$", r"\1", visit) for visit in visits]
            _merge_spellings(keys)
    return keys


def _labels(cells: list[Cell]) -> list[str]:
    # "NA" may be someone's initials, so only the marks that could be nothing else are empty.
    return ["" if cell in ("n/a", "N/A", "#N/A", "nan", "NaN") else as_text(cell) for cell in cells]


def _merge_spellings(keys: dict[str, list[str]]) -> None:
    """Spell each subject and visit one way, unless rows would then collide."""
    for name, labels in keys.items():
        spelling = usual_spellings(labels)
        merged = keys | {name: [spelling[label] for label in labels]}
        n_before, n_after = (len(set(zip(*k.values(), strict=True))) for k in (keys, merged))
        if (odd := [a for a, b in spelling.items() if a != b]) and n_before == n_after:
            warn(f"The {name}s {listing(odd)} were read as those that differ only in letter case.")
            keys[name] = merged[name]


def _free_name(name: str, taken: Iterable[str]) -> str:
    """A covariate's name, kept clear of the two that have a meaning."""
    if name not in ("subject", "visit"):
        return name
    free = f"{name}_label"
    while free in taken:
        free += "_"
    warn(f"The column {name!r} is not the table's {name} here, so it was renamed {free!r}.")
    return free


def _without_repeats(frame: pd.DataFrame, keys: list[str], grid: Grid) -> pd.DataFrame:
    if not frame.duplicated(keys).any():
        return frame
    frame.index = pd.Index([line for line, _ in grid.rows])
    copies = frame.duplicated()
    frame = frame[~copies]
    if len(clashes := frame[frame.duplicated(keys, keep=False)]):
        rows = clashes[(clashes[keys] == clashes[keys].iloc[0]).all(axis=1)].iloc[:2]
        differing = next(name for name in rows if rows[name].nunique(dropna=False) > 1)
        raise InputError(
            f"{grid.row_word}s {rows.index[0]} and {rows.index[1]} are both for "
            f"{' '.join(rows[keys].iloc[0])}, but differ in {differing!r}. Remove one; or, if they "
            "are two visits, name the column that tells them apart with visit_column=."
        )
    lines = listing(copies.index[copies].tolist())
    warn(f"The table repeats earlier rows on {grid.row_word} {lines}. Each was read once.")
    return frame.reset_index(drop=True)
