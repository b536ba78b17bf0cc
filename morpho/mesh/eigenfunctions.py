"""The weighted series in Laplace-Beltrami eigenfunctions, for surfaces that have no sphere."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError, MorphoError
from morpho.mesh.basics import face_areas
from morpho.mesh.masking import checked_mask, checked_values, diffusion_time
from morpho.mesh.topology import pieces, submesh
from morpho.runtime.resources import memory

_LEAST_WEIGHT = 1e-3  # the series stops where the heat kernel's weights fall below this
_MOST_BY_DEFAULT = 500


class EigenSmoother:
    """Σ exp(−λ·time) ⟨f, ψ⟩ ψ over the lowest eigenpairs of the triangles inside a mask.

    Call it on (n_vertices,) or (n_vertices, c) values. Each connected piece has its own series,
    and a vertex of no such triangle keeps its value. By default the series runs until its weights
    are negligible, or to 500 terms. A series that is cut short is wider than asked, and rings;
    the attribute `fwhm` is the width really reached, in mm, on the largest piece.
    """

    def __init__(
        self,
        vertices: Floats,
        faces: Ints,
        mask: Bools | None,
        fwhm: float,
        terms: int | None = None,
    ) -> None:
        time = diffusion_time(fwhm)
        if terms is not None and (not isinstance(terms, int | np.integer) or terms < 2):
            raise InputError(f"terms is {terms!r}. Give a number of eigenfunctions, 2 or more.")
        self.mask, self.fwhm = checked_mask(mask, len(vertices)), 0.0
        self._pieces: list[tuple[Ints, Floats, Floats, Floats]] = []
        faces = faces[self.mask[faces].all(axis=1)]
        labels = pieces(faces, len(vertices))[faces[:, 0]]
        areas = np.bincount(labels, face_areas(vertices, faces))
        for label in np.flatnonzero(areas):
            used, own = submesh(faces[labels == label])
            # Weyl's law: about area·λ/4π eigenvalues lie below λ.
            enough = areas[label] * np.log(1 / _LEAST_WEIGHT) / (4 * np.pi * max(time, 1e-12))
            taken = min(terms or int(min(enough + 10, _MOST_BY_DEFAULT)), len(used))
            eigenvalues, functions, masses = eigenpairs(vertices[used], own, taken)
            self._pieces.append((used, functions, masses, np.exp(-time * eigenvalues)))
            if label == areas.argmax():
                complete = taken == len(used)
                self.fwhm = float(fwhm) if complete else _width(time, eigenvalues[-1])

    def __call__(self, values: Floats) -> Floats:
        values = checked_values(values, len(self.mask))
        if not np.isfinite(values[self.mask]).all():
            raise InputError(
                "Some maps lack values inside the mask, and eigenfunctions belong to one region. "
                "Leave those vertices out of the mask, or use the method 'diffusion'."
            )
        columns = values.reshape(len(values), -1)
        result = np.where(self.mask[:, None], columns, np.nan)
        for used, functions, masses, weights in self._pieces:
            coefficients = functions.T @ (masses[:, None] * columns[used])
            result[used] = functions @ (weights[:, None] * coefficients)
        return result.reshape(values.shape)


def eigenpairs(vertices: Floats, faces: Ints, count: int) -> tuple[Floats, Floats, Floats]:
    """The lowest eigenvalues (1/mm²) of a connected mesh, with no flux over its border.

    Also returns the (n, count) eigenfunctions, and the (n,) masses that make them orthonormal.
    """
    try:
        import lapy
    except ImportError:
        raise MorphoError(
            "Eigenfunctions need LaPy, which comes with morpho's extra 'mesh'. Install it with "
            "pip install '.[mesh]' in morpho's folder, or pip install 'morpho-wfs[mesh] @ git+URL' "
            "with the URL of its repository; or use the method 'diffusion', which needs no extra."
        ) from None
    size = len(vertices)
    dense = 5 * count > size
    if (needed := 32 * size * (size if dense else count)) > memory():
        raise InputError(
            f"{count:,} eigenfunctions of {size:,} vertices need about {needed / 1e9:.1f} GB, and "
            f"{memory() / 1e9:.1f} GB are allowed. Ask for fewer, or use the method 'diffusion'."
        )
    # LaPy's tolerances are absolute, so it gets the mesh at an area of 1 per vertex.
    scale = face_areas(vertices, faces).sum() / size
    solver = lapy.Solver(lapy.TriaMesh(vertices / np.sqrt(scale), faces), lump=True)
    if dense:
        matrices = solver.stiffness.toarray(), solver.mass.toarray()
        eigenvalues, functions = linalg.eigh(*matrices, subset_by_index=(0, count - 1))
    else:
        eigenvalues, functions = solver.eigs(count, sigma=-1 / size, rng=0)
    eigenvalues[0] = 0
    return eigenvalues / scale, functions / np.sqrt(scale), solver.mass.diagonal() * scale


def _width(time: float, highest: float) -> float:
    """FWHM of the plane's heat kernel without the frequencies above the highest eigenvalue."""
    top = np.sqrt(min(highest, 20 / max(time, 1e-300)))
    frequencies = (np.arange(400) + 0.5) * top / 400
    radii = np.linspace(0, 10 / top, 500)
    profile = special.j0(np.outer(radii, frequencies)) @ (
        frequencies * np.exp(-time * frequencies**2)
    )
    below = np.argmax(profile < profile[0] / 2)
    return float(2 * np.interp(profile[0] / 2, profile[below::-1], radii[below::-1]))
