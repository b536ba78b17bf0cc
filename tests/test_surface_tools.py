"""Surface's methods that work on the mesh itself."""

import sys

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.transform import Rotation

import morpho
from morpho import InputError, Surface
from morpho.mesh.icosphere import icosphere
from tests.mesh import shapes

POINTS, FACES = icosphere(4)
BALL = Surface(40 * POINTS, FACES)
TURN = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()


def test_a_ball_has_its_closed_forms():
    for method in ("angle", "pca"):
        assert_allclose(BALL.normals(method), POINTS, atol=0.01)
    curvature = BALL.curvature()
    assert_allclose(curvature.mean, 1 / 40, rtol=0.01)
    assert_allclose(curvature.gaussian, 1 / 40**2, rtol=0.02)
    assert BALL.gyrification_index == pytest.approx(1)
    assert BALL.fractal_dimension == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["diffusion", "heat-kernel", "eigenfunctions"])
def test_smoothing_damps_a_harmonic_by_its_eigenvalue(method):
    if method == "eigenfunctions":
        pytest.importorskip("lapy")
    wave = POINTS[:, 0] * POINTS[:, 1]
    values, fwhm = BALL.smooth_map(wave, 40, method=method)
    assert fwhm == pytest.approx(40, rel=0.01)
    assert_allclose(values, wave * np.exp(-6 / (16 * np.log(2))), atol=0.02)


def test_masked_values_enter_nothing():
    north = POINTS[:, 2] > 0
    smoothed = BALL.smooth_map(
        np.where(north, 2.5, 99), method="heat-kernel", sigma=1, iterations=20, mask=north
    )
    assert_allclose(smoothed.values, np.where(north, 2.5, np.nan))


def test_the_qq_plot_shows_skewed_noise_becoming_gaussian():
    north = POINTS[:, 2] > -0.5
    noise = np.where(north, np.random.default_rng(0).exponential(size=len(POINTS)), -50)
    own, standard = BALL.plot_smoothing(noise, 8, mask=north).axes
    raw, smoothed = own.lines
    assert_allclose(raw.get_ydata()[[0, -1]], [noise[north].min(), noise.max()])
    assert raw.get_xdata()[0] == pytest.approx(stats.norm.ppf(0.5 / north.sum()))
    assert np.ptp(smoothed.get_ydata()) < np.ptp(raw.get_ydata()) / 3
    before, after = (float(line.get_label().split("= ")[1]) for line in standard.lines[1:])
    assert before == pytest.approx(stats.probplot(noise[north])[1][2], abs=1e-3)
    assert after > 0.98
    with pytest.raises(InputError, match="does not vary"):
        BALL.plot_smoothing(np.ones(len(POINTS)))


@pytest.mark.parametrize("names", [("lh.white", "lh.sphere.reg"), ("w.surf.gii", "s.surf.gii")])
def test_a_sphere_is_saved_beside_its_mesh(names, tmp_path):
    paths = [tmp_path / name for name in names]
    with pytest.raises(InputError, match="no sphere"):
        BALL.save(*paths)
    assert not any(tmp_path.iterdir())
    surface = Surface(shapes.lumpy(POINTS) + 20, FACES, POINTS)
    with pytest.raises(InputError, match="both the mesh and its sphere"):
        surface.save(paths[0], paths[0])
    surface.save(*paths, part="left")
    again = Surface.load(*paths)
    assert_allclose(again.vertices, surface.vertices, atol=1e-4)
    assert_allclose(again.sphere, POINTS, atol=1e-6)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lapy", None)
    with pytest.raises(morpho.MorphoError, match=r"need LaPy.*pip install"):
        BALL.smooth_map(POINTS[:, 0], 40, method="eigenfunctions")


