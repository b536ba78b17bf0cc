"""VBM against thickness on simulated brains, and what the store keeps of it."""

import subprocess
import sys
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.ndimage import map_coordinates

import morpho
from morpho.measures.reader import Stage
from morpho.mesh.basics import vertex_areas
from tests.cohorts import CONTRAST, QUICK, simulated

pytestmark = pytest.mark.slow

DENSITY = morpho.Density("fraction", scales=[0, 0.6, 1], voxel_size=4)


def study(cohort, name="thinning", **settings):
    return morpho.Study(cohort, name, "group + age", CONTRAST, **QUICK | settings)


@pytest.fixture(scope="module")
def comparison(brains):
    return study(brains[0]).compare_vbm_thickness(DENSITY)


def test_both_sides_find_the_planted_thinning(brains, comparison):
    for result in (comparison.thickness, comparison.vbm):
        peak = result.peaks().iloc[0]
        assert peak["stat"] < 0
        assert peak["p_corrected"] <= 0.05
        assert np.linalg.norm(peak[["x", "y", "z"]].to_numpy() - brains[1].place) < brains[1].radius
    middle = comparison.overlap.loc["middle"]
    assert middle["dice"] == middle["dice_agreeing"] > 0
    assert middle["r"] > 0.2
    assert middle["p_spin"] < 0.05


def test_overlap_equals_a_plain_count_by_area(comparison):
    thickness, vbm = comparison.thickness, comparison.vbm
    areas = np.zeros(3)
    for part, thin in thickness.significant().items():
        middle = thickness.surface(part)
        voxels = nib.affines.apply_affine(np.linalg.inv(vbm.affine), middle.vertices).T
        weight = map_coordinates(np.isfinite(vbm.stat["volume"]) * 1.0, voxels, order=1)
        share = map_coordinates(vbm.significant()["volume"] * 1.0, voxels, order=1)
        tested = np.isfinite(thickness.stat[part]) & (weight > 0)
        dense, sizes = share >= 0.5 * weight, vertex_areas(middle.vertices, middle.faces)
        areas += [sizes[each & tested].sum() for each in (thin, dense, thin & dense)]
    dice = 2 * areas[2] / (areas[0] + areas[1])
    assert comparison.overlap["dice"]["middle"] == pytest.approx(dice, rel=1e-4)


def test_the_trajectory(comparison):
    trajectory, n = comparison.trajectory, 16
    assert trajectory.loc[1.0, ["max_t", "min_t", "p"]].isna().all()
    falls = [(n - 1) * a**2 / n**2 + (1 - (n - 1) * a / n) ** 2 for a in (0, 0.6, 1)]
    np.testing.assert_allclose(trajectory["variability"] / trajectory["variability"][0.0], falls)
    extremes = {s: np.nanmax(abs(comparison.vbm.at_scale(s).stat["volume"])) for s in (0, 0.6)}
    assert comparison.optimal_scale == max(extremes, key=extremes.get)


def test_searching_scales_costs_significance(brains, comparison):
    alone = study(brains[0], "one scale").test(morpho.Density("fraction", [0.6], voxel_size=4))
    searched = comparison.vbm.at_scale(0.6)
    np.testing.assert_allclose(alone.stat["volume"], searched.stat["volume"])
    extra = searched.p_corrected["volume"] - alone.p_corrected["volume"]
    assert np.nanmin(extra) >= 0
    assert np.nanmax(extra) > 0.02


def test_values_at_a_peak_give_its_t_in_statsmodels(comparison):
    for result in (comparison.thickness, comparison.vbm):
        fit = smf.ols("value ~ group + age", result.values()).fit()
        assert result.peaks()["stat"][0] == pytest.approx(fit.tvalues["group[T.patient]"], 1e-6)


def test_running_again_computes_and_writes_nothing(brains, comparison, monkeypatch):
    cohort = morpho.Cohort.open(brains[0].path)
    study(cohort)
    before = sorted(cohort.path.rglob("*"))
    monkeypatch.setattr(morpho.Thickness, "_reader", None)
    monkeypatch.setattr(morpho.Density, "_reader", None)
    assert study(cohort).compare_vbm_thickness(DENSITY).id == comparison.id
    assert comparison in cohort.study("thinning").rerun()
    assert sorted(cohort.path.rglob("*")) == before


def test_another_process_reads_it_back(brains, comparison):
    script = (
        "import sys, numpy, morpho\n"
        "found = morpho.Cohort.open(sys.argv[1]).result(sys.argv[2])\n"
        "print(numpy.nanmin(found.vbm.stat['volume']), found.overlap.dice.iloc[1])"
    )
    command = [sys.executable, "-c", script, str(brains[0].path), comparison.id]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    expected = np.nanmin(comparison.vbm.stat["volume"]), comparison.overlap["dice"]["middle"]
    assert tuple(map(float, printed)) == expected


def test_the_two_density_models_correlate_with_thickness_in_opposite_signs(brains):
    few = brains[0].select("subject in ['sub-001', 'sub-002', 'sub-003', 'sub-004', 'sub-005']")
    correlation = morpho.Study(few, "few", **QUICK).correlate_density_thickness()
    within = correlation.within
    assert list(within) == ["subject", "visit", "model", "surface", "r"]
    assert len(within) == 5 * 2 * 3
    assert (within.query("model == 'distance'")["r"] < 0).all()
    assert (within.query("model == 'fraction'")["r"] > 0).all()
    across = correlation.across["fraction", "middle"]
    values = across.values()
    assert across.peaks()["effect"][0] == pytest.approx(values["value_1"].corr(values["value_2"]))


