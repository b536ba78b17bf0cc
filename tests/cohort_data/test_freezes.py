"""A freeze shows the cohort as it was, and only a withdrawal changes it."""

import datetime
import pickle

import pandas as pd
import pytest

import morpho
from tests.cohort_data.support import files_holding, scan, silence, thickness_of
from tests.cohorts import add_values
from tests.waves import POINTS, started, study_of, wave

pytestmark = pytest.mark.slow


@pytest.fixture
def story(tmp_path):
    """A paper and its freeze; then a wave, a correction, an exclusion and a new column."""
    cohort, _, _ = started(tmp_path / "c.morpho", 8)
    result, table = study_of(cohort).test("y"), cohort.table
    paper = cohort.freeze("paper", note="as submitted")
    wave(cohort, range(8, 12))
    cohort.correct("s01", {"age": 77.125})
    cohort.exclude("s02", reason="motion")
    cohort.add_table(
        pd.DataFrame({"subject": [f"s{i:02}" for i in range(12)], "iq": range(90, 102)})
    )
    return cohort, paper, result, table


def test_a_freeze_keeps_its_table_and_its_results_current(story):
    cohort, paper, result, table = story
    cohort.study("main").rerun()
    cohort.gc()
    for view in (
        paper,
        morpho.Cohort.open(cohort.path).at("paper"),
        pickle.loads(pickle.dumps(paper)),
    ):
        assert view.table.equals(table)
        assert view.results()[["id", "status"]].to_numpy().tolist() == [[result.id, "current"]]
        assert study_of(view).test("y") == result
    assert result.status == "superseded"
    assert repr(paper.select("age > 0")).startswith("<Cohort c.morpho at paper where")
    assert "correct" not in set(paper.history()["action"])
    assert cohort.history().query("action == 'freeze'")["reason"].tolist() == ["as submitted"]


def test_a_study_on_a_freeze_stays_apart_from_todays(story):
    cohort, paper, _, _ = story
    (today,) = cohort.study("main").rerun()
    with pytest.warns(morpho.MorphoWarning, match="formula 'group' in place of"):
        frozen = study_of(paper, formula="group").test("z")
    study_of(paper, "review").test("y")
    assert len(frozen.scans) == 8
    assert "from the cohort at paper" in cohort.result(frozen.id).summary()
    assert (today.status, cohort.result(frozen.id).status) == ("current", "current")
    assert list(cohort.results()["freeze"]) == ["", "", "paper", "paper"]
    assert cohort.study("main").rerun() == [today]
    with pytest.raises(morpho.NotFoundError, match=r"cohort.at\('paper'\)"):
        cohort.study("review")


def test_todays_result_goes_stale_though_a_freeze_gave_the_same_first(tmp_path):
    cohort, _, _ = started(tmp_path / "c.morpho", 8)
    frozen = study_of(cohort.freeze("now-ish")).test("y")
    today = study_of(cohort).test("y")
    cohort.exclude("s00", reason="motion")
    assert (frozen.status, today.status) == ("current", "stale")


def test_a_later_column_joins_a_freeze_and_nothing_else_does(story):
    cohort, paper, _, table = story
    review = paper.freeze("review", columns=["iq"])
    assert paper.freeze("review", columns=["iq"]).table.equals(review.table)
    cohort.correct("s00", {"iq": 150})
    assert review.table.equals(table.assign(iq=[90.0 + i for i in range(8)]))
    assert "iq" not in paper.table
    with pytest.raises(morpho.InputError, match="has 'age' already"):
        paper.freeze("other", columns=["age"])


def test_a_withdrawal_reaches_the_freezes_that_held_the_subject(story):
    cohort, paper, result, table = story
    cohort.freeze("later")
    assert cohort.withdraw("s09") == ["later"]
    assert paper.withdraw("s01") == ["paper", "later"]
    cohort.readmit("s01")
    add_values(cohort, "y", ["s01"], [POINTS[:, 0] + 10])
    assert paper.table.equals(table.query("subject != 's01'").reset_index(drop=True))
    assert paper.result(result.id).stale_reason == "withdrawn: s01"
    assert "4 a, 3 b, 1 since withdrawn" in paper.result(result.id).summary()
    assert list(cohort.freezes["withdrawn"]) == [["s01"], ["s09", "s01"]]
    assert not files_holding(cohort.path, b"77.125")


def test_a_withdrawal_finds_a_scan_under_the_name_that_a_freeze_has_for_it(tmp_path):
    cohort, _, _ = started(tmp_path / "c.morpho", 8)
    cohort.correct("s07", {"age": 66.375})
    paper = cohort.freeze("paper")
    cohort.regroup({"s07": ("s05", "2")}, reason="one person")
    result = study_of(paper).test("y")
    assert "s07" in paper
    assert cohort.withdraw("s05") == ["paper"]
    assert (len(paper), result.status, result.scans["age"].count()) == (6, "stale", 6)
    assert not files_holding(cohort.path, b"66.375")


