"""The search region: which points are tested, how large each is, and which are neighbours."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import edges, vertex_areas


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """The masked vertices of a mesh, the masked voxels of a lattice, or separate regions.

    Build one with `Domain.mesh`, `Domain.lattice` or `Domain.regions`. Vertices are neighbours
    along an edge, and voxels across a face.
    """

    mask: Bools
    vertices: Floats | None = None
    faces: Ints | None = None
    voxel_size: Floats | None = None
    region_sizes: Floats | None = None

    @classmethod
    def mesh(cls, vertices: Floats, faces: Ints, mask: Bools | None = None) -> Domain:
        """The vertices (mm) that `mask` selects, in their order."""
        vertices, faces = np.asarray(vertices, np.float64), np.asarray(faces, np.int64)
        mask = np.ones(len(vertices), bool) if mask is None else np.asarray(mask, bool)
        if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or mask.shape != (len(vertices),):
            raise InputError(
                f"The search region has vertices {vertices.shape}, faces {faces.shape} and a mask "
                f"{mask.shape}; give arrays shaped (n, 3), (n_faces, 3) and (n,)."
            )
        if faces.size and not 0 <= faces.min() <= faces.max() < len(vertices):
            raise InputError(
                f"The search region's faces name vertices {faces.min()} to {faces.max()} of "
                f"{len(vertices):,}; give the faces of this mesh, counting from 0."
            )
        if not np.isfinite(vertices).all():
            raise InputError("The search region has NaN or infinite vertices; repair its mesh.")
        return cls(mask, vertices=vertices, faces=faces)

    @classmethod
    def lattice(cls, mask: Bools, voxel_size: ArrayLike) -> Domain:
        """The voxels that the 3-D `mask` selects, in C order; `voxel_size` is (3,), in mm."""
        mask, size = np.asarray(mask, bool), np.asarray(voxel_size, np.float64)
        if mask.ndim != 3 or size.shape != (3,) or not (np.isfinite(size) & (size > 0)).all():
            raise InputError(
                f"The search region has a mask {mask.shape} and voxels of {size} mm; give a 3-D "
                "mask and three positive lengths."
            )
        return cls(mask, voxel_size=size)

    @classmethod
    def regions(cls, sizes: Floats) -> Domain:
        """Regions of these (n,) sizes: a mesh without faces, so that none has a neighbour."""
        count, no_faces = len(sizes), np.empty((0, 3), np.int64)
        return cls(np.ones(count, bool), np.zeros((count, 3)), no_faces, region_sizes=sizes)

    def __post_init__(self) -> None:
        if not self.mask.any():
            raise InputError("The search region is empty; give a mask with at least one point.")

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<Domain: {self.n_points:,} {self.points_name}>"

    @property
    def points_name(self) -> str:
        if self.region_sizes is not None:
            return "regions"
        return "vertices" if self.dimension == 2 else "voxels"

    @property
    def dimension(self) -> int:
        """2 for a mesh, 3 for a lattice."""
        return 2 if self.voxel_size is None else 3

    @cached_property
    def n_points(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def sizes(self) -> Floats:
        """(n_points,) areas in mm², or volumes in mm³."""
        if self.region_sizes is not None:
            return self.region_sizes
        if self.voxel_size is not None:
            return np.full(self.n_points, self.voxel_size.prod())
        assert self.vertices is not None
        assert self.faces is not None
        return vertex_areas(self.vertices, self.faces)[self.mask]

    @cached_property
    def coordinates(self) -> Floats:
        """(n_points, 3) positions in mm; on a lattice, from its first voxel along its axes."""
        if self.vertices is not None:
            return self.vertices[self.mask]
        assert self.voxel_size is not None
        return np.argwhere(self.mask) * self.voxel_size

    @cached_property
    def edges(self) -> Ints:
        """(n_edges, 2) pairs of neighbouring points, each once, the lower index first."""
        if self.faces is not None:
            pairs = self._numbers()[edges(self.faces)]
        else:
            cubes = self.cubes()
            pairs = np.concatenate([cubes[:, [0, corner]] for corner in (1, 2, 4)])
        return pairs[(pairs[:, 0] >= 0) & (pairs[:, 1] >= 0)]

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """``(starts, points)``: point i has the neighbours ``points[starts[i]:starts[i + 1]]``."""
        own, other = self.edges.ravel(), self.edges[:, ::-1].ravel()
        starts = np.r_[0, np.cumsum(np.bincount(own, minlength=self.n_points))]
        return starts.astype(np.int32), other[np.argsort(own, kind="stable")]

    @cached_property
    def triangles(self) -> tuple[Ints, Ints]:
        """A mesh's triangles inside the mask: their (n, 3) corners and (n, 3) rows of `edges`."""
        assert self.faces is not None
        corners = self._numbers()[self.faces[self.mask[self.faces].all(axis=1)]]
        following, base = corners[:, [1, 2, 0]], np.int64(self.n_points)
        codes = np.minimum(corners, following) * base + np.maximum(corners, following)
        return corners, np.searchsorted(self.edges[:, 0] * base + self.edges[:, 1], codes)

    @cached_property
    def pieces(self) -> Ints:
        """(n_points,) labels of the connected pieces, such as the two hemispheres."""
        return self.components(np.ones(len(self.edges), bool))

    def components(self, joined: Bools) -> Ints:
        """A label per point, shared by the points that the chosen `edges` connect."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        first, second = self.edges.compress(joined, axis=0).T
        graph = csr_array((np.ones(len(first), bool), (first, second)), shape=(self.n_points,) * 2)
        return connected_components(graph, directed=False)[1]

    def cubes(self) -> Ints:
        """(n_points, 8) corners of the lattice cube that starts at each point; -1 outside the mask.

        The bits 4, 2 and 1 of a corner's column are its steps along the three axes.
        """
        numbers = np.pad(self._numbers(), (0, 1), constant_values=-1)
        x, y, z = self.mask.shape
        return np.column_stack(
            [numbers[i : i + x, j : j + y, k : k + z][self.mask] for i, j, k in np.ndindex(2, 2, 2)]
        )

    def _numbers(self) -> Ints:
        numbers = np.full(self.mask.shape, -1, np.int32)
        numbers[self.mask] = np.arange(self.n_points)
        return numbers
