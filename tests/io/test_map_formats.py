"""CIFTI, MINC, overlays and ITK's transforms; and files that contradict themselves."""

import gzip
import warnings
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from morpho.errors import InputError, MorphoWarning
from morpho.io.affines import read_affine
from morpho.io.atlases import is_region, read_atlas
from morpho.io.maps import read_label, read_vertex_map, side_in_name
from morpho.io.surfaces import read_surface
from morpho.io.volumes import read_volume
from morpho.io.writers import nifti_image
from morpho.mesh.icosphere import icosphere
from tests.io import folders, samples

POINTS, FACES = icosphere(0)
TURN = Rotation.from_rotvec([0.3, -0.2, 0.1]).as_matrix()


def test_cifti_is_scattered_over_its_mesh_with_nan_where_it_has_no_value(tmp_path):
    path = samples.write_cifti(
        tmp_path / "t.dscalar.nii", {"left": [1, np.nan, 3], "right": [np.nan, 5]}
    )
    assert_array_equal(read_vertex_map(path, "left"), [1, np.nan, 3])
    assert_array_equal(read_vertex_map(path, "right"), [np.nan, 5])
    assert read_label(path, 2, "right").tolist() == [False, True]
    for read in (read_volume, read_surface, lambda path: read_volume(nib.load(path))):
        with pytest.raises(InputError, match="this is CIFTI"):
            read(path)
    places = nib.cifti2.BrainModelAxis.from_surface([0, 1], 2, "CortexLeft")
    nib.save(nib.Cifti2Image(np.ones((3, 2)), (nib.cifti2.SeriesAxis(0, 1, 3), places)), path)
    with pytest.raises(InputError, match="this is CIFTI with 3 maps"):
        read_vertex_map(path)


def test_a_dense_label_file_gives_each_hemisphere_its_own_regions(tmp_path):
    keys = {"left": [181, 0, np.nan, 182], "right": [1, 1]}
    names = {0: "???", 1: "R_V1_ROI", 181: "L_V1_ROI", 182: "L_MST_ROI"}
    path = samples.write_cifti(tmp_path / "a.dlabel.nii", keys, names)
    labels, regions = read_atlas(path, "left")
    assert (labels.tolist(), regions) == ([0, -1, -1, 1], ["L_V1_ROI", "L_MST_ROI"])
    assert read_atlas(path, "right")[1] == ["R_V1_ROI"]


@pytest.mark.filterwarnings("ignore:Using large vector")
@pytest.mark.parametrize("shape", [(12, 1, 1), (27307, 1, 6), (40962, 1, 1), (4, 1, 3)])
def test_overlays_in_nifti_are_unfolded_and_are_no_volumes(tmp_path, shape):
    values = np.arange(np.prod(shape)) / 4
    image = nib.Nifti1Image((4 * values).astype("i4").reshape(shape, order="F"), np.eye(4))
    image.header.set_slope_inter(0.25, 0)
    nib.save(image, path := tmp_path / "lh.y.nii.gz")
    assert_array_equal(read_vertex_map(path), values)
    if shape != (4, 1, 3):
        with pytest.raises(InputError, match=r"surface overlay.*sphere="):
            read_volume(path)


def test_a_slice_is_a_volume_and_a_volume_is_no_overlay(tmp_path):
    assert read_volume(nib.Nifti1Image(np.ones((3, 4)), np.eye(4)))[0].shape == (3, 4, 1)
    nib.save(nib.Nifti1Image(np.ones((3, 4, 5)), np.eye(4)), path := tmp_path / "v.nii")
    with pytest.raises(InputError, match="this is a NIfTI volume of 3 × 4 × 5"):
        read_vertex_map(path)


@pytest.mark.parametrize(
    "ending",
    [
        "POINT_DATA 12\nNORMALS n float\n{xyz}\nSCALARS t double 1\nLOOKUP_TABLE default\n{values}",
        "CELL_DATA 20\nPOINT_DATA 12\nFIELD Data 2\nv 3 12 float\n{xyz}\nt 1 12 float\n{values}",
    ],
)
def test_a_vtk_mesh_gives_its_one_array_of_scalars(tmp_path, ending):
    ending = ending.format(xyz="0 " * 36, values=" ".join(map(str, range(12))))
    (path := tmp_path / "a.vtk").write_text(folders.vtk_text(POINTS, FACES) + ending)
    assert_array_equal(read_vertex_map(path), range(12))


@pytest.mark.parametrize("name", ["tiny.mnc", "small.mnc", "minc2_1_scale.mnc"])
def test_minc_reads_as_in_nibabel_whatever_it_is_called(tmp_path, name):
    source = Path(nib.__file__).parent / "tests/data" / name
    if not source.exists():
        pytest.skip("nibabel was installed without its samples")
    (path := tmp_path / "gm.gz").write_bytes(gzip.compress(source.read_bytes()))
    data, affine = read_volume(path)
    assert_allclose(data, nib.load(source).get_fdata(), rtol=1e-6)
    assert_array_equal(affine, nib.load(source).affine)


