"""Dates as people write them."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

_TIME = (
    r"(?:(?:T|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?" + _YEAR,
        r"(?P<first>\d\d?)([-/])(?P<next>\d\d?)\2" + _YEAR,
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,9})[.,]?[-/ ]?" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ]" + _YEAR,
    )
]
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)


@dataclass(frozen=True)
class Readings:
    """A date in ISO form if its day comes first, and if its month does; None where impossible."""

    day_first: str | None
    month_first: str | None
    short_year: bool


def read_date(text: str) -> Readings | None:
    """The ways to read `text` as a date; None if it does not have a date's form."""
    match = next((found for form in _FORMS if (found := form.fullmatch(text))), None)
    if not match:
        return None
    fields = match.groupdict()
    short = len(fields["year"]) == 2
    if "first" in fields:
        first, second = int(fields["first"]), int(fields["next"])
        return Readings(_iso(fields, second, first), _iso(fields, first, second), short)
    name = fields["month"].lower()
    named = (number for number, month in enumerate(_MONTHS, 1) if month.startswith(name))
    if (month := int(name) if name.isdigit() else next(named, None)) is None:
        return None
    date = _iso(fields, month, int(fields["day"]))
    return Readings(date, date, short)


def _iso(fields: dict[str, str], month: int, day: int) -> str | None:
    year = int(fields["year"])
    if len(fields["year"]) == 2:  # births and scans lie in the past
        year += 2000 if 2000 + year <= datetime.date.today().year else 1900
    hour, minute, second = (int(fields[name] or 0) for name in ("hour", "minute", "second"))
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"].lower() == "pm")
    try:
        moment = datetime.datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    return moment.isoformat().removesuffix("T00:00:00")


def from_serial(days: float) -> str | None:
    """The ISO date that a spreadsheet keeps as this number, if it lies between 1913 and 2064."""
    if not 5_000 <= days <= 60_000:
        return None
    moment = datetime.datetime(1899, 12, 30) + datetime.timedelta(seconds=round(days * 86_400))
    return moment.isoformat().removesuffix("T00:00:00")
