"""Linear finite elements for the Laplace-Beltrami operator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from morpho.arrays import Bools, Floats, Ints


def cotangents(vertices: Floats, faces: Ints) -> tuple[Floats, Floats]:
    """(n_faces, 3) cotangents of the angle at each corner, and (n_faces,) areas.

    A triangle without area has no angles, so its sides are first lengthened, by a hundred
    thousandth of the mean edge at most. Sound triangles are left as they are.
    """
    corners = np.asarray(vertices, dtype=np.float64)[faces]
    sides = np.linalg.norm(corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]], axis=2)
    slack = sides.sum(axis=1) - 2 * sides.max(axis=1)
    sides += np.maximum(1e-5 * (sides.mean() or 1.0) - slack, 0)[:, None]
    half = sides.sum(axis=1) / 2
    areas = np.sqrt(half * (half[:, None] - sides).prod(axis=1))
    squares = sides**2
    return (squares.sum(axis=1, keepdims=True) - 2 * squares) / (4 * areas[:, None]), areas


def graph_laplacian(faces: Ints, weights: Floats, n_vertices: int) -> sparse.csr_array:
    """Laplacian with each of the (n_faces, 3) weights on the side opposite its corner."""
    index = (faces[:, [1, 2, 0]].ravel(), faces[:, [2, 0, 1]].ravel())
    links = sparse.csr_array((weights.ravel(), index), shape=(n_vertices, n_vertices))
    links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def finite_elements(
    vertices: Floats, faces: Ints, mask: Bools | None = None
) -> tuple[sparse.csr_array, Floats]:
    """Stiffness matrix and lumped masses (mm²) of the vertices in the mask, in their order.

    Each vertex keeps its whole area and no edge leaves the mask, so nothing flows over its rim.
    The stiffness is positive semi-definite on any mesh. A vertex of no triangle has mass 1.
    """
    count = len(vertices)
    weights, areas = cotangents(vertices, faces)
    masses = np.bincount(faces.ravel(), np.repeat(areas / 3, 3), count).astype(np.float64)
    masses[masses == 0] = 1
    if mask is None:
        return graph_laplacian(faces, weights / 2, count), masses
    inside = mask[faces]
    cut = ~inside.all(axis=1)
    # An obtuse corner's negative weight is safe only beside the other two of its triangle.
    weights[cut] = np.maximum(weights[cut], 0)
    weights *= inside[:, [1, 2, 0]] & inside[:, [2, 0, 1]]
    return graph_laplacian(faces, weights / 2, count)[mask][:, mask], masses[mask]


def factorised(matrix: sparse.sparray) -> Callable[[Floats], Floats]:
    """A solver for a sparse, symmetric, positive definite matrix."""
    matrix = sparse.csr_array(matrix)
    # SuperLU's own ordering is slow to find when neighbours are far apart in the numbering.
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    back = np.argsort(order)
    factors = splu(
        matrix[order][:, order].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return lambda values: factors.solve(values[order])[back]
