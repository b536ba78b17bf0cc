"""A withdrawn subject's data leave every byte of the store."""

import shutil

import numpy as np
import pytest

import morpho
from morpho import NotFoundError, StoreError
from morpho.analysis.run import Run
from morpho.mesh.icosphere import icosphere
from tests.cohort_data.support import cells, files_holding, scan, study_of, table
from tests.store.support import killed_at_each_step, needs_fork

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


def arrays_of(cohort, subject):
    """Sixty-four telling bytes from the middle of each of a subject's arrays, by kind."""
    store = cohort._archive.store
    return [
        (entry.kind, content[len(content) // 32 * 16 :][:64])
        for entry in store.entries()
        if entry.owner == subject
        for name, array in store.read(entry.key).items()
        if name.endswith(("pial", "paired")) or entry.kind != "scan"
        for content in [array.tobytes()]
    ]


@pytest.mark.slow
def test_nothing_of_a_withdrawn_subject_is_left_in_any_file(studied):
    rng, points = np.random.default_rng(0), icosphere(2)[0]
    maps = {name: {"left": rng.normal(size=len(points))} for name in studied.subjects}
    studied.add_maps("myelin", maps, sphere={"left": points})
    studied.add_table(
        table("subject visit note", ("03", "later", "waiting-secret"), ("03", "last", "x"))
    )
    studied.add_table(table("subject diagnosis", ("03", "rare-secret")))
    studied.correct("sub-03", {"age": 23.456789}, reason="reason-secret")
    study = studied.study("main")
    study.test(morpho.Density(scales=[0], voxel_size=8))
    old = study.test("thickness")
    studied.exclude("sub-03", reason="exclusion-secret")
    study.test("myelin")
    studied.include("sub-03")
    other = scan("sub-03", thickness=lambda p: 3 + rng.normal(0, 0.1, len(p)))
    studied.add_scans([other], replace=True)
    study.test("thickness")

    arrays, stat = arrays_of(studied, "sub-03"), old.stat["left"]
    assert {kind for kind, _ in arrays} == {"scan", "map", "cache"}
    words = ["waiting-secret", "rare-secret", "reason-secret", "exclusion-secret", "23.456789"]
    words.append(old.scans["scan_digest"][3])
    secrets = [*(content for _, content in arrays), *(word.encode() for word in words)]
    assert all(files_holding(studied.path, secret) for secret in secrets)
    kept = arrays_of(studied, "sub-02")

    studied.withdraw("03", reason="asked to")
    assert [secret for secret in secrets if files_holding(studied.path, secret)] == []
    assert arrays_of(studied, "sub-02") == kept
    (studied.path / "catalog.h5").unlink()
    cohort = morpho.Cohort.rebuild(studied.path)
    assert cohort.verify().empty
    assert "sub-03" not in cohort
    assert "diagnosis" not in cohort.table
    history = cohort.history("03")
    assert history[["action", "reason"]].to_numpy().tolist() == [["withdraw", "asked to"]]
    old = cohort.result(old.id)
    assert old.stale_reason == "withdrawn: sub-03"
    assert old.scans.iloc[3, 2:].isna().all()
    assert "sub-03" not in list(old.values()["subject"])
    np.testing.assert_array_equal(old.stat["left"], stat)


def test_the_spelling_of_an_earlier_table_withdraws_the_scans_too(cohort):
    cohort.add_table(table("subject note", ("01", "first-secret"), ("02", "second-secret")))
    cohort.add_scans([scan("sub-01")])
    cohort.withdraw("01")
    cohort.withdraw("sub-02")  # known from the table alone
    assert cohort.subjects == []
    assert files_holding(cohort.path, b"-secret") == []
    with pytest.raises(NotFoundError, match="no subject 'nobody'"):
        cohort.withdraw("nobody")


def test_someone_with_a_similar_id_is_not_withdrawn_instead(cohort):
    cohort.add_scans([scan("007")])
    cohort.add_table(table("subject note", ("007", "stays"), ("7", "secret")))
    cohort.add_table(table("subject note", ("7", "newer-secret")))
    cohort.withdraw("7")
    assert cells(cohort, "subject", "note") == [("007", "stays")]
    assert files_holding(cohort.path, b"secret") == []


@pytest.mark.slow
def test_a_template_of_one_person_goes_with_them(studied):
    model = studied.select("subject == 'sub-03'").model()
    mean = model._frame.template.mean[1].tobytes()[:96]
    assert files_holding(studied.path, mean)
    studied.withdraw("sub-03")
    assert files_holding(studied.path, mean) == []
    assert len(studied.results()) == 1


def test_no_import_brings_a_withdrawn_subject_back(studied):
    studied.withdraw("sub-03")
    studied.withdraw("sub-03")
    assert list(studied.add_scans([scan("03", note="secret")]).skipped) == ["03"]
    notes = table("subject note", ("sub-03", "secret"), ("3", "secret"))
    assert list(studied.add_table(notes).skipped) == ["sub-03", "3"]
    assert files_holding(studied.path, b"secret") == []
    assert len(studied.history("sub-03")) == 1
    with pytest.raises(NotFoundError, match="has withdrawn"):
        studied["03"]


@pytest.mark.slow
def test_a_readmitted_subject_gets_a_whole_new_result(studied):
    same = scan("sub-06", thickness=2.1, group="a", age=33)
    studied.add_scans([same])
    (first,) = studied.study("main").rerun()
    studied.withdraw("sub-06")
    studied.readmit("06", reason="consented again")
    studied.add_scans([same])
    assert first.stale_reason == "withdrawn: sub-06"
    (second,) = studied.study("main").rerun()
    assert (second.status, first.status) == ("current", "superseded")
    assert list(second.scans["age"]) == [age for (age,) in cells(studied, "age")]
    np.testing.assert_allclose(second.stat["left"], first.stat["left"])


@pytest.mark.slow
def test_a_study_that_runs_during_a_withdrawal_leaves_nothing_behind(studied, monkeypatch):
    studied.correct("sub-03", {"age": 23.456789})
    save = Run.save

    def late(*arguments):
        morpho.Cohort.open(studied.path).withdraw("sub-03")
        save(*arguments)

    monkeypatch.setattr(Run, "save", late)
    with pytest.raises(StoreError, match="sub-03 withdrew while this ran"):
        study_of(studied).test("thickness")
    assert files_holding(studied.path, b"23.456789") == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "visit", "waiting"),
    [
        ("sub-01", "ses-1", "sub-01_ses-3"),
        ("sub-01", "ses-1", "01_ses-3_run-2_T1w"),
        ("OAS2_0001", "MR1", "OAS2_0001_MR4"),
        ("ann", "tp1", "ann_20310412"),
        ("ann", "tp1", "scan88.long.ann"),
    ],
)
def test_a_row_that_waits_for_their_next_scan_goes_and_stays_away(cohort, subject, visit, waiting):
    cohort.add_scans([scan(subject, visit), scan("bob")], max_degree=2)
    rows = table("subject note", (waiting, "secret"), (f"{subject}2_ses-3", "kept"), ("bob", "x"))
    cohort.add_table(rows)
    cohort.withdraw(subject)
    assert list(cohort.add_table(rows).skipped) == [waiting]
    assert files_holding(cohort.path, b"secret") == []
    assert "kept" in list(cohort.history()["new"])


