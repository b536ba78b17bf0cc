"""A withdrawn subject's data leave every byte of the store."""

import numpy as np
import pytest

import morpho
from morpho import NotFoundError, StoreError
from morpho.analysis.run import Run
from morpho.mesh.icosphere import icosphere
from tests.cohort_data.support import cells, files_holding, scan, study_of, table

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
