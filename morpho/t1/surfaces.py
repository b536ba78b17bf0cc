"""White and pial surfaces from tissue levels and regions.

The white surface is a level set of the white matter, made a sphere in topology. The pial surface
grows out of it until it meets CSF, the darkest place of a tight sulcus, or the opposite bank.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.mesh.basics import face_areas
from morpho.mesh.coarsen import coarsened
from morpho.mesh.level_set import marching_tetrahedra
from morpho.mesh.topology import outward_faces
from morpho.t1.deform import Sheet
from morpho.t1.handles import euler_number_of, without_handles
from morpho.t1.template import CEREBRUM, HINDBRAIN, HIPPOCAMPUS, NUCLEI, VENTRICLE, WALL
from morpho.t1.tissue import local_mean
from morpho.t1.volume import Volume, filled, grown, largest_piece, moved
from morpho.volume.distance import nearest_distance

# These were chosen on one left hemisphere: against FreeSurfer, and against a blurred copy.
_WHITE_ABOVE_EDGE = 0.12  # in levels, over the mean level of the steepest places nearby
_PIAL_LEVEL = 1.58
_EDGE_VARIANCE = 1.55  # mm²
_BLUR_GAIN = 1.6  # over 1, as denoising hides a part of the blur

_THICKEST = 5.5  # mm: the pial surface goes no farther from white matter
_VALLEY_PULL = 2.0  # mm of depth that a fall of one level is worth, where two banks meet
_VERTEX_AREA = 0.7  # of a voxel's face


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """One side's surfaces.

    Attributes
    ----------
    white, pial : (n, 3)
        Paired vertices, in mm.
    cortex : (n,)
        False on the medial wall, where the two coincide.
    raw_euler
        The Euler number of the white matter's boundary before its handles were mended.
    """

    white: Floats
    pial: Floats
    sheet: Sheet
    cortex: Bools
    raw_euler: int

    @property
    def faces(self) -> Ints:
        return self.sheet.faces


def hemispheres(levels: Volume, labels: Ints, left: Bools) -> dict[str, Hemisphere]:
    """Both sides, from levels on cubic voxels, their regions, and the voxels of the left side."""
    levels = _equally_sharp(levels, labels)
    # The edge is brighter where the cortex holds more myelin, as in visual and motor areas.
    edge = local_mean(levels, _edges(levels, labels)[0], 4.0) + _WHITE_ABOVE_EDGE
    around = levels.like(np.clip(levels.data, 1, 3)).smoothed(1.5).data
    # Vessels and dura can be as bright as white matter, but have no gray matter round them.
    # Perivascular spaces can be as dark as cortex, but have white matter all round them.
    matter = np.clip(
        _sharpened(levels, 1.9, 3.1, amount=1.3, blur=0.6) - edge, around - edge - 0.05, around - 2
    )
    matter[grown(levels.data > 4, 1)] = -0.5
    matter[np.isin(labels, (NUCLEI, VENTRICLE, HIPPOCAMPUS))] = 0.5
    matter[(labels == WALL) | (labels == HINDBRAIN) | ~grown(labels > 0, -2)] = -0.5
    matter = np.clip(matter, -0.5, 0.5)
    sides = {
        "left": _white(levels, labels, matter, left, mirrored=False),
        "right": _white(levels, labels, matter, ~left, mirrored=True),
    }
    tissue = _sharpened(levels, 0.8, 2.1, amount=1.0, blur=0.0)
    tissue[grown(labels == HINDBRAIN, -1) | ~grown(labels > 0, 1)] = 1
    banks = np.concatenate([side.white for side in sides.values()])
    return {name: _with_pial(side, levels.like(tissue), banks) for name, side in sides.items()}


def _white(levels: Volume, labels: Ints, matter: Floats, side: Bools, mirrored: bool) -> Hemisphere:
    field = levels.like(np.where(side, matter, np.float32(-0.5)))
    field = field.cropped(largest_piece(field.data > 0), 4.0)
    if mirrored:  # tetrahedra favour one diagonal, which must not make the two sides differ
        flip = np.diag([-1.0, 1, 1, 1])
        flip[0, 3] = len(field.data) - 1
        field = Volume(field.data[::-1].copy(), field.affine @ flip)
    raw_euler = euler_number_of(filled(largest_piece(field.data > 0)))
    solid = without_handles(field.data)
    height = np.where(solid == (field.data > 0), np.maximum(np.abs(field.data), 0.03), 0.2)
    vertices, faces = marching_tetrahedra(
        np.pad(np.where(solid, -height, height), 1, constant_values=1)
    )
    wanted = face_areas(vertices, faces).sum() / _VERTEX_AREA
    while len(vertices) > wanted:
        vertices, faces = coarsened(vertices, faces)
    vertices = moved(vertices - 1, field.affine)
    sheet = Sheet(outward_faces(vertices, faces))

    def push(points: Floats, normals: Floats) -> Floats:
        value, slope = _along(field, points, normals)
        # Where the topology was mended the image has no edge, and the mesh is only smoothed.
        step = np.clip(-value * slope / (slope**2 + 0.02), -0.2, 0.2) * (np.abs(value) < 0.3)
        return sheet.averaged(step, 2)

    white = sheet.settled(vertices, push, 9, np.ones(len(vertices)))
    normals = sheet.frame(white)[0]
    beyond = white + normals
    outside = levels.at(beyond)
    wall = levels.like(labels).nearest(beyond) > CEREBRUM
    wall |= ~levels.like(side).nearest(beyond) & (outside > 2.5)  # the cut through the callosum
    within = white - normals
    wall |= (levels.like(labels).nearest(within) == HIPPOCAMPUS) & (levels.at(within) < 2.3)
    wall |= outside < 1.4  # no gray matter covers it
    return Hemisphere(white, white, sheet, ~sheet.solid_patch(wall, 2), raw_euler)


def _with_pial(side: Hemisphere, tissue: Volume, banks: Floats) -> Hemisphere:
    """`banks` are points on both white surfaces."""
    near = np.zeros(tissue.data.shape, bool)
    near[tuple(np.rint(tissue.grid.indices(side.white)).astype(int).T)] = True
    tissue = tissue.cropped(near, _THICKEST + 1).finer(0.75)
    depth = tissue.like(nearest_distance(tissue.grid, banks, _THICKEST + 1))
    speed = tissue.like(np.minimum(tissue.data - _PIAL_LEVEL, _THICKEST - depth.data))
    # Opposite banks climb the same ridge from either side, and so stop short of each other.
    height = tissue.like(depth.data - _VALLEY_PULL * np.clip(tissue.data, 1, 2))

    def push(points: Floats, normals: Floats) -> Floats:
        pace = np.clip(speed.at(points), -0.3, 0.3)
        rise = _along(height, points, normals)[1]
        onward = np.sign(rise) * np.clip((np.abs(rise) - 0.3) / 0.6, 0, 1)
        back = pace < 0
        onward[back] = np.clip(2 * _along(depth, points[back], normals[back])[1], -1, 1)
        return pace * onward

    free = side.sheet.averaged(1.0 * side.cortex, 3) * side.cortex
    lifted = side.sheet.settled(side.white, lambda *_: 0.2 * free, 3, free)
    return replace(side, pial=side.sheet.settled(lifted, push, 27, free, tension=0.5))


def _sharpened(levels: Volume, low: float, high: float, amount: float, blur: float) -> Floats:
    """One boundary's levels with some of the blur undone, which restores thin blades and sulci."""
    clipped = levels.like(np.clip(levels.data, low, high))
    return (1 + amount) * clipped.smoothed(blur).data - amount * clipped.smoothed(1.1).data


