"""The patch of cortex in which a simulation plants its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.mesh.basics import edges, face_areas, unit, vertex_areas
from morpho.simulation.anatomy import Hemisphere

_FARTHEST = 20.0  # mm from the cortex at which a centre is taken to be a mistake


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
        mm_per_radian = np.sqrt(face_areas(hemisphere.middle, hemisphere.faces).sum() / (4 * np.pi))
        return cls(part, hemisphere, int(gaps[part].argmin()), radius / mm_per_radian)

    def profile(self, points: Floats) -> Floats:
        """(n,) at sphere points: 1 to half the radius, then a cosine to 0; 0 on the medial wall."""
        points, sphere = unit(points), self.hemisphere.sphere
        way_out = np.arccos(np.clip(points @ sphere[self.vertex], -1, 1)) / self.angle
        profile = 0.5 + 0.5 * np.cos(np.pi * np.clip(2 * way_out - 1, 0, 1))
        inside = profile > 0
        profile[inside] *= self.hemisphere.cortex[cKDTree(sphere).query(points[inside])[1]]
        return profile

    def stretch(self, expansion: float) -> Floats:
        """(n, 3) moves that multiply the middle surface's area in the core by 1 + `expansion`.

        Edges are asked to grow in proportion to the profile and elsewhere to stay as they are.
        The least-squares answer lets the surrounding cortex give way instead of crumpling.
        """
        middle, faces = self.hemisphere.middle, self.hemisphere.faces
        profile = self.profile(self.hemisphere.sphere)
        pairs = edges(faces)
        difference = sparse.csr_array(
            (np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), np.arange(0, pairs.size + 1, 2))
        )
        growth = profile[pairs].mean(axis=1)[:, None] * (difference @ middle)
        anchor = sparse.eye_array(len(middle)) / len(middle)  # holds distant cortex in place
        solver = splu((difference.T @ difference + anchor).tocsc())
        moves = solver.solve(difference.T @ growth)

        def core_area(amount: float) -> float:
            return float(vertex_areas(middle + amount * moves, faces)[profile == 1].sum())

        wanted = (1 + expansion) * core_area(0)
        if not core_area(-1) < wanted < core_area(8):
            raise InputError(
                f"An expansion of {expansion} cannot be planted in so small a patch; "
                "give a larger radius, a finer resolution or an expansion nearer to 0."
            )
        return brentq(lambda amount: core_area(amount) - wanted, -1, 8, xtol=1e-6) * moves
