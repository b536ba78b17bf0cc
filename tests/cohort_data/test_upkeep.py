"""Damage, rebuilding, gc, packs and read-only stores, as a cohort's keeper meets them."""

import shutil

import numpy as np
import pandas as pd
import pytest

import morpho
from morpho import InputError, StoreError
from tests.cohort_data.support import files_holding, scan, state_of, study_of, table
from tests.io import folders

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


def series(cohort, subject):
    return cohort[subject].scans[0].wfs("left", "pial", degree=4).coefficients


def flip_a_bit(cohort, values):
    content = values.tobytes()
    (file,) = files_holding(cohort.path, content)
    data = bytearray(file.read_bytes())
    data[data.index(content) + 5] ^= 1
    file.chmod(0o644)
    file.write_bytes(data)
    return str(file.relative_to(cohort.path))


def assert_same(first, second):
    for view in (lambda c: c.table, lambda c: c.history(), lambda c: c.results()):
        pd.testing.assert_frame_equal(view(first), view(second))
    for subject in first.subjects:
        np.testing.assert_array_equal(series(first, subject), series(second, subject))
    for key in first.results()["id"]:
        np.testing.assert_array_equal(*(c.result(key).stat["left"] for c in (first, second)))


@pytest.mark.slow
def test_verify_names_the_damaged_scan_and_its_results_while_the_rest_reads(studied):
    (used,) = studied.results()["id"]
    unaffected = study_of(studied.select("age != 22"), "others").test("thickness")
    assert studied.verify().empty
    file = flip_a_bit(studied, series(studied, "sub-02").astype(np.float32))
    cohort = morpho.Cohort.open(studied.path)
    (damage,) = cohort.verify().itertuples()
    assert (damage.kind, damage.record, damage.file) == ("scan", "sub-02", file)
    assert damage.results == [used]
    with pytest.raises(StoreError, match=r"of sub-02.*morpho verify"):
        series(cohort, "sub-02")
    assert np.isfinite(series(cohort, "sub-03")).all()
    assert cohort.result(unaffected.id).values().shape[0] == 5
    assert len(cohort.result(used).peaks())


def test_verify_names_a_damaged_result(studied):
    (key,) = studied.results()["id"]
    flip_a_bit(studied, studied._archive.read(key)["p_corrected/0"])
    (damage,) = morpho.Cohort.open(studied.path).verify().itertuples()
    assert (damage.record, damage.results) == (f"{key} (main: thickness)", [key])


@pytest.mark.slow
def test_a_damaged_scan_is_mended_from_its_source(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", level=2, parts=["left"])
    cohort.add(tmp_path / "in", table("subject age", ("01", 5)), max_degree=4)
    true = series(cohort, "sub-01")
    flip_a_bit(cohort, true.astype(np.float32))
    cohort = morpho.Cohort.open(cohort.path)
    report = cohort.add(tmp_path / "in", replace=True)
    assert (report.replaced, report.unchanged) == (["sub-01"], ["sub-02"])
    assert cohort.verify().empty
    np.testing.assert_array_equal(series(cohort, "sub-01"), true)
    assert morpho.Cohort.open(cohort.path)["01"].scans[0].covariates == {"age": 5}


@pytest.mark.slow
def test_a_lost_catalog_is_rebuilt_as_it_was(studied, tmp_path):
    studied.correct("sub-01", {"age": 50})
    studied.add_scans([scan("sub-02")], replace=True)
    studied.exclude("sub-04", reason="motion")
    copy = shutil.copytree(studied.path, tmp_path / "copy")
    (copy / "catalog.h5").unlink()
    with pytest.raises(StoreError, match="--rebuild"):
        morpho.Cohort.open(copy)
    assert_same(morpho.Cohort.rebuild(copy), studied)


@pytest.mark.slow
def test_gc_drops_caches_and_merges_records_beside_an_open_cohort(studied, tmp_path):
    study_of(studied).test(morpho.Density(scales=[0], voxel_size=8))
    for age in range(5):
        studied.correct("sub-01", {"age": age})
    before = morpho.Cohort.open(shutil.copytree(studied.path, tmp_path / "copy"))
    caches, files = len(studied._archive.entries("cache")), len(state_of(studied.path))
    done = morpho.Cohort.open(studied.path).gc()
    assert done["dropped"] == caches >= 6
    assert len(state_of(studied.path)) < files / 2
    studied.results()  # as any use of it, this takes in the others' commits
    for key in before.results(measure="thickness")["id"]:
        assert before.result(key).values().equals(studied.result(key).values())
    pd.testing.assert_frame_equal(before.history(), studied.history())
    assert studied.verify().empty


@pytest.mark.slow
@pytest.mark.parametrize("form", ["pack", "folder"])
def test_a_read_only_store_answers_what_it_holds_and_refuses_changes(studied, tmp_path, form):
    if form == "pack":
        path = studied.pack(tmp_path / "shared.h5")
    else:
        path = shutil.copytree(studied.path, tmp_path / "locked")
        path.chmod(0o555)
    before, cohort = state_of(tmp_path), morpho.Cohort.open(path)
    assert_same(cohort, studied)
    assert cohort.verify().empty
    assert [each.id for each in cohort.study("main").rerun()] == list(studied.results()["id"])
    assert len(cohort.select("age > 21").quality()) == 4
    for change in (
        lambda: cohort.add_scans([scan("new")]),
        lambda: cohort.add_table(table("subject iq", ("sub-01", 99))),
        lambda: cohort.correct("sub-01", {"age": 1}),
        lambda: cohort.exclude("sub-01", reason="motion"),
        lambda: cohort.withdraw("sub-01"),
        lambda: study_of(cohort, "other").test("thickness"),
        cohort.gc,
    ):
        with pytest.raises(StoreError, match="read-only"):
            change()
    assert state_of(tmp_path) == before
    path.chmod(0o755)


@pytest.mark.slow
def test_a_pack_overwrites_only_a_pack(studied, tmp_path):
    (tmp_path / "mine.csv").write_text("precious")
    with pytest.raises(InputError, match="no packed store"):
        studied.pack(tmp_path / "mine.csv")
    studied.pack(tmp_path / "shared.h5")
    studied.withdraw("sub-01")
    assert len(morpho.Cohort.open(studied.pack(tmp_path / "shared.h5"))) == 5


def test_an_open_cohort_follows_a_restored_backup(studied, tmp_path):
    backup = shutil.copytree(studied.path, tmp_path / "backup")
    studied.exclude("sub-01", reason="motion")
    assert len(studied) == 5
    shutil.rmtree(studied.path)
    shutil.move(backup, studied.path)
    assert len(studied) == 6
