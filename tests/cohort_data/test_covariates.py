"""Covariates, their corrections, time, exclusions, and the history and summary of it all."""

import datetime

import numpy as np
import pandas as pd
import pytest

import morpho
from morpho import DesignError, InputError, MorphoWarning
from tests.cohort_data.support import cells, scan, silence, state_of, study_of, table


@pytest.fixture
def visits(cohort):
    """Two subjects with two visits each."""
    cohort.add_scans(scan(subject, visit) for subject in "ab" for visit in ("ses-1", "ses-2"))
    return cohort


def by_visit(column, *values):
    scans = [(subject, visit) for subject in "ab" for visit in (1, 2)]
    rows = ((*each, value) for each, value in zip(scans, values, strict=True))
    return table(f"subject visit {column}", *rows)


@pytest.mark.slow
def test_a_visit_has_its_own_values_and_its_subjects(visits):
    with silence():
        visits.add_table(table("subject sex", ("a", "F"), ("b", "M")))
        visits.add_table(by_visit("score", 1, 2, 3, None))
        visits.add_scans([scan("a", "ses-10")])
    expected = [("F", 1), ("F", 2), ("F", None), ("M", 3), ("M", None)]
    assert cells(visits, "sex", "score") == expected
    assert dict(visits["b"]["ses-2"].covariates) == {"sex": "M", "score": None}
    mine = visits.table
    mine["sex"] = "?"
    assert cells(visits, "sex", "score") == expected


def test_rows_and_scans_that_do_not_meet_are_listed(visits):
    with pytest.warns(MorphoWarning, match=r"without a row in the table: b \(ses-1\), b \(ses-2\)"):
        report = visits.add_table(table("subject age", ("a", 1), ("c", 3)))
    assert (report.updated, report.rows_without_scan) == (["a"], ["c"])


@pytest.mark.slow
def test_a_row_waits_for_its_scan_and_the_newest_table_counts(cohort):
    cohort.add_table(table("subject visit age", ("sub-01", "ses-1", 20), ("sub-01", "ses-2", 21)))
    cohort.add_table(table("subject visit age", ("1", "2", 22)))
    cohort.add_table(table("subject sex site", ("1", "F", "old")))
    cohort.add_scans([scan("01", "V1", site="new")])
    cohort.add_scans([scan("01", "V2")])
    assert cells(cohort, "age", "sex") == [(20, "F"), (22, "F")]
    assert cohort["01"]["V1"].covariates["site"] == "new"


def test_a_waiting_row_of_another_person_is_not_adopted(cohort):
    cohort.add_table(table("subject visit age", ("007", 1, 20), ("7", 2, 70)))
    cohort.add_scans([scan("007", "1"), scan("007", "2")])
    assert cells(cohort, "age") == [(20,), (None,)]


def test_a_column_keeps_its_type_and_its_spellings(visits):
    visits.add_table(table("subject group age", ("a", "patient", 20), ("b", "control", 30)))
    with pytest.warns(MorphoWarning, match="(?s)'AGE' as 'age'.*'Patient' was read as"):
        visits.add_table(table("subject AGE group", ("b", 31, "Patient")))
    before = state_of(visits.path)
    with pytest.raises(InputError, match="b: age is 'old', but the cohort's age holds numbers"):
        visits.add_table(table("subject iq age", ("b", 100, "old")))
    assert state_of(visits.path) == before
    assert visits.table.iloc[-1].tolist() == ["b", "ses-2", "patient", 31]


@pytest.mark.slow
def test_a_column_in_the_wrong_case_gets_a_suggestion(studied):
    for use in (
        lambda: studied.correct("sub-01", {"AGE": 3}),
        lambda: studied.select("AGE > 3"),
        lambda: studied.summary("AGE"),
        lambda: studied.set_time("AGE"),
        lambda: study_of(studied, formula="group + AGE"),
        lambda: study_of(studied, contrast="AGE"),
        lambda: study_of(studied, blocks="AGE"),
    ):
        with pytest.raises(morpho.MorphoError, match="Did you mean 'age'"):
            use()