@pytest.mark.parametrize(
    ("change", "codes", "doubt"),
    [
        (np.diag([-1, 1, 1, 1]), (1, 4), "which side is left"),
        (nib.affines.from_matvec(np.eye(3), [0, 9, 0]), (4, 4), "where the voxels lie"),
        (nib.affines.from_matvec(TURN, [0, 9, 0]), (1, 2), None),  # as after SPM's coregistration
        (np.diag([-1, 1, 1, 1]), (0, 4), None),
    ],
)
def test_a_qform_that_contradicts_the_sform_is_named(change, codes, doubt):
    image = nib.Nifti1Image(np.ones((3, 4, 5)), None)
    image.set_qform(np.eye(4), codes[0])
    image.set_sform(change, codes[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose(read_volume(image)[1], change, atol=1e-6)
    assert [doubt in str(each.message) for each in caught] == [True] * bool(doubt)


def test_every_name_of_mni152_has_its_code():
    codes = {"MNI152NLin6Asym": 4, "mni": 4, "ICBM152": 4, "MNI305": 2, "MNIInfant": 2, None: 2}
    for space, code in codes.items():
        assert nifti_image(np.ones((1, 1, 1)), np.eye(4), space=space).header["sform_code"] == code


@pytest.mark.parametrize(
    ("meta", "spaces", "moved"),
    [
        ({}, (0, 1), True),
        (folders.stale_geometry((4, 5, 6)), (0, 1), True),  # once, not twice
        (folders.stale_geometry((0, 0, 0)), (0, 1), False),  # sMRIPrep has added the centre
        ({}, (0, 3), False),  # it leads to Talairach space
        ({"GeometricType": "Spherical"}, (0, 1), False),
    ],
)
def test_a_giftis_transform_to_the_scanner_is_obeyed(tmp_path, meta, spaces, moved):
    folders.write_gifti(path := tmp_path / "s.gii", POINTS, FACES, meta)
    image = nib.load(path)
    matrix = nib.affines.from_matvec(TURN, [4, 5, 6])
    image.darrays[0].coordsys = nib.gifti.GiftiCoordSystem(*spaces, matrix)
    nib.save(image, path)
    expected = POINTS @ TURN.T + [4, 5, 6] if moved else POINTS
    assert_allclose(read_surface(path)[0], expected, atol=1e-4)


def test_no_region_in_any_spelling():
    none = "Background+FreeSurfer_Defined_Medial_Wall|L_???|ctx-lh-unknown|Unknown|MEDIAL.WALL|0"
    none += "|LABEL_0|Clear Label|not cortex|NonCortical|unassigned|N/A|L_unknown_ROI|Background|"
    some = "medialorbitofrontal|L_1_ROI|10|left|roi|7Networks_LH_Vis_1|Lat_Fis-post|area 46"
    assert [name for name in none.split("|") if is_region(name)] == []
    assert [name for name in some.split("|") if not is_region(name)] == []


def test_regions_of_one_colour_are_named_together(tmp_path):
    colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0], [9, 0, 0, 0], [0, 0, 9, 0], [0, 0, 9, 0]])
    nib.freesurfer.write_annot(
        path := tmp_path / "rh.a.annot", np.arange(3), colours, list("abcde")
    )
    with pytest.warns(MorphoWarning, match=r"apart: a and c\. "):
        labels, names = read_atlas(path)
    assert (labels.tolist(), names) == ([0, 1, 0], ["a+c", "b"])
    with pytest.warns(MorphoWarning) as caught:
        read_atlas(path, "left")
    assert "is of the right hemisphere" in str(caught[-1].message)


def test_the_side_in_a_files_name():
    sides = {
        "lh.curv": "left",
        "1.R.sulc.gii": "right",
        "s_hemi-L_t.gii": "left",
        "a_right.txt": "right",
    }
    sides |= dict.fromkeys(["lh.rh.thickness.mgh", "wright.txt", "sub-R_t.txt", "L_smith.txt"])
    assert {name: side_in_name(Path(name)) for name in sides} == sides


def write_itk(path, steps):
    """Transforms as (type, parameters, fixed parameters), in the format that the name gives."""
    if path.suffix == ".mat":
        ((kind, parameters, fixed),) = steps
        savemat(path, {kind: np.c_[parameters], "fixed": np.c_[fixed]}, format="4")
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            for i, (kind, parameters, fixed) in enumerate(steps):
                group = file.create_group(f"TransformGroup/{i}")
                group["TransformType"] = [kind]
                group["TransformParameters"], group["TransformFixedParameters"] = parameters, fixed
    else:
        blocks = [
            f"#Transform {i}\nTransform: {kind}\nParameters: {' '.join(map(str, parameters))}\n"
            f"FixedParameters: {' '.join(map(str, fixed))}\n"
            for i, (kind, parameters, fixed) in enumerate(steps)
        ]
        path.write_text("#Insight Transform File V1.0\n" + "".join(blocks))


@pytest.mark.parametrize("ending", [".txt", ".mat", ".h5"])
def test_an_itk_affine_takes_the_moving_images_points_to_the_fixed_ones(tmp_path, ending):
    linear, shift, centre = 1.1 * TURN, np.array([3.0, -7, 11]), np.array([20.0, 5, -9])
    steps = [("AffineTransform_double_3_3", [*linear.ravel(), *shift], centre)]
    if ending != ".mat":
        warp = ("DisplacementFieldTransform_float_3_3", np.ones(24), np.ones(18))
        steps = [("CompositeTransform_double_3_3", [], []), *steps, warp]
    write_itk(path := tmp_path / f"x{ending}", steps)
    lps = [-1, -1, 1]
    moving = ((POINTS * lps - centre) @ linear.T + centre + shift) * lps
    assert_allclose(nib.affines.apply_affine(read_affine(path), moving), POINTS, atol=1e-9)


def test_transforms_that_are_no_linear_ras_map_are_called_by_name(tmp_path):
    write_itk(tmp_path / "warp.h5", [("DisplacementFieldTransform_float_3_3", [0.0], [0.0])])
    write_itk(tmp_path / "flat.txt", [("AffineTransform_double_2_2", np.ones(6), [0, 0])])
    np.savetxt(tmp_path / "flirt.mat", np.eye(4))
    for name, cause in {"warp.h5": "no linear", "flat.txt": "6 param", "flirt.mat": "FSL"}.items():
        with pytest.raises(InputError, match=cause):
            read_affine(tmp_path / name)
