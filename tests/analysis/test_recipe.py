"""The recommended recipe, the explanation of clusters, and the published measures' confounds."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import morpho
from morpho.mesh.curvature import vertex_normals
from tests.cohorts import CONTRAST, QUICK, shell, simulated

pytestmark = pytest.mark.slow
KEPT = morpho.Density("fraction", (0.5, 1), 12, 6, preserve="thickness")
PUBLISHED = morpho.Density(scales=[0.4], voxel_size=6)


def study_of(tmp_path, **effects):
    settings = {"thinning": 0, "parts": "left", "radius": 35} | effects
    cohort, simulation = simulated(tmp_path / "s.morpho", 6, **settings)
    return morpho.Study(cohort, "s", "group", CONTRAST, **QUICK), simulation


def largest(comparison):
    table = comparison.explain()
    return table.loc[table["gray_matter"].idxmax()]


def test_recommended_recipe_answers_each_question_and_finds_the_cause(tmp_path):
    study, simulation = study_of(tmp_path, thinning=1.2)
    comparison = study.compare_vbm_thickness(KEPT, recipe="recommended")
    assert comparison.thickness.widths == (10, 20, 40)
    assert comparison.mean.measure == "mean:paired-thickness"
    core = simulation.planted("left", comparison.thickness.sphere["left"]) == 1
    for each in (comparison, comparison.adjusted):
        assert each.thickness.significant()["left"][core].all()
        assert each.overlap["dice_agreeing"]["middle"] > 0.5
    table = comparison.explain()
    np.testing.assert_allclose(
        table[["thickness", "area", "position"]].sum(axis=1), table["difference"], atol=1e-6
    )
    row = largest(comparison)
    assert (row["cause"], row["shared"]) == ("thickness", True)
    assert row["thickness_low"] < row["thickness"] < row["thickness_high"] < 0
    assert "comes from thinner cortex" in comparison.summary()
    assert "This is the published recipe" not in comparison.summary()
    labels = [text.get_text() for text in comparison.plot("causes").axes[0].get_yticklabels()]
    assert len(labels) == len(table)
    count = len(study.results())
    assert comparison in study.rerun()
    assert len(study.results()) == count
    assert study.cohort.result(comparison.id).explain().equals(table)


@pytest.mark.parametrize(
    ("effect", "vbm", "cause"),
    [
        ({"expansion": 0.8}, replace(KEPT, preserve="volume", scales=[1]), "area"),
        ({"displacement": 5}, PUBLISHED, "position"),
    ],
)
def test_vbm_finds_what_thickness_does_not_and_is_told_why(tmp_path, effect, vbm, cause):
    comparison = study_of(tmp_path, **effect)[0].compare_vbm_thickness(vbm, "paired-thickness")
    row = largest(comparison)
    assert (row["measure"], row["cause"], row["shared"]) == (vbm.name, cause, False)
    assert f"Thickness is blind to {cause}" in row["sentence"]
    assert "recipe='recommended'" in comparison.summary()


@pytest.fixture(scope="module")
def shells(tmp_path_factory):
    """Shells that are 2.5 mm thick: small ones under an affine that undoes it, and rippled ones."""
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("c") / "c.morpho", create=True)
    random = np.random.default_rng(0)
    for i in range(10):
        size, ripple = (0.9, 2.6) if i % 2 else (1.0, 0.3)
        size *= random.normal(1, 0.005)
        sphere = shell(level=3)[0]
        middle = sphere.sphere * size * (26 + ripple * np.sin(9 * sphere.sphere[:, :1]))
        half = vertex_normals(middle, sphere.faces) * random.normal(1.25, 0.005)
        pair = [morpho.Surface(middle + s * half, sphere.faces, sphere.sphere) for s in (-1, 1)]
        covariates = {"group": "patient" if i % 2 else "control"}
        affine = np.diag([1 / size] * 3 + [1])
        cohort.add_scan(f"s{i}", whole=tuple(pair), affine=affine, covariates=covariates)
    return morpho.Study(cohort, "s", "group", CONTRAST, bandwidth=0.002, degree=16, **QUICK)


def test_published_measures_say_that_they_are_exposed_and_the_recommended_are_not(shells):
    published = shells.compare_vbm_thickness(morpho.Density("fraction", [0], 10, 6))
    assert "Head size follows the contrast" in published.summary()
    assert "folding may pass for thickness" in published.summary()
    assert np.nanmean(published.vbm.effect["volume"] / published.vbm.mean["volume"]) > 0.08
    assert np.nanmean(published.thickness.effect["whole"]) < -0.02
    kept = shells.test(replace(KEPT, scales=[1]))
    assert abs(np.nanmean(kept.effect["volume"] / kept.mean["volume"])) < 0.005
    assert abs(shells.test("mean:paired-thickness").effect["scan"][0]) < 0.012


def test_what_cannot_be_explained_says_why(shells):
    with pytest.raises(morpho.InputError, match="recipe 'best'"):
        shells.compare_vbm_thickness(recipe="best")
    density = morpho.Density("fraction", [0], 10, 6)
    scans, maps = shells.values(density)
    affine = shells.test(density).affine
    images = {
        subject: nib.Nifti1Image(np.nan_to_num(volume), affine)
        for subject, volume in zip(scans["subject"], maps["volume"], strict=True)
    }
    shells.cohort.add_maps("gm", images)
    comparison = shells.compare_vbm_thickness("gm", "paired-thickness", affine=np.eye(4))
    with pytest.raises(morpho.InputError, match="gm volumes were imported"):
        comparison.explain()
