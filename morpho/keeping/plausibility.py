"""Faults that show in one scan alone, without a cohort to compare it with."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.harmonics.basis import SPHERE_AREA
from morpho.harmonics.geometry import enclosed_volume

_COARSE = 21**2  # coefficients up to degree 20 give a volume closely enough
_SMALLEST_HEMISPHERE = 100_000  # mm³; smaller structures have no expected place
_MNI_CENTRES = {"left": (-30, -20, 17), "right": (30, -20, 17), "whole": (0, -20, 17)}
_FARTHEST = 25.0  # mm from that centre
_STRETCH = (0.6, 1.8)


def scan_flags(
    parts: dict[str, dict[str, Floats]], affine: Floats | None, space: str | None
) -> list[str]:
    """Sentences on what looks wrong, from coefficients by part and surface."""
    flags, centres, brain_sized = [], {}, {}
    for part, surfaces in parts.items():
        volumes = [enclosed_volume(series[:_COARSE]) for series in surfaces.values()]
        if len(volumes) == 2 and volumes[0] > volumes[1]:
            flags.append(f"{part} white encloses more than pial: the two look swapped")
        centres[part] = np.mean([each[0] for each in surfaces.values()], 0) / np.sqrt(SPHERE_AREA)
        brain_sized[part] = max(volumes) > _SMALLEST_HEMISPHERE
    swapped = {"left", "right"} <= centres.keys() and centres["left"][0] > centres["right"][0]
    if affine is None:
        return [*flags, _SWAPPED] if swapped else flags

    stretch = np.linalg.svd(affine[:3, :3], compute_uv=False)
    if np.linalg.det(affine[:3, :3]) <= 0:
        flags.append("the affine mirrors the brain: the registration looks failed")
    elif stretch[-1] < _STRETCH[0] or stretch[0] > _STRETCH[1]:
        flags.append(
            f"the affine scales by {stretch[-1]:.2f} to {stretch[0]:.2f}: the registration "
            "looks failed"
        )
    elif (space or "").startswith("MNI"):
        for part in filter(brain_sized.get, parts):
            centre, expected = affine[:3, :3] @ centres[part] + affine[:3, 3], _MNI_CENTRES[part]
            if (distance := np.linalg.norm(centre - expected)) <= _FARTHEST:
                continue
            if np.linalg.norm(centre * (-1, 1, 1) - expected) <= _FARTHEST:
                swapped = True
            else:
                flags.append(
                    f"the affine puts the {part} part {distance:.0f} mm from its place in "
                    f"{space}: the registration looks failed"
                )
    return [*flags, _SWAPPED] if swapped else flags


_SWAPPED = "a hemisphere lies on the other's side: left and right look swapped"
