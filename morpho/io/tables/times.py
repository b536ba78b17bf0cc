"""Years since each subject's first visit, from the most exact column, checked against the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from morpho.errors import InputError, command, option, quoted
from morpho.io.tables.clocks import (
    AGE,
    DATE,
    DAY,
    DELAY,
    PER_YEAR,
    Clock,
    kind_of,
    read_clock,
)

_OLDEST = 125
_LONGEST = 40  # years that anyone has been followed by MRI
_LONG_INTERVAL = (5, 15)  # years between most people's visits: unusual, and not credible
_SLACK = 0.5  # years by which a visit's scan, interview and planned time may differ
_COVERAGE = 0.8  # a column with fewer values than this share of the fullest one's comes last


@dataclass(frozen=True)
class Timeline:
    """When each row's visit was."""

    column: str
    unit: str  # "dates", or the unit of its numbers
    years: pd.Series  # from each subject's earliest row; NaN where the time is missing
    doubts: list[str]


def timeline(
    frame: pd.DataFrame, column: str | None = None, unit: str | None = None
) -> Timeline | None:
    """Time from a table with a "subject" column; None if no column tells it.

    Parameters
    ----------
    column
        ISO dates, ages, or a stated time. By default, the most exact of the columns that are
        named like one and change within a subject.
    unit
        "years", "months", "weeks" or "days", for numbers. By default the unit in the column's
        name, else the one that agrees with another column, else years.
    """
    names = [name for name in frame if name != column and kind_of(name, frame[name]) is not None]
    found = [clock for name in names if (clock := read_clock(frame, name)).runs]
    passing = any(each.years.max() > 30 * DAY for each in found)
    hidden = [each for each in found if _hides_days(each, passing)]
    found = [each for each in found if all(each is not other for other in hidden)]
    known = sorted((each for each in found if each.unit), key=lambda each: each.step)
    found = [_with_unit(each, known) for each in found]
    # An age seldom names its unit, but can still vouch for a delay's.
    ages = [each for each in found if each.kind == AGE and not (each.unit or _unlike_years(each))]
    found = [each if each.kind == AGE else _with_unit(each, ages) for each in found]
    found = [each for each in found if each.unit or each.kind != DELAY]
    if column is not None:
        clock = _with_unit(read_clock(frame, column, unit), known + ages)
    elif found:
        clock = _most_exact(found)
    elif hidden:
        raise InputError(_without_days(hidden[0]))
    else:
        return None
    doubts = [] if clock.unit else _doubts_of_unit(clock)
    if _hides_days(clock, passing):
        doubts.append(_without_days(clock))
    elif column is None and clock.kind in (AGE, DATE) and _is_coarse(clock) and not doubts:
        doubts.append(
            f"Time comes from {clock.name!r}, which is in whole years, so an interval may be up to "
            f"a year out. Add the scans' dates; or accept it with {_set_time(clock.name)}."
        )
    subjects = frame["subject"]
    doubts += _gaps(clock, subjects)
    doubts += _slips(clock, frame)
    doubts += _conflicts(clock, [each for each in found if each is not clock], subjects)
    named = "dates" if clock.dates is not None else clock.unit or "years"
    return Timeline(clock.name, named, clock.years.rename("years"), doubts)


def _set_time(column: str, unit: str | None = None) -> str:
    given = f" and {option('unit', unit)}" if unit else ""
    return f"{command('set_time', repr(column))}{given}"


def _most_exact(clocks: Sequence[Clock]) -> Clock:
    fullest = max(each.values.count() for each in clocks)
    return min(
        clocks,
        key=lambda each: (
            each.values.count() < _COVERAGE * fullest,
            each.unit is None and each.kind != AGE,
            max(each.step, 7 * DAY),
            not each.of_the_scan,
            each.kind,
            -each.values.count(),
        ),
    )


def _is_coarse(clock: Clock) -> bool:
    if clock.dates is not None:
        return clock.step >= 1 and clock.dates.nunique() < clock.dates.count() / 2
    return clock.is_whole and clock.unit in (None, "years")


def _hides_days(clock: Clock, passing: bool) -> bool:
    """Whether dates were anonymised to one day, so that only the time of day is left."""
    if clock.dates is None or not clock.runs or clock.elapsed.max() >= 1:
        return False
    days = clock.dates.dropna().dt
    everyone = days.date.nunique() == 1 and clock.subjects.nunique() > 5
    return passing or everyone or days.year.max() <= 1925


def _without_days(clock: Clock) -> str:
    return (
        f"{clock.name!r} has all of each subject's visits on one day, as anonymised dates do. "
        "Unless they were, add a column of ages, or of days since baseline."
    )


