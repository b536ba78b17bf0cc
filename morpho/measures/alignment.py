"""Where a template's surfaces lie in volumes that were normalised elsewhere."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.errors import InputError, option
from morpho.measures.base import Measure
from morpho.measures.reader import known_mean

_LEAST_INSIDE = 0.8  # share of the cortex that must fall on tested voxels
_SHIFTS = 10.0 * np.vstack([np.eye(3), -np.eye(3)])  # mm
_SCANS = 24  # enough to show where the gray matter is
_BETTER = 1.05  # how much more gray matter a shifted template may find


def to_volume_space(measure: Measure, surfaces: Support, frame: Frame, scans: Sample) -> Floats:
    """The volumes' voxel-to-mm affine, in the surfaces' space. Refuses if they do not meet."""
    from morpho.volume.sampling import sample

    measure = measure._innermost
    reader, rows = measure._reader(frame, scans), scans.rows
    volumes = reader.support
    imported = hasattr(measure, "maps")
    mean: Floats = np.ones(volumes.n_points)
    if imported:
        mean = known_mean(np.array([reader.read(row, 0)[0] for row in rows[:_SCANS]]))
    given, source = getattr(measure, "affine", None), surfaces.space.name
    affine = np.linalg.inv(_between(source, given, volumes.space.name)) @ volumes.grid.affine
    volume, points = volumes.spread(mean)["volume"], surfaces.coordinates
    inside = np.isfinite(sample(volume, affine, points)).mean()
    problem = (
        f"only {inside:.0%} of it falls on their tested voxels" if inside < _LEAST_INSIDE else ""
    )
    if not problem and imported and np.nanmin(mean) >= 0:
        filled = np.nan_to_num(volume)
        found = [np.nansum(sample(filled, affine, points + shift)) for shift in (0, *_SHIFTS)]
        if max(found[1:]) > _BETTER * found[0]:
            problem = "it meets more gray matter when it is moved by 10 mm"
    if problem:
        raise InputError(
            f"The template's cortex does not lie in the {measure.label} volumes: {problem}. Give "
            f"the affine that leads from {source} to the volumes' space."
        )
    return affine


def _between(source: str | None, given: object, target: str | None) -> Floats:
    from morpho.io.affines import MNI305_TO_MNI152, is_mni152

    if given is not None and not isinstance(given, str):
        return np.array(given, dtype=np.float64)
    # The templates of MNI152 differ in their warps, and by well under a voxel in their affines.
    source, target = ("MNI152" if is_mni152(name) else name for name in (source, given or target))
    if source == target:
        return np.eye(4)
    if (source, target) == ("MNI305", "MNI152"):
        return np.array(MNI305_TO_MNI152)
    if (source, target) == ("MNI152", "MNI305"):
        return np.linalg.inv(MNI305_TO_MNI152)
    raise InputError(
        f"The surfaces lie in {source} space and the volumes in {target!r}, and no map between "
        f"the two is known. Give {option('affine', ...)}, a 4 × 4 matrix from the first to the "
        f"second, or {option('affine', 'MNI152')} if the surfaces are in MNI305 and the volumes "
        "in MNI152."
    )
