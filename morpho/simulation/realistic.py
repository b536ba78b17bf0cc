"""People whose shape, folds and thickness differ as much as real adults' do.

The sizes here were set so that a cohort on fsaverage5 matches real adults in its distance
from the template, its match of folds and its spread of thickness (see docs/simulation.md).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.harmonics.basis import SPHERE_AREA
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.basics import adjacency, face_vectors, unit
from morpho.mesh.resample import interpolation_matrix
from morpho.simulation.anatomy import Hemisphere
from morpho.simulation.variation import SIDES, Person


class _Warp(NamedTuple):
    """A random warp of space. Its waves' amplitudes grow with their length to the `slope`."""

    size: float  # root mean square displacement, in mm
    wavelengths: tuple[float, float]  # mm
    slope: float
    waves: int


_SHAPE = _Warp(4.1, (16.0, 130.0), 0.4, 64)
_RESCAN = _Warp(0.3, (10.0, 60.0), 0.0, 12)
# Errors of registration, on a sphere of a hemisphere's area.
_MISREGISTRATION = _Warp(5.0, (30.0, 110.0), 0.5, 32)
_REREGISTRATION = _Warp(0.7, (35.0, 150.0), 0.6, 12)
_RADIUS = 75.0  # mm

# Standard deviations in mm of thickness, beyond those that every simulation has.
_WHOLE = 0.025
_BROAD, _BROADEST = 0.07, 6  # over the degrees up to this one
_LOCAL, _LOCAL_NOISE = 0.36, 0.15
_FINEST = 70  # the highest degree that fsaverage5's mesh can hold

_SHAPE_STREAM, _SPHERE_STREAM, _THICKNESS_STREAM = 10, 12, 14  # the last two by side


class Individual(NamedTuple):
    """One hemisphere at one visit, on the mesh of the anatomy that it was made from."""

    middle: Floats  # (n, 3) mm
    thickness: Floats  # (n,) mm: the anatomy's own, where this registration finds it
    cortex: Bools


def individual(person: Person, visit: int, part: str, whole: Hemisphere, at: Floats) -> Individual:
    """A person's hemisphere at (n, 3) points of the registered sphere.

    Each point shows a slightly wrong place of the anatomy, and space is warped around it. Both
    hemispheres lie in one warped space, so that they do not run into each other.
    """
    lasting, passing = person.streams(visit, _SPHERE_STREAM + SIDES.index(part))
    places = _warped(_warped(_RADIUS * at, _MISREGISTRATION, lasting), _REREGISTRATION, passing)
    matrix = interpolation_matrix(whole.sphere, whole.faces, places)
    lasting, passing = person.streams(visit, _SHAPE_STREAM)
    middle = _warped(_warped(matrix @ whole.middle, _SHAPE, lasting), _RESCAN, passing)
    return Individual(middle, matrix @ whole.thickness, matrix @ whole.cortex.astype(float) > 0.5)


def thickening(person: Person, visit: int, part: str, source: Hemisphere) -> Floats:
    """(n,) mm of thickness that a person gains by chance. Thick cortex varies more than thin."""
    lasting, passing = person.streams(visit, _THICKNESS_STREAM + SIDES.index(part))
    count = (_FINEST + 1) ** 2
    series = lasting.normal(0, _LOCAL, count) + passing.normal(0, _LOCAL_NOISE, count)
    series *= np.sqrt(SPHERE_AREA / count)
    broad = (_BROADEST + 1) ** 2
    series[:broad] += lasting.normal(0, _BROAD * np.sqrt(SPHERE_AREA / broad), broad)
    relative = source.thickness / source.thickness[source.cortex].mean()
    return _WHOLE * person.thickness + relative * synthesize(series, source.sphere)


def outward(middle: Floats, faces: Ints) -> Floats:
    """(n, 3) unit normals, averaged over neighbours so that few of them cross in a tight fold."""
    vectors = np.repeat(face_vectors(middle, faces), 3, axis=0)
    normals = np.column_stack([np.bincount(faces.ravel(), each) for each in vectors.T])
    return unit(normals + adjacency(faces, len(middle)) @ normals / 6)


def _warped(points: Floats, warp: _Warp, random: np.random.Generator) -> Floats:
    """Points after one shear wave upon another.

    Each wave moves points at right angles to its own direction, and so can be undone exactly.
    However large the warp is, no two points ever meet.
    """
    lengths = np.geomspace(*warp.wavelengths, warp.waves)
    amplitudes = lengths**warp.slope
    amplitudes *= warp.size / np.sqrt(np.sum(amplitudes**2) / 2)
    along = unit(random.standard_normal((warp.waves, 3)))
    across = unit(np.cross(along, random.standard_normal((warp.waves, 3))))
    phases = random.uniform(0, 2 * np.pi, warp.waves)
    moved = np.array(points.T, order="C")
    for (a, b, c), phase, move in zip(
        2 * np.pi * along / lengths[:, None], phases, amplitudes[:, None] * across, strict=True
    ):
        angles = a * moved[0] + b * moved[1] + c * moved[2] + phase
        moved += move[:, None] * np.sin(angles.astype(np.float32))
    return np.ascontiguousarray(moved.T)
