import gzip

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.io.affines import read_affine
from morpho.io.atlases import read_atlas
from morpho.io.maps import read_label, read_vertex_map
from morpho.io.volumes import read_volume
from tests.io import folders, samples

AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
VOXELS = np.arange(24, dtype=np.float32).reshape(2, 3, 4)


@pytest.mark.parametrize("kind", samples.MAPS)
def test_vertex_maps_are_told_by_content(tmp_path, kind):
    for data in (samples.MAPS[kind], gzip.compress(samples.MAPS[kind])):
        (path := tmp_path / "map").write_bytes(data)
        assert_array_equal(read_vertex_map(path), samples.VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1 2\n3 4\n", "one value per line"),
        (b"1\n\n3\n", "blank lines"),
        (b"1\n2,5\n", "'2,5' stands where a number"),
        (nib.MGHImage(VOXELS, AFFINE).to_bytes(), "volume of 2 × 3 × 4"),
        (nib.MGHImage(VOXELS.reshape(12, 1, 1, 2), AFFINE).to_bytes(), "2 maps"),
        (samples.SURFACES["gifti"], "is a surface"),
        (samples.MAPS["npy"].replace(b"'<f8'", b"'|O' "), "type object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_one_value_per_vertex_is_refused(tmp_path, content, cause):
    (path := tmp_path / "map").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_vertex_map(path)


def test_labels_in_any_spacing_give_the_same_mask(tmp_path):
    mask = np.random.default_rng(0).random(1500) < 0.5
    folders.write_label(path := tmp_path / "lh.cortex.label", mask)
    text = path.read_bytes()
    for variant in (text, text.rstrip(), text.replace(b"\n", b"\r\n "), text + b"\n\n"):
        path.write_bytes(variant)
        assert_array_equal(read_label(path, 1500), mask)


def test_an_annotation_has_no_region_for_unknown_or_unlabelled_vertices(tmp_path):
    colours = np.array([[25, 5, 25, 0], [1, 2, 3, 0], [9, 9, 9, 0], [200, 0, 7, 0]])
    names = ["unknown", "cuneus", "unused", "insula"]
    nib.freesurfer.write_annot(tmp_path / "a.annot", np.array([3, 0, 1, -1, 3]), colours, names)
    labels, found = read_atlas(tmp_path / "a.annot")
    assert (labels.tolist(), found) == ([1, -1, 0, -1, 1], ["cuneus", "insula"])


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz", "v.mgz", "v.img"])
def test_volumes_keep_their_values_and_affine(tmp_path, name):
    nib.save(nib.Nifti1Image(VOXELS, AFFINE), tmp_path / name)
    for source in (tmp_path / name, nib.load(tmp_path / name)):
        data, affine = read_volume(source)
        assert data.dtype == np.float32
        assert_array_equal(data, VOXELS)
        assert_allclose(affine, AFFINE)


def test_scaled_integers_and_a_fourth_axis_of_one_are_undone(tmp_path):
    nib.save(nib.Nifti2Image(VOXELS[..., None] / 23, AFFINE, dtype="int16"), tmp_path / "v.nii")
    assert_allclose(read_volume(tmp_path / "v.nii")[0], VOXELS / 23, atol=1e-4)


def test_unusable_volumes_are_refused(tmp_path):
    sound = nib.Nifti1Image(VOXELS, AFFINE).to_bytes()
    flipped = bytearray(gzip.compress(sound, compresslevel=0))
    flipped[-20] ^= 1
    for content, cause in [
        (sound[:-4], "truncated"),
        (gzip.compress(sound[:-4]), "truncated"),
        (flipped, "damaged"),
        (nib.Nifti1Image(VOXELS, None).to_bytes(), "left and right are unknown"),
        (nib.Nifti1Image(VOXELS.reshape(2, 3, 2, 2), AFFINE).to_bytes(), "one 3-D volume"),
        (b"CDF\1" * 200, "damaged"),
    ]:
        (path := tmp_path / "v.nii.gz").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_volume(path)


def test_xfm_steps_are_composed_in_order_and_inverted_on_request(tmp_path):
    (path := tmp_path / "t.xfm").write_text(
        "MNI Transform File\n"
        "Transform_Type = Linear;\nLinear_Transform = 1 0 0 6 0 1 0 0 0 0 1 0;\n"
        "Transform_Type = Linear;\nInvert_Flag = True;\nLinear_Transform = 2 0 0 0 0 1 0 0 0 0 1 0;"
    )
    assert_allclose(read_affine(path) @ [2, 1, 1, 1], [4, 1, 1, 1])
    path.write_text("MNI Transform File\nTransform_Type = Grid_Transform;\n")
    with pytest.raises(InputError, match="nonlinear"):
        read_affine(path)


def test_a_voxel_lta_becomes_ras_to_ras(tmp_path):
    volumes = {"src": folders.oblique_volume(), "dst": nib.MGHImage(VOXELS, AFFINE)}
    matrix = np.linalg.inv(AFFINE) @ folders.TO_STANDARD @ volumes["src"].affine
    lines = ["type      = 0 # LINEAR_VOX_TO_VOX", "nxforms   = 1", "1 4 4"]
    lines += [" ".join(map(str, row)) for row in matrix]
    for name, volume in volumes.items():
        header = volume.header
        rows = [volume.shape, header["delta"], *header["Mdc"], header["Pxyz_c"]]
        keys = ["volume", "voxelsize", "xras  ", "yras  ", "zras  ", "cras  "]
        lines += [f"{name} volume info", "valid = 1  # volume info valid", "filename = x.mgz"]
        lines += [f"{k} = {' '.join(map(str, row))}" for k, row in zip(keys, rows, strict=True)]
    (path := tmp_path / "t.lta").write_text("\n".join(lines))
    assert_allclose(read_affine(path), folders.TO_STANDARD, atol=1e-4)
