"""Regions in tables, on surfaces and in volumes."""

import gzip

import nibabel as nib
import numpy as np
import pytest

import morpho
from morpho.mesh.basics import vertex_areas
from morpho.mesh.icosphere import icosphere
from tests.cohorts import shell

pytestmark = pytest.mark.slow

CENTRES = {"left": (-40, 0, 0), "right": (40, 0, 0)}
DENSITY = morpho.Density("fraction", [0], fwhm=None, voxel_size=3)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two shells a scan. With age the left thickens at its top, and the right thins at its foot."""
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("shells") / "c.morpho", create=True)
    rng = np.random.default_rng(0)
    for age in range(6):
        slopes = {"left": 0.2 * age, "right": -0.2 * age}
        parts = {
            part: shell(
                30,
                lambda p, s=slope: 3 + s * (p[:, 2] * np.sign(s)).clip(0) + rng.normal(0, 0.1, 162),
                CENTRES[part],
            )
            for part, slope in slopes.items()
        }
        cohort.add_scan(
            f"s{age}", **parts, covariates={"age": age}, affine=np.eye(4), template="fs_LR"
        )
    return morpho.Study(cohort, "s", "age", "age", sphere=2, correction="fdr")


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    """Caps, drawn on a finer sphere than the study's, and with its vertices in another order."""
    points = icosphere(4)[0][:, [1, 2, 0]]
    labels = np.select([points[:, 2] > 0.35, points[:, 2] < -0.35], [1, 2], 0)
    colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
    file = tmp_path_factory.mktemp("atlas") / "caps.annot"
    nib.freesurfer.write_annot(file, labels, colours, ["unknown", "top", "foot"])
    return morpho.Atlas({"right": file, "left": file}, sphere=points)


def test_peaks_and_clusters_on_a_surface_are_named(study, atlas):
    result = study.test("thickness")
    strongest = result.peaks(atlas=atlas).groupby("part").first()
    assert strongest["region"].to_dict() == {"left": "top", "right": "foot"}
    assert np.sign(strongest["stat"]).tolist() == [1, -1]
    assert set(result.clusters(atlas=atlas)["region"][:2]) == {"top", "foot"}


def test_voxels_are_named_however_coarse_the_studys_sphere(study, atlas):
    coarse = morpho.Study(study.cohort, "coarse", "age", "age", sphere=1, correction="fdr")
    peaks = coarse.test(DENSITY).peaks(1, atlas=atlas, spacing=0)
    assert len(peaks) > 50
    assert set(peaks.query("z > 15")["region"]) == {"top"}
    assert set(peaks.query("z < -15")["region"]) == {"foot"}
    assert set(peaks.query("abs(z) < 7")["region"]) == {""}


def test_a_regions_value_is_its_mean_by_area(study, atlas):
    result, table = study.test("thickness"), study.regions("thickness", atlas)
    assert list(table)[3:] == ["left_foot", "left_top", "right_foot", "right_top"]
    middle, maps = result.surface("right"), study.values("thickness")[1]["right"]
    foot = atlas.names_at("right", middle.sphere) == "foot"
    assert foot[middle.sphere[:, 2] < -0.4].all()
    assert not foot[middle.sphere[:, 2] > -0.3].any()
    expected = np.average(maps, 1, vertex_areas(middle.vertices, middle.faces) * foot)
    np.testing.assert_allclose(table["right_foot"], expected, 1e-6)
    values = result.values(region=("right", "foot"), atlas=atlas)
    np.testing.assert_allclose(values["value"], expected, 1e-6)


def test_a_volumes_regions_keep_their_sides(study, atlas):
    table = study.regions(DENSITY, atlas)
    assert table["age"].corr(table["left_top"]) > 0.9
    assert table["age"].corr(table["right_foot"]) < -0.9


def test_an_atlas_of_other_parts_is_refused(study):
    whole = morpho.Atlas({"whole": (np.zeros(162, int), ["all"])}, sphere=2)
    with pytest.raises(morpho.InputError, match=r"whole.*left"):
        study.regions("thickness", whole)


def test_an_atlas_of_another_template_is_refused(study):
    other = morpho.Atlas({"left": (np.zeros(10_242, int), ["all"])})
    with pytest.raises(morpho.InputError, match=r"fsaverage.*fs_LR"):
        study.test("thickness").peaks(atlas=other)


def test_a_real_annotation_gives_nibabels_names(real_data, tmp_path):
    packed = real_data / "formats/freesurferformats/lh.aparc.annot.gz"
    (file := tmp_path / "lh.aparc.annot").write_bytes(gzip.decompress(packed.read_bytes()))
    labels, _, names = nib.freesurfer.read_annot(file)
    turns = np.arange(len(labels))  # its sphere is not among the data: a spiral stands in
    z, angle = 1 - (2 * turns + 1) / len(turns), turns * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    found = morpho.Atlas({"left": file}, sphere=points).names_at("left", points[::50])
    assert found.tolist() == [names[i].decode() if i > 0 else "" for i in labels[::50]]


def test_volumes_out_of_an_atlass_reach_are_exported_without_regions(atlas, tmp_path):
    volumes = np.random.default_rng(0).normal(1, 0.1, (6, 4, 4, 4))
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True)
    cohort.add_maps("gm", {f"s{i}": nib.Nifti1Image(v, np.eye(4)) for i, v in enumerate(volumes)})
    result = morpho.Study(cohort, "s", "1", "Intercept", correction="fdr").test("gm")
    with pytest.raises(morpho.InputError, match="Leave the atlas out"):
        result.peaks(atlas=atlas)
    [table] = [file for file in result.export(tmp_path, atlas=atlas) if "peaks" in file.name]
    assert "region" not in table.read_text()
