"""Register a surface's sphere to a template's by their patterns of sulci."""

from __future__ import annotations

import warnings

from morpho.arrays import Floats, Ints
from morpho.errors import MorphoWarning
from morpho.mesh.depth import depth_potentials, grid_level, handedness, on_icosphere
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.folds import unfold
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix
from morpho.mesh.rotation import best_rotation, standardised
from morpho.mesh.topology import require_sphere_topology
from morpho.mesh.warp import Warp
from morpho.runtime.progress import track

# From lobes to single sulci: the depth's reach (in RMS radii of the surface), the FWHM by which it
# is blurred on the sphere (radians), and the stiffness of the warp.
_STAGES = ((1.0, 0.25, 2.0), (0.4, 0.15, 1.0), (0.2, 0.08, 0.5), (0.2, 0.0, 0.5))
_POOR_MATCH = 0.8  # the wrong hemisphere reaches about 0.7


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
    orientation matters, nor that of the spheres. Warns if the depths still match poorly.
    """
    require_sphere_topology(faces, len(vertices))
    level = grid_level(min(len(vertices), len(template_vertices)))
    grid, grid_faces = icosphere(level)
    sphere = unfold(sphere, faces)
    shape = on_icosphere(vertices, faces, sphere, level)
    template = on_icosphere(template_vertices, template_faces, template_sphere, level)
    if handedness(shape, level) != handedness(template, level):
        sphere = -sphere  # one sphere is its surface's mirror image, which no warp can undo
        shape = on_icosphere(vertices, faces, sphere, level)

    moving, fixed = _features(shape, level), _features(template, level)
    warp = Warp(level, best_rotation(moving[:, :2], fixed[:, :2], level)[0])
    for stage, (*_, stiffness) in enumerate(track(_STAGES, "Registering", len(_STAGES))):
        warp.fit(moving[:, [stage]], fixed[:, [stage]], stiffness)

    matched = interpolation_matrix(grid, grid_faces, warp.points) @ fixed[:, -1:]
    if (match := (standardised(matched) * moving[:, -1:]).mean()) < _POOR_MATCH:
        warnings.warn(
            f"After registration, depth correlates with the template's at only {match:.2f}; "
            "cortex reaches about 0.9. Check that both are the same hemisphere or structure.",
            MorphoWarning,
            stacklevel=2,
        )
    return unfold(warp(sphere), faces)


def rigid_match(
    surface: tuple[Floats, Ints, Floats], template: tuple[Floats, Ints, Floats]
) -> float:
    """The correlation of two (vertices, faces, sphere)'s coarse depth under the best rotation.

    It tells the hemispheres apart: no rotation turns a left pattern of sulci into a right one.
    """
    level, features = 4, []
    for vertices, faces, sphere in (surface, template):
        sign = handedness(on_icosphere(vertices, faces, sphere, level), level)
        features.append(_features(on_icosphere(vertices, faces, sign * sphere, level), level))
    return best_rotation(features[0][:, :2], features[1][:, :2], level)[1]


def _features(shape: Floats, level: int) -> Floats:
    """(n, n_stages) standardised depth."""
    grid, faces = icosphere(level)
    depths = depth_potentials(shape, faces, [reach for reach, *_ in _STAGES])
    for depth, (_, fwhm, _) in zip(depths.T, _STAGES, strict=True):
        depth[:] = MaskedSmoother(grid, faces, None, fwhm)(depth)
    return standardised(depths)
