"""Scans that come without a registered sphere."""

import shutil

import nibabel
import numpy as np
import pytest

import morpho
from tests.cohorts import shell

SIMULATION = morpho.Simulation({"control": 1}, resolution=4, parts=["left"])


def bare(surfaces):
    return tuple(morpho.Surface(each.vertices, each.faces) for each in surfaces)


@pytest.mark.slow
def test_a_computed_sphere_is_near_the_true_one_and_is_kept(tmp_path):
    pytest.importorskip("lapy")
    SIMULATION.write_freesurfer(tmp_path / "fs")
    file = tmp_path / "fs/sub-001/surf/lh.sphere.reg"
    true = nibabel.freesurfer.read_geometry(file)[0]
    file.unlink()
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    with pytest.raises(morpho.InputError, match="register=True"):
        cohort.add(tmp_path / "fs")
    report = cohort.add(tmp_path / "fs", register=True)
    assert (report.added, report.flagged) == (["sub-001"], {})
    assert cohort.add(tmp_path / "fs").unchanged == ["sub-001"]
    shutil.rmtree(tmp_path / "fs")
    scan = morpho.Cohort.open(tmp_path / "c")["sub-001"].scans[0]
    cosines = np.sum(scan.computed_sphere("left") * true, axis=1) / np.linalg.norm(true, axis=1)
    assert np.median(cosines) > np.cos(np.radians(3))
    assert scan.provenance["computed_spheres"] == ["left"]


def test_a_computed_sphere_never_joins_another_template(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    left = SIMULATION.scan(0).parts["left"]
    cohort.add_scan("a", left=left, template="fsLR")
    for template in (None, "fsLR"):
        with pytest.raises(morpho.InputError, match=r"to fsaverage.* fsLR"):
            cohort.add_scan("b", left=bare(left), template=template, register=True)
    assert cohort.subjects == ["a"]


def test_a_small_structure_is_not_registered_to_a_hemisphere(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    with pytest.raises(morpho.InputError, match="too little for a human hemisphere"):
        cohort.add_scan("a", left=bare(shell(10))[0], register=True)
