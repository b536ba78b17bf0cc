"""Which column tells time, in what unit, and what is doubted about it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from morpho.errors import InputError
from morpho.io.tables.times import timeline

DAYS = np.array([0, 400, 0, 521, 0, 777, 0, 610, 0, 455, 0, 698])
YEARS = DAYS / 365.25
START = np.repeat([61.2, 70.9, 66.5, 80.1, 59.7, 73.4], 2)
AGE = START + YEARS


def dates(days=DAYS, first="2019-03-04", stagger=37):
    days = days + np.arange(12) // 2 * stagger
    return (pd.Timestamp(first) + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d").tolist()


def visits(**columns):
    frame = pd.DataFrame({"subject": np.repeat(list("abcdef"), 2), "visit": ["1", "2"] * 6})
    return frame.assign(**columns).set_axis(range(5, 17))


@pytest.mark.parametrize(
    ("columns", "chosen", "unit"),
    [
        ({"date": dates()}, "date", "dates"),
        ({"date": [float(day.replace("-", "")) for day in dates()]}, "date", "dates"),
        ({"AgeMonths": 12 * AGE}, "AgeMonths", "months"),
        ({"age": AGE, "education_years": 9 + DAYS, "reaction_time": DAYS}, "age", "years"),
        ({"Age": np.floor(AGE), "MR Delay": DAYS}, "MR Delay", "days"),
        ({"Month": [0, 18] * 6, "EXAMDATE": dates(), "AGE": START}, "EXAMDATE", "dates"),
        ({"Month": [0, 18] * 6, "Years_bl": YEARS}, "Years_bl", "years"),
        ({"visit_date": dates(DAYS + [0, 20] * 6), "mri_date": dates()}, "mri_date", "dates"),
        ({"date": [day[:8] + "15" for day in dates()], "age": AGE}, "age", "years"),
        ({"age": 12 * AGE, "months": [0, 18] * 6}, "age", "months"),
        ({"scan_date": dates()[:4] + [None] * 8, "age": AGE}, "age", "years"),
        ({"p53": dates(), "p21003": np.floor(AGE)}, "p53", "dates"),
        ({"acq_time": dates(first="1900-01-01", stagger=0)}, "acq_time", "dates"),
        ({"acq_time": [f"1925-01-01T{h + 10}:00" for h in range(12)], "age": AGE}, "age", "years"),
    ],
)
def test_the_most_exact_column_tells_time(columns, chosen, unit):
    found = timeline(visits(**columns))
    assert (found.column, found.unit, found.doubts) == (chosen, unit, [])
    assert_allclose(found.years[range(5, 17)], YEARS, atol=1e-9)


def test_ndas_age_is_in_months():
    assert list(timeline(visits(interview_age=[96, 120] * 6)).years) == [0, 2] * 6


def test_a_column_that_does_not_tell_time_is_not_taken():
    assert timeline(visits(age=START, recall_delay=DAYS, delay=DAYS, dob=dates())) is None


def test_a_stated_column_and_unit_stand():
    found = timeline(visits(clock=DAYS, age=AGE + [0, 0.2] * 6), "clock", "days")
    assert_allclose(found.years, YEARS)
    assert found.doubts == []


def test_visits_on_one_day_are_hours_apart():
    found = timeline(visits(acq_time=[f"{d}T{h}:00" for d in dates()[::2] for h in ("08", "20")]))
    assert_allclose(found.years, [0, 0.5 / 365.25] * 6)
    assert found.doubts == []


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": 12 * AGE}, "reaches 981.*too much for years"),
        ({"age": [84, 108] * 6}, "puts 24 between most visits"),
        ({"acq_time": [f"2000-01-01T{h + 10}:00" for h in range(12)]}, "anonymised"),
    ],
)
def test_what_cannot_be_years_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        timeline(visits(**columns))


def changed(values, index, value):
    return [value if i == index else each for i, each in enumerate(values)]


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"time": [0, 6] * 6}, "names no unit"),
        ({"age": [6, 12] * 6}, "names no unit"),
        ({"age": np.floor(AGE)}, "in whole years"),
        ({"age": changed(AGE, 3, np.nan)}, "missing at some visits of 'b'"),
        ({"age": changed(AGE, 2, 74.0)}, "visits of 'b' come in another order"),
        ({"age": changed(AGE, 4, 96.5)}, "visits of 'c' span up to 28 years"),
        ({"date": dates(), "age": changed(AGE, 1, 65.0)}, "'age' differs from it by up to 2.7"),
    ],
)
def test_doubts_are_told(columns, doubt):
    (told,) = timeline(visits(**columns)).doubts
    assert doubt in told


@pytest.mark.parametrize("placeholder", ["1900-01-01", "1970-01-01", "9999-12-31", "0001-01-01"])
def test_a_placeholder_is_no_date(placeholder):
    found = timeline(visits(date=changed(dates(), 3, placeholder)))
    assert_allclose(found.years, changed(YEARS, 3, np.nan))
    assert placeholder in found.doubts[0]
