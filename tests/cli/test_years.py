"""Freezes, batteries, differences, effects and replication, at the command line."""

from pathlib import Path

import pytest

from tests.cli.running import POINTS, QUESTION, refused, run

PLACE = "--near " + " ".join(f"{x:.1f}" for x in POINTS[5] * [60, 80, 50])


def ids(flags=""):
    return [row["id"] for row in run(f"query s.morpho {flags} --format csv").rows]


@pytest.mark.slow
def test_a_paper_its_review_and_its_replication(store):
    (first,) = ids("--since today")
    assert "paper names 12 scans" in run("freeze s.morpho paper --note submitted").out
    run("exclude s.morpho 007 --reason motion")
    assert "At the earlier peak" in run("rerun s.morpho").out
    _, second = ids()
    assert "1 scan removed: 007." in run(f"diff s.morpho {first[:8]} {second}").out
    (peak,) = run(f"diff s.morpho {first} {second} --list peaks --format json").json
    assert peak["effect_then"] != peak["effect_now"]
    assert len(run("table s.morpho --at paper --format csv").rows) == 12
    assert "Nothing was computed" in run(f"test s.morpho y {QUESTION} --at paper").out
    run("replicate s.morpho s --at paper --name review --formula 'group + age'")
    assert "Study review at paper" in run("query s.morpho --study review --study s").out
    assert "--at 'paper'" in refused("report s.morpho --study review")
    rows = run(f"effects s.morpho {PLACE} --format csv").rows
    assert [(float(row["n"]), row["freeze"]) for row in rows] == [(12, ""), (11, ""), (12, "paper")]
    assert "95 % interval" in run(f"effects s.morpho {PLACE} --plot forest.svg").out
    assert Path("forest.svg").stat().st_size
    run("pack s.morpho s.h5")
    run("unpack s.h5 copy.morpho")
    again = run(f"replicate s.morpho s copy.morpho --name masked --mask {first[:8]}:1")
    assert "over 1 vertices" in again.out
    assert "no replication" in again.err
    assert "changed these freezes: paper." in run("withdraw s.morpho 008 --yes").out
    assert run("freeze s.morpho --format json").json[0]["withdrawn"] == ["008"]
    assert "Did you mean 'paper'?" in refused("info s.morpho --at papers")


@pytest.mark.slow
def test_a_plan_runs_from_its_file(store):
    plan = 'formula = "group + age"\nmeasures = ["y"]\ncontrasts = ["group: b - a", "age"]\n'
    Path("prereg.toml").write_text(plan + "[settings]\npermutations = 199")
    assert "prereg has 2 tests, planned on" in run("plan s.morpho prereg.toml").out
    assert "prereg" not in run("rerun s.morpho").out  # a plan does not run unasked
    rows = run("run s.morpho prereg --format csv").rows
    assert [row["clusters"] for row in rows] == ["1", "0"]
    assert "p in the battery" in run("run s.morpho prereg.toml").out
    run("exclude s.morpho 007 --reason motion")
    assert "Battery prereg" in run("rerun s.morpho --study prereg").out
    assert len(ids("--study prereg --current")) == 2
    Path("prereg.toml").write_text(plan.replace("measures", "measure"))
    assert "Did you mean 'measures'?" in refused("plan new.morpho prereg.toml")
    assert not Path("new.morpho").exists()