def test_a_date_shows_the_cohort_of_that_time(story):
    cohort, _, _, table = story
    then = cohort.freezes["time"][0]
    assert cohort.at(then).table.equals(table)
    assert cohort.at(then.tz_convert("Asia/Tokyo").isoformat()).freeze("named").table.equals(table)
    today = cohort.at("today")
    cohort.exclude("s03", reason="motion")
    assert len(today.table) == len(cohort.table) + 1


def test_what_cannot_be_done_with_a_freeze_is_refused(story):
    cohort, paper, _, table = story
    for act, message in [
        (lambda: cohort.at("papr"), "no freeze 'papr'. Did you mean 'paper'"),
        (lambda: cohort.at("2001-01-01"), "no cohort at 2001-01-01: the store began on"),
        (lambda: cohort.at(datetime.date(2200, 1, 1)), "in the future"),
        (lambda: cohort.at("2026-13-45"), "not a date"),
        (lambda: cohort.freeze("paper"), "never changes"),
        (lambda: cohort.freeze("2026-03-31"), "no date"),
        (lambda: cohort.select("age > 0").freeze("some"), "whole cohort"),
        (lambda: paper.correct("s00", {"age": 1}), "never changes"),
        (lambda: paper.exclude("s00", reason="x"), "never changes"),
        (lambda: wave(paper, range(20, 22)), "never changes"),
        (lambda: paper.pack(cohort.path.parent / "p.h5"), "whole store"),
    ]:
        with pytest.raises(morpho.MorphoError, match=message):
            act()
    assert paper.table.equals(table)
    assert list(cohort.freezes["name"]) == ["paper"]


def test_a_pack_becomes_a_store_with_its_history(story, tmp_path):
    cohort, _, result, table = story
    packed = morpho.Cohort.open(cohort.pack(tmp_path / "c.h5"))
    assert packed.at("paper").result(result.id).status == "current"
    again = packed.unpack(tmp_path / "again")
    assert again.history().equals(cohort.history())
    assert again.verify().empty
    assert study_of(again.at("paper"), "review", "group").test("y").status == "current"
    (again.path / "catalog.h5").unlink()
    assert morpho.Cohort.rebuild(again.path).at("paper").table.equals(table)
    with pytest.raises(morpho.StoreError, match="new folder"):
        packed.unpack(cohort.path)


def test_a_replaced_scan_keeps_its_reason_and_its_place_in_a_freeze(cohort):
    cohort.add_scans([scan("a", thickness=2)])
    before = cohort.freeze("before")
    cohort.add_scans([scan("a", thickness=3)], replace=True, reason="skull strip mended")
    assert [thickness_of(each["a"].scans[0]) for each in (before, cohort)] == [2, 3]
    for value in (1, 2):
        maps = {"a": {"left": POINTS[:, 0] + value}}
        cohort.add_maps("y", maps, {"left": POINTS}, replace=True, reason=f"run {value}")
    history = cohort.history("a").set_index("action")["reason"].to_dict()
    assert history["replace scan"] == "skull strip mended"
    assert (history["add map"], history["replace map"]) == (None, "run 2")


def test_a_redefined_study_leaves_no_old_answer_current(tmp_path):
    cohort, _, _ = started(tmp_path / "c.morpho", 8)
    first = study_of(cohort).test("y")
    with pytest.warns(morpho.MorphoWarning, match="'main' now has the contrast 'age'"):
        study_of(cohort, contrast="age").test("z")
    assert (first.status, first.stale_reason) == ("stale", "the study was redefined")
    with silence():
        study_of(cohort, contrast="age", tail="less").test("z")
    study_of(cohort, "other").test("y")
    assert len(cohort.results(["main", "other"], measure=("y",), since="today", until="today")) == 2
    assert cohort.results(until="yesterday").empty


def test_a_first_wave_is_all_baseline_and_a_changing_column_counts_by_scan(cohort):
    add_values(cohort, "y", [(name, "1") for name in "abc"], POINTS.T + 10)
    baseline = cohort.select("years == 0")
    assert len(baseline.table) == 3
    add_values(cohort, "y", [("a", "2"), ("b", "2")], POINTS.T[:2] + 11)
    rows = [("a", "1", 30.1, "Trio"), ("b", "1", 41.2, "Trio"), ("c", "1", 52.3, "Trio")]
    rows += [("a", "2", 32.2, "Prisma"), ("b", "2", 43.1, "Trio")]
    cohort.add_table(pd.DataFrame(rows, columns=["subject", "visit", "age", "scanner"]))
    assert list(baseline.table["visit"]) == ["1"] * 3
    assert cohort.summary("scanner").to_numpy().tolist() == [
        ["Prisma", "2", 1, 1, 0, []],
        ["Trio", "1", 3, 3, 0, []],
        ["Trio", "2", 2, 1, 1, ["c"]],
    ]
