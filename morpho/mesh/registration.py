"""Register a surface's sphere to a template's by their patterns of sulci."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, MorphoWarning
from morpho.mesh.basics import face_areas
from morpho.mesh.curvature import vertex_normals
from morpho.mesh.depth import depth_potentials, grid_level, handedness, on_icosphere
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.folds import unfold
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix
from morpho.mesh.rotation import best_rotation, standardised
from morpho.mesh.topology import require_sphere_topology
from morpho.mesh.warp import Warp, without_folds
from morpho.runtime.progress import track

Mapped = tuple[Floats, Ints, Floats]  # vertices, faces, sphere

# From lobes to single sulci: the depth's reach (in RMS radii of the surface), the FWHM by which it
# is blurred on the sphere (radians), and the stiffness of the warp.
_STAGES = ((1.0, 0.25, 2.0), (0.4, 0.15, 1.0), (0.2, 0.08, 0.5), (0.2, 0.0, 0.25))
_POOR_MATCH = 0.65
_FOLDED = 1.5  # cortex has about twice the area of a sphere of its size, and a nucleus about 1
_SMALL_TURN = 0.5  # radians
_CLEAR_GAIN = 0.9


def register(
    vertices: Floats,
    faces: Ints,
    sphere: Floats,
    template_vertices: Floats,
    template_faces: Ints,
    template_sphere: Floats,
) -> Floats:
    """(n, 3) unit points: each vertex's place on the template's sphere, with no flipped triangle.

    The depth of both surfaces is computed from their shape, so neither their position, size nor
    orientation matters, nor that of the spheres. Warns if the shapes are too unlike.
    A structure without sulci keeps its sphere, unless a warp fits it clearly better.
    """
    require_sphere_topology(faces, len(vertices))
    level = grid_level(min(len(vertices), len(template_vertices)))
    sphere = unfold(sphere, faces)
    shape = on_icosphere(vertices, faces, sphere, level)
    template = on_icosphere(template_vertices, template_faces, template_sphere, level)
    if handedness(shape, level) != handedness(template, level):
        sphere = -sphere  # one sphere is its surface's mirror image, which no warp can undo
        shape = on_icosphere(vertices, faces, sphere, level)

    moving, fixed = _features(shape, level), _features(template, level)
    # Judged before the warp, which is supple enough to make even the wrong hemisphere look alike.
    rotation, match = best_rotation(moving[:, :2], fixed[:, :2], level)
    if match < _POOR_MATCH:
        warnings.warn(
            f"At the best rotation, depth correlates with the template's at only {match:.2f}; "
            "cortex reaches about 0.8. Check that both are the same hemisphere or structure.",
            MorphoWarning,
            stacklevel=2,
        )

    def fitted(start: Floats) -> Warp:
        warp = Warp(level, start)
        for stage, (*_, stiffness) in enumerate(track(_STAGES, "Registering", len(_STAGES))):
            warp.fit(moving[:, [stage]], fixed[:, [stage]], stiffness)
        return warp

    warp = fitted(rotation)
    if max(_folding(shape, level), _folding(template, level)) < _FOLDED:
        # Without sulci, depth says little, and may be as alike with the ends exchanged. So a
        # greater change is taken only if it brings the shapes themselves clearly closer.
        turned = np.trace(rotation) < 1 + 2 * np.cos(_SMALL_TURN)
        best, least = None, _misfit(shape, template, icosphere(level)[0], level)
        for candidate in [fitted(np.eye(3)), warp] if turned else [warp]:
            misfit = _misfit(shape, template, candidate.points, level)
            if misfit < _CLEAR_GAIN * least:
                best, least = candidate, misfit
        if best is None:
            return sphere
        warp = best
    return without_folds(sphere, warp(sphere), faces)


def _folding(shape: Floats, level: int) -> float:
    """Area over that of a sphere of the same RMS radius, which `on_icosphere` has made 1."""
    return float(face_areas(shape, icosphere(level)[1]).sum() / (4 * np.pi))


def _misfit(shape: Floats, template: Floats, places: Floats, level: int) -> float:
    """How unlike the normals are at points that are said to correspond, after the best affine.

    Unlike distances, normals change little as a structure bends, but much as points slide.
    """
    grid, faces = icosphere(level)
    goal = interpolation_matrix(grid, faces, places) @ template
    design = np.column_stack([shape, np.ones(len(shape))])
    fit = design @ np.linalg.lstsq(design, goal)[0]
    return float(
        np.sqrt(np.nansum((vertex_normals(fit, faces) - vertex_normals(goal, faces)) ** 2))
    )


def likeliest_side(surface: Mapped, templates: Mapping[str, Mapped]) -> str:
    """The hemisphere whose template the surface's coarse depth matches beyond doubt.

    No rotation turns a left pattern of sulci into a right one: cortex correlates at about 0.8 with
    its own side's template, and at 0.55 with the other's.
    """
    level = 4

    def coarse_depth(vertices: Floats, faces: Ints, sphere: Floats) -> Floats:
        sign = handedness(on_icosphere(vertices, faces, sphere, level), level)
        return _features(on_icosphere(vertices, faces, sign * sphere, level), level)[:, :2]

    own = coarse_depth(*surface)
    matches = {
        side: best_rotation(own, coarse_depth(*template), level)[1]
        for side, template in templates.items()
    }
    best, other = sorted(matches, key=matches.__getitem__, reverse=True)
    if matches[best] < _POOR_MATCH or matches[best] - matches[other] < 0.15:
        raise InputError(
            f"The surface's shape does not say which hemisphere it is: its depth correlates with "
            f"the {best} template's at {matches[best]:.2f} and the {other}'s at "
            f"{matches[other]:.2f}. Give hemisphere='left' or 'right', or a template of your own."
        )
    return best


def _features(shape: Floats, level: int) -> Floats:
    """(n, n_stages) standardised depth."""
    grid, faces = icosphere(level)
    depths = depth_potentials(shape, faces, [reach for reach, *_ in _STAGES])
    for depth, (_, fwhm, _) in zip(depths.T, _STAGES, strict=True):
        depth[:] = MaskedSmoother(grid, faces, None, fwhm)(depth)
    return standardised(depths)
