"""The standard brain, and the few regions of it that a reconstruction needs.

Both come from nilearn's wheel: the symmetric ICBM152 (2009a) template, and fsaverage5, whose
surfaces say what is cerebrum, what lies deep inside it, and what lies against its medial wall.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from scipy import ndimage

from morpho.arrays import Bools, Floats, Ints
from morpho.io.affines import MNI305_TO_MNI152
from morpho.io.fsaverage import read_fsaverage5
from morpho.io.volumes import read_volume
from morpho.t1.deform import Sheet
from morpho.t1.volume import Volume, filled, flooded, grown, largest_piece, moved
from morpho.volume.distance import near, nearest_distance
from morpho.volume.fraction import tissue_fraction

CEREBRUM = 1  # cortex, and the white matter under it
NUCLEI = 2  # basal ganglia and thalamus, which the white surface encloses
VENTRICLE = 3
WALL = 4  # outside the medial wall, and no cortex: midbrain and cisterns
HINDBRAIN = 5  # cerebellum and brain stem
HIPPOCAMPUS = 6  # with the amygdala. It is enclosed too, as the white matter under it is faint

# Balls along the amygdala and the hippocampus, from front to back: x, y, z and radius, in mm.
_BALLS = np.array(
    [(-24, -5, -19, 7), (-26, -13, -19, 8), (-29, -24, -13, 6), (-27, -33, -6, 6), (-20, -38, 1, 5)]
)
_MARGIN = 8  # voxels added on each side, since the template's brain nearly fills its box


@dataclass(frozen=True, eq=False)
class Template:
    """The standard brain, on 1 mm voxels in MNI152.

    Attributes
    ----------
    mask
        The inside of the skull.
    gray, white
        Probabilities of the tissues.
    """

    image: Volume
    mask: Bools
    gray: Floats
    white: Floats


@cache
def template() -> Template:
    image, gray, white = (
        read_volume(_packaged(f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"))
        for name in ("t1", "gm", "wm")
    )
    affine = image[1].copy()
    affine[:3, 3] -= _MARGIN
    t1, *tissues = (np.pad(data / data.max(), _MARGIN) for data, _ in (image, gray, white))
    return Template(Volume(t1, affine), t1 > 0, *tissues)


@cache
def regions() -> Volume:
    """A label for every voxel: that of the nearest region. Both sides have the same labels."""
    brain = template()
    middle = round(-brain.image.affine[0, 3])
    half = brain.image.like(brain.image.data[: middle + 1])
    mask = brain.mask[: middle + 1]
    gray, white = brain.gray[: middle + 1], brain.white[: middle + 1]
    x, y, z = (np.indices(mask.shape, sparse=True)[k] + half.affine[k, 3] for k in range(3))

    inner, faces = read_fsaverage5("white", "left")
    inner, outer = (moved(v, MNI305_TO_MNI152) for v in (inner, read_fsaverage5("pial", "left")[0]))
    thin = np.linalg.norm(outer - inner, axis=1) < 1.3
    cortex = ~Sheet(faces).solid_patch(thin, 1)
    centres, in_cortex = inner[faces].mean(axis=1), cortex[faces].sum(axis=1) > 1
    to_cortex, to_wall = (
        nearest_distance(half.grid, centres[chosen], 12.0) for chosen in (in_cortex, ~in_cortex)
    )
    in_white = _inside(half, inner, faces)
    in_pial = in_white | _inside(half, outer, faces)

    # The tentorium is a dark sheet, at which floods from above and below meet.
    below = largest_piece(grown(gray + white > 0.8, -2) & ~grown(in_pial, 7) & (z < -12))
    seeds = np.where(below, HINDBRAIN, CEREBRUM * grown(in_pial, -1))
    labels = flooded(half.like(np.rint(-255 * half.data).astype(np.int16)), seeds)
    labels[(to_cortex >= 12) & ~in_pial & grown(labels == HINDBRAIN, 5)] = HINDBRAIN

    at_wall = to_wall < to_cortex - 1
    labels[at_wall & ~in_white & (to_wall < 10) & (labels == CEREBRUM)] = WALL
    course = np.linspace(_BALLS[:-1], _BALLS[1:], 8).reshape(-1, 4)
    for radius in np.unique(course[:, 3].round()):
        along = near(half.grid, course[course[:, 3].round() == radius, :3], radius)
        labels[along & ~(in_white & (white > 0.5)) & (labels != HINDBRAIN)] = HIPPOCAMPUS
    # The balls swell to meet the white surface, but not into entorhinal or piriform cortex.
    room = (x < -22) & (y < -1) & ~in_white & (labels != HINDBRAIN)
    labels[grown(labels == HIPPOCAMPUS, 4, within=room)] = HIPPOCAMPUS

    deep = in_white & ((to_cortex > 3) | at_wall) & (labels == CEREBRUM)
    nuclei = grown(largest_piece(grown(deep & (white < 0.85), -1)), 4, within=deep)
    labels[filled(nuclei | (deep & at_wall))] = NUCLEI
    ventricle = largest_piece(deep & mask & (gray + white < 0.5) & (to_wall > 2))
    labels[grown(ventricle, 2, within=deep & (gray + white < 0.5))] = VENTRICLE
    # Between fsaverage's wall and the midline lie the septum and the third ventricle.
    for plane in range(middle - 4, middle + 1):
        beside = np.isin(labels[plane - 1], (NUCLEI, VENTRICLE))
        labels[plane][beside & (labels[plane] == WALL)] = NUCLEI

    nearest = ndimage.distance_transform_edt(~mask[::2, ::2, ::2], return_indices=True)[1]
    spread = labels[::2, ::2, ::2][tuple(nearest)]
    outside = ~mask
    labels[outside] = spread[tuple(index // 2 for index in np.nonzero(outside))]
    return brain.image.like(np.concatenate([labels, labels[-2::-1]]))


def _inside(volume: Volume, vertices: Floats, faces: Ints) -> Bools:
    speck = vertices.mean(axis=0) + 1e-2 * vertices
    solid = (speck, vertices, faces, np.ones(len(vertices), bool))
    return filled(tissue_fraction(volume.grid, [solid]) > 0.5)


def _packaged(name: str) -> Path:
    return Path(str(distribution("nilearn").locate_file(f"nilearn/datasets/data/{name}")))
