import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from morpho.errors import InputError, MorphoWarning
from morpho.io.tables.ids import match_ids, match_visits
from morpho.io.tables.times import find_time_column, years_since_baseline


@pytest.mark.parametrize("given", ["0050772", "50772", "SUB-0050772", "sub_50772", "50772.0"])
def test_spellings_of_one_id_match(given):
    assert match_ids([given, "5077"], ["sub-0050772", "507720"]) == {given: "sub-0050772"}


def test_exact_ids_match_first_and_different_ones_never():
    assert match_ids(["7", "007"], ["007", "7"]) == {"7": "7", "007": "007"}
    assert match_ids(["7", "007"], ["007"]) == {"007": "007"}
    assert match_ids(["1_11", "1.5", "subway", "a1"], ["11_1", "15", "way", "b1"]) == {}
    assert match_ids(["002_S_0295"], ["sub-002S0295"]) == {"002_S_0295": "sub-002S0295"}


@pytest.mark.parametrize(("given", "known"), [(["7"], ["07", "007"]), (["7", "07"], ["sub-7"])])
def test_ambiguity_on_either_side_is_an_error(given, known):
    with pytest.raises(InputError, match="ambiguous"):
        match_ids(given, known)


def test_visits():
    found = match_visits(["2", "V3", "Baseline", "4"], ["ses-02", "ses-03", "ses-baseline", ""])
    assert found == {"2": "ses-02", "V3": "ses-03", "Baseline": "ses-baseline"}


def visits(**columns):
    return pd.DataFrame({"subject": ["a", "b", "a"], **columns}, index=[5, 6, 7])


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("date", ["2024-01-01", "1999-05-05T10:00:00", "2020-01-01"], None),
        ("date", [20240101.0, 19990505, 20200101], None),
        ("age", [64.5, 30, 60.5], None),
        ("AgeMonths", [748, 300, 700], None),
        ("time", [1461, 3, 0], "days"),
    ],
)
def test_years_count_from_each_subjects_earliest_visit(name, values, unit):
    frame = visits(**{name: values})
    assert find_time_column(frame) == name
    years = years_since_baseline(frame, name, unit)
    assert_allclose(years[[5, 6, 7]], [4, 0, 0])


def test_doubtful_times_are_not_taken_silently():
    with pytest.raises(InputError, match="too much for years"):
        years_since_baseline(visits(age=[748, 300, 700]), "age")
    with pytest.raises(InputError, match="holds text"):
        years_since_baseline(visits(when=["pre", "pre", "post"]), "when")
    with pytest.warns(MorphoWarning, match="names no unit"):
        years_since_baseline(visits(time=[6, 0, 0]), "time")
    with pytest.warns(MorphoWarning, match="missing at some visits of 'a'"):
        assert years_since_baseline(visits(age=[61, 30, np.nan]), "age").isna().sum() == 1


def test_only_a_column_that_tells_time_is_found():
    frame = visits(age=[60, 30, 60], education_years=[9, 9, 10], reaction_time=[1, 2, 3])
    assert find_time_column(frame) is None
    assert find_time_column(frame.assign(age=[61, 30, 60], months=[9, 0, 0])) == "months"
