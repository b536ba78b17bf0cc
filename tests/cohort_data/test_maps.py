"""Imported maps: both hemispheres at once, amounts, CIVET's, and those at odds with the others."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import morpho
from morpho.io.fsaverage import read_fsaverage5
from morpho.mesh.amounts import spread_amounts
from morpho.mesh.basics import unit, vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import sphere_faces
from tests.cohort_data.support import silence, table
from tests.io import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::morpho.errors.MorphoWarning")

POINTS, FACES = icosphere(1)
SPHERES = {"left": POINTS, "right": POINTS}


def values_of(cohort, name):
    return morpho.Study(cohort, "values").values(name)[1]


def noise(seed, size=42):
    return np.random.default_rng(seed).uniform(2, 3, size).astype("f4")


def volumes(*factors):
    return {
        f"s{i}": nib.Nifti1Image(factor * noise(i, (4, 4, 4)), np.eye(4))
        for i, factor in enumerate(factors)
    }


@pytest.mark.slow
def test_both_hemispheres_come_in_one_file_or_array(cohort, tmp_path):
    both = np.array([noise(seed, 84) for seed in range(4)])
    both[:, 50] = np.nan
    halves = [dict(zip(SPHERES, np.split(each, 2), strict=True)) for each in both]
    joined = np.r_[POINTS, POINTS].astype("f4"), np.r_[FACES, FACES + 42].astype("i4"), both[2]
    arrays = map(nib.gifti.GiftiDataArray, joined, ("pointset", "triangle", "none"))
    nib.save(nib.GiftiImage(darrays=list(arrays)), tmp_path / "mesh.thickness.gii")
    sides = [
        nib.gifti.GiftiDataArray(halves[3][part], meta={"AnatomicalStructurePrimary": name})
        for part, name in (("right", "CortexRight"), ("left", "CortexLeft"))
    ]
    nib.save(nib.GiftiImage(darrays=sides), tmp_path / "two.gii")
    maps = {
        "a": both[0],
        "b": samples.write_cifti(tmp_path / "b.dscalar.nii", halves[1]),
        "c": tmp_path / "mesh.thickness.gii",
    }
    with silence():
        cohort.add_maps("y", maps, SPHERES)
        cohort.add_maps("y", {"d": tmp_path / "two.gii"})
    assert_array_equal(np.hstack([*values_of(cohort, "y").values()]), both)
    with pytest.raises(morpho.InputError, match="covers one hemisphere"):
        cohort.add_maps("y", {"e": noise(9)})


def test_a_file_named_for_the_other_side_is_named_once(cohort, tmp_path):
    for seed, name in enumerate("ab"):
        nib.freesurfer.write_morph_data(tmp_path / f"rh.{name}", noise(seed))
    maps = {name: dict.fromkeys(SPHERES, tmp_path / f"rh.{name}") for name in "ab"}
    (note,) = cohort.add_maps("y", maps, SPHERES).notes
    assert note.startswith("a, b: the file given as the left map says that it is of the other")


@pytest.mark.slow
def test_maps_that_are_empty_or_on_another_scale_are_flagged(cohort):
    flagged = cohort.add_maps("gm", volumes(1, 1.5, 0, 0.7, 100, 1, 0.1)).flagged
    assert list(flagged) == ["s2", "s4", "s6"]
    assert "is 0 everywhere" in flagged["s2"]
    assert "another scale" in flagged["s4"]
    assert list(cohort.add_maps("gm", {"late": volumes(10)["s0"]}).flagged) == ["late"]
    assert list(cohort.add_maps("halves", volumes(1, 1, 10, 10)).flagged) == ["s2", "s3"]


def test_an_empty_map_among_lesions_is_no_fault(cohort):
    lesions = {f"s{i}": {"left": 1.0 * (np.arange(42) < i)} for i in range(5)}
    assert not cohort.add_maps("lesion", lesions, SPHERES).flagged


@pytest.mark.parametrize("n_vertices", [500, 20_000])
def test_amounts_keep_their_sum_in_every_region(n_vertices):
    source = unit(np.random.default_rng(0).normal(size=(n_vertices, 3)))
    faces, (target, target_faces) = sphere_faces(source), icosphere(3)
    amounts = vertex_areas(source, faces) * (2 + source[:, 2])
    spread = spread_amounts(amounts, source, faces, target, target_faces)
    assert spread.sum() == pytest.approx(amounts.sum(), rel=1e-12)
    density = spread / vertex_areas(target, target_faces)
    assert np.abs(density / (2 + target[:, 2]) - 1).mean() < 0.02
    gapped = np.where(source[:, 0] > 0.5, np.nan, amounts)
    lost = np.isnan(spread_amounts(gapped, source, faces, target, target_faces))
    assert lost[target[:, 0] > 0.65].all()
    assert not lost[target[:, 0] < 0.35].any()


@pytest.mark.slow
def test_a_name_keeps_its_way_of_resampling(cohort, tmp_path):
    nib.freesurfer.write_morph_data(tmp_path / "lh.volume", noise(0))
    own = {name: {"left": POINTS} for name in "ab"}
    cohort.add_maps("v", {"a": {"left": tmp_path / "lh.volume"}}, own)
    cohort.add_maps("v", {"b": {"left": noise(1)}}, own)
    sums = values_of(cohort, "v")["left"].sum(axis=1)
    assert_allclose(sums, [noise(0).sum(), noise(1).sum()], rtol=1e-5)
    cohort.add_maps("w", {"a": {"left": noise(0)}}, own)
    assert (
        "does not keep"
        in cohort.add_maps("w", {"b": {"left": tmp_path / "lh.volume"}}, own).notes[0]
    )


@pytest.mark.slow
def test_a_civet_surface_is_sphere_anatomy_and_mask_for_its_maps(cohort, tmp_path):
    (white, faces), (pial, _) = (read_fsaverage5(name, "right") for name in ("white", "pial"))
    (path := tmp_path / "mid.obj").write_text(folders.mni_object((white + pial) / 2, faces))
    cohort.add_maps("ct", {s: {"right": noise(s, 10242)} for s in range(2)}, {"right": path})
    path.write_text(folders.mni_object(white, faces))
    cohort.add_maps("ct", {2: {"right": noise(2, 10242)}}, {"right": path})
    lost = np.isnan(values_of(cohort, "ct")["right"][0])
    assert lost[np.linalg.norm(pial - white, axis=1) < 0.1].mean() > 0.98
    assert 0.06 < lost.mean() < 0.1


@pytest.mark.slow
def test_maps_on_a_civet_scans_own_mesh_land_where_its_surfaces_do(cohort, tmp_path):
    truth = folders.civet(tmp_path / "in", ["1"], level=4, combined=True)["1", ""]
    cohort.add(tmp_path / "in")
    heights = np.concatenate([100 + each.white[:, 2] for each in truth.values()])
    cohort.add_maps("z", {"1": heights}, "own")
    for part, values in values_of(cohort, "z").items():
        z = cohort["1"].scans[0].wfs(part, "white", 0, 10).evaluate(icosphere()[0])[:, 2]
        assert np.nanmean(np.abs(values[0] - 100 - z)) < 0.2  # chords of a coarse mesh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sphere", "whose"),
    [
        (POINTS, "a sphere of radius 100 mm"),
        (morpho.Surface(POINTS * [9, 20, 9], FACES, POINTS), "the template's surface"),
    ],
)
def test_cluster_sizes_say_whose_surface_they_are_on(cohort, sphere, whose):
    cohort.add_maps("y", {i: {"left": noise(i) + 9 * (i % 2)} for i in range(6)}, {"left": sphere})
    cohort.add_table(table("subject group", *((str(i), "ab"[i % 2]) for i in range(6))))
    result = morpho.Study(cohort, "s", "group", "group", correction="fdr").test("y")
    assert f"Areas are on {whose}" in result.summary()
