"""Model a boundary as the zero level set of a thin-plate spline."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError, MorphoWarning
from morpho.mesh.basics import signed_volumes, unit
from morpho.mesh.distance import distance_to_mesh
from morpho.mesh.level_set import zero_surface
from morpho.mesh.masking import is_number
from morpho.mesh.point_cloud import mask_boundary, oriented_sample, pooled
from morpho.mesh.topology import euler_number, pieces, submesh, topology_fault
from morpho.runtime.resources import memory
from morpho.runtime.threads import thread_map

_PENALTIES = (0.1, 1.0, 3.0, 10.0, 30.0)
_FEWEST_POINTS = 12
_MOST_NODES = 20_000_000


def boundary_from_points(
    points: Floats,
    normals: Floats | None = None,
    smoothing: float | None = None,
    spacing: float | None = None,
    sites: int = 800,
) -> tuple[Floats, Ints]:
    """Vertices and outward faces of a closed genus-0 mesh through (n, 3) points of a boundary.

    Parameters
    ----------
    normals : (n, 3) outward directions; estimated from the points if not given
    smoothing : the bending penalty, with the distance between sites as the unit of length;
        by default 0.1, raised with a warning as far as 30 if that is needed to reach genus 0
    spacing : of the grid on which the mesh is drawn, in mm; by default about 10,000 vertices
    sites : more points than this are pooled; time and memory grow with its square at least
    """
    _check_settings(smoothing, spacing, sites)
    if normals is not None and normals.shape != points.shape:
        raise InputError(
            f"There are {len(normals):,} normals for {len(points):,} points. Give one for each."
        )
    points, first = np.unique(np.asarray(points, dtype=np.float64), axis=0, return_index=True)
    if len(points) < _FEWEST_POINTS or np.linalg.matrix_rank(points - points[0], rtol=1e-6) < 3:
        raise InputError(
            f"The {len(points):,} distinct points are too few or lie in a plane. "
            f"Give {_FEWEST_POINTS} or more, from all round a closed surface."
        )
    if normals is None:
        return _boundary(*pooled(*oriented_sample(points, 3 * sites), sites), smoothing, spacing)
    normals = np.asarray(normals, dtype=np.float64)[first]
    if not np.linalg.norm(normals, axis=1).all():
        raise InputError("Some normals have length 0. Give an outward direction at every point.")
    return _boundary(*pooled(points, unit(normals), sites), smoothing, spacing)


def boundary_from_mask(
    mask: Bools,
    affine: Floats,
    smoothing: float | None = None,
    spacing: float | None = None,
    sites: int = 800,
) -> tuple[Floats, Ints]:
    """Like `boundary_from_points`, for a 3-D mask and its (4, 4) affine from voxels to mm.

    Cavities are filled and all but the largest piece is left out, with a warning.
    """
    _check_settings(smoothing, spacing, sites)
    solid, affine = _solid(mask), np.asarray(affine, dtype=np.float64)
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise InputError(
            f"The affine has shape {affine.shape}, or is singular or not finite. "
            "Give the image's (4, 4) matrix from voxel indices to mm."
        )
    points, normals = mask_boundary(solid, affine)
    if len(points) < 4 * _FEWEST_POINTS:
        raise InputError(
            f"The mask has only {solid.sum():,} voxels, too few to show a shape. "
            "Give a structure that is at least three voxels across."
        )
    # A voxel's faces point along the axes; with their neighbours they show the true direction.
    near = KDTree(points).query(points, 8)[1]
    facing = unit(normals)[near]
    facing *= (np.einsum("ijk,ik->ij", facing, unit(normals)) > -0.5)[:, :, None]
    centres, outward = pooled(points, normals, min(sites, len(points) // 4), unit(facing.sum(1)))
    vertices, faces = _boundary(centres, outward, smoothing, spacing)
    volume, voxels = signed_volumes(vertices, faces).sum(), solid.sum()
    voxels = voxels * abs(np.linalg.det(affine[:3, :3]))
    if abs(volume / voxels - 1) > 0.1:
        warnings.warn(
            f"The surface encloses {volume:,.0f} mm³ and the mask {voxels:,.0f} mm³. "
            "Lower smoothing or raise sites to follow the mask more closely.",
            MorphoWarning,
            stacklevel=2,
        )
    return vertices, faces


def _check_settings(smoothing: float | None, spacing: float | None, sites: int) -> None:
    if smoothing is not None and not (is_number(smoothing) and smoothing >= 0):
        raise InputError(f"smoothing is {smoothing!r}. Give a bending penalty of 0 or more.")
    if spacing is not None and not (is_number(spacing) and spacing > 0):
        raise InputError(f"spacing is {spacing!r}. Give a length in mm, above 0.")
    if not isinstance(sites, int | np.integer) or sites < _FEWEST_POINTS:
        raise InputError(f"sites is {sites!r}. Give a whole number, {_FEWEST_POINTS} or more.")
    if (needed := 16 * (3 * int(sites)) ** 2) > memory():
        raise InputError(
            f"A spline on {sites:,} sites needs about {needed / 1e9:.1f} GB, and "
            f"{memory() / 1e9:.1f} GB are allowed. Lower sites."
        )


def _solid(mask: Bools) -> Bools:
    mask = np.asarray(mask)
    if mask.ndim != 3 or not ((mask == 0) | (mask == 1)).all():
        raise InputError(
            f"The mask has shape {mask.shape} and type {mask.dtype}. Give a 3-D image of only "
            "0 and 1, such as probability > 0.5, or name a structure, as in label=17."
        )
    labels, count = ndimage.label(mask, np.ones((3, 3, 3)))
    if not count:
        raise InputError("The mask is empty. Check the label or threshold that made it.")
    largest = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    solid = np.zeros_like(largest)
    box = ndimage.find_objects(largest.astype(np.int8))[0]
    solid[box] = ndimage.binary_fill_holes(largest[box])
    dropped, filled = np.count_nonzero(labels[~solid]), np.count_nonzero(labels[solid] == 0)
    if dropped or filled:
        warnings.warn(
            f"The mask is not one solid piece: {dropped:,} voxels apart from the largest were left "
            f"out and {filled:,} in cavities were filled, which leaves {solid.sum():,}.",
            MorphoWarning,
            stacklevel=3,
        )
    return solid


def _boundary(
    sites: Floats, normals: Floats, smoothing: float | None, spacing: float | None
) -> tuple[Floats, Ints]:
    origin = sites.mean(axis=0)
    # The fourth neighbour, since the nearest can be far closer than the typical gap.
    pitch = float(np.median(KDTree(sites).query(sites, [5])[0])) / 1.2
    sites = (sites - origin) / pitch
    step = np.sqrt(len(sites) / 2200) if spacing is None else spacing / pitch
    margin = 2 + 3 * step
    low, high = sites.min(axis=0) - margin, sites.max(axis=0) + margin
    if np.prod((high - low) / step) > _MOST_NODES:
        raise InputError(
            f"A grid of {step * pitch:.3g} mm round these points has over {_MOST_NODES:,} nodes. "
            "Raise spacing, or leave out stray points."
        )

    faults = []
    for penalty in _PENALTIES if smoothing is None else [smoothing]:
        vertices, faces = zero_surface(_spline(sites, normals, penalty), low, high, step)
        vertices, faces = _sheet_through(sites, vertices, faces)
        if not len(faces) or (vertices < low + step).any() or (vertices > high - step).any():
            faults.append(
                "The spline does not close round the points. They must cover a closed surface, "
                "with normals that point out of it; if they do, lower smoothing or raise sites."
            )
        elif fault := topology_fault(faces, len(vertices)):
            faults.append(
                f"The modelled boundary is not of genus 0: {fault}, and its Euler number is "
                f"{euler_number(faces, len(vertices))} instead of 2. Raise smoothing to close "
                "small tunnels, raise sites for thin parts, or fill the tunnels in the input."
            )
        else:
            break
    else:
        raise InputError(faults[0])
    if faults:
        warnings.warn(
            f"The boundary was one closed surface of genus 0 only with smoothing={penalty:g}, "
            "which hides some detail. Check it against the input.",
            MorphoWarning,
            stacklevel=3,
        )
    _warn_of_misfit(sites * pitch, vertices * pitch, faces, pitch)
    return origin + pitch * vertices, faces.astype(np.int32)


def _sheet_through(sites: Floats, vertices: Floats, faces: Ints) -> tuple[Floats, Ints]:
    """Far from its sites a spline may have further sheets, which model nothing."""
    if not len(faces):
        return vertices, faces
    labels = pieces(faces, len(vertices))
    closest = labels[KDTree(vertices).query(sites)[1]]
    used, faces = submesh(faces[labels[faces[:, 0]] == np.bincount(closest).argmax()])
    return vertices[used], faces


def _warn_of_misfit(sites: Floats, vertices: Floats, faces: Ints, pitch: float) -> None:
    misses, strays = distance_to_mesh(sites, vertices, faces), KDTree(sites).query(vertices)[0]
    if np.mean(misses > pitch) > 0.01 or strays.max() > 3 * pitch:
        warnings.warn(
            f"The surface misses the boundary by up to {misses.max():.2g} mm, and lies up to "
            f"{strays.max():.2g} mm from any of it. Check that the boundary is one piece without "
            "gaps; lower smoothing or spacing, or raise sites.",
            MorphoWarning,
            stacklevel=4,
        )


def _spline(sites: Floats, normals: Floats, smoothing: float) -> Callable[[Floats], Floats]:
    """Zero at the sites, and the signed distance at a point inside and one outside each."""
    tree = KDTree(sites)
    places, heights = [sites], [np.zeros(len(sites))]
    for sign in (-1, 1):
        pending = np.arange(len(sites))
        for offset in (0.8, 0.4, 0.2):  # less where another part of the surface is nearer
            trial = sites[pending] + sign * offset * normals[pending]
            clear = tree.query(trial)[0] > 0.9 * offset
            places.append(trial[clear])
            heights.append(np.full(np.count_nonzero(clear), sign * offset))
            pending = pending[~clear]
    # The floor keeps the system regular where two of the points coincide.
    penalty = max(smoothing, 1e-9)
    spline = RBFInterpolator(
        np.concatenate(places),
        np.concatenate(heights),
        smoothing=penalty,
        kernel="thin_plate_spline",
    )
    return lambda at: np.concatenate(
        list(thread_map(spline, np.array_split(at, len(at) // 500 + 1)))
    )