def _equally_sharp(levels: Volume, labels: Ints) -> Volume:
    """Sharpened or softened towards one width of edge, since blur makes a cortex look thicker."""
    variance = 1 / (2 * np.pi * _edges(levels, labels)[1] ** 2)  # of a blurred step of one level
    excess = np.clip(_BLUR_GAIN * (variance - _EDGE_VARIANCE), -0.3, 0.8)
    return levels.like(levels.data + float(excess) * (levels.data - levels.smoothed(1.0).data))


def _edges(levels: Volume, labels: Ints) -> tuple[Bools, float]:
    """The voxels where white matter falls most steeply to cortex, and their slope per mm."""
    smooth = levels.like(np.clip(levels.data, 1.9, 3.1)).smoothed(0.6).data
    uphill = np.gradient(smooth, *levels.spacing.tolist())
    slope = np.sqrt(sum(each**2 for each in uphill))
    steepening = np.gradient(slope, *levels.spacing.tolist())
    bend = sum(a * b for a, b in zip(uphill, steepening, strict=True))
    edge = (labels == CEREBRUM) & (np.abs(bend) < 0.2 * slope**2)
    edge &= np.abs(levels.data - 2.5) < 0.35
    edge &= slope > np.quantile(slope[edge], 0.3)
    return edge, float(slope[edge].mean())


def _along(field: Volume, points: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """A field's value at points, and its slope along their normals."""
    ahead, behind = (field.at(points + step * normals) for step in (0.3, -0.3))
    return (ahead + behind) / 2, (ahead - behind) / 0.6
