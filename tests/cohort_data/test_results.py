"""Results know their inputs: staleness, reruns and queries."""

import datetime
import shutil

import numpy as np
import pytest

import morpho
from morpho import InputError
from morpho.analysis import mass_univariate
from morpho.cohort_data import queries
from tests.cohort_data.support import scan, state_of, study_of, table

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


def states(cohort, **filters):
    return cohort.results(**filters)[["status", "reason"]].to_numpy().tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda c: c.correct("sub-01", {"age": 50}), "age changed: sub-01"),
        (lambda c: c.correct("sub-01", {"age": None}), "missing age: sub-01"),
        (lambda c: c.exclude("sub-02", reason="motion"), "excluded: sub-02"),
        (lambda c: c.withdraw("sub-03"), "withdrawn: sub-03"),
        (lambda c: c.add_scans([scan("new", group="a", age=9)]), "scans added: new"),
        (lambda c: c.add_scans([scan("sub-04")], replace=True), "scan replaced: sub-04"),
        (lambda c: c.correct("sub-01", {"site": "y"}), ""),
        (lambda c: c.add_table(table("subject iq", ("sub-01", 99))), ""),
        (lambda c: c.add_scans([scan("lacks covariates")]), ""),
        (lambda c: c.gc(), ""),
    ],
)
def test_a_result_is_stale_exactly_when_its_inputs_change(studied, change, reason):
    watcher = morpho.Cohort.open(studied.path)
    assert states(watcher) == [["current", ""]]
    change(studied)
    assert states(watcher) == [["stale" if reason else "current", reason]]


def test_another_version_of_the_method_makes_results_stale(studied, monkeypatch):
    monkeypatch.setattr(queries, "METHOD_VERSION", queries.METHOD_VERSION + 1)
    assert states(studied) == [["stale", "it was computed by another version of the method"]]


@pytest.mark.slow
def test_a_rerun_keeps_the_earlier_result_and_reuses_what_it_can(studied, monkeypatch):
    def count(kind):
        return len(studied._archive.entries(kind))

    before = state_of(studied.path)
    (first,) = studied.study("main").rerun()
    assert state_of(studied.path) == before
    effect, values = first.effect["left"], first.values(near=(0, 0, 51))

    studied.correct("sub-01", {"age": 50}, reason="typo")
    caches = count("cache")
    (second,) = studied.study("main").rerun()
    assert (count("template"), count("cache")) == (1, caches)
    studied.add_scans([scan("sub-01", thickness=4)], replace=True)
    (third,) = studied.study("main").rerun()
    assert list(studied.results()["status"]) == ["superseded", "superseded", "current"]

    studied.gc()
    old = morpho.Cohort.open(studied.path).result(first.id[:8])
    np.testing.assert_array_equal(old.effect["left"], effect)
    assert old.values(near=(0, 0, 51)).equals(values)
    assert list(old.scans["age"]) == [20, 21, 22, 23, 24, 25]
    assert list(second.scans["age"]) == [20, 50, 22, 23, 24, 25]
    replaced = second.scans["scan_digest"] != third.scans["scan_digest"]
    assert list(third.scans["subject"][replaced]) == ["sub-01"]

    monkeypatch.setattr(mass_univariate, "analyse", None)  # what is left out changes no statistic
    studied.add_scans([scan("lacks covariates")])
    (fourth,) = studied.study("main").rerun()
    assert fourth.dropped.to_numpy().tolist() == [["lacks covariates", "", "missing group, age"]]


@pytest.mark.slow
def test_undoing_a_change_makes_the_earlier_result_current_again(studied):
    studied.exclude("sub-00", reason="motion")
    studied.study("main").rerun()
    studied.include("sub-00")
    assert states(studied) == [["current", ""], ["superseded", "scans added: sub-00"]]


def test_an_earlier_definition_never_supersedes_the_latest(studied):
    study_of(studied, formula="group + age", blocks="site").test("thickness")
    studied.correct("sub-01", {"site": "y"})
    assert states(studied) == [
        ["superseded", "the study was redefined"],
        ["stale", "site changed: sub-01"],
    ]


@pytest.mark.slow
def test_every_filter_works_from_the_catalog_alone(studied):
    study_of(studied.select("age > 20"), "ages", contrast="age").test("area")
    main, ages = studied.results()["id"]
    studied.correct("sub-00", {"age": 19})
    peak = studied.result(main).peaks().iloc[0]
    place = tuple(peak[["x", "y", "z"]])
    assert peak["z"] > 0  # where the groups differ most
    shutil.rmtree(studied.path / "records")

    cohort = morpho.Cohort.open(studied.path)
    created = cohort.results()["created"]
    today, day = created[0].date(), datetime.timedelta(days=1)
    for filters, expected in [
        ({}, [main, ages]),
        ({"study": "ages"}, [ages]),
        ({"measure": "thickness"}, [main]),
        ({"contrast": "group:b-a"}, [main]),
        ({"contrast": "age", "study": "main"}, []),
        ({"max_p": 0.01}, [main]),
        ({"stale": True}, [main]),
        ({"stale": False}, [ages]),
        ({"since": created[1]}, [ages]),
        ({"until": created[0]}, [main]),
        ({"since": today, "until": str(created[1].date())}, [main, ages]),
        ({"until": today - day}, []),
        ({"near": place, "radius": 1, "max_p": 0.01}, [main]),
        ({"near": (500, 0, 0)}, []),
        ({"space": "MNI305"}, [main, ages]),
        ({"space": "MNI152"}, []),
    ]:
        assert list(cohort.results(**filters)["id"]) == expected, filters
        assert set(cohort.peaks(**filters)["id"]) == set(expected), filters
    (found,) = cohort.peaks("main", near=np.add(place, [0, 3, 4]), radius=5.1).itertuples()
    assert (found.distance, found.stat) == pytest.approx((5, peak["stat"]))


@pytest.mark.parametrize(
    "filters",
    [{"max_p": 5}, {"max_p": "0.05"}, {"near": (1, 2)}, {"since": "soon"}, {"stale": "no"}],
)
def test_a_filter_that_means_nothing_is_refused(cohort, filters):
    with pytest.raises(InputError):
        cohort.results(**filters)
