"""Surfaces for the volume tests: spheres with closed forms, and the real subject's series."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from morpho.harmonics.fit import fit_series
from morpho.harmonics.kernel import weighted
from morpho.harmonics.synthesis import synthesize
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.mesh.basics import unit, vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import nearest_vertex


def shell(inner, outer, centre=(0, 0, 0), level=5):
    """Concentric spheres as (white, pial, faces, cortex)."""
    points, faces = icosphere(level)
    return inner * points + centre, outer * points + centre, faces, np.ones(len(points), bool)


def oblique(voxel_size, shape, shear=0.0):
    """A turned affine that puts the middle of a grid at the origin."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix() * voxel_size
    affine[:3, 1] += shear * affine[:3, 0]
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


@cache
def _real_series(data):
    scan = load_scan(discover(data / "aomic/freesurfer").scans[0])
    series = []
    for part in scan.parts.values():
        sphere, both = unit(part.sphere), np.hstack([part.white, part.pial])
        fit = fit_series(sphere, both, 120, vertex_areas(sphere, part.faces))
        series.append((fit.coefficients, part.cortex[nearest_vertex(sphere, icosphere(6)[0])]))
    return series


@cache
def real_parts(data, bandwidth=1e-4, degree=99):
    """Both hemispheres as (white, pial, faces, cortex) on 40,962 points, in scanner space."""
    points, faces = icosphere(6)
    return [
        (
            *np.hsplit(synthesize(weighted(coefficients, bandwidth, degree), points), 2),
            faces,
            cortex,
        )
        for coefficients, cortex in _real_series(data)
    ]


def cortical_points(parts):
    """White and pial points of all parts' cortex."""
    return [np.vstack([part[surface][part[3]] for part in parts]) for surface in (0, 1)]
