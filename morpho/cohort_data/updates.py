"""Changes to covariates, as events.

A table changes a value only where it differs from the last table's, so that importing the same
table again never undoes a correction.
"""

from __future__ import annotations

import datetime
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.errors import InputError, listing, option
from morpho.io.files import error_in
from morpho.schema.ledger import Ledger, Level, Value, event, label
from morpho_store import Item

RESERVED = ("subject", "visit")


def checked_values(values: Mapping[str, Any] | None, name: str) -> dict[str, Value]:
    """Covariates as they are stored: numbers, text, or None where missing."""
    if values is not None and not hasattr(values, "items"):
        raise error_in(name, "give covariates as a dict, such as {'age': 14.2}.")
    checked: dict[str, Value] = {}
    for column, value in () if values is None else values.items():
        if not isinstance(column, str) or column in ("", *RESERVED) or column.startswith("@"):
            raise error_in(name, f"{column!r} cannot name a covariate. Choose another name.")
        if isinstance(value, str):
            checked[column] = str(value).strip() or None
        elif isinstance(value, float | Real | np.bool_) and math.isfinite(value):
            checked[column] = float(value)
        elif pd.api.types.is_scalar(value) and pd.isna(value):
            checked[column] = None
        elif isinstance(value, datetime.date | np.datetime64):
            checked[column] = str(value)[:10]
        else:
            raise error_in(name, f"{column} is {value!r}; give a number, text, a date or None.")
    return checked


class Updates:
    """Turns given values into events, keeping each column of one type and each level one word.

    ``origin`` is "table", "scan" (values that came with a scan) or "correction".
    """

    def __init__(self, ledger: Ledger, origin: str) -> None:
        self._ledger, self._origin = ledger, origin
        self._columns = {name.casefold(): name for name in ledger.columns}
        self._measured: set[str] = set().union(*ledger.measured.values())
        self._known: dict[str, dict[str, Value]] = {}
        self._noted: dict[str, dict[str, None]] = defaultdict(dict)

    @property
    def notes(self) -> list[str]:
        """Where a given value was not taken as it stood."""
        return [f"{text}: {listing(names)}." for text, names in self._noted.items()]

    def forget(self, columns: Iterable[str]) -> None:
        """Let these columns take another type or spelling: all their values are replaced."""
        self._known |= {column: {} for column in columns}

    def events(self, level: Level, values: Mapping[str, Value], **details: Any) -> list[Item]:
        """The event, if any is needed, that gives a subject or a scan these values."""
        stored = self._ledger.covariates.get(level, {})
        changes, overrides = {}, []
        for name, given in values.items():
            column = name if name in self._ledger.columns else self._column(name, values)
            if column in self._measured:  # a copy would outlive the scan that it came from
                if self._origin == "correction":
                    raise InputError(f"{column} is measured on the scan. Replace or exclude that.")
                self._note(f"morpho's own {column} stands over the given values", level)
                continue
            value = self._consistent(level, column, given)
            if self._origin == "correction":
                if column in stored and stored[column] == value:
                    continue
            elif not self._is_news(level, column, value):
                continue
            elif level[1] is None and self._overrides(level[0], column, value):
                overrides.append(column)
            changes[column] = value
        if not changes:
            return []
        details |= {"overrides": overrides} if overrides else {}
        return [event("covariates", *level, values=changes, origin=self._origin, **details)]

    def _note(self, text: str, level: Level) -> None:
        self._noted[text][label(*level)] = None

    def _column(self, name: str, beside: Mapping[str, Value]) -> str:
        usual = self._columns.setdefault(name.casefold(), name)
        if usual in beside:
            return name
        self._noted["Columns were read as the cohort's"][f"{name!r} as {usual!r}"] = None
        return usual

    def _is_news(self, level: Level, column: str, value: Value) -> bool:
        """Whether an imported value is to be stored. Notes where it meets a correction."""
        ledger = self._ledger
        stored, imported = ledger.covariates.get(level, {}), ledger.imported.get(level, {})
        mended = ledger.corrected.get((level[0], column))
        repeated = column in imported and imported[column] == value
        if mended is None:
            return not repeated
        if column in stored and stored[column] == value:
            return not repeated
        own = level[1] is None or stored.get(column) != imported.get(column)
        if repeated or (own and value in mended):
            if column in stored or not repeated:
                self._note(f"Corrections of {column} stand over the table's values", level)
            return False
        if own and value is None:
            return False
        if own:
            self._note(f"New values of {column} replace corrections", level)
        elif value is not None and value in mended:
            self._note(f"{column} has a value that was corrected before; check it", level)
        return True

    def _overrides(self, subject: str, column: str, value: Value) -> bool:
        """Whether a subject's value replaces those of its visits: only if these do not vary."""
        present = set(visit_values(self._ledger, subject, column).values())
        if len(present - {None}) <= 1:
            return bool(present) and value is not None
        self._note(f"The visits' own values of {column} stand over the table's", (subject, None))
        return False

    def _consistent(self, level: Level, column: str, value: Value) -> Value:
        if value is None:
            return None
        if column not in self._known:
            self._known[column] = self._spellings(column)
        known = self._known[column]
        example = next(iter(known.values()), value)
        if isinstance(example, str) != isinstance(value, str):
            kind, remedy = "numbers", "give the column another name"
            if isinstance(example, str):
                in_table = f"give {option('text', [column])}"
                kind, remedy = "text", in_table if self._origin == "table" else "give it as text"
            raise error_in(
                label(*level),
                f"{column} is {value!r}, but the cohort's {column} holds {kind}, "
                f"such as {example!r}. Correct the value, or {remedy}.",
            )
        if not isinstance(value, str):
            known.setdefault("", value)
            return value
        spelling = value if value in known else known.setdefault(f"\n{value.casefold()}", value)
        if spelling != value:
            self._note(f"{column} {value!r} was read as the cohort's {spelling!r}", level)
        return spelling

    def _spellings(self, column: str) -> dict[str, Value]:
        """A column's levels, by themselves and by their folded case; or one of its numbers."""
        if not self._ledger.columns.get(column):
            return {}
        found = (values.get(column) for values in self._ledger.covariates.values())
        if self._ledger.columns[column] == "number":
            return {"": next((value for value in found if isinstance(value, float)), 0.0)}
        levels = [value for value in dict.fromkeys(found) if isinstance(value, str)]
        folded = [(f"\n{level.casefold()}", level) for level in reversed(levels)]
        return dict([*folded, *zip(levels, levels, strict=True)])


def visit_values(ledger: Ledger, subject: str, column: str) -> dict[str, Value]:
    """A column's values at those of a subject's visits that have their own."""
    return {
        visit: values[column]
        for visit in ledger.visits.get(subject, ())
        if column in (values := ledger.covariates.get((subject, visit), {}))
    }