def test_a_correction_outlasts_the_table_that_it_corrects(visits):
    def sexes(*values):
        return visits.add_table(table("subject sex", *zip("ab", values, strict=True)))

    sexes("F", "M")
    visits.correct("b", {"sex": "F"}, reason="typo")
    with pytest.warns(MorphoWarning, match="Corrections of sex stand.*: b"):
        assert sexes("F", "M").updated == []
    sexes("F", None)
    assert set(visits.table["sex"]) == {"F"}
    with pytest.warns(MorphoWarning, match="replace corrections: b"):
        sexes("F", "X")
    history = visits.history("b").query("column == 'sex'")
    assert history[["action", "old", "new", "reason"]].to_numpy().tolist() == [
        ["set", None, "M", "a DataFrame"],
        ["correct", "M", "F", "typo"],
        ["set", "F", "X", "a DataFrame"],
    ]


@pytest.mark.slow
def test_a_correction_of_a_visits_value_stays_with_that_visit(cohort):
    cohort.add_scans([scan("a", "1", score=10, group="x")])
    cohort.correct("a", {"score": 11, "group": "y"})
    with pytest.warns(MorphoWarning, match=r"group has a value that was corrected.*a \(2\)"):
        cohort.add_scans([scan("a", "2", group="x")])
    assert cells(cohort, "score", "group") == [(11, "y"), (None, "x")]
    with pytest.raises(InputError, match="group differs between visits"):
        cohort.correct("a", {"score": 12, "group": "y"})
    cohort.correct("a", {"group": "y", "score": 5}, visit="2")
    cohort.correct("a", {"score": None}, visit="1")
    with pytest.warns(MorphoWarning, match="Corrections of group stand"):
        cohort.add_table(table("subject group", ("a", "x")))
    assert cells(cohort, "score", "group") == [(None, "y"), (5, "y")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("scan_date", ["2024-01-01", "2020-01-01", "1990-01-01", "1998-01-01"]),
        ("age", [64.5, 60.5, 30, 38]),
        ("months", [48, 0, 6, 102]),
        ("days_since_baseline", [1461, 0, 0, 2922]),
    ],
)
def test_years_come_from_dates_ages_or_times(visits, column, values):
    with silence():
        visits.add_table(by_visit(column, *values))
    assert cells(visits, "visit", "years")[:2] == [("ses-2", 0), ("ses-1", 4)]
    visits.exclude("a", "ses-2", reason="motion")
    assert cells(visits, "years") == [(4,), (0,), (8,)]


@pytest.mark.slow
def test_time_comes_from_the_stated_column_and_follows_corrections(visits):
    dates = [datetime.date(year, 1, 1) for year in (2020, 2024, 2020, 2028)]
    visits.add_table(by_visit("clock", 0, 6, 0, 18).assign(seen=dates, note="x"))
    with pytest.raises(DesignError, match="set_time"):
        study_of(visits, formula="years + (1 | subject)", contrast="years")
    visits.set_time("clock", "months")
    assert list(visits.table["years"]) == [0, 0.5, 0, 1.5]
    visits.set_time("seen")
    visits.correct("a", {"seen": np.datetime64("2032-01-01")}, visit="ses-2")
    assert list(morpho.Cohort.open(visits.path).table["years"]) == [0, 12, 0, 8]
    with pytest.raises(InputError, match="holds text"):
        visits.set_time("note")
    with pytest.raises(InputError, match="years is derived"):
        visits.correct("a", {"years": 1}, visit="ses-2")


@pytest.mark.slow
def test_a_doubt_about_time_is_told_once(visits):
    with pytest.warns(MorphoWarning, match="'time' names no unit") as caught:
        visits.add_table(by_visit("time", 0, 1, 0, 2))
    assert len(caught) == 1
    with silence():
        visits.exclude("b", "ses-2", reason="motion")
        visits.add_table(by_visit("score", 1, 2, 3, 4))
        reopened = morpho.Cohort.open(visits.path)
        assert list(reopened.table["years"]) == [0, 1, 0]
    with pytest.warns(MorphoWarning, match="names no unit"):
        study_of(reopened, formula="years", contrast=None)
    with silence():
        study_of(reopened, formula="years", contrast=None)


def test_visits_that_inherit_one_age_are_doubted(visits):
    visits.add_table(table("subject age", ("a", 60), ("b", 30)))
    with pytest.warns(MorphoWarning, match="'age' is the same at two visits of 'b'"):
        visits.add_table(table("subject visit age", ("a", 2, 62)))


