"""Time since each subject's first visit, from dates, ages or a stated time."""

from __future__ import annotations

import re
from collections.abc import Callable

import pandas as pd

from morpho.errors import InputError
from morpho.io.tables.cells import listing, warn

_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
_UNITS = {
    **dict.fromkeys(["year", "years", "yr", "yrs"], "years"),
    **dict.fromkeys(["month", "months", "mo", "mos"], "months"),
    **dict.fromkeys(["week", "weeks", "wk", "wks"], "weeks"),
    **dict.fromkeys(["day", "days"], "days"),
}
# Words that may stand beside a unit, "time" or "age" in the name of a time column. Any other
# word makes it something else, such as years of education or a reaction time.
_FILLERS = {
    *("since", "from", "after", "in", "at", "of", "to", "baseline", "base", "bl", "first"),
    *("scan", "mri", "visit", "session", "exam", "interview", "acq", "acquisition", "study"),
    *("follow", "up", "followup", "elapsed"),
}
_DATES = {"date", "scandate", "examdate", "visitdate", "datetime", "time"}
_OLDEST = 125


def find_time_column(frame: pd.DataFrame) -> str | None:
    """The column that best tells time: a stated time in a named unit, a date, an age, or "time".

    It must change within some subject, so an age at baseline is not taken.
    """
    ranks = {}
    for name in frame.columns:
        words = set(_words(name)) - _FILLERS
        if not words or name in ("subject", "visit"):
            continue
        if not pd.api.types.is_numeric_dtype(frame[name]) or words <= _DATES - {"time"}:
            rank = 1 if words <= _DATES and _as_dates(frame[name]) is not None else None
        elif words <= {"time", "age", *_UNITS}:
            rank = 2 if "age" in words else 3 if words == {"time"} else 0
        else:
            rank = None
        if rank is not None:
            ranks[name] = (rank, -frame[name].count())
    for name in sorted(ranks, key=ranks.__getitem__):
        if frame.groupby("subject", sort=False)[name].nunique().gt(1).any():
            return name
    return None


def years_since_baseline(
    frame: pd.DataFrame, column: str, unit: str | None = None, tell: Callable[[str], None] = warn
) -> pd.Series:
    """Years from each subject's earliest row; NaN where the time is missing.

    Parameters
    ----------
    frame
        A table with a "subject" column.
    column
        ISO dates, ages, or a stated time.
    unit
        "years", "months", "weeks" or "days", for numbers. By default the unit in the column's
        name, or else years.
    tell
        Gets each doubt about the column. By default it is a warning.
    """
    if column not in frame:
        raise InputError(
            f"There is no time column {column!r}. The columns are {listing(frame.columns, 30)}."
        )
    values = frame[column]
    if (dates := _as_dates(values)) is not None:
        times, per_year = (dates - dates.min()) / pd.Timedelta(days=1), _PER_YEAR["days"]
    elif pd.api.types.is_numeric_dtype(values) or values.isna().all():
        times = values.astype(float)
        per_year = _PER_YEAR[_unit(times, frame["subject"], column, unit, tell)]
    else:
        raise InputError(
            f"The time column {column!r} holds text such as {values.dropna().iloc[0]!r:.40}, not "
            "all of it dates. Give a column of dates, ages or times."
        )
    by_subject = times.groupby(frame["subject"], sort=False)
    partial = frame["subject"][times.isna() & by_subject.transform("count").gt(0)]
    if len(partial):
        tell(
            f"{column!r} is missing at some visits of {listing(partial.unique())}. Their years "
            "count from the earliest visit that has it."
        )
    repeats = pd.DataFrame({"subject": frame["subject"], "time": times}).dropna().duplicated()
    if repeats.any():
        tell(
            f"{column!r} is the same at two visits of "
            f"{listing(frame['subject'][repeats.index[repeats]].unique())}, so no time passes "
            "between them. Give each visit its own."
        )
    return ((times - by_subject.transform("min")) / per_year).rename("years")


def _words(name: object) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def _as_dates(values: pd.Series) -> pd.Series | None:
    """The column as moments, if all of it is ISO dates or numbers such as 20240131."""
    if pd.api.types.is_numeric_dtype(values):
        if not values.dropna().between(18000101, 22001231).all():
            return None
        values = values.map(lambda value: f"{value:.0f}", na_action="ignore")
    elif not values.dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    return dates if dates.count() == values.count() > 0 else None


def _unit(
    times: pd.Series,
    subjects: pd.Series,
    column: str,
    unit: str | None,
    tell: Callable[[str], None],
) -> str:
    if unit is not None:
        if str(unit).lower() not in _UNITS:
            raise InputError(f"The time unit {unit!r} is unknown. Give {listing(_PER_YEAR)}.")
        return _UNITS[unit.lower()]
    words = _words(column)
    if named := next((_UNITS[word] for word in words if word in _UNITS), None):
        return named
    if times.abs().max() > _OLDEST:
        raise InputError(
            f"The time column {column!r} reaches {times.abs().max():g}, too much for years. Give "
            f"its unit, or put that in its name ({column}_months, {column}_days)."
        )
    if "age" not in words and times.groupby(subjects).nunique().gt(1).any():
        tell(
            f"The time column {column!r} names no unit, and was read as years. Give its unit, or "
            f"put that in its name ({column}_years, {column}_months)."
        )
    return "years"
