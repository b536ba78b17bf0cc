"""The command that names a cohort as it is."""

from __future__ import annotations

import morpho
from morpho.cli.options import At, Printing, Several, Store, opened
from morpho.cli.output import say
from morpho.cli.tables import emit, without_blanks
from morpho.errors import InputError, counted, listing


def freeze(
    store: Store,
    name: str | None = None,
    /,
    *,
    note: str = "",
    at: At = None,
    columns: Several = None,
    format: Printing = "table",
) -> None:
    """Name the cohort as it is, so that --at NAME can go back to it. No scan is copied.

    Parameters
    ----------
    name
        Such as paper-2026. Without it, the freezes are listed.
    note
        Kept with the freeze.
    columns
        With --at: covariates that came later, to take from today's cohort.
    """
    if name is not None:
        frozen = opened(store, at).freeze(name, note=note, columns=columns or ())
        size = f"{counted(len(frozen.table), 'scan')} of {counted(len(frozen), 'subject')}"
        say(f"{name} names {size}. Only a withdrawal will change it.")
        return
    if note or at or columns:
        raise InputError("Give the new freeze a name, such as paper-2026.")
    table = morpho.Cohort.open(store).freezes
    if format != "table":
        emit(table, format)
    elif table.empty:
        say("The store has no freezes yet. 'morpho freeze STORE NAME' makes one.")
    else:
        lists = {each: table[each].map(listing) for each in ("added_columns", "withdrawn")}
        emit(without_blanks(table.assign(**lists)), format, headers={"time": "as of (UTC)"})
