import warnings
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import morpho
from tests.cohorts import CONTRAST, QUICK, shell
from tests.common_space.faults import (
    AFFINE,
    FAULTS,
    SPHERE,
    swapped_sides,
    thickened,
    turn,
    with_affine,
    with_sphere,
)

pytestmark = pytest.mark.slow

SIMULATION = morpho.Simulation({"control": 13, "patient": 13}, resolution=3)


def imported(path, scans, **options):
    cohort = morpho.Cohort.open(path, create=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", morpho.MorphoWarning)
        return cohort, cohort.add_scans(scans, **options)


def flags_of(cohort, **options):
    flags = cohort.quality(**options).set_index("subject")["flags"]
    return flags[flags != ""].to_dict()


@pytest.fixture(scope="module")
def faulty():
    return [
        replace(fault(SIMULATION.scan(i)), subject=name)
        for i, (name, (fault, _)) in enumerate(FAULTS.items())
    ]


@pytest.fixture(scope="module")
def sound():
    return [SIMULATION.scan(i) for i in range(len(FAULTS), len(SIMULATION))]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory, faulty, sound):
    """Nothing is known of the spheres' template or the affines' space: only the others tell."""
    return imported(tmp_path_factory.mktemp("mixed") / "c", faulty + sound, space="unknown")[0]


def test_each_fault_is_named_at_import(tmp_path, faulty, sound):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    with pytest.warns(morpho.MorphoWarning, match="10 flagged for a look"):
        report = cohort.add_scans(faulty + sound[:2], template="fsaverage")
    assert report.flagged.keys() == FAULTS.keys()
    for name, (_, words) in FAULTS.items():
        assert all(words in each for each in report.flagged[name].split("; ")), name
    assert "the left folds are turned 10°" in report.flagged["turned-a-little"]
    assert "15 mm" in report.flagged["shifted"]


def test_each_fault_is_named_beside_the_others_and_no_sound_scan_is(mixed):
    found = flags_of(mixed)
    assert found.keys() == FAULTS.keys()
    for name, (_, words) in FAULTS.items():
        assert all(words in each for each in found[name].split("; ")), name
    table = mixed.quality().set_index("subject")
    assert table.loc["shifted", "affine_error"] == pytest.approx(15, abs=1)


def test_procrustes_is_the_remedy_for_an_affine_alone(mixed):
    remaining = {name for name, (_, words) in FAULTS.items() if words != AFFINE}
    assert flags_of(mixed, space="procrustes").keys() == remaining


def test_whatever_uses_a_flagged_scan_warns_until_it_is_excluded(tmp_path, sound):
    turned = with_sphere(sound[0], lambda points: points @ turn(25))
    cohort, report = imported(tmp_path / "c", [turned, *sound[1:7]])
    assert not report.flagged  # alone, and on an unknown template, it cannot be seen
    study = morpho.Study(cohort, "s", "group", CONTRAST, **QUICK)
    said = f"{turned.subject} .*{SPHERE}"
    with pytest.warns(morpho.MorphoWarning, match=said):
        result = study.test("thickness")
    assert turned.subject in cohort.result(result.id).warnings[0]
    for use in (lambda: study.values("thickness"), cohort.model().features, cohort.model().modes):
        with pytest.warns(morpho.MorphoWarning, match=said):
            use()
    cohort.exclude(turned.subject, reason="sphere")
    with warnings.catch_warnings():
        warnings.simplefilter("error", morpho.MorphoWarning)
        assert not any("lagged" in each for each in study.test("thickness").warnings)


def test_copies_odd_thickness_and_missing_parts(tmp_path, sound):
    half = replace(sound[1], subject="half", parts={"left": sound[1].parts["left"]}, cortex=None)
    thick = replace(thickened(sound[2], 1.7), subject="thick")
    scans = [sound[0], replace(sound[0], subject="copy"), half, thick, *sound[3:9]]
    found = flags_of(imported(tmp_path / "c", scans)[0])
    assert found.keys() == {sound[0].subject, "copy", "half", "thick"}
    assert found["copy"].endswith(f"same as those of {sound[0].subject}")
    assert found["half"] == "it has no right part"
    assert "mean thickness" in found["thick"]


def test_the_figures_of_spheres(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    radii = np.array([48.0, 49, 53])
    for radius in radii:
        cohort.add_scan(f"r{radius}", whole=shell(radius, 2.5, level=4), affine=np.eye(4))
    table = cohort.quality()
    np.testing.assert_allclose(table["distance"], np.abs(radii - 50), atol=1e-4)
    np.testing.assert_allclose(table["mean_thickness"], 2.5, atol=0.01)
    np.testing.assert_allclose(table[["fit_error", "thickness_outliers"]], 0, atol=0.01)
    assert (table["flags"] == "").all()


def test_fit_error_is_what_the_series_cannot_hold(tmp_path):
    white, _ = shell(level=3)
    x, y, z = white.sphere.T
    bumpy = white.vertices + np.outer(3 * x * y * z, [0, 0, 1])  # a harmonic of degree 3
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scan("s", whole=morpho.Surface(bumpy, white.faces, white.sphere), max_degree=2)
    assert cohort.quality()["fit_error"][0] == pytest.approx(3 / np.sqrt(105), rel=0.01)


def test_structures_centred_on_the_origin_have_no_sides(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    report = cohort.add_scan("s", left=shell(10, centre=(0.3, 0, 0))[0], right=shell(10)[0])
    assert not report.flagged


def test_flipped_triangles_name_their_scan(tmp_path):
    morpho.Simulation({"control": 2}, resolution=3).write_freesurfer(tmp_path / "fs")
    file = tmp_path / "fs/sub-002/surf/rh.sphere.reg"
    points, faces = nibabel.freesurfer.read_geometry(file)
    points[faces[0, :2]] = points[faces[0, 1::-1]]
    nibabel.freesurfer.write_geometry(file, points, faces)
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    with pytest.warns(morpho.MorphoWarning, match=r"^sub-002, right: \d+ of 1,280 triangles are"):
        assert cohort.add(tmp_path / "fs").added == ["sub-001", "sub-002"]


def test_the_real_subject_is_sound_until_it_is_spoilt(tmp_path, real_data, sound):
    folder = real_data / "aomic/freesurfer/sub-0001"
    real = morpho.Simulation({"control": 1}, anatomy=folder, resolution=4).scan(0)
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    assert not cohort.add(folder.parent, max_degree=40).flagged
    assert not flags_of(cohort)
    cohort.add_scans(sound[:5])  # they are far more alike than people are
    assert not flags_of(cohort)
    spoilt = {
        "sphere": with_sphere(real, lambda points: points @ turn(15)),
        "swapped": swapped_sides(real),
        "affine": with_affine(real, turn(20)),
    }
    scans = [real, *(replace(scan, subject=name) for name, scan in spoilt.items())]
    flagged = imported(tmp_path / "d", scans, template="fsaverage")[1].flagged
    assert flagged.keys() == spoilt.keys()
    assert all(name in words for name, words in flagged.items())