def test_someone_known_only_by_the_row_of_a_visit_can_withdraw(cohort):
    cohort.add_table(table("subject note", ("sub-05_ses-1", "secret"), ("sub-06_ses-1", "x")))
    cohort.withdraw("05")
    assert files_holding(cohort.path, b"secret") == []


def marked(path):
    """A studied cohort in which s9 has markers of every kind, and those markers."""
    rng, cohort = np.random.default_rng(0), morpho.Cohort.open(path, create=True, workers=1)
    scans = [(f"s{i}", "visit-marker" if i == 9 else "1") for i in range(10)]
    values = {each: {"left": rng.normal(size=12)} for each in scans}
    cohort.add_maps("m", values, sphere=0)
    rows = [(f"s{i}", "ab"[i % 2], 20.0 + i * i) for i in range(9)]
    rows += [("s9", "level-marker", 77.015625), ("s9_ses-3", "waiting-marker", 1.0)]
    cohort.add_table(table("subject site age", *rows))
    for name, contrast in (("f", "site"), ("t", "site: level-marker - a"), ("age", "age")):
        morpho.Study(cohort, name, "site + age", contrast, correction="none").test("m")
    shutil.copy(path / "catalog.h5", path / "catalog (conflicted copy).h5")
    words = ["visit-marker", "level-marker", "waiting-marker", "77.015625"]
    markers = [word.encode() for word in words] + [values[scans[9]]["left"].tobytes()[:32]]
    archive = cohort._archive
    (their_map,) = archive.entry(cohort.results("t")["id"][0]).meta["statistics"]
    markers.append(archive.read(their_map)["effect"].tobytes()[:32])
    assert all(files_holding(path, marker) for marker in markers)
    return cohort, markers


