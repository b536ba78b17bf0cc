"""Scans and maps that a script gives, and the names that they are kept under."""

import nibabel as nib
import numpy as np
import pytest

import morpho
from morpho import InputError, MorphoWarning, NotFoundError, StoreError
from morpho.mesh.icosphere import icosphere
from tests.cohort_data.support import cells, scan, silence, state_of, study_of, table, thickness_of
from tests.cohorts import shell

ODD = ["../x", "a/b", "007", "Müller"]


def test_a_scan_is_replaced_only_when_asked(cohort):
    cohort.add_scan("a", left=shell(thickness=2), covariates={"age": 20})
    assert cohort.add_scan("a", left=shell(thickness=2)).unchanged == ["a"]
    with pytest.raises(InputError, match="replace=True"):
        cohort.add_scan("a", left=shell(thickness=3), covariates={"age": 30})
    assert (thickness_of(cohort["a"].scans[0]), cells(cohort, "age")) == (2, [(20,)])
    for thickness in (3, 2, 3):
        cohort.add_scan("a", left=shell(thickness=thickness), replace=True)
        assert thickness_of(morpho.Cohort.open(cohort.path)["a"].scans[0]) == thickness


def test_one_bad_scan_among_many_is_reported(cohort):
    mismatched, flat = scan("b"), scan("e", thickness=0)
    mismatched.parts["left"] = shell()[0], shell(level=1)[1]
    given = [scan("a", age=1), mismatched, scan("c", age="old"), scan("d"), flat, scan("d")]
    with pytest.warns(MorphoWarning, match="4 failed"):
        report = cohort.add_scans(iter(given))
    assert report.added == cohort.subjects == ["a", "d"]
    causes = {"b": "162 vertices", "c": "holds numbers", "d": "given twice", "e": "coincide"}
    assert all(cause in report.failed[name] for name, cause in causes.items())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"left": None}, "give left="),
        ({"whole": shell()}, "or else whole="),
        ({"left": "lh.white"}, "Surface.load"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"cortex": {"left": [True]}}, r"shape \(162,\)"),
        ({"covariates": {"age": np.inf}}, "age is inf"),
        ({"covariates": {"visit": 1}}, "cannot name a covariate"),
        ({"max_degree": 0}, "max_degree"),
        ({"visit": "a\nb"}, "one line"),
    ],
)
def test_a_faulty_argument_adds_nothing(cohort, arguments, cause):
    before = state_of(cohort.path)
    with pytest.raises(InputError, match=cause):
        cohort.add_scan("a", **{"left": shell(), **arguments})
    assert state_of(cohort.path) == before


def test_what_is_no_store_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(StoreError, match="not a morpho store"):
            morpho.Cohort.open(path, create=True)
    with pytest.raises(StoreError, match="absent"):
        morpho.Cohort.open(tmp_path / "absent")
    with pytest.raises(InputError, match="give a path"):
        morpho.Cohort.open(None)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_two_spellings_of_a_subject_or_a_visit_are_one(cohort):
    cohort.add_scans([scan("sub-01", "ses-1", 2)])
    with pytest.warns(MorphoWarning, match=r"01 \(2\) as sub-01 \(2\)"):
        report = cohort.add_scans([scan("01", "1", 2), scan("01", "2", 3)])
    assert (report.unchanged, report.added) == (["sub-01 (ses-1)"], ["sub-01 (2)"])
    assert cohort.subjects == ["sub-01"]
    assert "01" in cohort
    assert thickness_of(cohort["01"]["ses-02"]) == 3


def test_ids_that_are_only_alike_stay_apart_with_a_warning(cohort):
    with pytest.warns(MorphoWarning, match="kept as different subjects.*007 and 7"):
        cohort.add_scans([scan("007", thickness=2), scan("7", thickness=3)])
    assert [thickness_of(cohort[name].scans[0]) for name in ("007", "7")] == [2, 3]
    with pytest.raises(InputError, match="ambiguous"):
        cohort.exclude("07", reason="motion")


