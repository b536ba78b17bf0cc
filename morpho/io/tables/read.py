"""Tables of covariates, as people save them."""

from __future__ import annotations

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Literal

import pandas as pd

from morpho.errors import InputError, option, quoted
from morpho.io.files import PathLike, about, read_bytes
from morpho.io.limits import MAX_TABLE_BYTES
from morpho.io.tables import delimited, exports, xlsx
from morpho.io.tables.cells import (
    Cell,
    Grid,
    as_text,
    clean,
    column_named,
    name_key,
    names_id,
    warn,
)
from morpho.io.tables.codes import Missing, declared
from morpho.io.tables.columns import convert
from morpho.io.tables.ids import short_visit
from morpho.io.tables.keys import (
    SHORT_VISIT_NAMES,
    VISIT_NAMES,
    KeyColumns,
    Scans,
    choose_keys,
    id_by_name,
    labels_of,
)
from morpho.io.tables.levels import usual_spellings
from morpho.runtime.paths import as_path

# Formats that are not read, by how they begin.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"\$FL[23]": "an SPSS data file",
    rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]": "an R data file",
    rb"<stata_dta>": "a Stata data file",
    rb"PAR1\x15": "a Parquet file",
    rb'\s*(\{\s*"|\[\s*[{\["]|<[?!a-zA-Z])': "JSON, XML or HTML, not a table",
}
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
    missing: Missing = (),
    text: Iterable[str] = (),
    scans: Scans | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, qdec or FSGD file, or tidy a DataFrame in the same way.

    Parameters
    ----------
    id_column, visit_column
        Found by how they match ``scans``, and by their names, unless given.
        ``visit_column=False`` says that the table has no visits, whatever its columns are called.
    encoding, decimal, day_first, sheet
        Settle what a file leaves open. A sheet is a name, or a number from 1.
    missing
        Further words or numbers that mean "no value": in every column, or by column as a dict or
        as "mmse=99".
    text
        Columns to keep as text, exactly as written.

    Returns
    -------
    DataFrame
        The text column "subject"; "visit" if the table has visits; then the covariates, each
        float64 with NaN, or text (dtype object) with None. Dates are ISO text.
        ``attrs["keys"]`` holds the `KeyColumns`, and ``attrs["shared"]`` the columns that REDCap
        has at one event and that were copied to the others.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')
    path = None if isinstance(source, pd.DataFrame) else as_path(source)
    with about(path or "The table"):
        grid = _read_grid(path, encoding, sheet, id_column) if path else _frame_grid(source)
        if not grid.rows:
            raise InputError("it has a header but no rows. Give a row for each subject or scan.")
        exports.tidy(grid, visit_column or "")
        cells = _named_columns(grid)
        if path and not id_column and (owner := _SESSIONS_FILE.fullmatch(path.name)):
            cells[id_column := "participant_id"] = [owner[1]] * len(grid.rows)
        verbatim = {column_named(cells, name) for name in _several(text)}
        codes = declared(missing, cells)
        chosen = choose_keys(cells, id_column, visit_column, scans)
        verbatim |= {name for name in (chosen.scan, chosen.repeated) if name}
        _drop_unscanned(grid, cells, chosen.scan or chosen.subject)
        keys = _take_keys(grid, cells, chosen)
        day_first = exports.day_first(grid) if day_first is None else day_first
        values = convert(grid, cells, verbatim, codes, decimal, day_first)
        series = {name: pd.Series(column, dtype=object) for name, column in keys.items()}
        for name, column in values.items():
            numeric = isinstance(column[0], float)
            free = _free_name(name, cells)
            series[free] = pd.Series(column, dtype=float if numeric else object)
            chosen = replace(chosen, repeated=free) if name == chosen.repeated else chosen
        frame = _without_repeats(pd.DataFrame(series), list(keys), grid)
        frame.attrs = {"keys": chosen, "shared": [name for name in grid.shared if name in frame]}
        return frame


def _several(items: Iterable[object]) -> list[str]:
    return [str(item) for item in ([items] if isinstance(items, str | int | float) else items)]


def _read_grid(
    path: Path, encoding: str | None, sheet: str | int | None, id_column: str | None
) -> Grid:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(xlsx.ZIP):
        return xlsx.parse(data, sheet, id_column)
    for start, what in _FOREIGN.items():
        if re.match(start, data):
            raise InputError(f"it is {what}. Save the table as CSV, TSV or plain xlsx.")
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


def _drop_unscanned(grid: Grid, cells: dict[str, list[Cell]], column: str) -> None:
    """Drop the rows that have a record's ID but no scan's, as those not yet scanned have."""
    labels = labels_of(cells[column])
    coded = {label for label in labels if re.search(r"\d", label)}
    words = Counter(label for label in labels if label not in coded)
    # Among many codes, a word that repeats says that there is none, as ABIDE's no_filename does.
    blank = {word for word, count in words.items() if count > 1 and len(words) < 3 < len(coded)}
    kept = [bool(label) and label not in blank for label in labels]
    if all(kept) or not any(kept):
        return
    record = id_by_name({name: each for name, each in cells.items() if name != column})
    if record and all(labels_of(cells[record])):
        lines = [line for (line, _), keep in zip(grid.rows, kept, strict=True) if not keep]
        warn(f"The table has no {column!r} on {grid.row_word} {quoted(lines)}. Each was left out.")
        grid.rows = list(compress(grid.rows, kept))
        for each in cells.values():
            each[:] = compress(each, kept)


def _take_keys(
    grid: Grid, cells: dict[str, list[Cell]], chosen: KeyColumns
) -> dict[str, list[str]]:
    """Remove the columns that say whose row it is, and return them as text."""
    subject, visit = chosen.subject, chosen.visit
    keys = {"subject": labels_of(cells.pop(subject))}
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
    if visit:
        # An age or a date that tells visits apart is still wanted as a covariate.
        is_label = name_key(visit) in (*VISIT_NAMES, *SHORT_VISIT_NAMES, "fsid")
        if any(visits := labels_of(cells.pop(visit) if is_label else cells[visit])):
            keys["visit"] = [re.sub(r"^(\d+)[.,]00?$", r"\1", visit) for visit in visits]
            _merge_spellings(keys)
    elif chosen.scan:
        keys["visit"] = list(map(short_visit, keys["subject"], labels_of(cells[chosen.scan])))
    return keys


def _merge_spellings(keys: dict[str, list[str]]) -> None:
    """Spell each subject and visit one way, unless rows would then collide."""
    for name, labels in keys.items():
        spelling = usual_spellings(labels)
        merged = keys | {name: [spelling[label] for label in labels]}
        n_before, n_after = (len(set(zip(*k.values(), strict=True))) for k in (keys, merged))
        if (odd := [a for a, b in spelling.items() if a != b]) and n_before == n_after:
            warn(f"The {name}s {quoted(odd)} were read as those that differ only in letter case.")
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
            "are two visits, name the column that tells them apart with "
            f"{option('visit_column', ...)}."
        )
    lines = quoted(copies.index[copies].tolist())
    warn(f"The table repeats earlier rows on {grid.row_word} {lines}. Each was read once.")
    return frame.reset_index(drop=True)