def test_an_interrupted_run_keeps_what_was_finished(tmp_path, monkeypatch):
    cohort, _ = simulated(tmp_path / "c.morpho", 3, resolution=2)
    made, make = [], Stage.make

    def counted(stage, row):
        if len(made) == 4:
            made.append("interrupted")
            raise KeyboardInterrupt
        made.append(row.subject)
        return make(stage, row)

    monkeypatch.setattr(Stage, "make", counted)
    with pytest.raises(KeyboardInterrupt):
        study(cohort, workers=1).test("thickness")
    study(morpho.Cohort.open(cohort.path), workers=1).test("thickness")
    assert made[5:] == ["sub-005", "sub-006"]


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """The cohort's own density as volumes, stored 30 mm to the right of where they belong."""
    cohort, _ = simulated(tmp_path_factory.mktemp("gm") / "c.morpho", 4, thinning=1.5)
    density = morpho.Density("fraction", [0], fwhm=6, voxel_size=4)
    own = study(cohort, "own").test(density)
    table, maps = study(cohort).values(density)
    shift = nib.affines.from_matvec(np.eye(3), [30, 0, 0])
    images = [nib.Nifti1Image(np.nan_to_num(each), shift @ own.affine) for each in maps["volume"]]
    cohort.add_maps("gm", dict(zip(table["subject"], images, strict=True)))
    return cohort, density, shift


def test_imported_volumes_serve_as_the_vbm_side(imported):
    cohort, density, shift = imported
    theirs = study(cohort).compare_vbm_thickness("gm", affine=shift)
    ours = study(cohort).compare_vbm_thickness(density)
    assert theirs.optimal_scale is None
    np.testing.assert_allclose(theirs.overlap["r"], ours.overlap["r"], atol=1e-3)


@pytest.mark.parametrize(
    ("affine", "message"), [(None, "no map between"), (np.eye(4), "does not lie in")]
)
def test_volumes_that_the_template_does_not_lie_in_are_refused(imported, affine, message):
    with pytest.raises(morpho.InputError, match=message):
        study(imported[0], "wrong").compare_vbm_thickness("gm", affine=affine)
    assert imported[0].results(study="wrong").empty


def test_a_users_measure_is_never_served_stale(brains):
    power = [1]

    @dataclass(frozen=True)
    class Radius(morpho.SurfaceMeasure):
        def evaluate(self, scan):
            return (
                np.linalg.norm(scan.wfs("pial", "common").evaluate(scan.points), axis=1) ** power[0]
            )

    first = study(brains[0], "mine").test(Radius())
    plain = first.values(near=brains[1].place)["value"]
    power[0] = 2
    second = study(brains[0], "mine").test(Radius())
    assert np.nanmean(second.mean["left"]) > 20 * np.nanmean(first.mean["left"])
    assert plain.between(30, 90).all()
    assert first.status == "superseded"
    with pytest.warns(morpho.MorphoWarning, match="your own measure"):
        assert brains[0].study("mine").rerun() == []


COARSE = morpho.Density(scales=[0], voxel_size=6)


def test_points_that_vbm_did_not_test_enter_no_overlap(imported):
    cohort, density, shift = imported
    own, (table, maps) = study(cohort, "own").test(density), study(cohort).values(density)
    loose = study(cohort, "loose", correction="none")
    peak = loose.test("thickness").peaks().iloc[0][["x", "y", "z"]].to_numpy(float)
    voxels = np.moveaxis(np.indices(own.stat["volume"].shape), 0, -1)
    hole = np.linalg.norm(nib.affines.apply_affine(own.affine, voxels) - peak, axis=-1) < 20
    images = [nib.Nifti1Image(np.nan_to_num(m) * ~hole, shift @ own.affine) for m in maps["volume"]]
    cohort.add_maps("holed", dict(zip(table["subject"], images, strict=True)))
    comparison = loose.compare_vbm_thickness("holed", affine=shift)
    areas = np.zeros(2)
    for part, thin in comparison.thickness.significant().items():
        middle = comparison.thickness.surface(part)
        sizes, read = vertex_areas(middle.vertices, middle.faces), comparison.vbm_on_surface()[part]
        areas += sizes[thin & np.isfinite(read)].sum(), sizes[thin].sum()
    assert areas[0] < 0.95 * areas[1]
    assert comparison.overlap["thickness_area"]["middle"] == pytest.approx(areas[0], rel=1e-5)


def test_f_tests_have_no_sign_to_agree_in(imported):
    both = morpho.Study(imported[0], "f", "group + age", "group, age", sphere=3, correction="none")
    comparison = both.compare_vbm_thickness(COARSE)
    assert comparison.overlap["dice"]["middle"] > 0
    assert comparison.overlap[["dice_agreeing", "dice_opposing"]].isna().all(axis=None)
    assert "same sign" not in comparison.summary()


def test_one_tail_is_said_to_look_the_other_way_in_distance_density(imported):
    with pytest.warns(morpho.MorphoWarning, match="thinner.*thicker"):
        comparison = study(imported[0], "less", tail="less").compare_vbm_thickness(COARSE)
    assert "Note: The tail 'less' looks for thinner" in comparison.summary()
    assert (comparison.vbm.peaks()["stat"] < 0).all()


def test_a_one_sided_correlation_reports_no_share_of_the_untested_sign(imported):
    less = study(imported[0], "less", tail="less", parts=["left"], correction="none")
    summary = less.correlate_density_thickness("distance", fwhm=None).summary()
    assert "negative at" in summary
    assert "positive at" not in summary
    assert "uncorrected" in summary


def test_a_summary_names_the_scale_that_it_describes(comparison):
    assert "at scale 0.6." in comparison.vbm.at_scale(0.6).summary().splitlines()[2]
    assert "nothing was tested at scale 1" in comparison.vbm.at_scale(1).summary()
