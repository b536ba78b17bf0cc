"""What the exports of particular databases and programs add to a plain table, undone."""

from __future__ import annotations

import re
from collections import Counter, defaultdict

from morpho.errors import InputError, option, quoted
from morpho.io.tables.cells import (
    STATS_HEADING,
    Cell,
    Grid,
    Row,
    as_text,
    name_key,
    names_id,
    warn,
)

# What a visit has for itself, even if only one event records it.
_OF_A_VISIT = re.compile(r"(?i)_complete$|^complete\?|(?:\b|_)(?:age|date|time|timestamp)(?:\b|_)")


def tidy(grid: Grid, visit_column: str) -> None:
    """Leave one row for each subject or visit, under its plain ID."""
    while len(grid.rows) > 1 and _describes(grid):
        del grid.rows[0]
    _drop_units(grid)
    if grid.header and STATS_HEADING.fullmatch(grid.header[0]):
        _name_folders(grid)
    keys = [name_key(name).removeprefix("redcap") for name in grid.header]
    event = 1 if keys[1:2] == ["eventname"] and _is_redcap(grid) else None
    if {"repeatinstrument", "repeatinstance"} <= set(keys):
        form, instance = keys.index("repeatinstrument"), keys.index("repeatinstance")
        by_instance = name_key(visit_column).endswith("repeatinstance")
        _merge_repeats(grid, event, form, instance, by_instance)
    if event:
        _share_among_events(grid, event)


def day_first(grid: Grid) -> bool | None:
    """The order of dates, where the format fixes it: NDA writes the month first."""
    return False if {"subjectkey", "interview_date"} <= set(grid.header) else None


def _is_redcap(grid: Grid) -> bool:
    return grid.header[1] in ("redcap_event_name", "Event Name")


def _describes(grid: Grid) -> bool:
    """Whether the first row explains the columns, as NDA's second line does."""
    first, below = ([as_text(cell) for cell in row[1]] for row in (grid.rows[0], grid.rows[-1]))
    if any(re.fullmatch(r"[-+]?\d[\d.,]*", cell) for cell in first):
        return False
    cells = [each for each in zip(grid.header, first, below, strict=True) if each[1]]
    prose = [
        text == name or (text.count(" ") > 1 and " " not in value) for name, text, value in cells
    ]
    has_id = any(
        is_prose and names_id([c[0]], None) for c, is_prose in zip(cells, prose, strict=True)
    )
    return 2 * sum(prose) > len(prose) and (has_id or sum(prose) > 2)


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


def _name_folders(grid: Grid) -> None:
    """FreeSurfer's statistics tables name each scan as their maker typed it, often by its path."""
    names = [as_text(cells[0]) for _, cells in grid.rows]
    if names == [str(number) for number in range(len(names))]:
        raise InputError(
            f"its column {grid.header[0]!r} only counts the rows from 0, and names no subject. "
            "Make the table again from a list of subjects, or write their IDs into that column."
        )
    for (_, cells), name in zip(grid.rows, names, strict=True):
        cells[0] = re.sub(r"/+(?:stats/[^/]+)?$", "", name).rpartition("/")[2]


def _merge_repeats(
    grid: Grid, event: int | None, form: int, instance: int, by_instance: bool
) -> None:
    """REDCap gives each filling of a repeating form a row. Join them to their event's row."""

    def visit(cells: list[Cell]) -> tuple[Cell, Cell]:
        return cells[0], cells[event] if event else ""

    repeated = [cells for _, cells in grid.rows if cells[instance] != ""]
    counts = Counter((*visit(cells), cells[form]) for cells in repeated)
    several = set() if by_instance else {key[2] for key, count in counts.items() if count > 1}
    if several:
        warn(
            f"The repeating forms {quoted(sorted(as_text(name) for name in several))} have several "
            f"rows for one visit, and were left out. If their instances are the visits, give "
            f"{option('visit_column', grid.header[instance])}."
        )
    own = {visit(cells): cells for _, cells in grid.rows if cells[instance] == ""}
    with_instances = set(map(visit, repeated)) if by_instance else set()
    merged: dict[tuple[Cell, ...], Row] = {}
    for line, cells in grid.rows:
        if (cells[form] in several) if cells[instance] != "" else (visit(cells) in with_instances):
            continue
        key = (*visit(cells), cells[instance] if by_instance else "")
        _, row = merged.setdefault(key, (line, list(own.get(visit(cells), cells))))
        row[:] = [new if new != "" else old for new, old in zip(cells, row, strict=True)]
    grid.rows = list(merged.values())
    if not grid.rows:
        raise InputError(
            "all its rows are of repeating forms. If their instances are the visits, give "
            f"{option('visit_column', grid.header[instance])}."
        )
    unused = {form} if by_instance else {form, instance}
    grid.header = [name for index, name in enumerate(grid.header) if index not in unused]
    for _, cells in grid.rows:
        cells[:] = [cell for index, cell in enumerate(cells) if index not in unused]


def _share_among_events(grid: Grid, event: int) -> None:
    """REDCap has sex, say, or a second ID, only on the row of the event that asked for it."""
    events = [
        re.sub(r"_arm_\d+$| \(Arm \d+.*", "", as_text(cells[event])) for _, cells in grid.rows
    ]
    if len(set(events)) < 2:
        return
    for index, name in enumerate(grid.header):
        if _OF_A_VISIT.search(name) and "birth" not in name.lower():
            continue
        filled = [
            (e, cells)
            for e, (_, cells) in zip(events, grid.rows, strict=True)
            if cells[index] != ""
        ]
        values: dict[Cell, set[Cell]] = defaultdict(set)
        for _, cells in filled:
            values[cells[0]].add(cells[index])
        if len({each for each, _ in filled}) == 1 and all(len(v) == 1 for v in values.values()):
            grid.shared.append(name)
            for _, cells in grid.rows:
                cells[index] = next(iter(values.get(cells[0], [""])))