def _with_unit(clock: Clock, known: Sequence[Clock]) -> Clock:
    """Take the unit that makes a column agree with one whose unit is known."""
    if clock.unit:
        return clock
    for other in known:
        both = clock.values.notna() & other.values.notna()
        own, theirs = (_since(each, both).sum() for each in (clock, other))
        theirs /= PER_YEAR[other.unit or "years"]
        for unit, per_year in PER_YEAR.items() if own > 0 and theirs > 0 else ():
            if 0.6 < own / theirs / per_year < 1 / 0.6:
                return clock.in_unit(unit)
    if clock.name == "interview_age" and clock.is_whole and not clock.interval < 3:
        return clock.in_unit("months")  # by NDA's definition
    return clock


def _since(clock: Clock, rows: pd.Series) -> pd.Series:
    values = clock.values[rows]
    return values - values.groupby(clock.subjects[rows], sort=False).transform("min")


def _unlike_years(clock: Clock) -> str | None:
    if (most := clock.values.abs().max()) > _OLDEST:
        return f"reaches {most:g}"
    if clock.interval > _LONG_INTERVAL[1]:
        return f"puts {clock.interval:g} between most visits"
    if clock.kind == AGE and clock.values.median() > 105:
        return f"is about {clock.values.median():g}"
    return None


def _doubts_of_unit(clock: Clock) -> list[str]:
    """A column without a unit is read as years, where it can be that."""
    name = clock.name
    remedy = f"{_set_time(name, 'months')}, say, or put that in its name ({name}_months)."
    if why := _unlike_years(clock):
        raise InputError(
            f"The time column {name!r} {why}, too much for years. Give its unit, with {remedy}"
        )
    short, long = _LONG_INTERVAL[0], 2 * _LONG_INTERVAL[0]
    usual = clock.kind == AGE and clock.interval < (short if clock.is_whole else long)
    if usual or not clock.runs:
        return []
    return [
        f"The time column {name!r} names no unit, and was read as years: {clock.interval:g} "
        f"between most visits. Give its unit, with {remedy}"
    ]


def _gaps(clock: Clock, subjects: pd.Series) -> Iterator[str]:
    times = clock.values
    if clock.placeholders:
        yield (
            f"{clock.name!r} has {quoted(clock.placeholders)}, far from its other dates. That was "
            "taken for a placeholder, and those visits have no time."
        )
    counts = times.groupby(clock.subjects, sort=False).transform("count")
    if len(partial := subjects[times.isna() & counts.gt(0)]):
        yield (
            f"{clock.name!r} is missing at some visits of {quoted(partial.unique())}. Their years "
            "count from the earliest visit that has it."
        )
    repeats = pd.DataFrame({"subject": clock.subjects, "time": times}).dropna().duplicated()
    if repeats.any():
        yield (
            f"{clock.name!r} is the same at two visits of "
            f"{quoted(subjects[repeats.index[repeats]].unique())}, so no time passes between "
            "them. Give each visit its own."
        )


def _slips(clock: Clock, frame: pd.DataFrame) -> Iterator[str]:
    """Subjects whose visits lie much further apart than the others', or in another order."""
    years, subjects = clock.years, frame["subject"]
    spans = years.groupby(subjects, sort=False).max()
    usual = spans[spans > 0].median()
    if len(long := spans[spans > min(_LONGEST, max(15, 5 * usual))]):
        yield (
            f"By {clock.name!r}, the visits of {quoted(long.index)} span up to {long.max():.0f} "
            f"years. Check it for a slip or a code, and mend that with {command('correct')}."
        )
    if "visit" not in frame:
        return
    timed = pd.DataFrame({"subject": subjects, "visit": frame["visit"], "years": years}).dropna()
    timed = timed.sort_values("visit", kind="stable")
    before = timed.groupby("subject", sort=False)[["visit", "years"]].shift()
    order = np.sign(timed["years"] - before["years"]).dropna()
    most = order.groupby([before["visit"][order.index], timed["visit"][order.index]]).transform(
        "mean"
    )
    odd = timed["subject"][order.index[order * most < -0.5]].unique()
    if len(odd := [subject for subject in odd if subject not in long.index]):
        yield (
            f"By {clock.name!r}, the visits of {quoted(odd)} come in another order than the "
            f"others', which moves their baseline. Mend any slip with {command('correct')}."
        )


def _conflicts(clock: Clock, others: Sequence[Clock], subjects: pd.Series) -> Iterator[str]:
    for other in others:
        if other.unit is None and (other.kind != AGE or _unlike_years(other)):
            continue
        both = clock.values.notna() & other.values.notna()
        own, theirs = (
            _since(each, both) / PER_YEAR[each.unit or "years"] for each in (clock, other)
        )
        rounding = min(clock.step, 1) + min(other.step, 1)
        if (far := (own - theirs).abs() > rounding + _SLACK).any():
            yield (
                f"Time comes from {clock.name!r}, but {other.name!r} differs from it by up to "
                f"{(own - theirs).abs().max():.1f} years for {quoted(subjects[both][far].unique())}"
                f". Correct the wrong one, or choose the other with {_set_time(other.name)}."
            )
