"""What is no cortex in one scan enters none of its numbers, and none of its neighbours'."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import morpho
from morpho.mesh.icosphere import icosphere
from morpho.schema.scans import StoredScan
from tests.cohorts import add_values

POINTS, FACES = icosphere(3)
WALL, LESION = POINTS[:, 0] > 0.8, POINTS[:, 1] > 0.85
SUBJECTS = [f"s{i}" for i in range(10)]
TABLE = pd.DataFrame({"subject": SUBJECTS, "group": ["a"] * 5 + ["b"] * 5})


def add_ribbon(cohort, name, outside, radius=40.0, thickness=2.5):
    """As in FreeSurfer, the pial surface lies on the white one where there is no cortex."""
    radii = np.full(len(POINTS), radius), radius + thickness * ~outside
    pair = [morpho.Surface(r[:, None] * POINTS, FACES, sphere=POINTS) for r in radii]
    cohort.add_scan(name, left=tuple(pair), cortex={"left": ~outside}, affine=np.eye(4))


@pytest.fixture(scope="module")
def lesioned(tmp_path_factory):
    """Spheres with a cortex of about 2.5 mm and a wall. The last has a lesion too."""
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("own") / "c.morpho", create=True, workers=1)
    for i, name in enumerate(SUBJECTS):
        add_ribbon(cohort, name, WALL | LESION & (i == 9), thickness=2.5 + 0.002 * (i * 7 % 10))
    cohort.add_table(TABLE)
    return cohort


@pytest.fixture
def cohort(tmp_path):
    return morpho.Cohort.open(tmp_path / "c.morpho", create=True, workers=1)


def study(cohort, **settings):
    options = {"sphere": 3, "degree": 16, "permutations": 99, "variance": "equal"} | settings
    return morpho.Study(cohort, "s", "group", "group: b - a", **options)


pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "tolerance"),
    [
        ("paired-thickness", 0.03),
        (morpho.Thickness("closest", fwhm=20), 0.1),
        ("thickness", 0.1),
        (morpho.Thickness(fwhm=20), 0.1),
    ],
)
def test_thickness_is_whole_up_to_the_edge_of_a_wall_or_a_lesion(lesioned, measure, tolerance):
    values = study(lesioned).values(measure)[1]["left"]
    assert np.array_equal(np.isnan(values[0]), WALL)
    assert np.array_equal(np.isnan(values[9]), WALL | LESION)
    assert np.nanmax(np.abs(values - 2.5)) < tolerance


@pytest.mark.slow
def test_the_pial_surface_does_not_sink_toward_a_lesion(lesioned):
    values = study(lesioned, bandwidth=0.01).values("displacement")[1]["left"]
    assert np.array_equal(np.isnan(values[9]), WALL | LESION)
    assert np.nanmax(np.abs(values)) < 0.15  # of a step of 2.5 mm


def test_scans_of_the_first_release_get_an_estimated_lift(tmp_path, monkeypatch):
    monkeypatch.setattr(StoredScan, "lift", lambda scan, part: None)
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True, workers=1)
    add_ribbon(cohort, "s0", WALL | LESION)
    values = morpho.Study(cohort, "s", sphere=3, degree=16).values("thickness")[1]["left"][0]
    assert np.array_equal(np.isnan(values), WALL | LESION)
    assert np.nanmax(np.abs(values - 2.5)) < 0.4


@pytest.mark.slow
def test_a_point_is_tested_on_the_scans_that_have_it(lesioned):
    result = study(lesioned).test("paired-thickness")
    values, point = study(lesioned).values("paired-thickness")[1]["left"], LESION.argmax()
    assert np.array_equal(result.n["left"], 10 * ~WALL - LESION)
    assert np.array_equal(result.df["left"], np.where(WALL, np.nan, 8 - LESION), equal_nan=True)
    expected = stats.ttest_ind(values[5:9, point], values[:5, point]).statistic
    assert result.stat["left"][point] == pytest.approx(expected, rel=1e-3)
    assert result.mean["left"][point] == pytest.approx(values[:9, point].mean())
    assert f"{LESION.sum()} points on fewer than all, down to 9 of 10" in result.summary()
    assert np.array_equal(result.to_nibabel("n")["left"].agg_data(), result.n["left"])
    assert result.values(mask={"left": LESION})["value"].isna().tolist() == [False] * 9 + [True]


@pytest.mark.slow
def test_coverage_sets_which_cortex_is_tested(lesioned):
    assert np.isnan(study(lesioned, coverage=1).test("paired-thickness").stat["left"][LESION]).all()
    fewer = lesioned.select("subject != 's0'")
    assert np.isnan(study(fewer).test("paired-thickness").stat["left"][LESION]).all()
    result = study(fewer, coverage=0.8).test("paired-thickness")
    assert np.array_equal(np.isnan(result.stat["left"]), WALL)
    assert result.values(mask={"left": LESION})["value"].notna().sum() == 8


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"model": "fraction"}])
def test_density_beside_a_lesion_is_that_of_the_other_scans(lesioned, options):
    measure = morpho.Density(scales=[0], voxel_size=4, **options)
    values = study(lesioned).values(measure)[1]["volume"]
    region = np.isfinite(values[0])
    assert np.isnan(values[9][region]).mean() == pytest.approx(
        LESION.sum() / (~WALL).sum(), abs=0.02
    )
    assert np.nanmax(np.abs(values[9] - values[0])) < 0.15 * np.nanmax(values[0])


@pytest.mark.slow
def test_a_maps_zeros_are_missing_in_their_own_scan_alone(cohort):
    values = np.random.default_rng(0).normal(2.5, 0.1, (10, 162))
    values[:, :5], values[0, 5:20], values[:3, 20] = 0, 0, 0
    add_values(cohort, "t", SUBJECTS, values)
    cohort.add_table(TABLE)
    result = study(cohort).test("t")
    assert result.n["left"][:22].tolist() == [0] * 5 + [9] * 15 + [0, 10]
    assert result.effect["left"][5] == pytest.approx(values[5:, 5].mean() - values[1:5, 5].mean())
    assert "1 points of t were left out" in result.warnings[0]
    assert np.nanmin(study(cohort).values(morpho.Maps("t", fwhm=60))[1]["left"]) > 2.3
    assert study(cohort).test(morpho.Maps("t", zeros="data")).n["left"].min() == 10


def test_the_zeros_of_counts_are_values(cohort):
    values = np.random.default_rng(0).poisson(1.0, (10, 162))
    add_values(cohort, "c", SUBJECTS, values)
    assert np.array_equal(morpho.Study(cohort, "s").values("c")[1]["left"], values)


def test_maps_of_mostly_zeros_are_refused_with_the_remedy(cohort):
    rng = np.random.default_rng(0)
    add_values(cohort, "p", SUBJECTS, rng.random((10, 162)) * (rng.random((10, 162)) < 0.2))
    with pytest.raises(morpho.InputError, match=r"No point of p.*zeros='data'"):
        morpho.Study(cohort, "s").values("p")


@pytest.mark.slow
def test_voxels_outside_the_field_of_view_are_missing(cohort):
    volumes = np.random.default_rng(0).normal(0.6, 0.01, (10, 12, 12, 10)).astype("f4")
    volumes[9, :, :, :3] = 0
    images = [nib.Nifti1Image(each, np.diag([2.0, 2, 2, 1])) for each in volumes]
    cohort.add_maps("gm", dict(zip(SUBJECTS, images, strict=True)))
    cohort.add_table(TABLE)
    result = study(cohort).test(morpho.Maps("gm", fwhm=6))
    assert result.n["volume"][0, 0].tolist() == [9] * 3 + [10] * 7
    assert np.abs(result.effect["volume"]).max() < 0.01
    assert "(s9)" in result.warnings[0]
    assert result.values(near=(10, 10, 0))["value"].isna().tolist() == [False] * 9 + [True]


def test_a_rate_is_taken_over_the_visits_that_have_the_point(cohort):
    years = np.array([0, 1, 3.0])
    values = np.tile(2 + 0.1 * years[:, None] ** 2, (1, 162))
    values[0, 1], values[2, 2] = np.nan, np.nan
    values[:2, 3] = np.nan
    scans = [(name, f"v{k}") for name in SUBJECTS for k in range(3)]
    add_values(cohort, "t", scans, np.vstack([values, np.tile(values[:, :1], (9, 162))]))
    cohort.add_table(pd.DataFrame(scans, columns=["subject", "visit"]).assign(years=[*years] * 10))
    rates = morpho.Study(cohort, "s").values("rate:t")[1]["left"][0, :4]
    assert np.allclose(
        rates, [np.polyfit(years, values[:, 0], 1)[0], 0.4, 0.1, np.nan], equal_nan=True
    )
