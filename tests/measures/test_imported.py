import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import shell

POINTS = icosphere(2)[0]


@pytest.fixture
def cohort(tmp_path):
    return morpho.Cohort.open(tmp_path / "c.morpho", create=True)


def image(value, shape=(4, 5, 6), origin=0):
    affine = nib.affines.from_matvec(2 * np.eye(3), [origin, 0, 0])
    return nib.Nifti1Image(np.full(shape, value, np.float32), affine)


def test_maps_on_one_sphere_are_used_as_they_are(cohort, tmp_path):
    given = np.random.default_rng(0).uniform(1, 4, (2, 162)).astype(np.float32)
    nib.freesurfer.write_morph_data(tmp_path / "lh.thickness", given[1])
    maps = {"a": {"left": given[0]}, "b": {"left": tmp_path / "lh.thickness"}}
    assert cohort.add_maps("thickness", maps, sphere={"left": POINTS}).added == ["a", "b"]
    assert cohort.add_maps("thickness", maps).unchanged == ["a", "b"]
    np.testing.assert_array_equal(morpho.Study(cohort, "s").values("thickness")[1]["left"], given)


def test_a_changed_map_replaces_the_old_only_when_asked(cohort):
    cohort.add_maps("gm", {"a": image(1)})
    with pytest.warns(morpho.MorphoWarning, match="changed"):
        cohort.add_maps("gm", {"a": image(2)})
    assert morpho.Study(cohort, "s").values("gm")[1]["volume"].max() == 1
    cohort.add_maps("gm", {"a": image(2)}, replace=True)
    assert morpho.Study(cohort, "s").values("gm")[1]["volume"].min() == 2


def test_zeros_of_the_medial_wall_are_not_smoothed_in(cohort):
    given = np.where(POINTS[:, 0] > 0.6, 0, 3.0)
    cohort.add_maps("t", {"a": {"left": given}}, sphere=2)
    study = morpho.Study(cohort, "s")
    smooth = study.values(morpho.Maps("t", fwhm=60))[1]["left"][0]
    np.testing.assert_allclose(smooth, np.where(given, 3, np.nan))
    np.testing.assert_array_equal(study.values(morpho.Maps("t", zeros="data"))[1]["left"][0], given)


def test_maps_on_each_scans_own_sphere_meet_on_the_icosphere(cohort):
    turned = icosphere(4)[0][:, [1, 2, 0]]
    spheres = {"a": {"left": icosphere(4)[0]}, "b": {"left": turned}}
    maps = {name: {"left": 2 + own["left"][:, 2]} for name, own in spheres.items()}
    cohort.add_maps("t", maps, sphere=spheres)
    for values in morpho.Study(cohort, "s").values("t")[1]["left"]:
        np.testing.assert_allclose(values, 2 + icosphere()[0][:, 2], atol=2e-3)


@pytest.mark.slow
def test_maps_beside_surfaces_take_the_templates_coordinates(cohort):
    rng = np.random.default_rng(1)
    for i in range(4):
        cohort.add_scan(f"s{i}", left=shell(40, 2, (-30, 0, 0)), covariates={"age": i})
    cohort.add_maps("t", {f"s{i}": {"left": rng.normal(5, 1, 162)} for i in range(4)}, sphere=2)
    result = morpho.Study(cohort, "s", "age", "age", bandwidth=0, correction="fdr").test("t")
    peak = result.peaks().iloc[0]
    expected = 41 * POINTS[peak["point"]] + (-30, 0, 0)
    np.testing.assert_allclose(peak[["x", "y", "z"]].astype(float), expected, atol=1e-3)


@pytest.mark.parametrize("odd", [image(1, shape=(4, 5, 7)), image(1, origin=2)])
def test_a_volume_on_another_grid_is_named_and_nothing_is_added(cohort, odd):
    with pytest.raises(morpho.InputError, match=r"b: .*another grid"):
        cohort.add_maps("gm", {"a": image(1), "b": odd})
    assert cohort.table.empty


def test_a_map_of_the_wrong_length_is_refused(cohort):
    with pytest.raises(morpho.InputError, match=r"a: .*\(100,\).*162 vertices"):
        cohort.add_maps("t", {"a": {"left": np.ones(100)}}, sphere=2)


def test_nans_are_accounted_for_and_never_smoothed_in(cohort):
    images = {f"s{i}": image(i + 1.0) for i in range(4)}
    images["s2"].dataobj[1, 2, 3] = np.nan
    assert "s2: 1 values are NaN" in str(cohort.add_maps("gm", images))
    result = morpho.Study(cohort, "s", "1", "mean", correction="none").test(
        morpho.Maps("gm", fwhm=6)
    )
    assert np.argwhere(np.isnan(result.effect["volume"])).tolist() == [[1, 2, 3]]
    assert np.nanmax(abs(result.effect["volume"] - 2.5)) < 1e-5
    assert any("NaN in some scans" in warning for warning in result.warnings)


@pytest.mark.slow
def test_an_age_effect_in_real_volumes_equals_nilearns(cohort, real_data):
    from nilearn.glm.second_level import SecondLevelModel

    files = sorted((real_data / "aomic/vbm").glob("sub-*"))
    mask = real_data / "aomic/vbm/GM226_mask.nii.gz"
    cohort.add_maps("gm", {file.name[:8]: file for file in files}, mask=mask)
    cohort.add_table(real_data / "aomic/participants.tsv")
    study = morpho.Study(cohort, "age", "age", "age", correction="fdr", variance="equal")
    ours = study.test("gm").stat["volume"]
    design = pd.DataFrame({"age": cohort.table["age"], "intercept": 1.0})
    model = SecondLevelModel(mask_img=mask).fit(list(map(str, files)), design_matrix=design)
    theirs = model.compute_contrast("age", output_type="stat").get_fdata()
    tested = np.isfinite(ours)
    assert tested.sum() > 0.99 * np.count_nonzero(nib.load(mask).get_fdata())
    np.testing.assert_allclose(ours[tested], theirs[tested], atol=1e-4)


@pytest.mark.slow
def test_an_age_effect_in_real_thickness_equals_scipys(cohort, real_data):
    from scipy.stats import linregress

    data = loadmat(real_data / "brainstat/thickness.mat")
    thickness, age = data["T"], data["AGE"].ravel().astype(float)
    maps = {f"s{i}": {"left": t[:10_242], "right": t[10_242:]} for i, t in enumerate(thickness)}
    cohort.add_maps("fs_thickness", maps, sphere="fsaverage5")
    cohort.add_table(pd.DataFrame({"subject": list(maps), "age": age}))
    study = morpho.Study(cohort, "age", "age", "age", correction="rft", variance="equal")
    result = study.test("fs_thickness")
    ours = np.r_[result.stat["left"], result.stat["right"]]
    cortex = (thickness != 0).mean(axis=0) >= 0.9
    np.testing.assert_array_equal(np.isfinite(ours), cortex)
    whole = (thickness != 0).all(axis=0)
    fit = linregress(age[:, None], thickness[:, whole].astype(float), axis=0)
    np.testing.assert_allclose(ours[whole], fit.slope / fit.stderr, atol=1e-6)
    for point in np.flatnonzero(cortex & ~whole)[:20]:  # one subject's wall reaches further
        has = thickness[:, point] != 0
        fit = linregress(age[has], thickness[has, point].astype(float))
        assert ours[point] == pytest.approx(fit.slope / fit.stderr)
    assert result.space == "MNI305"
