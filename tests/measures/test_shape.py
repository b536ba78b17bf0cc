"""The shape measures, through a study, on shapes whose answers are known."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from statsmodels.multivariate.manova import MANOVA

import morpho
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from tests.cohorts import CONTRAST, QUICK, shell, simulated

pytestmark = pytest.mark.slow

POINTS, FACES = icosphere(3)
SCALES = np.array([0.8, 0.9, 1.3])  # their mean is 1


def lumpy(points):
    x, y, z = points.T
    return points * [30, 45, 25] + 4 * np.column_stack([y * z, x * z * z, x * x - y * y])


def cohort_of(path, surfaces, groups=None, **options):
    cohort = morpho.Cohort.open(path / "c", create=True)
    for i, each in enumerate(surfaces):
        covariates = {"group": groups[i]} if groups else None
        cohort.add_scan(f"s{i:02}", whole=each, covariates=covariates, **options)
    return cohort


def exact(cohort, *design):
    return morpho.Study(cohort, "s", *design, bandwidth=0, degree=16, **QUICK)


def values(study, measure):
    return study.values(measure)[1]["whole"]


def everywhere(per_scan):
    return np.outer(per_scan, np.ones(len(POINTS)))


@pytest.mark.filterwarnings("ignore:Flagged scans")  # an affine that leaves size in looks failed
@pytest.mark.parametrize("slide", [(0, 0, 0), (0.15, -0.1, 0.2)], ids=["", "reparameterised"])
@pytest.mark.parametrize("affine", [np.eye(4), None], ids=["pipeline", "procrustes"])
def test_scaling_by_s_gives_a_jacobian_of_s_squared(tmp_path, slide, affine):
    sphere = unit(POINTS + slide)
    surfaces = [morpho.Surface(s * lumpy(POINTS), FACES, sphere) for s in SCALES]
    study = exact(cohort_of(tmp_path, surfaces, affine=affine))
    assert_allclose(values(study, "jacobian"), everywhere(SCALES**2), rtol=1e-6)
    assert_allclose(values(study, "dilatation"), everywhere(SCALES**2 - 1), atol=2e-6)
    assert_allclose(values(study, "log-jacobian"), everywhere(2 * np.log(SCALES)), atol=1e-6)
    common = values(study, morpho.Jacobian(space="common"))
    assert_allclose(common, everywhere(SCALES**2) if affine is not None else 1, rtol=1e-6)
    relative = values(study, "relative-area")
    assert_allclose(relative[2], relative[0], rtol=1e-6)


def test_an_uneven_jacobian_does_not_depend_on_the_parameterisation(tmp_path):
    """Two ellipsoids about a sphere. At a point of the sphere, the ratio is abc·|p/(a, b, c)|."""
    axes = np.array([[1.2, 0.9, 1.0], [0.8, 1.1, 1.0]])
    sphere = unit(POINTS + np.array([0.15, -0.1, 0.2]))
    surfaces = [morpho.Surface(30 * POINTS * each, FACES, sphere) for each in axes]
    cohort = cohort_of(tmp_path, surfaces, affine=np.eye(4))
    study = morpho.Study(cohort, "s", bandwidth=0, degree=16, sphere={"whole": surfaces[0]})
    expected = [each.prod() * np.linalg.norm(POINTS / each, axis=1) for each in axes]
    assert_allclose(values(study, "jacobian"), expected, rtol=2e-6)


@pytest.fixture(scope="module")
def shells(tmp_path_factory):
    """(study, inner radii, thicknesses), each scan in a pose that its affine undoes."""
    radii, gaps = np.array([40.0, 43, 41, 47, 50, 46]), np.array([3.0, 2.8, 3.1, 2.2, 2.5, 2.1])
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("shells") / "c", create=True)
    for i, (radius, gap) in enumerate(zip(radii, gaps, strict=True)):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = Rotation.from_euler("z", 0.3 * i).as_matrix(), (5 * i, 0, -i)
        pair = tuple(
            morpho.Surface(s.vertices @ pose[:3, :3].T + pose[:3, 3], FACES, POINTS)
            for s in shell(radius, gap, level=3)
        )
        group = {"group": "ab"[i // 3]}
        cohort.add_scan(f"s{i}", whole=pair, affine=np.linalg.inv(pose), covariates=group)
    return exact(cohort, "group", "group: b - a"), radii, gaps


def test_area_volume_and_displacement_of_shells(shells):
    study, radii, gaps = shells
    outer = radii + gaps
    assert_allclose(values(study, "area"), everywhere(outer**2), rtol=1e-6)
    assert_allclose(values(study, morpho.Area(surface="white")), everywhere(radii**2), rtol=1e-6)
    assert_allclose(values(study, "relative-area"), 1 / (4 * np.pi), rtol=1e-6)
    assert_allclose(values(study, "volume"), everywhere((radii + gaps / 2) ** 2 * gaps), rtol=1e-5)
    assert_allclose(values(study, "displacement"), everywhere(outer - outer.mean()), atol=1e-4)
    vectors = values(study, "displacement-vector")
    assert_allclose(vectors, (outer - outer.mean())[:, None, None] * POINTS.T, atol=1e-4)


def test_a_change_of_volume_splits_into_area_and_thickness(shells):
    study, radii, gaps = shells
    contrast = np.repeat([-1, 1], 3) / 3
    area, thickness = contrast @ np.log((radii + gaps / 2) ** 2), contrast @ np.log(gaps)
    expected = {
        "volume-from-area": area,
        "volume-from-thickness": thickness,
        "log-volume": area + thickness,
    }
    for measure, effect in expected.items():
        assert_allclose(study.test(measure).effect["whole"], effect, atol=1e-5)


def test_curvatures_of_a_spheroid(tmp_path):
    a, c = 30.0, 50.0
    study = exact(cohort_of(tmp_path, [morpho.Surface(POINTS * [a, a, c], FACES, POINTS)]))
    speed = np.sqrt(a**2 * POINTS[:, 2] ** 2 + c**2 * (1 - POINTS[:, 2] ** 2))
    around, along = c / (a * speed), a * c / speed**3
    expected = {
        "mean": (around + along) / 2,
        "gaussian": around * along,
        "max": around,
        "min": along,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error", morpho.MorphoWarning)  # a smooth shape needs no bandwidth
        for kind, curvature in expected.items():
            assert_allclose(values(study, f"{kind}-curvature")[0], curvature, rtol=1e-6)


@pytest.fixture(scope="module")
def expanded(tmp_path_factory):
    path = tmp_path_factory.mktemp("expanded") / "c"
    return simulated(path, 8, thinning=0, expansion=0.6, radius=40, parts=["left"])


def test_a_planted_expansion_is_found(expanded):
    cohort, simulation = expanded
    study = morpho.Study(cohort, "s", "group", CONTRAST, bandwidth=0, **QUICK)
    result = study.test(morpho.Jacobian("log", surface="middle", space="common"))
    peak = result.peaks().iloc[0]
    planted = simulation.planted("left", result.sphere["left"])
    assert peak["p_corrected"] <= 0.01
    assert planted[int(peak["point"])] > 0.5
    assert np.mean(result.effect["left"][planted == 1]) == pytest.approx(np.log(1.6), abs=0.08)


def test_curvature_of_a_cortex_needs_a_bandwidth(expanded):
    sharp = morpho.Study(expanded[0], "sharp", "group", CONTRAST, **QUICK)
    with pytest.warns(morpho.MorphoWarning, match="not converged .* 0.002"):
        assert any("not converged" in each for each in sharp.test("mean-curvature").warnings)
    smooth = morpho.Study(expanded[0], "smooth", "group", CONTRAST, bandwidth=0.002, **QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("error", morpho.MorphoWarning)
        assert not any("not converged" in each for each in smooth.test("mean-curvature").warnings)


@pytest.fixture(scope="module")
def structures(tmp_path_factory):
    """(study, vertices): small lone surfaces. In group b, the cap around +z slides sideways."""
    rng = np.random.default_rng(2)
    x, y, z = POINTS.T
    fields = np.column_stack([np.ones_like(x), x, y, z, x * y, y * z, z * x])
    vertices = 10 * POINTS + fields @ rng.normal(0, 0.05, (16, 7, 3))
    vertices[8:] += np.outer(((1 + z) / 2) ** 6, [1.5, 0, 0])
    surfaces = [morpho.Surface(each, FACES, POINTS) for each in vertices]
    folder = tmp_path_factory.mktemp("structures")
    cohort = cohort_of(folder, surfaces, "a" * 8 + "b" * 8, affine=np.eye(4), space="atlas")
    return exact(cohort, "group", "group: b - a"), vertices


def test_hotelling_sees_a_slide_that_the_normal_misses(structures):
    study, vertices = structures
    pole = POINTS[:, 2].argmax()
    vector, normal = study.test("displacement-vector"), study.test("displacement")
    assert vector.significant()["whole"][pole]
    assert not normal.significant()["whole"][pole]
    design = np.column_stack([np.ones(16), np.arange(16) >= 8])
    for point in (pole, 100, 500):
        test = MANOVA(vertices[:, point], design).mv_test().results["x1"]["stat"].iloc[0]
        assert vector.stat["whole"][point] == pytest.approx(test["F Value"], rel=1e-3)
        assert vector.p["whole"][point] == pytest.approx(test["Pr > F"], rel=1e-2)


def test_one_surface_has_shape_but_no_thickness(structures):
    study, _ = structures
    peak = study.test("jacobian").peaks().iloc[0]
    assert peak["p_corrected"] < 0.05
    assert peak["z"] > 5
    assert (study.cohort.quality()["flags"] == "").all()
    for measure in ("thickness", "volume"):
        with pytest.raises(morpho.InputError, match="one surface"):
            study.test(measure)


@pytest.mark.parametrize(
    "make",
    [
        lambda: morpho.Jacobian("determinant"),
        lambda: morpho.Curvature(surface="gray"),
        lambda: morpho.Area(space="mni"),
        lambda: morpho.LocalVolume("relative"),
        lambda: morpho.Displacement("tangent"),
    ],
)
def test_unknown_settings_are_refused(make):
    with pytest.raises(morpho.InputError, match="There are: "):
        make()
