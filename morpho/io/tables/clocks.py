"""A column that tells time: its kind, its unit and how finely it is written."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from morpho.errors import InputError, quoted

PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
DAY = 1 / PER_YEAR["days"]
STATED, DATE, AGE, TIME, DELAY = range(5)  # kinds of column, the most direct first

_UNITS = {
    **dict.fromkeys(["year", "years", "yr", "yrs"], "years"),
    **dict.fromkeys(["month", "months", "mo", "mos"], "months"),
    **dict.fromkeys(["week", "weeks", "wk", "wks"], "weeks"),
    **dict.fromkeys(["day", "days"], "days"),
}
_OF_THE_SCAN = {"scan", "scandate", "mr", "mri", "acq", "acquisition", "imaging"}
# Words that may stand beside a unit, "time" or "age" in the name of a time column. Any other
# word makes it something else, such as years of education or a reaction time.
_FILLERS = {
    *("since", "from", "after", "in", "at", "of", "to", "baseline", "base", "bl", "first"),
    *("visit", "session", "exam", "interview", "study", "entry", "follow", "up", "followup"),
    *("elapsed", "when", "attended", "attending", "assessment", "centre"),
    *(_OF_THE_SCAN - {"scandate"}),
}
_DATES = {"date", "scandate", "examdate", "visitdate", "visdate", "datetime", "time"}
_DELAYS = {"delay", "interval"}
_BIOBANK = {"p53": "date", "p21003": "age in years"}
# The zeros of spreadsheets and databases, and UK Biobank's codes.
_PLACEHOLDERS = (
    *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1902-02-02", "1903-03-03"),
    *("1904-01-01", "1909-09-09", "1970-01-01", "2037-07-07"),
)
_APART = 10  # years between such a date and every other, for it to be no true date


@dataclass(frozen=True)
class Clock:
    """A time column. Its ``values`` are in its ``unit``, which is None while that is unknown."""

    name: str
    kind: int | None
    values: pd.Series
    subjects: pd.Series
    unit: str | None
    dates: pd.Series | None = None
    placeholders: tuple[str, ...] = ()  # dates that were taken as missing

    def in_unit(self, unit: str) -> Clock:
        return replace(self, unit=unit)

    @cached_property
    def elapsed(self) -> pd.Series:
        """Since each subject's earliest value, in the column's unit."""
        return self.values - self.values.groupby(self.subjects, sort=False).transform("min")

    @property
    def years(self) -> pd.Series:
        return self.elapsed / PER_YEAR[self.unit or "years"]

    @property
    def runs(self) -> bool:
        """Whether it changes within some subject, as an age at baseline does not."""
        return bool(self.elapsed.gt(0).any())

    @property
    def is_whole(self) -> bool:
        return bool(self.values.dropna().mod(1).eq(0).all())

    @property
    def of_the_scan(self) -> bool:
        return not _OF_THE_SCAN.isdisjoint(_words(self.name))

    @cached_property
    def interval(self) -> float:
        """The median time from a subject's first visit to their next, in the column's unit."""
        later = self.elapsed[self.elapsed > 0]
        return float(later.groupby(self.subjects, sort=False).min().median())

    @cached_property
    def step(self) -> float:
        """The years of which every elapsed time is a multiple: 0.5 for months 0, 6 and 18."""
        if self.dates is not None:
            dates = self.dates.dropna().dt
            if dates.day.nunique() == 1:  # anonymised to the month, or to the year
                return 1.0 if dates.month.nunique() == 1 else 1 / 12
            return DAY
        grid = np.rint(self.elapsed.dropna().clip(upper=1e9).to_numpy() * 1e4).astype(np.int64)
        return max(float(np.gcd.reduce(grid)) / 1e4 / PER_YEAR[self.unit or "years"], DAY)


def kind_of(name: str, values: pd.Series) -> int | None:
    """The kind of time that a column holds by its name, if any."""
    words = set(_words(name)) - _FILLERS
    if not words or name in ("subject", "visit"):
        return None
    if not pd.api.types.is_numeric_dtype(values) or words <= _DATES - {"time"}:
        return DATE if words <= _DATES and _as_dates(values) is not None else None
    if not words <= {"time", "age", *_DELAYS, *_UNITS}:
        return None
    if "age" in words:
        return AGE
    return STATED if words & _UNITS.keys() else DELAY if words & _DELAYS else TIME


def read_clock(frame: pd.DataFrame, name: str, unit: str | None = None) -> Clock:
    """A column of ISO dates, ages or times. Its unit is the given one, or the one in its name."""
    if name not in frame:
        raise InputError(
            f"There is no time column {name!r}. The columns are {quoted(frame.columns, 30)}."
        )
    values, subjects = frame[name], pd.Series(pd.factorize(frame["subject"])[0], frame.index)
    if (found := _as_dates(values)) is not None:
        dates, placeholders = found
        days = (dates - dates.min()) / pd.Timedelta(days=1)
        return Clock(name, DATE, days, subjects, "days", dates, placeholders)
    if not (pd.api.types.is_numeric_dtype(values) or values.isna().all()):
        raise InputError(
            f"The time column {name!r} holds text such as {values.dropna().iloc[0]!r:.40}, not "
            "all of it dates. Give a column of dates, ages or times."
        )
    if unit is not None and str(unit).lower() not in _UNITS:
        raise InputError(f"The time unit {unit!r} is unknown. Give {quoted(PER_YEAR)}.")
    named = (_UNITS[word] for word in ([unit.lower()] if unit else _words(name)) if word in _UNITS)
    return Clock(name, kind_of(name, values), values.astype(float), subjects, next(named, None))


def _words(name: object) -> list[str]:
    text = _BIOBANK.get(str(name), str(name)).rpartition("__")[2]  # ABCD puts its table first
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    return re.findall(r"[a-z]+|\d+", re.sub(r"^age(?:at)?(?=scan|visit|mri)", "age ", text))


def _as_dates(values: pd.Series) -> tuple[pd.Series, tuple[str, ...]] | None:
    """The column as moments, if all of it is ISO dates or numbers such as 20240131.

    Placeholders become missing, and are returned too.
    """
    if pd.api.types.is_numeric_dtype(values):
        if not values.dropna().between(18000101, 99991231).all() or values.min() > 22001231:
            return None
        values = values.map(
            lambda value: re.sub(r"(....)(..)", r"\1-\2-", f"{value:.0f}"), na_action="ignore"
        )
    elif not values.dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    if not values.count():
        return None
    days = values.dropna().astype(str).str[:10]
    years = days.str[:4].astype(int)
    false = ~years.between(1800, 2200)
    # BIDS shifts dates to before 1925 and keeps their intervals, so 1900-01-01 may be meant.
    others = years[~false & ~days.isin(_PLACEHOLDERS)]
    for day in set(days).intersection(_PLACEHOLDERS):
        false |= days.eq(day) & bool((others - int(day[:4])).abs().min() > _APART)
    values = values.mask(false.reindex(values.index, fill_value=False))
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    if not dates.count() == values.count() > 0:
        return None
    return dates, tuple(sorted(set(days[false])))
