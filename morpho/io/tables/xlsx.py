"""Excel workbooks, read through openpyxl once their packing has been checked."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from morpho.errors import InputError, option, quoted
from morpho.io import limits
from morpho.io.files import check_growth
from morpho.io.tables.cells import Cell, Grid, Row, clean, names_id, under_header

ZIP = b"PK\x03\x04"
_MAX_ROWS = 2**20  # Excel's own


def parse(data: bytes, sheet: str | int | None, id_column: str | None) -> Grid:
    """The cells of one sheet: the named one, or the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # styles that it cannot keep
            _check_packing(data)
            rows = _chosen_rows(data, sheet, id_column)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in zipfile, XML or openpyxl
        raise InputError(
            f"it is no sound xlsx workbook ({error!s:.80}). Save it again as xlsx or CSV."
        ) from None
    return under_header(rows, id_column)


def _check_packing(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        check_growth(len(data), sum(m.file_size for m in members), limits.MAX_FILE_BYTES)
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("packed as Excel never packs")
            # Reading in pieces, one byte beyond the stated size, exposes a false size cheaply.
            member.file_size += 1
            with archive.open(member) as stream:
                size, tail = 0, b""
                while piece := stream.read(limits.MIB):
                    size, tail = size + len(piece), tail[-16:] + piece.replace(b"\0", b"")
                    if member.filename.endswith((".xml", ".rels")) and b"<!ENTITY" in tail:
                        raise ValueError("it defines XML entities")
            if size >= member.file_size:
                raise ValueError("a part is larger than it claims")


def _chosen_rows(data: bytes, sheet: str | int | None, id_column: str | None) -> list[Row]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        numbered = {str(number): page for number, page in enumerate(pages.values(), 1)}
        if (page := (numbered | pages).get(str(sheet))) is None:
            raise InputError(
                f"it has no sheet {sheet!r}. Give one of {quoted(pages)} as {option('sheet', ...)}."
            )
    else:
        tops = {t: _rows(p, 100) for t, p in pages.items() if p.sheet_state == "visible"}
        filled = [title for title, rows in tops.items() if rows]
        named = [t for t in filled if any(names_id(cells, id_column) for _, cells in tops[t])]
        if len(titles := named or filled) > 1:
            raise InputError(
                f"it has tables on several sheets ({quoted(titles)}). Name one with "
                f"{option('sheet', ...)}."
            )
        page = pages[(titles or list(pages))[0]]
    rows = _rows(page, _MAX_ROWS)
    _check_formulas(data, page.title, rows)
    return rows


def _rows(page: Any, most: int) -> list[Row]:
    page.reset_dimensions()  # some writers state a wrong extent
    rows, width = [], 0
    for number, cells in enumerate(page.iter_rows(), 1):
        if number > most:
            break
        values = [_cell(cell) for cell in cells]
        while values and values[-1] == "":
            values.pop()
        if values:
            rows.append((number, values))
        width = max(width, len(values))
        limits.check_cells(len(rows) * width)
    return rows


def _check_formulas(data: bytes, title: str, rows: list[Row]) -> None:
    """Refuse formulas that a script wrote and no spreadsheet has computed: they read as empty."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/s"))
        uncomputed = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
        if not any(map(uncomputed.search, sheets)):
            return
    values = dict(rows)
    page = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    for cells in page.iter_rows(max_row=max(values, default=1)):
        for cell in (cell for cell in cells if cell.data_type == "f"):
            if values.get(cell.row, [])[cell.column - 1 : cell.column] in ([], [""]):
                raise InputError(
                    f"cell {cell.coordinate} has a formula that was never computed. Open the "
                    "workbook in a spreadsheet and save it."
                )


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | float):
        if re.fullmatch("00+", cell.number_format or "") and value == int(value):
            return f"{int(value):0{len(cell.number_format)}d}"  # an ID shown as 007
        return str(value) if abs(value) >= 2**53 else float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else clean(str(value))
