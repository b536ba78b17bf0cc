"""From a T1 image to tissue levels and regions, or to the reason why it has none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.t1 import tissue
from morpho.t1.alignment import Placement, Warp, find_brain, warp_to_template
from morpho.t1.template import CEREBRUM, HIPPOCAMPUS, NUCLEI, VENTRICLE, regions, template
from morpho.t1.volume import Volume, grown, moved
from morpho.volume.grid import Grid

_LARGEST_VOXEL = 1.5  # mm
_NARROWEST_BRAIN = 100.0  # mm
_LEAST_FIT = 0.35
_MOST_MISSING = 0.02  # of the template's white matter
CROPPED = "Use the whole image, as it was before it was cropped or masked."
_USE_T1 = "Give this person's T1-weighted image."


@dataclass(frozen=True, eq=False)
class Segmentation:
    """A head on cubic voxels that lie along the template's axes.

    Attributes
    ----------
    levels
        1 in CSF, 2 in gray matter and 3 in white.
    labels
        The regions of `template.py` in the brain, and 0 outside it.
    left
        The voxels of the left side.
    """

    placement: Placement
    warp: Warp
    tissues: tissue.Tissues
    levels: Volume
    labels: Ints
    left: Bools


def usable(image: Volume) -> Volume:
    """An image with finite values from 0 up, unless it is empty, too coarse or too narrow."""
    if image.spacing.max() > _LARGEST_VOXEL * 1.01:
        raise InputError(
            f"its voxels are {' × '.join(f'{side:.3g}' for side in image.spacing)} mm. Slices "
            f"thicker than {_LARGEST_VOXEL} mm cannot show a cortex of 2 to 3 mm, even if they are "
            "resampled. Give a 3-D T1-weighted image of about 1 mm."
        )
    data = np.nan_to_num(image.data, nan=0.0, posinf=0.0, neginf=0.0)
    some = data[::2, ::2, ::2]
    if np.mean(some != np.median(some)) < 0.005:
        raise InputError(
            f"it is empty: nearly all its voxels are {np.median(some):g}. Convert it again."
        )
    if (width := (image.spacing * data.shape).min()) < _NARROWEST_BRAIN:
        raise InputError(
            f"it is {width:.0f} mm across, too little for a whole brain: it is cropped, or its "
            f"header gives the wrong size of voxel. {CROPPED}"
        )
    if len(np.unique(some)) < 20:
        raise InputError(f"it has only a few values, like a mask or a map of labels. {_USE_T1}")
    data = np.maximum(data - min(np.quantile(some, 0.05), 0), 0)  # as after scaling to z scores
    return image.like((data / np.quantile(data[data > 0], 0.99)).astype(np.float32))


def segment(image: Volume, spacing: float) -> Segmentation:
    """Classify a `usable` image, on voxels of this size in mm."""
    placement = find_brain(image)
    _require_whole_t1(image, placement)
    skull = Volume(template().mask.astype(np.uint8), placement.to_scanner @ template().image.affine)
    grid = _upright_grid(skull, spacing)

    image = image.cropped(skull.resampled(image.grid, 0).data > 0, 7.0)
    if image.spacing.min() < 0.75 * spacing:  # finer voxels would only cost time
        image = image.smoothed(0.3 * spacing).resampled(grid)
    image = tissue.denoised(image)
    if image.grid != grid:
        image = image.resampled(grid, 3)
    likely = skull.resampled(grid, 0).data > 0
    core = grown(likely, -2)
    rough = tissue.rough_tissues(tissue.unshaded(image, core), core)

    levels = rough.levels()
    brain = tissue.brain_mask(levels, likely)
    warp = warp_to_template(levels.like(np.where(brain, levels.data, 1)), placement.to_scanner)
    standard = warp(levels.points(brain))
    labels, (across, forward) = np.zeros(brain.shape, np.uint8), np.zeros((2, *brain.shape), "f4")
    labels[brain] = regions().nearest(standard)
    across[brain], forward[brain], _ = standard.T

    tissues = tissue.refined_tissues(rough, labels == CEREBRUM, labels == VENTRICLE)
    levels = tissues.levels()
    labels[_ventricles(levels, labels, across)] = VENTRICLE
    labels[_pools(levels, labels, warp)] = VENTRICLE
    labels[_temporal_horns(levels, labels, (np.abs(across) > 24) & (forward < -3))] = HIPPOCAMPUS
    return Segmentation(placement, warp, tissues, levels, labels, across < 0)


def _require_whole_t1(image: Volume, found: Placement) -> None:
    if found.fit < _LEAST_FIT:
        raise InputError(
            f"no whole brain was found in it: the template explains {found.fit:.0%} of its "
            "variance, and over 50% of a head's. The brain may be cropped; or it is no T1-weighted "
            "image of a human head; or its header gives the wrong size of voxel."
        )
    if found.csf > found.white:
        raise InputError(
            f"its CSF is brighter than its white matter, as in a T2-weighted image. {_USE_T1}"
        )
    if found.gray > 0.92 * found.white:
        raise InputError(
            "its white matter is no brighter than its gray matter, as in a FLAIR or "
            f"proton-density image, or in an infant. {_USE_T1}"
        )
    white = moved(template().image.points(template().white > 0.5)[::5], found.to_scanner)
    if (missing := np.mean(image.at(white) == 0)) > _MOST_MISSING:
        raise InputError(
            f"the brain is cropped: about {missing:.0%} of its white matter lies outside the image "
            f"or is blank. {CROPPED}"
        )


def _upright_grid(skull: Volume, spacing: float) -> Grid:
    """Round the brain, and turned with it, so that the pose of the head changes little."""
    left, _, right = np.linalg.svd(skull.affine[:3, :3])
    pose: Floats = np.eye(4)
    pose[:3, :3] = left @ right
    pose[:3, 3] = (skull.affine @ np.linalg.inv(template().image.affine))[:3, 3]
    box = Grid.enclosing(moved(skull.points(skull.data)[::7], np.linalg.inv(pose)), spacing, 6.0)
    return Grid(box.shape, pose @ box.affine)


def _ventricles(levels: Volume, labels: Ints, across: Floats) -> Bools:
    """The template's ventricles, followed through CSF to where an old brain's reach.

    Near the midline only a membrane parts them from the cisterns, so they are not followed there.
    """
    inside = np.isin(labels, (CEREBRUM, NUCLEI, VENTRICLE))
    fluid = inside & (levels.data < 1.6) & (np.abs(across) > 12)
    wide = grown(fluid, -1)
    reach = grown(wide & (labels == VENTRICLE), levels.steps(20), within=wide)
    return grown(reach, 3, within=inside)


def _pools(levels: Volume, labels: Ints, warp: Warp) -> Bools:
    """CSF that white matter lines, as no sulcus is: a detached occipital horn, or a lacune.

    Its wall can be too thin to show everywhere, and the white surface would then enter it.
    """
    pools, count = ndimage.label((labels > 0) & (levels.data < 1.6), np.ones((3, 3, 3)))
    rimmed = ndimage.grey_dilation(pools, footprint=ndimage.generate_binary_structure(3, 2))
    lined = ndimage.grey_dilation(rimmed, footprint=ndimage.generate_binary_structure(3, 1))
    wall = (lined > 0) & (rimmed == 0)
    sizes = np.bincount(lined[wall], minlength=count + 1)
    lining = np.bincount(lined[wall], levels.data[wall], count + 1) / np.maximum(sizes, 1)
    # Thin visual cortex is nearly as bright, so a lower bar holds only where the horn runs.
    x, y, z = warp(levels.points(pools > 0)).T
    on_course = (np.abs(np.abs(x) - 26) < 10) & (np.abs(y + 68) < 18) & (np.abs(z - 5) < 11)
    strays = np.bincount(pools[pools > 0], 0.5 - on_course, count + 1) > 0
    return (lining > np.where(strays, 2.7, 2.45))[rimmed] & (labels == CEREBRUM)


def _temporal_horns(levels: Volume, labels: Ints, where: Bools) -> Bools:
    """The CSF beside the hippocampus, and whatever else parts that from the white matter."""
    room = (labels == CEREBRUM) & where
    body = grown(labels == HIPPOCAMPUS, levels.steps(5), within=room & (levels.data < 1.6))
    closed = grown(grown(body | (levels.data > 2.5), 2), -2)
    return grown(body, levels.steps(3), within=closed & (labels == CEREBRUM) & (levels.data < 2.5))
