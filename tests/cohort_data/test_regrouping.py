"""Scans that a store holds under the wrong subject: the doubt, the move, and what follows it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import morpho
from morpho import InputError, MorphoWarning
from morpho.schema.scans import restore_scan
from morpho_store import Item
from tests.cohort_data.support import (
    cells,
    files_holding,
    scan,
    silence,
    state_of,
    study_of,
    table,
    thickness_of,
)

pytestmark = pytest.mark.slow

SESSIONS = {"sub-1_ses-1": 1.0, "sub-1_ses-2": 1.5, "sub-2_ses-1": 2.0, "sub-2_ses-2": 2.5}
VISITS = {("a", "1"): 1.0, ("a", "2"): 2.5, ("b", "1"): 2.0, ("b", "2"): 1.5}
SWAP = {("a", "2"): ("b", "2"), ("b", "2"): ("a", "2")}


def thicknesses(cohort):
    reopened = morpho.Cohort.open(cohort.path)
    found = [
        {(person.id, each.visit): thickness_of(each) for person in opened for each in person}
        for opened in (cohort, reopened)
    ]
    assert found[0] == found[1]
    return found[0]


def flags_of(cohort):
    found = cohort.quality()
    return {
        (subject, visit): why
        for subject, visit, why in found.filter(["subject", "visit", "flags"]).to_numpy()
        if why
    }


def sessions():
    return [scan(name, thickness=mm) for name, mm in SESSIONS.items()]


def visits():
    return [scan(*name, thickness=mm) for name, mm in VISITS.items()]


@pytest.fixture
def apart(cohort):
    """Two people's sessions, stored as four subjects."""
    cohort.add_scans(sessions())
    rows = zip(
        SESSIONS, [60.5, 62.5, 70.5, 71.5], ["one-a", "one-b", "two-a", "two-b"], strict=True
    )
    cohort.add_table(table("subject age note", *rows))
    return cohort


@pytest.fixture
def swapped(cohort):
    """Two people whose second scans have each other's name."""
    cohort.add_scans(visits())
    cohort.add_table(table("subject visit x", *((*name, i) for i, name in enumerate(VISITS))))
    return cohort


def test_names_point_at_the_doubt_and_regrouping_settles_it(apart):
    assert "a visit of sub-1: see cohort.regroup()" in flags_of(apart)["sub-1_ses-2", ""]
    with pytest.warns(MorphoWarning, match="its name is that of a visit"):
        result = study_of(apart, formula="age", contrast="age").test("thickness")
    before = state_of(apart.path)
    planned = apart.regroup(dry_run=True)
    assert state_of(apart.path) == before
    assert apart.regroup(reason="sessions").equals(planned)
    assert planned.iloc[1].tolist() == ["sub-1_ses-2", "", "sub-1", "ses-2"]
    assert thicknesses(apart) == {tuple(name.split("_")): mm for name, mm in SESSIONS.items()}
    assert cells(apart, "age", "years") == [(60.5, 0), (62.5, 2), (70.5, 0), (71.5, 1)]
    assert (flags_of(apart), result.status, len(apart.regroup())) == ({}, "stale", 0)
    assert apart.model()._frame.template.n_subjects == 2
    history = apart.history("sub-1").query("action in ['add scan', 'regroup']")
    assert history["action"].tolist() == ["add scan"] * 2 + ["regroup"] * 2
    assert history.iloc[-1][["old", "new", "reason"]].tolist() == [
        *("sub-1_ses-2", "sub-1 (ses-2)", "sessions")
    ]


def test_corrections_exclusions_and_old_names_follow(apart):
    apart.correct("sub-1_ses-2", {"age": 63.5})
    apart.exclude("sub-2_ses-2", reason="motion")
    maps = {name: {"left": np.random.default_rng(i).random(12)} for i, name in enumerate(SESSIONS)}
    apart.add_maps("m", maps, sphere=0)
    apart.regroup()
    assert apart.excluded.to_numpy().tolist() == [["sub-2", "ses-2", "motion"]]
    with pytest.warns(MorphoWarning, match="Corrections of age stand"):
        apart.add_table(table("subject age", *zip(SESSIONS, [60.5, 62.5, 70, 71], strict=True)))
    assert cells(apart, "age") == [(60.5,), (63.5,), (70,)]
    assert len(apart.add_scans(sessions()).unchanged) == 4
    assert len(apart.add_maps("m", maps, sphere=0).unchanged) == 4


