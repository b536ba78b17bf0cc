import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from morpho.errors import InputError
from morpho.io.affines import read_affine
from morpho.io.atlases import read_atlas
from morpho.io.maps import read_label, read_vertex_map
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.io.pipelines.shared_sphere import rebuild_sphere
from morpho.io.surfaces import read_surface
from morpho.io.tables.read import read_table
from morpho.io.tables.wide import wide_to_visits
from morpho.io.volumes import read_volume
from morpho.mesh.basics import signed_volumes

pytestmark = pytest.mark.slow


def test_freesurfer_and_fmriprep_give_the_same_scan(real_data):
    first, second = (
        load_scan(discover(real_data / "aomic" / name).scans[0])
        for name in ("freesurfer", "fmriprep")
    )
    for part in ("left", "right"):
        for field in ("white", "pial", "sphere", "faces"):
            pair = (getattr(scan.parts[part], field) for scan in (first, second))
            assert np.abs(np.subtract(*pair)).max() < 1e-4


def test_the_cortex_lies_in_freesurfers_own_ribbon(real_data):
    folder = real_data / "aomic/freesurfer/sub-0001"
    left = load_scan(discover(folder).scans[0]).parts["left"]
    ribbon, affine = read_volume(folder / "mri/ribbon.mgz")
    middle = (left.white + left.pial)[left.cortex] / 2
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), middle)).astype(int)
    assert np.mean(ribbon[tuple(voxels.T)] == 3) > 0.95


@pytest.mark.parametrize(
    ("name", "n_vertices", "n_faces"),
    [
        ("freesurferformats/lh.tinysurface", 5, 3),
        ("freesurferformats/lh.tinysurface.asc", 5, 3),
        ("freesurferformats/lh.tinysurface.gii", 5, 3),
        ("freesurferformats/lh.white.gz", 149_244, 298_484),
        ("freesurferformats/cube.vtk", 8, 12),
        ("nibabel_gifti/ascii.gii", 3, 1),
        ("nibabel_gifti/external.gii", 8, 12),
        ("spharm_pdm/OutputImageToCompareGenParaMeshCLP_para.vtk", 43_002, 86_000),
        ("spharm_pdm/OutputImageToCompareGenParaMeshCLP_surf.vtk", 43_002, 86_000),
    ],
)
def test_surfaces(real_data, name, n_vertices, n_faces):
    path = real_data / "formats" / name
    vertices, faces = read_surface(path)
    assert (len(vertices), len(faces)) == (n_vertices, n_faces)
    if path.suffix == ".gii":
        assert_allclose(vertices, nib.load(path).agg_data("pointset"), rtol=1e-6)
        assert_array_equal(faces, nib.load(path).agg_data("triangle"))


def test_a_sample_cut_down_to_ten_vertices_is_refused(real_data):
    path = real_data / "formats/nibabel_gifti/base64bin.gii"
    with pytest.raises(InputError, match=f"vertex {nib.load(path).agg_data('triangle').max():,}"):
        read_surface(path)


def test_maps_and_labels_agree_with_nibabel(real_data):
    folder = real_data / "formats/freesurferformats"
    for path, read in [
        (folder / "lh.thickness", nib.freesurfer.read_morph_data),
        (folder / "lh.curv.fwhm10.fsaverage.mgz", lambda path: nib.load(path).get_fdata()),
        (folder / "../nibabel_gifti/gzipbase64.gii", lambda path: nib.load(path).agg_data()),
    ]:
        assert_array_equal(read_vertex_map(path), read(path).ravel())
    label = folder / "lh.entorhinal_exvivo.label"
    assert set(np.flatnonzero(read_label(label, 149_244))) == set(nib.freesurfer.read_label(label))


def test_atlases_agree_with_nibabel(real_data, tmp_path):
    packed = real_data / "formats/freesurferformats/lh.aparc.annot.gz"
    (plain := tmp_path / "lh.aparc.annot").write_bytes(gzip.decompress(packed.read_bytes()))
    indices, _, names = nib.freesurfer.read_annot(plain)
    image = nib.load(gifti := real_data / "formats/nibabel_gifti/rh.aparc.annot.gii")
    table = image.labeltable.get_labels_as_dict()
    for path, expected in [
        (packed, np.char.decode([*names, b"unknown"])[indices]),
        (gifti, [table.get(key, "unknown") for key in image.agg_data().ravel().tolist()]),
    ]:
        labels, found = read_atlas(path)
        assert_array_equal(np.array([*found, "unknown"])[labels], expected)


def test_two_registrations_of_one_brain_agree_at_its_centre(real_data):
    folder = real_data / "formats/freesurferformats"
    centre = [*read_surface(folder / "lh.white.gz")[0].mean(axis=0), 1]
    xfm, lta = (read_affine(folder / f"talairach.{kind}") @ centre for kind in ("xfm", "lta"))
    assert np.linalg.norm(xfm - lta) < 5
    assert np.linalg.norm(xfm[:3] - [-30, -20, 17]) < 8  # the middle of a left hemisphere in MNI


def test_a_sphere_is_rebuilt_for_fsaverages_own_vertex_order(real_data):
    faces = next(
        v
        for v in loadmat(real_data / "brainstat/thickness.mat").values()
        if np.shape(v) == (40_960, 3)
    )
    faces = (faces[:20_480] - faces.min()).astype(np.int32)
    volumes = signed_volumes(rebuild_sphere(faces), faces)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(4 * np.pi / 3, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    ["aomic/participants", "tables/ds003799/participants", "tables/ds003799/phenotype/CES-D"],
)
def test_tables_agree_with_pandas(real_data, name):
    path = real_data / f"{name}.tsv"
    expected = pd.read_csv(path, sep="\t").astype(object)
    assert read_table(path).fillna(-1).values.tolist() == expected.fillna(-1).values.tolist()


def test_the_wide_score_turns_and_its_sidecar_is_no_table(real_data):
    long = wide_to_visits(read_table(real_data / "tables/ds003799/phenotype/CES-D.tsv"))
    assert long.values[:3, 1:].tolist() == [["1", 27], ["2", 12], ["3", 17]]
    with pytest.raises(InputError, match="JSON"):
        read_table(real_data / "tables/ds003799/participants.json")