def test_a_mesh_without_a_sphere_goes_to_a_series():
    bare = Surface(shapes.lumpy(POINTS), FACES[:, ::-1])
    with pytest.raises(InputError, match="parameterize"):
        morpho.WFSRepresentation.fit(bare)
    surface = bare.parameterize()
    assert bare.sphere is None
    assert_array_equal(surface.vertices, bare.vertices)
    assert (shapes.triple_products(surface.sphere, surface.faces) > 0).all()
    wfs = morpho.WFSRepresentation.fit(surface, bandwidth=0, degree=20)
    assert wfs.volume == pytest.approx(bare.volume, rel=0.01)


def test_a_torus_is_refused_with_its_euler_number():
    for method in (Surface.parameterize, Surface.register):
        with pytest.raises(InputError, match="Euler number is 0"):
            method(Surface(*shapes.torus()))


@pytest.mark.slow
def test_registration_to_a_template_of_ones_own():
    truth = shapes.swirled(POINTS)
    template = Surface(shapes.lumpy(POINTS), FACES, POINTS)
    found = Surface(0.3 * shapes.lumpy(truth) @ TURN + 20, FACES).register(template)
    assert shapes.degrees_between(found.sphere, truth).mean() < 3.5


@pytest.mark.slow
@pytest.mark.parametrize(("side", "given"), [("left", "left"), ("right", None)])
def test_fsaverage_finds_its_own_sphere_again(side, given):
    white, _, sphere, _ = shapes.fsaverage5(side)
    count = len(POINTS)  # the first vertices of fsaverage5 are fsaverage4
    faces = shapes.sphere_faces(sphere[:count])
    found = Surface(white[:count] @ TURN, faces).register(hemisphere=given)
    assert (shapes.triple_products(found.sphere, found.faces) > 0).all()
    assert np.median(shapes.degrees_between(found.sphere, sphere[:count])) < 3.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hemisphere": "lh"}, "left, right"),
        ({"template": BALL}, "with a sphere"),
        ({"template": "fsaverage"}, "with a sphere"),
        ({"template": BALL, "hemisphere": "left"}, "or a template"),
    ],
)
def test_a_wrong_template_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        BALL.register(**arguments)


@pytest.mark.slow
def test_points_give_their_ellipsoid():
    surface = Surface.from_points((POINTS * [20, 12, 9]).tolist(), spacing=1, sites=200)
    assert surface.volume == pytest.approx(4 / 3 * np.pi * 20 * 12 * 9, rel=0.02)


@pytest.fixture(scope="module")
def segmentation():
    """A ball of radius 12 mm at (10, -6, 4), in two labels, beside a third."""
    affine = np.array([[-1.5, 0, 0, 30], [0, 0, 1.5, -25], [0, 1.5, 0, -15], [0, 0, 0, 1]])
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((28, 28, 28)), 0, -1))
    inside = np.linalg.norm(places - [10, -6, 4], axis=-1) < 12
    labels = np.where(inside, 17 + (places[..., 2] > 4), 0).astype(np.int16)
    labels[:2] = 3
    return nibabel.Nifti1Image(labels, affine)


def test_labels_of_a_file_give_their_ball_in_its_place(segmentation, tmp_path):
    segmentation.to_filename(tmp_path / "aseg.nii.gz")
    settings = {"spacing": 1.5, "sites": 150}
    surface = Surface.from_mask(tmp_path / "aseg.nii.gz", label=[17, 18], **settings)
    assert_allclose(np.linalg.norm(surface.vertices - [10, -6, 4], axis=1), 12, atol=0.6)
    same = Surface.from_mask(segmentation.get_fdata() > 10, segmentation.affine, **settings)
    assert_allclose(same.vertices, surface.vertices)


def test_a_mask_that_leaves_doubt_is_refused(segmentation):
    for arguments, settings, message in [
        ([segmentation], {}, "label=17"),
        ([segmentation], {"label": [17, 53]}, "label 53. The volume holds 0, 3, 17, 18"),
        ([segmentation], {"label": "hippocampus"}, "structure's number"),
        ([segmentation, np.eye(4)], {}, "its own affine"),
        ([segmentation.get_fdata() > 10], {}, "where its voxels are"),
    ]:
        with pytest.raises(InputError, match=message):
            Surface.from_mask(*arguments, **settings)