@pytest.mark.slow
def test_results_lose_a_level_that_only_they_had_and_keep_their_place(tmp_path):
    cohort, markers = marked(tmp_path / "s")
    before = cohort.results().query("study != 't'").reset_index()  # which is of them alone
    effect = cohort.result(before["id"][1]).effect["left"]
    cohort.withdraw("s9")
    assert [marker for marker in markers if files_holding(cohort.path, marker)] == []
    after = cohort.results()
    assert after[["id", "created"]].equals(before[["id", "created"]])
    assert after["reason"].str.startswith("withdrawn: s9").all()
    np.testing.assert_array_equal(cohort.result(before["id"][1]).effect["left"], effect)
    assert all(str(cohort.result(key)) for key in after["id"])
    assert cohort.study("age").rerun()[0].status == "current"
    assert cohort.verify().empty


@needs_fork
@pytest.mark.slow
def test_a_withdrawal_killed_at_any_step_is_reported_and_finished_by_the_next_writer(tmp_path):
    cohort, markers = marked(tmp_path / "s")
    cohort.gc()
    seen = set()
    for path in killed_at_each_step(cohort.path, lambda p: morpho.Cohort.open(p).withdraw("s9")):
        left = morpho.Cohort.open(path)
        reported, gone = "withdrawal" in set(left.verify()["kind"]), "s9" not in left
        remains = any(files_holding(path, marker) for marker in markers)
        assert reported or not (gone and remains)
        seen.add((reported, gone))
        if reported or gone:
            left.exclude("s0", reason="any change finishes it")
        else:  # killed before it had changed or promised anything
            left.withdraw("s9")
        assert [marker for marker in markers if files_holding(path, marker)] == []
        assert (len(left.history("s9")), len(left.results())) == (1, 2)
        assert not list(path.glob("purges/*"))
    assert seen >= {(False, False), (True, False), (True, True)}


def test_what_a_withdrawal_cannot_erase_is_named(studied):
    (studied.path / "ages.csv").write_text("sub-03,23")
    with pytest.warns(morpho.MorphoWarning, match=r"ages\.csv"):
        studied.withdraw("sub-03")
    assert (studied.path / "ages.csv").exists()


@pytest.mark.slow
def test_verify_names_the_changes_that_a_sync_conflict_lost(studied, tmp_path):
    other = morpho.Cohort.open(shutil.copytree(studied.path, tmp_path / "laptop"))
    studied.exclude("sub-03", reason="motion")
    other.exclude("sub-04", reason="lesion")
    (studied.path / "catalog.h5").rename(studied.path / "catalog-DESKTOP.h5")
    shutil.copytree(other.path, studied.path, dirs_exist_ok=True)
    (fault,) = morpho.Cohort.open(studied.path).verify().itertuples()
    assert (fault.kind, fault.file) == ("conflicted copy", "catalog-DESKTOP.h5")
    assert "lacks: exclude sub-03." in fault.problem
    with pytest.warns(morpho.MorphoWarning, match="lacks: exclude sub-03"):
        morpho.Cohort.open(studied.path).withdraw("sub-00")


@pytest.mark.slow
def test_a_harmonization_with_a_site_of_their_own_goes_with_them(cohort):
    rng = np.random.default_rng(0)
    scans = [(f"s{i}", visit) for i in range(7) for visit in "12"]
    cohort.add_maps("m", {each: {"left": rng.normal(size=12)} for each in scans}, sphere=0)
    sites = [*"aaabbb", "site-marker"]
    cohort.add_table(table("subject site", *((f"s{i}", site) for i, site in enumerate(sites))))
    morpho.Study(cohort, "h").values(morpho.Harmonized("m"))
    assert cohort._archive.entries("harmonization")
    cohort.withdraw("s6")
    assert files_holding(cohort.path, b"site-marker") == []
