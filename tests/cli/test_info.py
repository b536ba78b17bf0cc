"""Tests, queries and tables, as they are printed."""

import re
from pathlib import Path

import numpy as np
import pytest
from nibabel import freesurfer
from scipy import stats

from tests.cli.running import IDS, POINTS, QUESTION, TABLE, VALUES, refused, run

PEAK = POINTS[5] * [60, 80, 50]
T = stats.ttest_ind(VALUES[1::2, 5], VALUES[::2, 5]).statistic


def only_id():
    (row,) = run("query s.morpho --format csv").rows
    return row["id"]


def test_a_summary_says_who_which_way_and_where(store):
    text = run(f"test s.morpho y {QUESTION}").out
    assert "12 scans of 12 subjects were included; group: 6 a, 6 b." in text
    assert "greater in b than in a" in text
    assert f"t = {T:.2f}" in text
    assert "({:.0f}, {:.0f}, {:.0f})".format(*np.round(PEAK) + 0) in text
    assert "Nothing was computed" in text
    assert run(f"show s.morpho {only_id()[:4]}").out.strip() in text


@pytest.mark.slow
def test_different_questions_do_not_supersede_each_other(store):
    quick = "--correction fdr"
    run(f"test s.morpho y --formula age --contrast age {quick}")
    run(f"test s.morpho y --formula age --contrast -age {quick}")
    run(f"test s.morpho y --formula age --contrast age {quick} --select 'age > 30'")
    run("test s.morpho y --formula age --contrast age --correction none")
    assert "Nothing was" in run(f"test s.morpho y --formula ' age ' --contrast age {quick}").out
    rows = run("query s.morpho --format json").json
    assert [(row["status"], row["scans"]) for row in rows[1:]] == [
        ("current", 12),
        ("current", 12),
        ("current", 10),
        ("current", 12),
    ]
    assert "supersedes 1 earlier" in run(f"test s.morpho y {QUESTION} --correction none").out
    assert "p uncorrected" in run("query s.morpho --study s --current").out


@pytest.mark.slow
def test_correlate_gives_pearsons_r(store):
    run("correlate s.morpho y age --name r --correction fdr")
    peak = run("query s.morpho --study r --peaks --format json").json[0]
    expected = stats.pearsonr(VALUES, TABLE["age"].to_numpy()[:, None]).statistic
    assert peak["effect"] == pytest.approx(max(expected, key=abs), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "found"),
    [
        ("--study s --measure y --contrast 'group:b-a'", True),
        ("--measure thickness", False),
        ("--contrast age", False),
        ("--max-p 0.05", True),
        ("--max-p 0.0001", False),
        ("--since 2020-01-01", True),
        ("--until 2020-01-01", False),
        ("--current", True),
        ("--stale", False),
        ("--near {} {} {} --radius 1".format(*PEAK), True),
        ("--near {} {} {}".format(*-PEAK), False),
        ("--space MNI152", False),
    ],
)
def test_query_filters(store, flags, found):
    assert len(run(f"query s.morpho {flags} --format json").json) == found
    as_csv = run(f"query s.morpho {flags} --format csv")
    assert as_csv.out.startswith("id,study,")
    assert len(as_csv.rows) == found
    assert ("Study s" in run(f"query s.morpho {flags}").out) == found


@pytest.mark.slow
def test_a_results_tables(store):
    key = only_id()
    peak = run(f"show s.morpho {key} --list peaks --format csv").rows[0]
    assert (int(peak["point"]), float(peak["stat"])) == (5, pytest.approx(T, rel=1e-5))
    values = run(f"show s.morpho {key} --list values --format json").json
    assert [row["subject"] for row in values] == IDS
    np.testing.assert_allclose([row["value"] for row in values], VALUES[:, 5], rtol=1e-6)
    assert f"{T:.2f}" in run(f"show s.morpho {key} --list clusters").out
    assert f"{T:.2f}" in run("query s.morpho --peaks").out
    assert run(f"show s.morpho {key} --format json").json["id"] == key
    assert "It has: peaks" in refused(f"show s.morpho {key} --list overlap")


def test_regions(store):
    labels = (np.arange(len(POINTS)) == 5).astype(int)
    colours = np.array([[1, 2, 3, 0], [4, 5, 6, 0]])
    freesurfer.write_annot("lh.two.annot", labels, colours, ["rest", "spot"])
    atlas = "--atlas lh.two.annot --atlas-sphere 1"
    rows = run(f"regions s.morpho y {atlas} --format json").json
    np.testing.assert_allclose([row["left_spot"] for row in rows], VALUES[:, 5], rtol=1e-6)
    assert "spot" in run(f"show s.morpho {only_id()} {atlas}").out
    assert "--atlas" in refused("regions s.morpho y")


@pytest.mark.parametrize("terminal", [False, True])
def test_text_stays_text_in_tables(store, terminal):
    run("exclude s.morpho 018 --reason '[/b]\x1b[2J'")
    text = run("table s.morpho", terminal=terminal).out + run("info s.morpho", 0, terminal).out
    for word in ("007", "[red]x", "=1+1", ":smile:", "31.5", r"[/b]\x1b[2J"):
        assert word in text
    assert "\x1b[2J" not in text


def test_text_stays_text_for_programs(store):
    rows = run("table s.morpho --format csv").rows
    assert [(row["subject"], row["note"]) for row in rows[:2]] == [
        ("007", "[red]x"),
        ("008", "'=1+1"),
    ]
    assert run("table s.morpho --format json --select 'age == 44'").json == [
        {"subject": "008", "visit": "", "group": "b", "age": 44, "note": "=1+1"}
    ]


@pytest.mark.slow
def test_a_pipe_gets_plain_whole_lines(store, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    lines = run("table s.morpho").out.splitlines()
    assert lines[:2] == ["subject  group   age  note", "007      a      31.5  [red]x"]
    assert len(lines) == 13
    ran = run(f"test s.morpho y {QUESTION} --permutations 99")
    assert ran.err == ""
    assert not re.search(r"[\x1b\r]| $", ran.out, re.MULTILINE)


@pytest.mark.parametrize("width", [40, 80, 120])
def test_a_terminal_gets_every_value_within_its_width(store, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    values = [str(123456 + i) for i in range(20)]
    names = [f"measurement_{letter}" for letter in "abcdefghijklmnopqrst"]
    Path("wide.csv").write_text(f"subject,{','.join(names)}\n007,{','.join(values)}\n")
    run("table s.morpho wide.csv")
    text = re.sub(r"\x1b\[[\d;]*m", "", run("table s.morpho", terminal=True).out)
    assert max(map(len, text.splitlines())) <= width
    assert set(text.split()) >= {*names, *values}
