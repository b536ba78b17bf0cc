import numpy as np
import pytest

from morpho.mesh.basics import adjacency, edges, signed_volumes, vertex_areas
from morpho.mesh.icosphere import icosphere


def test_icosphere_is_a_closed_outward_unit_sphere():
    points, faces = icosphere(6)
    assert len(points) == 40_962
    assert len(points) - len(edges(faces)) + len(faces) == 2
    assert signed_volumes(points, faces).min() > 0
    assert signed_volumes(points, faces).sum() == pytest.approx(4 * np.pi / 3, rel=1e-3)
    assert vertex_areas(points, faces).sum() == pytest.approx(4 * np.pi, rel=1e-3)


def test_twelve_vertices_have_five_neighbours_and_the_rest_six():
    points, faces = icosphere(3)
    counts = adjacency(faces, len(points)).sum(axis=1)
    assert (counts[:12] == 5).all()
    assert (counts[12:] == 6).all()