def test_a_column_names_the_people(cohort):
    cohort.add_scans(scan(name, thickness=1 + i) for i, name in enumerate(["x1", "x2", "x3"]))
    rows = table("scan PTID", ("x1", "ann"), ("x2", "ann"), ("x3", "bob"))
    with pytest.warns(MorphoWarning, match=r"regroup\(by='PTID'\)"):
        cohort.add_table(rows)
    assert flags_of(cohort).keys() == {("x1", ""), ("x2", "")}
    cohort.regroup(by="PTID")
    assert thicknesses(cohort) == {("ann", "x1"): 1, ("ann", "x2"): 2, ("bob", "x3"): 3}
    assert flags_of(cohort) == {}


def test_a_template_among_visits_is_flagged_until_it_is_excluded(apart):
    apart.add_scans([scan("sub-1", thickness=1.2)])
    apart.regroup()
    assert "their template" in flags_of(apart).pop(("sub-1", ""))
    apart.exclude("sub-1", "", reason="template")
    assert (flags_of(apart), len(apart.table)) == ({}, 4)


def test_a_wrong_join_is_flagged_until_the_table_is_added_again(cohort):
    cohort.add_scans(scan(f"sub-{i}", thickness=i) for i in (1, 2, 3))
    rows = table(
        "record_id study_id twin", (1, "sub-2", "sub-3"), (2, "sub-1", None), (3, "sub-3", "sub-2")
    )
    cohort.add_table(rows, id_column="record_id")
    flags = flags_of(cohort)
    assert flags.keys() == {("sub-1", ""), ("sub-2", "")}
    assert "study_id is sub-2, so it seems to have another's row" in flags["sub-1", ""]
    cohort.add_table(rows, id_column="study_id")
    assert flags_of(cohort) == {}


def test_swapped_scans_trade_places_and_the_rows_stay(swapped):
    template = swapped.model()._frame.template_key
    swapped.regroup(SWAP)
    expected = {("a", "1"): 1.0, ("a", "2"): 1.5, ("b", "1"): 2.0, ("b", "2"): 2.5}
    assert (thicknesses(swapped), cells(swapped, "x")) == (expected, [(0,), (1,), (2,), (3,)])
    assert swapped.model()._frame.template_key != template
    report = swapped.add_scans(visits(), replace=True)
    assert report.skipped.keys() == {"a (2)", "b (2)"}
    renamed = [scan(*name, thickness=mm) for name, mm in expected.items()]
    assert len(swapped.add_scans(renamed).unchanged) == 4
    swapped.regroup(SWAP)
    assert thicknesses(swapped) == VISITS
    assert swapped.model()._frame.template_key == template


def test_two_ids_of_one_person_are_merged_and_later_visits_follow(swapped):
    swapped.regroup({("b", "1"): ("a", "3"), ("b", "2"): ("a", "4")})
    assert cells(swapped, "visit", "x") == [("1", 0), ("2", 1), ("3", 2), ("4", 3)]
    swapped.add_table(table("subject visit y", *((*name, i) for i, name in enumerate(VISITS))))
    with pytest.warns(MorphoWarning, match=r"b \(5\) as a \(5\)"):
        swapped.add_scans([scan("b", "5", thickness=3)])
    assert cells(swapped, "subject", "y")[2:] == [("a", 2), ("a", 3), ("a", None)]
    with pytest.raises(morpho.NotFoundError, match="were regrouped under a"):
        swapped.withdraw("b")


def test_a_mended_record_stays_where_it_was_moved(swapped):
    swapped.regroup(SWAP)
    expected, archive = thicknesses(swapped), swapped._archive
    key = archive.ledger().rows["b", "2"].scan.key
    restore_scan(archive, key, Item(key, "scan", {}, archive.read(key), owner="a"))
    assert thicknesses(swapped) == expected


