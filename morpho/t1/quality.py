"""Numbers that catch a bad reconstruction, and the doubts that they raise."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io.affines import MNI305_TO_MNI152
from morpho.io.fsaverage import white_surface
from morpho.mesh.distance import minimum_distance
from morpho.mesh.resample import nearest_vertex
from morpho.mesh.topology import euler_number
from morpho.t1.collisions import crossings
from morpho.t1.segmentation import CROPPED, Segmentation
from morpho.t1.surfaces import Hemisphere
from morpho.t1.template import CEREBRUM
from morpho.t1.volume import Volume, grown, moved
from morpho.volume.fraction import tissue_fraction

_MOST_CUT = 300.0  # mm² of cortex

# The number, its usual range, and what a value outside that suggests.
_DOUBTS = (
    ("template_fit", 0.5, 1.0, "the template fits poorly, so regions may be misplaced"),
    ("contrast_to_noise", 3.0, np.inf, "gray and white matter are hard to tell apart"),
    ("thickness_left", 1.8, 3.2, "the left cortex has an unlikely thickness"),
    ("thickness_right", 1.8, 3.2, "the right cortex has an unlikely thickness"),
    ("thickness_difference", -0.2, 0.2, "the two sides differ in thickness"),
    ("white_offset", -0.5, 0.5, "the white surface is off the image's edge"),
    ("pial_offset", -0.5, 0.5, "the pial surface is off the image's edge"),
    ("missed_gray", 0.0, 0.15, "much gray matter lies outside the pial surface"),
    ("bare_area", 0.0, 150.0, "a ventricle or a lesion may have been taken for a sulcus"),
    ("cut_area", 0.0, 30.0, "the cortex touches the edge of the image or of its mask"),
    ("raw_euler_left", -600, 2, "the left white matter had many handles, as with motion"),
    ("raw_euler_right", -600, 2, "the right white matter had many handles, as with motion"),
    ("sphere_error", 0.0, 10.0, "the sulci may be matched to the wrong ones of fsaverage"),
    ("crossings", 0, 2000, "the surfaces pass through themselves"),
)


def measure(image: Volume, head: Segmentation, sides: Mapping[str, Hemisphere]) -> dict[str, float]:
    """The numbers that docs/t1.md lists. Refuses a brain whose cortex is cut off."""
    cut = sum(_cut_area(image, side) for side in sides.values())
    if cut > _MOST_CUT:
        raise InputError(
            f"the brain is cropped: {cut / 100:.0f} cm² of its cortex meets the edge of the image, "
            f"or blank voxels. {CROPPED}"
        )
    numbers: dict[str, float] = {}
    for name, side in sides.items():
        thickness = minimum_distance(side.white, side.pial, side.faces)
        numbers[f"thickness_{name}"] = thickness[side.cortex].mean()
        numbers[f"euler_{name}"] = euler_number(side.faces, len(side.white))
        numbers[f"raw_euler_{name}"] = side.raw_euler

    levels, cerebrum = head.levels, head.labels == CEREBRUM
    gray = float(np.median(np.broadcast_to(head.tissues.gray, cerebrum.shape)[cerebrum]))
    deep = levels.data[cerebrum & grown(levels.data > 2.5, -2)]
    numbers |= {
        "thickness_difference": numbers["thickness_left"] - numbers["thickness_right"],
        "template_fit": head.placement.fit,
        "gray_to_white": gray,
        "csf_to_white": head.tissues.csf,
        "contrast_to_noise": 1 / deep.std(),
        "white_offset": _edge_offset(levels, sides, "white"),
        "pial_offset": _edge_offset(head.tissues.image, sides, "pial"),
        "missed_gray": _missed_gray(head, sides),
        "bare_area": max(_open_ventricle(head, side) for side in sides.values()),
        "cut_area": cut,
        "crossings": sum(crossings(v, s.faces) for s in sides.values() for v in (s.white, s.pial)),
    }
    return {k: v if isinstance(v, int) else round(float(v), 3) for k, v in numbers.items()}


def sphere_error(head: Segmentation, part: str, side: Hemisphere, sphere: Floats) -> float:
    """The mean distance in mm between where the sphere and the image's warp put the cortex."""
    white, _, standard = white_surface(part)
    chosen = np.flatnonzero(side.cortex)[::20]
    by_sphere = moved(white[nearest_vertex(standard, sphere[chosen])], MNI305_TO_MNI152)
    return round(float(np.linalg.norm(by_sphere - head.warp(side.white[chosen]), axis=1).mean()), 3)


def doubts(numbers: Mapping[str, float]) -> list[str]:
    """A sentence for each number that is out of its usual range."""
    return [
        f"{meaning} ({name} is {numbers[name]:g})"
        for name, low, high, meaning in _DOUBTS
        if not low <= numbers[name] <= high
    ]


def _edge_offset(image: Volume, sides: Mapping[str, Hemisphere], surface: str) -> float:
    """How far outside a surface, in mm, the mean profile across it falls most steeply.

    That rests on no tissue level, so it shows a wrong one.
    """
    offsets = np.linspace(-1.0, 1.0, 21)
    parts = []
    for side in sides.values():
        vertices, chosen = getattr(side, surface), np.flatnonzero(side.cortex)[::7]
        points, normals = vertices[chosen], side.sheet.frame(vertices)[0][chosen]
        parts.append([image.at(points + offset * normals) for offset in offsets])
    profiles = np.hstack(parts)
    falls = profiles[0] - profiles[-1]  # there is none across a tight sulcus
    clearest = profiles[:, falls >= np.quantile(falls, 2 / 3)]
    return float(offsets[np.gradient(clearest.mean(axis=1)).argmin()])


def _open_ventricle(head: Segmentation, side: Hemisphere) -> float:
    """mm² of the largest patch of white surface that faces CSF, away from the midline and base."""
    normals, areas = side.sheet.frame(side.white)
    across, _, up = head.warp(side.white).T
    bare = head.levels.at(side.white + 1.5 * normals, outside=2.0) < 1.5
    bare &= np.linalg.norm(side.pial - side.white, axis=1) < 1.2
    return float(areas[side.sheet.largest(bare & (np.abs(across) > 18) & (up > -8))].sum())


def _missed_gray(head: Segmentation, sides: Mapping[str, Hemisphere]) -> float:
    """The share of the cerebrum's gray voxels that the ribbon does not touch."""
    parts = [(side.white, side.pial, side.faces, side.cortex) for side in sides.values()]
    ribbon = tissue_fraction(head.levels.grid, parts)
    gray = (head.labels == CEREBRUM) & (np.abs(head.levels.data - 2) < 0.25)
    return float(np.mean(ribbon[gray] == 0))


def _cut_area(image: Volume, side: Hemisphere) -> float:
    """mm² of cortex that has the image's edge just beyond it, or blank voxels where it belongs."""
    (inward, areas), outward = side.sheet.frame(side.white), side.sheet.frame(side.pial)[0]
    blank = image.at(side.white + 2 * inward) == 0
    blank &= np.linalg.norm(side.pial - side.white, axis=1) < 1.2
    beyond = image.at(side.pial + 0.3 * outward, outside=-1.0) < 0
    return float(areas[side.cortex & (blank | beyond)].sum())
