"""Faults that show in one scan alone, without a cohort to compare it with."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from morpho.arrays import Floats
from morpho.harmonics.alignment import best_affine, centre_of, moved, radius_of, rms
from morpho.harmonics.basis import resized
from morpho.harmonics.fit import fit_series
from morpho.harmonics.folding import FOLD_DEGREE, fold_depth, fold_match, sphere_turn
from morpho.harmonics.geometry import enclosed_volume
from morpho.io.fsaverage import read_fsaverage5, white_surface
from morpho.mesh.basics import vertex_areas

# A real adult's registered hemisphere matches fsaverage's folds at 0.8, turned by about 1 degree,
# and talairach.xfm puts it within 5 mm of where the best affine would.
POOR_MATCH = 0.45
TURNED = 6.0  # degrees
_MISPLACED = 10.0  # mm

_SMALLEST_HEMISPHERE = 100_000  # mm³; smaller structures have no expected place
_SHALLOWEST = 1.5  # mm of folds
_MNI_CENTRES = {"left": (-30, -20, 17), "right": (30, -20, 17), "whole": (0, -20, 17)}
_FARTHEST = 25.0  # mm from that centre
_STRETCH = (0.6, 1.8)
_OTHER_UNITS = {"metres": 1000.0, "cm": 10.0, "µm": 0.001}
_RADII, _THICKEST, _SMALLEST_RADIUS = (20.0, 120.0), 4.5, 0.1  # mm
OPPOSITE = {"left": "right", "right": "left"}

SWAPPED = "left and right look swapped"
UNREGISTERED = "its sphere looks unregistered"
FAILED_AFFINE = "its affine looks failed"


def scan_flags(
    parts: dict[str, dict[str, Floats]],
    affine: Floats | None,
    space: str | None,
    template: str | None = None,
) -> list[str]:
    """Sentences on what looks wrong, from coefficients by part and surface."""
    flags = [
        f"{part} white encloses more than pial: white and pial look swapped"
        for part, surfaces in parts.items()
        if len(surfaces) == 2 and _volume(surfaces["white"]) > _volume(surfaces["pial"])
    ]
    middles = {
        part: np.mean([resized(series, FOLD_DEGREE) for series in surfaces.values()], axis=0)
        for part, surfaces in parts.items()
    }
    if unit := _unit_flag(parts):
        flags.append(unit)
    cortices = {part: middle for part, middle in middles.items() if is_cortex(middle)}
    turn_of = cache(lambda part: sphere_turn(cortices[part], _fsaverage(part)))
    in_mni = affine if (space or "").startswith("MNI") else None
    if swapped := _side_flag(middles, cortices, in_mni):
        flags.append(swapped)
    elif template == "fsaverage":
        for part in OPPOSITE.keys() & cortices.keys():
            turn, best = turn_of(part)
            match = fold_match(cortices[part], _fsaverage(part))
            if reason := sphere_flag(part, match, turn, best, "fsaverage's"):
                flags.append(reason)
    if affine is not None:
        placed = cortices if in_mni is not None and not swapped else {}
        if reason := _distortion(affine) or _misplacement(placed, affine, turn_of):
            flags.append(f"{reason}: {FAILED_AFFINE}")
    return sorted(flags)


def _unit_flag(parts: dict[str, dict[str, Floats]]) -> str | None:
    """A human hemisphere's size and thickness, but in another unit. Small animals' are thicker."""
    for part, surfaces in parts.items():
        first, *others = (resized(series, FOLD_DEGREE)[None] for series in surfaces.values())
        radius, gap = radius_of(first), rms(others[0] - first) if others else None
        for unit, in_mm in _OTHER_UNITS.items():
            sized = _RADII[0] < radius * in_mm < _RADII[1]
            if gap is None:  # a lone structure may have any size that a scanner resolves
                sized = unit == "metres" and radius < _SMALLEST_RADIUS
            if sized and (gap is None or gap * in_mm < _THICKEST):
                return (
                    f"the {part} surface has a radius of {radius:.2g}, so it looks to be in "
                    f"{unit}: multiply its coordinates by {in_mm:g} to get mm"
                )
    return None


def is_cortex(series: Floats) -> bool:
    """Whether a surface is as large and as folded as a human hemisphere."""
    return fold_depth(series) > _SHALLOWEST and _volume(series) > _SMALLEST_HEMISPHERE


def sphere_flag(part: str, match: float, turn: float, best: float, whose: str) -> str | None:
    """What a match of folds, and the ``best`` one after a ``turn`` in degrees, say of a sphere."""
    if turn > TURNED and best >= POOR_MATCH:
        return f"the {part} folds are turned {turn:.0f}° from {whose}: {UNREGISTERED}"
    if match < POOR_MATCH:
        return f"the {part} folds match {whose} at only {match:.2f}: {UNREGISTERED}"
    return None


def _volume(series: Floats) -> float:
    return enclosed_volume(series[: 21**2])  # degree 20 gives it closely enough


def _side_flag(
    middles: dict[str, Floats], cortices: dict[str, Floats], to_mni: Floats | None
) -> str | None:
    if OPPOSITE.keys() <= middles.keys():
        left, right = (centre_of(middles[part][None]) for part in ("left", "right"))
        # Structures that were each centred on the origin have no sides.
        if left[0] - right[0] > radius_of(middles["left"][None]) / 4:
            return f"the left part lies to the right of the right one: {SWAPPED}"
    for part in sorted(OPPOSITE.keys() & cortices.keys()):
        other = OPPOSITE[part]
        if fold_match(cortices[part], _fsaverage(other)) > POOR_MATCH:
            return f"the {part} part has the folds of a {other} hemisphere: {SWAPPED}"
        if to_mni is not None and _distortion(to_mni) is None:
            centre = centre_of(moved(cortices[part], to_mni)[None])
            own_folds = fold_match(cortices[part], _fsaverage(part)) > POOR_MATCH
            if np.linalg.norm(centre - _MNI_CENTRES[other]) <= _FARTHEST and not own_folds:
                return f"the {part} part lies on the {other} side: {SWAPPED}"
    return None


def _distortion(affine: Floats) -> str | None:
    stretch = np.linalg.svd(affine[:3, :3], compute_uv=False)
    if np.linalg.det(affine[:3, :3]) <= 0:
        return "the affine mirrors the brain"
    if stretch[-1] < _STRETCH[0] or stretch[0] > _STRETCH[1]:
        return f"the affine scales by {stretch[-1]:.2f} to {stretch[0]:.2f}"
    return None


def _misplacement(
    cortices: dict[str, Floats], to_mni: Floats, turn_of: Callable[[str], tuple[float, float]]
) -> str | None:
    """Hemispheres on fsaverage's sphere have a place point by point; others have a centre."""
    for part, series in cortices.items():
        offset = np.linalg.norm(centre_of(moved(series, to_mni)[None]) - _MNI_CENTRES[part])
        if offset > _FARTHEST:
            return f"the affine puts the {part} part {offset:.0f} mm from its place"
    known = [
        part
        for part in sorted(OPPOSITE.keys() & cortices.keys())
        if fold_match(cortices[part], _fsaverage(part)) > POOR_MATCH and turn_of(part)[0] <= TURNED
    ]
    if not known:
        return None
    shape = moved(np.array([cortices[part] for part in known]), to_mni)
    best = moved(shape, best_affine(shape, np.array([_fsaverage(part) for part in known])))
    if (misfit := rms(best - shape)) > _MISPLACED:
        return f"the affine leaves the cortex {misfit:.0f} mm from its place"
    return None


@cache
def _fsaverage(part: str) -> Floats:
    """The middle surface's outline."""
    white, faces, points = white_surface(part)
    middle = (white + read_fsaverage5("pial", part)[0]) / 2
    return fit_series(points, middle, FOLD_DEGREE, vertex_areas(points, faces)).coefficients
