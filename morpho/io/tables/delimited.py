"""Tables in text: CSV, TSV, qdec and FSGD."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

from morpho.errors import InputError, quoted
from morpho.io.limits import check_cells
from morpho.io.tables.cells import Grid, Row, clean, names_id, under_header
from morpho.io.tables.encodings import decode

_DELIMITERS = "\t;,|"
_SAMPLE_ROWS = 200
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


def parse(data: bytes, encoding: str | None, id_column: str | None) -> Grid:
    """The cells of a text table, whose encoding and delimiter are detected."""
    text = re.sub(r"\r+\n|\r", "\n", decode(data, encoding)).lstrip("\ufeff").rstrip("\x1a\0")
    if re.search(r"[\x01-\x08]|\0[^\0\s,;|\"]", text[:10_000]):  # NULs may only pad a value
        raise InputError("it is not text. Save the table as CSV, TSV or xlsx.")
    text = re.sub(r"(?m)^```\w*$", "", text.replace("\0", ""))
    if re.search(r"(?im)^[ \t]*GroupDescriptorFile\s", text[:10_000]):
        return _parse_fsgd(text)
    if declared := re.match(r'(?i)"?sep=(.)"?[^\w\n]*(?=\n)', text):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(text, id_column)
    check_cells(text.count(delimiter if delimiter != " " else "\n") + text.count("\n"))
    rows = _split(text, delimiter)
    check_cells(len(rows) * max((len(cells) for _, cells in rows), default=0))
    return under_header(rows, id_column, delimiter)


def _find_delimiter(text: str, id_column: str | None) -> str:
    lines = [line for line in islice(io.StringIO(text), _SAMPLE_ROWS) if line.strip()]

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = [_loose_split(line, delimiter) for line in lines]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        splits = 2 * widths.total() >= len(rows) > 0
        headers = [cells for cells in rows if len(cells) > 1 and names_id(cells, id_column)]
        if delimiter == " ":  # any title splits at its spaces
            headers = [cells for cells in headers if widths[len(cells)] > 1]
        steady = max(widths.values(), default=0) if splits and delimiter != " " else 0
        return splits and bool(headers), splits, steady

    best = max(_DELIMITERS + " ", key=merit)
    if merit(best)[1] and best == "\t" and re.search(r"(?m)^fsid(?![^\n]*[,;])\s", text[:10_000]):
        # FreeSurfer takes any run of white space for one gap, so people mix tabs and spaces.
        widths = {len(line.split()) for line in lines if not line.lstrip().startswith("#")}
        return " " if len(widths) == 1 else best
    if merit(best)[1]:
        return best
    return max(_DELIMITERS, key=lambda mark: (merit(mark)[1], text.count(mark, 0, 10_000)))


def _loose_split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [] if line.lstrip().startswith("#") else line.split()
    return re.sub(r'"([^"]*)"', lambda m: m[1].replace(delimiter, " "), line).split(delimiter)


def _words(line: str) -> list[str]:
    """The words of a line, up to a comment."""
    words = []
    for match in _WORD.finditer(line):
        if (match[2] or "").startswith("#"):
            break
        words.append(clean(match[2] or match[1]))
    return words


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = enumerate(io.StringIO(text), 1)
        return [(number, [*_words(line)]) for number, line in lines if line.strip()]
    if delimiter in '"\n':
        raise InputError(f"{delimiter!r} cannot separate values. Save the table as CSV or TSV.")
    # A last line of our own shows whether a quote was left open, which would swallow rows.
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if any("\n" in cell and _swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error
            if any(cells):
                rows.append((line, [_unwrapped(clean(cell)) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line} opens a quote that it does not close, or has a value too long to read. "
            "Close or remove the quote."
        ) from None
    return rows[:-1]


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return cell.endswith("\0") or cell.count(delimiter) >= max(width - 1, 2) + cell.count(", ")


def _unwrapped(cell: str) -> str:
    """A cell without the guards that keep a spreadsheet from converting it: ="007" and '007."""
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1]
    return cell[1:] if re.match(r"'[\d=+@-][^']*$", cell) else cell


def _parse_fsgd(text: str) -> Grid:
    classes: list[str] = []
    variables: list[str] = []
    rows: list[Row] = []
    for line, content in enumerate(io.StringIO(text), 1):
        tag, *words = _words(content) or [""]
        if tag.lower() == "class":
            classes += words[:1]
        elif tag.lower() == "variables":
            variables = words
        elif tag.lower() == "input":
            rows.append((line, [*words]))
    declared = {name.casefold() for name in classes}
    for line, cells in rows:
        if len(cells) != 2 + len(variables):
            raise InputError(
                f"line {line} has {len(cells)} values after Input, where an ID, a class and "
                f"{len(variables)} variables were needed. Mend that line, or the Variables line."
            )
        if str(cells[1]).casefold() not in declared:
            raise InputError(
                f"line {line} has the class {cells[1]!r}, which is not among {quoted(classes)}. "
                "Correct it, or add a Class line."
            )
    # Python reserves the word "class", so a formula could not use it.
    name = "fsgd_class" if "group" in variables else "group"
    return Grid(["fsid", name, *variables], rows, " ", factors=(name,))
