"""The patch of cortex in which a simulation plants its effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import edges, face_areas, face_vectors, unit, vertex_areas
from morpho.mesh.curvature import vertex_normals
from morpho.mesh.diffusion import MaskedSmoother
from morpho.simulation.anatomy import Hemisphere

_FARTHEST = 20.0  # mm from the cortex at which a centre is taken to be a mistake
_FOLD_WIDTH = 30.0  # mm of smoothing that takes the folds away


@dataclass(frozen=True)
class Patch:
    """A disc on one hemisphere's registered sphere."""

    part: str
    hemisphere: Hemisphere
    vertex: int  # at its centre
    angle: float  # its radius, in radians

    @classmethod
    def around(
        cls, centre: Sequence[float], radius: float, anatomy: Mapping[str, Hemisphere]
    ) -> Patch:
        """The patch at the cortical vertex nearest to a point of the common space."""
        gaps = {
            part: np.where(one.cortex, np.linalg.norm(one.common_middle - centre, axis=1), np.inf)
            for part, one in anatomy.items()
        }
        part = min(gaps, key=lambda name: gaps[name].min())
        if gaps[part].min() > _FARTHEST:
            raise InputError(
                f"centre {tuple(centre)} is {gaps[part].min():.0f} mm from the simulated cortex "
                f"({', '.join(anatomy)}); give MNI305 coordinates within {_FARTHEST:.0f} mm of it."
            )
        hemisphere = anatomy[part]
        return cls(part, hemisphere, int(gaps[part].argmin()), radius / _mm_per_radian(hemisphere))

    def profile(self, points: Floats) -> Floats:
        """(n,) at sphere points: 1 to half the radius, then a cosine to 0; 0 on the medial wall."""
        points, sphere = unit(points), self.hemisphere.sphere
        way_out = np.arccos(np.clip(points @ sphere[self.vertex], -1, 1)) / self.angle
        profile = 0.5 + 0.5 * np.cos(np.pi * np.clip(2 * way_out - 1, 0, 1))
        inside = profile > 0
        profile[inside] *= self.hemisphere.cortex[cKDTree(sphere).query(points[inside])[1]]
        return profile

    def reshaping(
        self, middle: Floats, expansion: float, folding: float, displacement: float
    ) -> Floats:
        """(n, 3) moves of a middle surface that plant each change of shape without the others.

        Folds in the core become deeper by the share `folding`, its area grows by the share
        `expansion` and no more, and it moves outward as a whole by `displacement` mm.
        """
        moves, area = np.zeros_like(middle), self._core_area(middle)
        if folding:
            unfolded = self._unfold(middle)
            normals = vertex_normals(unfolded, self.hemisphere.faces)
            heights = np.einsum("ij,ij->i", middle - unfolded, normals)
            moves += (folding * self.shares * heights)[:, None] * normals
            moves += self._stretch(middle + moves, unfolded, area)  # deeper folds draw together
        if expansion:
            moves += self._stretch(middle + moves, middle + moves, (1 + expansion) * area)
        return moves + displacement * self.shares[:, None] * self._outward

    @cached_property
    def shares(self) -> Floats:
        """(n,) the profile at the hemisphere's own vertices."""
        return self.profile(self.hemisphere.sphere)

    @cached_property
    def _outward(self) -> Floats:
        middle, faces = self.hemisphere.middle, self.hemisphere.faces
        return unit((self.shares[faces].sum(axis=1) @ face_vectors(middle, faces))[None])

    @cached_property
    def _unfold(self) -> MaskedSmoother:
        sphere = self.hemisphere.sphere * _mm_per_radian(self.hemisphere)
        return MaskedSmoother(sphere, self.hemisphere.faces, None, _FOLD_WIDTH)

    def _core_area(self, middle: Floats) -> float:
        return float(vertex_areas(middle, self._core_faces)[self.shares == 1].sum())

    @cached_property
    def _core_faces(self) -> Ints:
        faces = self.hemisphere.faces
        return faces[(self.shares[faces] == 1).any(axis=1)]

    def _stretch(self, middle: Floats, along: Floats, wanted: float) -> Floats:
        """(n, 3) moves that give the core the `wanted` area, by scaling the surface `along`.

        Edges are asked to grow in proportion to the profile and elsewhere to stay as they are.
        The least-squares answer lets the surrounding cortex give way instead of crumpling.
        """
        moves = self._growth(along)

        def excess(amount: float) -> float:
            return self._core_area(middle + amount * moves) - wanted

        if not excess(-1) < 0 < excess(8):
            raise InputError(
                "This expansion or folding cannot be planted in so small a patch; "
                "give a larger radius, a finer resolution or a value nearer to 0."
            )
        return brentq(excess, -1, 8, xtol=1e-6) * moves

    @cached_property
    def _growth(self) -> Callable[[Floats], Floats]:
        pairs, count = edges(self.hemisphere.faces), len(self.shares)
        difference = sparse.csr_array(
            (np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), np.arange(0, pairs.size + 1, 2))
        )
        shares = self.shares[pairs].mean(axis=1)[:, None]
        anchor = sparse.eye_array(count) / count  # holds distant cortex in place
        solver = splu((difference.T @ difference + anchor).tocsc())
        lock = Lock()  # SuperLU does not promise that one factorisation can serve two threads

        def growth(middle: Floats) -> Floats:
            with lock:
                return solver.solve(difference.T @ (shares * (difference @ middle)))

        return growth


def _mm_per_radian(hemisphere: Hemisphere) -> float:
    return float(np.sqrt(face_areas(hemisphere.middle, hemisphere.faces).sum() / (4 * np.pi)))
