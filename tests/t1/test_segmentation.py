"""Finding the brain and its tissues, and refusing images that show neither. All are simulated."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from morpho.errors import InputError
from morpho.t1 import template, tissue
from morpho.t1.alignment import find_brain
from morpho.t1.segmentation import _pools, _ventricles, segment, usable
from morpho.t1.volume import Volume, moved
from tests.t1.heads import standard_head, two_balls

pytest.importorskip("SimpleITK")
NOISE = np.random.default_rng(0).uniform(size=(40, 40, 40)).astype(np.float32)
POSE = np.eye(4)
POSE[:3] = np.c_[
    Rotation.from_rotvec([0.35, -0.1, 0.15]).as_matrix() * [0.9, 0.85, 0.95], [9, 40, -70]
]


@pytest.mark.parametrize(
    ("data", "voxel", "cause"),
    [
        (np.tile(NOISE, (3, 3, 1)), (1, 1, 5), r"1 × 1 × 5 mm"),
        (np.zeros((80, 80, 80)), (1.5, 1.5, 1.5), "empty"),
        (np.full((80, 80, 80), np.nan), (1.5, 1.5, 1.5), "empty"),
        (np.tile(NOISE, (3, 3, 1)), (1, 1, 1), "40 mm across"),
        (np.tile(NOISE > 0.5, (3, 3, 3)) * 1.0, (1, 1, 1), "mask"),
    ],
)
def test_an_unusable_image_is_refused_with_its_cause(data, voxel, cause):
    with pytest.raises(InputError, match=cause):
        usable(Volume(data, np.diag([*voxel, 1.0])))


@pytest.mark.slow
def test_a_tilted_shaded_brain_is_found():
    data, affine = standard_head(0.2, 0.7, 1.0, POSE, voxel=3.0)
    data *= np.linspace(0.7, 1.3, len(data), dtype=np.float32)
    points = np.array([[60.0, -20, 0], [0, 60, 0], [0, -95, 0], [0, -20, 70]])
    found = find_brain(Volume(data, affine)).to_scanner
    assert np.linalg.norm(moved(points, found) - moved(points, POSE), axis=1).max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contrast", "top", "cause"),
    [((1.0, 0.5, 0.35), 70, "T2"), ((0.15, 1.0, 0.8), 70, "FLAIR"), ((0.2, 0.7, 1), 48, "cropped")],
)
def test_another_contrast_or_half_a_brain_is_refused(contrast, top, cause):
    data, affine = standard_head(*contrast, POSE, voxel=3.0)
    with pytest.raises(InputError, match=cause):
        segment(Volume(data[:, :, :top], affine), 1.0)


@pytest.mark.parametrize(("csf", "gray"), [(0.1, 0.55), (0.4, 0.82)])
def test_tissue_levels_follow_the_scanner_though_there_is_hardly_any_csf(csf, gray):
    data, affine = two_balls(5.0, csf, gray, 1.0)
    brain = data > csf + 0.4 * (gray - csf)
    ventricle = np.zeros_like(brain)
    ventricle[21:26, 20:27, 21:26] = True
    data[ventricle] = csf
    shading = 700 * np.linspace(0.9, 1.1, len(data), dtype=np.float32)[:, None, None]
    rough = tissue.rough_tissues(Volume(data * shading, affine), brain)
    found = tissue.refined_tissues(rough, brain & ~ventricle, ventricle)
    assert found.csf == pytest.approx(csf, abs=0.02)
    assert np.median(found.gray[brain]) == pytest.approx(gray, abs=0.03)


def test_a_ventricle_is_followed_past_the_templates_but_not_through_a_pinhole():
    levels = np.full((40, 20, 20), 3.0)
    levels[2:22, 5:15, 5:15] = levels[28:] = levels[22:28, 10, 10] = 1
    labels = np.full(levels.shape, template.CEREBRUM)
    labels[2:8, 5:15, 5:15] = template.VENTRICLE
    found = _ventricles(Volume(levels, np.eye(4)), labels, np.full(levels.shape, 30))
    assert found[2:22, 6:14, 6:14].all()
    assert not found[28:].any()


def test_a_detached_horn_is_told_from_a_sulcus_by_its_lining():
    levels = np.full((30, 20, 20), 3.0)
    levels[14:24, 5:15, 5:15] = levels[5, 10, 12:] = 2  # cortex, and a flaw in the horn's wall
    levels[4:7, 8:12, 8:12] = levels[17:21, 8:12, 8:12] = 1
    found = _pools(Volume(levels, np.eye(4)), np.full(levels.shape, template.CEREBRUM), np.copy)
    assert found[4:7, 8:12, 8:12].all()
    assert not found[10:].any()


@pytest.mark.slow
def test_regions_are_where_anatomy_has_them():
    landmarks = {
        template.CEREBRUM: [
            (38, -22, 56),
            (40, 2, 0),
            (12, -88, -4),
            (30, -55, -12),
            (24, -8, -35),
        ],
        template.NUCLEI: [(25, 2, 2), (11, -18, 7), (13, 12, 10)],
        template.VENTRICLE: [(6, 8, 12), (24, -42, 14)],
        template.HIPPOCAMPUS: [(27, -20, -15), (23, -4, -19)],
        template.HINDBRAIN: [(25, -65, -32), (3, -26, -32), (3, -56, -8)],
    }
    for label, points in landmarks.items():
        both = np.vstack([points, np.multiply(points, [-1, 1, 1])])
        assert template.regions().nearest(both).tolist() == [label] * len(both)