def test_what_cannot_be_moved_changes_nothing(swapped):
    swapped.add_scans([scan("gone")])
    swapped.withdraw("gone")
    before = state_of(swapped.path)
    for scans, by, message in [
        ({("a", "2"): "b"}, None, r"a \(2\) and b \(2\) would both be b \(2\)"),
        ({"a": ("c", "1")}, None, "several visits"),
        ({("a", "2"): "gone"}, None, "has withdrawn"),
        ({("a", "9"): "b"}, None, "no visit '9'"),
        (None, "person", "no column 'person'"),
        (SWAP, "x", "either"),
    ]:
        with pytest.raises(morpho.MorphoError, match=message):
            swapped.regroup(scans, by=by)
    assert state_of(swapped.path) == before


def test_withdrawal_reaches_scans_under_their_old_names(apart):
    with pytest.warns(MorphoWarning):
        result = study_of(apart, formula="age", contrast="age").test("thickness")
    apart.regroup()
    apart.withdraw("sub-1")
    assert files_holding(apart.path, b"one-a") == files_holding(apart.path, b"one-b") == []
    assert {entry.owner for entry in apart._archive.store.entries()} <= {
        *("", "sub-2", "sub-2_ses-1", "sub-2_ses-2")
    }
    assert apart.result(result.id).scans["age"].fillna(0).tolist() == [0, 0, 70.5, 71.5]
    assert apart.add_scans(sessions()).skipped.keys() == {"sub-1_ses-1", "sub-1_ses-2"}
    assert cells(apart, "subject", "note") == [("sub-2", "two-a"), ("sub-2", "two-b")]


def test_withdrawal_after_a_swap_takes_the_right_scans(swapped):
    swapped.regroup(SWAP)
    swapped.withdraw("a")
    assert thicknesses(swapped) == {("b", "1"): 2.0, ("b", "2"): 2.5}
    assert len(swapped._archive.entries("scan")) == 2
    with silence():
        report = swapped.add_scans(visits(), replace=True)
    assert "withdrawn" in report.skipped["b (2)"]
    assert (thicknesses(swapped)["b", "2"], cells(swapped, "x")) == (2.5, [(2,), (3,)])
    swapped.withdraw("b")
    assert swapped._archive.entries("scan") == []


def test_a_store_of_the_first_release_is_regrouped_and_back(tmp_path):
    frozen = Path(__file__).parents[1] / "schema/frozen/format-1-current.morpho"
    cohort = morpho.Cohort.open(shutil.copytree(frozen, tmp_path / "old"))
    before, (subject, visit) = cohort.results()["status"], cells(cohort, "subject", "visit")[0]
    cohort.regroup({(subject, visit): "someone"})
    assert not cohort.results()["status"].equals(before)
    cohort.regroup({"someone": subject})
    assert cohort.results()["status"].equals(before)
    assert cohort.verify().empty


def test_a_visit_cannot_take_a_place_twice(swapped):
    with pytest.raises(InputError, match="named twice"):
        swapped.regroup({"a": "c", ("a", "1"): "d"})


def test_rows_under_old_names_stay_with_their_person_through_a_later_swap(apart):
    apart.regroup()
    apart.regroup({("sub-1", "ses-2"): "sub-2", ("sub-2", "ses-2"): "sub-1"})
    apart.add_table(table("subject x", *zip(SESSIONS, range(4), strict=True)))
    assert cells(apart, "note", "x") == [("one-a", 0), ("one-b", 1), ("two-a", 2), ("two-b", 3)]
    apart.withdraw("sub-1")
    assert files_holding(apart.path, b"one-b") == []
    assert thicknesses(apart) == {("sub-2", "ses-1"): 2.0, ("sub-2", "ses-2"): 1.5}
    assert "two-b" in list(apart.history("sub-2").query("subject == 'sub-2_ses-2'")["new"])
    apart.add_scans(sessions(), replace=True)
    assert thicknesses(apart) == {("sub-2", "ses-1"): 2.0, ("sub-2", "ses-2"): 1.5}
