"""Changes to the cohort, and care of the store."""

import io
from pathlib import Path

import pytest
from scipy import stats

import morpho
from tests.cli.running import IDS, VALUES, refused, run

pytestmark = pytest.mark.slow


def row_of(subject):
    rows = run("table s.morpho --format json").json
    return next((row for row in rows if row["subject"] == subject), None)


def test_corrections_keep_each_columns_type(store):
    text = run("correct s.morpho 007 age=34.25 note=007 --reason typo").out
    assert "007: age was 31.5, and is 34.25." in text
    assert (row_of("007")["age"], row_of("007")["note"]) == (34.25, "007")
    assert "Nothing was changed" in run("correct s.morpho 007 age=34.25").out
    for value in ("old", "nan", "3_4", "3,4"):
        assert "holds numbers" in refused(f"correct s.morpho 007 age={value}")
    assert "COLUMN=VALUE" in refused("correct s.morpho 007 age")
    run("correct s.morpho 007 age=")
    assert row_of("007")["age"] is None
    changes = [r for r in run("history s.morpho 007 --format json").json if r["column"] == "age"]
    assert [(r["action"], r["old"], r["new"]) for r in changes] == [
        ("set", None, 31.5),
        ("correct", 31.5, 34.25),
        ("correct", 34.25, None),
    ]
    assert "typo" in run("history s.morpho").out


def test_exclude_rerun_and_include(store):
    assert "up to date" in run("rerun s.morpho").out
    assert "1 result out of date" in run("exclude s.morpho 007 --reason motion").out
    assert "excluded: 007" in run("query s.morpho --stale").out
    old, new = (stats.ttest_ind(VALUES[1::2, 5], VALUES[i::2, 5]).statistic for i in (0, 2))
    lines = run("rerun s.morpho --study s").out.splitlines()
    assert f"t = {old:.2f}" in lines[-2]
    assert f"t = {new:.2f}" in lines[-1]
    assert "Included 1 scan" in run("include s.morpho 007").out
    rows = run("query s.morpho --format json").json
    assert [(row["scans"], row["status"]) for row in rows] == [(12, "current"), (11, "superseded")]


def test_rerun_goes_on_past_a_study_that_cannot_run(store):
    run("test s.morpho y --formula age --contrast age --name t --correction fdr")
    for subject in IDS[1::2]:
        run(f"exclude s.morpho {subject} --reason gone")
    assert "The study s could not be repeated" in run("rerun s.morpho", 1).err
    assert [row["scans"] for row in run("query s.morpho --current --format json").json] == [6]


def test_withdraw_asks_first(store, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    assert "Nothing was deleted" in run("withdraw s.morpho 007", 1).out
    assert "give --yes" in run("withdraw s.morpho 007", 2).err
    assert row_of("007")
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    run("withdraw s.morpho 007")
    run("withdraw s.morpho 008 --yes")
    assert row_of("007") is row_of("008") is None
    run("readmit s.morpho 008")
    assert "Withdrawn: 007\n" in run("info s.morpho").out
    assert "withdrawn: 007, 008" in run("rerun s.morpho").out


def test_set_time_and_missing_visits():
    cohort = morpho.Cohort.open("l.morpho", create=True)
    scans = [("x", "1"), ("x", "2"), ("y", "1")]
    cohort.add_maps("y", {scan: {"left": VALUES[0]} for scan in scans}, sphere=1)
    Path("t.csv").write_text("subject,delay_1,delay_2\nx,6,24\ny,3,\n")
    run("table l.morpho t.csv --wide")
    run("set-time l.morpho delay --unit months")
    years = [row["years"] for row in run("table l.morpho --format json").json]
    assert years == pytest.approx([0, 1.5, 0])
    assert ["all", "2", "2", "1", "1", "y"] in map(str.split, run("info l.morpho").out.split("\n"))


def test_verify_names_the_damage(store):
    assert "intact" in run("verify s.morpho").out
    entry = next(iter(morpho.Cohort.open(store)._archive.entries("map")))
    (store / entry.file).unlink()
    text = run("verify s.morpho", 1).out
    assert entry.file in text
    assert "map 007 y" in text
    assert run("query s.morpho --format json").json[0]["id"] in text


def test_a_lost_catalog_is_rebuilt(store):
    before = run("query s.morpho --format csv").out
    (store / "catalog.h5").unlink()
    assert "--rebuild" in refused("query s.morpho")
    run("verify s.morpho --rebuild")
    assert run("query s.morpho --format csv").out == before


def test_gc_and_pack_keep_the_results(store):
    key = run("query s.morpho --format json").json[0]["id"]
    before = run(f"show s.morpho {key}").out
    assert run("gc s.morpho").out.startswith("Freed")
    run("pack s.morpho")
    assert run(f"show s.morpho.h5 {key}").out == before
    assert "read-only" in refused("exclude s.morpho.h5 007 --reason motion")
    Path("mine.h5").write_text("mine")
    assert "exists" in refused("pack s.morpho mine.h5")
    assert Path("mine.h5").read_text() == "mine"


def test_regroup_swaps_and_merges(store):
    one, two = IDS[:2]
    assert "Nothing was moved" in run("regroup s.morpho").out
    assert "--to" in refused(f"regroup s.morpho {one}")
    assert "dry run" in run(f"regroup s.morpho {one} --to {two} --dry-run").out
    assert f"{one} is now {two}\n" in run(f"regroup s.morpho {one} --to {two} --swap").out
    run(f"regroup s.morpho {one} --to-visit 1")
    assert "--swap" in refused(f"regroup s.morpho {two} --to {one} --to-visit 1")
    run(f"regroup s.morpho {two} --to {one} --to-visit 2")
    rows = run("table s.morpho --format json").json
    assert [row["visit"] for row in rows if row["subject"] in (one, two)] == ["1", "2"]
