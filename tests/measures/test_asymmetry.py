"""Brains whose right side is the mirror image of their left, with known differences planted."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import morpho
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from tests.cohorts import QUICK, shell

MIRROR = np.array([-1.0, 1, 1])
TURN = Rotation.from_rotvec([0.2, 0.5, -0.3]).as_matrix()
SIMULATION = morpho.Simulation({"control": 8}, resolution=3, parts=["left"])


def mirrored_brains(path, to_right, count=8, size=1.0, thickness=1.0):
    """The right side has its sphere moved by ``to_right``, and is scaled and thickened."""
    cohort = morpho.Cohort.open(path / "c", create=True)
    for scan in map(SIMULATION.scan, range(count)):
        own = scan.parts["left"]
        faces, sphere = own[0].faces, own[0].sphere
        white, pial = (each.vertices @ scan.affine[:3, :3].T + scan.affine[:3, 3] for each in own)
        right = [size * MIRROR * each for each in (white, white + thickness * (pial - white))]
        cohort.add_scan(
            scan.subject,
            left=tuple(morpho.Surface(each, faces, sphere) for each in (white, pial)),
            right=tuple(morpho.Surface(each, faces, to_right(sphere)) for each in right),
            cortex=dict.fromkeys(["left", "right"], scan.cortex["left"]),
            affine=np.eye(4),
        )
    return cohort


def left_values(study, measure):
    maps = study.values(measure)[1]
    assert list(maps) == ["left"]
    inside = np.isfinite(maps["left"][0])
    assert inside.mean() > 0.8
    return maps["left"][:, inside]


@pytest.mark.slow
def test_a_mirror_symmetric_brain_has_no_asymmetry(tmp_path):
    cohort = mirrored_brains(tmp_path, lambda points: points * MIRROR, 2)
    study = morpho.Study(cohort, "s", bandwidth=0.002, **QUICK)
    for measure in (
        "asymmetry:thickness",
        "asymmetry:area",
        morpho.Asymmetry(morpho.LocalVolume(fwhm=15)),
        morpho.Asymmetry("mean-curvature", kind="difference"),
        morpho.Asymmetry("displacement", kind="difference"),
    ):
        assert_allclose(left_values(study, measure), 0, atol=1e-5)
    # Density is measured to points of a sphere, and these fall differently on the two sides.
    density = morpho.Asymmetry(morpho.Density(scales=[0], voxel_size=6), kind="difference")
    assert np.nanmedian(np.abs(study.values(density)[1]["volume"])) < 0.01
    with pytest.raises(morpho.InputError, match="kind='difference'"):
        study.values("asymmetry:mean-curvature")


@pytest.mark.slow
def test_the_mirror_is_found_where_the_spheres_do_not_give_it(tmp_path):
    cohort = mirrored_brains(tmp_path, lambda points: points * MIRROR @ TURN, 2)
    study = morpho.Study(cohort, "s")
    assert_allclose(left_values(study, "asymmetry:thickness"), 0, atol=1e-3)


@pytest.mark.slow
def test_area_is_compared_over_matching_patches(tmp_path, monkeypatch):
    """The right sphere's stretch alone gives an index of up to 0.2, with a median of 0.1."""

    def stretch(points):
        return unit(points * MIRROR + [0, 0.2, 0]) @ TURN

    points, faces = icosphere(3)
    x, y, z = points.T
    shape = points * [25, 60, 40] + 8 * np.column_stack([y * z, x * z, x * x - y * y]) - [40, 0, 0]
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    left, right = (
        morpho.Surface(shape, faces, points),
        morpho.Surface(shape * MIRROR, faces, stretch(points)),
    )
    cohort.add_scan("s", left=left, right=right)
    study = morpho.Study(cohort, "s", bandwidth=0, degree=16, sphere=4)
    assert np.median(np.abs(left_values(study, "asymmetry:area"))) < 0.06  # the search is not exact
    monkeypatch.setattr("morpho.mesh.mirror.mirror_correspondence", lambda *each: stretch(each[3]))
    assert_allclose(left_values(study, "asymmetry:area"), 0, atol=0.005)


@pytest.mark.slow
def test_a_planted_asymmetry_has_its_sign_and_size(tmp_path):
    cohort = mirrored_brains(tmp_path, lambda points: points * MIRROR, size=1.05, thickness=0.8)
    study = morpho.Study(cohort, "s", "1", "mean", **QUICK)
    assert_allclose(left_values(study, "asymmetry:thickness"), 0.16 / 1.84, atol=2e-4)
    area = morpho.Asymmetry(morpho.Area(surface="white"))
    assert_allclose(left_values(study, area), (1 - 1.05**2) / (1 + 1.05**2), atol=1e-5)
    result = study.test(morpho.Asymmetry("thickness", kind="difference"))
    assert np.nanmin(result.stat["left"]) > 0
    assert result.peaks()["p_corrected"][0] < 0.05
    assert any("cancels out" in each for each in study.test("asymmetry:jacobian").warnings)


@pytest.mark.slow
def test_a_whole_brain_is_mirrored_in_itself(tmp_path):
    points = icosphere(3)[0]
    shape = points * [60, 80, 50] + 8 * np.outer(points[:, 1] ** 2, [0, 0, 1])
    gap = (2.5 - 0.5 * points[:, :1]) * points  # thicker on the left
    pair = tuple(morpho.Surface(shape + s * gap, icosphere(3)[1], points) for s in (0, 1))
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scan("s", whole=pair)
    study = morpho.Study(cohort, "s", bandwidth=0, degree=4, **QUICK)
    index = study.values("asymmetry:thickness")[1]["whole"][0]
    expected = np.where(points[:, 0] < -1e-6, -points[:, 0] / 5, np.nan)
    assert_allclose(index, expected, atol=1e-4)


@pytest.mark.parametrize("origin", [-20.0, -20.5, -20.2])
def test_imported_volumes_are_mirrored_without_blurring_one_side(tmp_path, origin):
    affine = np.diag([2.0, 2, 2, 1])
    affine[0, 3] = origin
    x = np.broadcast_to(origin + 2 * np.arange(21.0)[:, None, None], (21, 4, 4))
    volumes = {"even": 5 + x**2 / 10, "odd": 50 - x}
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    images = {name: nibabel.Nifti1Image(each, affine) for name, each in volumes.items()}
    cohort.add_maps("gm", images, space="MNI152")
    study = morpho.Study(cohort, "s")
    even, odd = study.values(morpho.Asymmetry("gm", kind="difference"))[1]["volume"]
    inside = np.isfinite(even)
    assert inside[2:10].all()
    assert_allclose(even[inside], 0, atol=1e-4)
    assert_allclose(odd[inside], -2 * x[inside], atol=1.001)


def test_refusals(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scan("s", left=shell())
    with pytest.raises(morpho.InputError, match="both hemispheres"):
        morpho.Study(cohort, "s", **QUICK).values("asymmetry:thickness")
    with pytest.raises(morpho.InputError, match="is a vector"):
        morpho.Asymmetry("displacement-vector")