def test_a_wide_table_becomes_visits(visits):
    wide = table("subject sex CES-D_1 CES-D_2", ("a", "F", 1, 2), ("b", "M", 3, None))
    visits.add_table(wide, wide=True)
    assert cells(visits, "sex", "CES-D") == [("F", 1), ("F", 2), ("M", 3), ("M", None)]
    with pytest.raises(InputError, match="Did you mean 'decimal'"):
        visits.add_table(wide, decimals=",")


def test_a_wide_table_may_name_its_visits_in_words(cohort):
    cohort.add_scans([scan("a", "pre"), scan("a", "post")])
    cohort.add_table(table("subject bdi_pre bdi_post", ("a", 9, 4)), wide=["pre", "post"])
    assert dict(cells(cohort, "visit", "bdi")) == {"pre": 9, "post": 4}


@pytest.mark.slow
def test_exclusions_have_reasons_and_a_history(visits):
    with pytest.raises(InputError, match="give a reason"):
        visits.exclude("a", reason=" ")
    visits.exclude("a", reason="lesion")
    visits.exclude("a", reason="lesion")
    with pytest.warns(MorphoWarning, match=r"exclusion holds.*a \(ses-3\)"):
        visits.add_scans([scan("a", "ses-3")])
    assert (visits.subjects, "a" in visits) == (["b"], False)
    visits.include("a", "ses-1", reason="before the lesion")
    assert visits.excluded.to_numpy().tolist() == [["a", v, "lesion"] for v in ("ses-2", "ses-3")]
    assert [each.excluded for each in visits["a"]] == [None, "lesion", "lesion"]
    visits.include("a")
    assert (len(visits.table), len(visits.excluded)) == (5, 0)
    history = visits.history("a")
    assert list(history["action"][2:]) == ["exclude", "add scan", "include", "include"]
    assert history["time"].is_monotonic_increasing
    assert pd.Timestamp.now("UTC") - history["time"].min() < pd.Timedelta(hours=1)


def test_the_summary_names_who_missed_each_visit(cohort):
    assert cohort.summary().empty
    ages = {"screening": 0, "month 6": 0.5}
    present = [("a", "screening"), ("a", "month 6"), ("b", "screening"), ("c", "month 6")]
    cohort.add_scans(scan(s, v, years=ages[v]) for s, v in present)
    with pytest.warns(MorphoWarning, match="without a row"):
        cohort.add_table(
            table("subject visit group", ("a", "month 6", "x"), ("b", "screening", "x"))
        )
    assert cohort.summary().to_numpy().tolist() == [
        ["(missing)", "screening", 1, 0, 1, ["c"]],
        ["(missing)", "month 6", 1, 1, 0, []],
        ["x", "screening", 2, 2, 0, []],
        ["x", "month 6", 2, 1, 1, ["b"]],
    ]


def test_visits_named_after_their_scans_are_summarised_by_order(cohort):
    cohort.add_scans(scan(name[0], name) for name in ("a1", "a2", "b1", "b2", "c1"))
    cohort.exclude("a", "a1", reason="motion")
    summary = cohort.summary()
    assert list(zip(summary["visit"], summary["missing_subjects"], strict=True)) == [
        ("1", ["a"]),
        ("2", ["c"]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "numbers"),
    [
        ("age >= 23", [3, 4]),
        ("21 < age <= 23 or group == 'a'", [0, 2, 3, 4]),
        ("age > 21 & group != 'a'", [3]),
        ("not age < 23", [3, 4]),
        ("age not in [20, 21]", [2, 3, 4]),
        ("age.isna()", [5]),
        ("2 * age - 1 == 43", [2]),
        ("subject in ['sub-01']", [1]),
    ],
)
def test_a_selection_is_a_live_view_that_no_missing_value_meets(studied, condition, numbers):
    view = studied.select(condition)
    studied.correct("sub-05", {"age": None})
    assert view.subjects == [each.id for each in view] == [f"sub-0{i}" for i in numbers]
    assert len(view.select("age > 99")) == 0


def test_a_condition_that_means_nothing_is_refused(studied):
    for condition, cause in {
        "group == 'B'": "Did you mean 'b'",
        "group == b": "in quotes",
        "group > 1": "text with a number",
        "age": "compares no column",
        "1 in [1]": "compares no column",
        "age > 1 and 1": "compares no column",
        "age = 1": "cannot be applied",
        "len(group) > 1": "not allowed",
    }.items():
        with pytest.raises(InputError, match=cause):
            studied.select(condition)