def test_unknown_names_get_a_suggestion(cohort):
    cohort.add_scans([scan("alice", "baseline")])
    with pytest.raises(NotFoundError, match="Did you mean 'alice'"):
        cohort["alise"]
    with pytest.raises(NotFoundError, match="Did you mean 'baseline'"):
        cohort.exclude("alice", "baselin", reason="motion")
    with pytest.raises(NotFoundError, match="no part 'right'"):
        cohort["alice"]["baseline"].wfs("right")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
def test_odd_names_are_text_everywhere(cohort, tmp_path):
    rng, points = np.random.default_rng(0), icosphere(1)[0]
    scans = [(subject, visit) for subject in ODD for visit in ODD]
    cohort.add_scans(scan(name, name) for name in ODD)
    for name in ODD:
        maps = {each: {"left": rng.normal(size=len(points))} for each in scans}
        cohort.add_maps(name, maps, sphere={"left": points})
    rows = [f"{s},{v},{v},{s},{v},{s}" for s, v in scans]
    file = tmp_path / "odd.csv"
    file.write_text("\n".join([",".join(["subject", "visit", *ODD]), *rows]), "utf-8")
    cohort.add_table(file)
    cohort.exclude("../x", "a/b", reason="../x")
    for name in ODD:
        view = cohort.select(f"`../x` == {name!r}")
        study_of(view, name, "1", "Intercept").test(name)
    one_each = cohort.select("`../x` == '007' or `../x` == 'Müller'")
    formula, contrast = "`../x` + subject", "`../x`: 007 - Müller"
    assert study_of(one_each, "levels", formula, contrast).test("a/b").scans["../x"].nunique() == 2
    cohort.withdraw("a/b")

    for opened in (
        morpho.Cohort.open(cohort.path),
        morpho.Cohort.open(cohort.pack(tmp_path / "p")),
    ):
        kept = [(s, v, v, s, v, s) for s, v in scans if s != "a/b" and (s, v) != ("../x", "a/b")]
        assert sorted(cells(opened, "subject", "visit", *ODD)) == sorted(kept)
        assert opened.maps == opened.studies[:4] == ODD
        for name in ODD:
            (found,) = opened.results(study=name, measure=name)["id"]
            used = opened.result(found).scans
            assert set(used["visit"][used["subject"] != "a/b"]) == {name}
            assert opened.study(name).name == name
    made = {path.name for path in tmp_path.iterdir()}
    assert made == {"cohort.morpho", "odd.csv", "p"}
    assert all(path.name.isascii() and "x" not in path.stem for path in cohort.path.rglob("*"))


def test_a_column_of_padded_codes_stays_text(cohort):
    cohort.add_scans([scan("a"), scan("b")])
    with pytest.warns(MorphoWarning, match="codes such as '007'"):
        cohort.add_table(table("subject site age", ("a", "007", "07"), ("b", "112", "12")))
    assert cells(cohort, "site", "age") == [("007", 7), ("112", 12)]


def test_maps_are_added_whole_or_not_at_all(cohort):
    def volume(value, size=3):
        return nib.Nifti1Image(np.full((size, 3, 3), value, np.float32), np.eye(4))

    before = state_of(cohort.path)
    with pytest.raises(InputError, match="b: the volume lies on another grid"):
        cohort.add_maps("gm", {"a": volume(1), "b": volume(1, size=4)})
    assert state_of(cohort.path) == before
    with silence():
        cohort.add_maps("gm", {"sub-a": volume(1)}, space="MNI152")
        assert cohort.add_maps("gm", {"a": volume(1)}).unchanged == ["sub-a"]
        assert cohort.add_maps("gm", {"a": volume(2)}, replace=True).replaced == ["sub-a"]
    with pytest.warns(MorphoWarning, match="changed"):
        cohort.add_maps("gm", {"a": volume(3)})
    with pytest.raises(InputError, match="in the space 'MNI152'"):
        cohort.add_maps("gm", {"b": volume(1)}, space="native")
    assert (study_of(cohort, "s", "1", None).values("gm")[1]["volume"] == 2).all()
