"""Topology, surfaces and their quality numbers, on simulated shapes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from morpho.errors import InputError
from morpho.mesh.icosphere import icosphere
from morpho.mesh.level_set import marching_tetrahedra
from morpho.mesh.topology import euler_number, topology_fault
from morpho.t1 import quality
from morpho.t1.collisions import crossings, held_back
from morpho.t1.handles import euler_number_of, without_handles
from morpho.t1.picture import _outline
from morpho.t1.pipeline import modulated
from morpho.t1.surfaces import hemispheres
from morpho.t1.template import CEREBRUM, NUCLEI, WALL
from morpho.t1.tissue import Tissues
from morpho.t1.volume import Volume
from morpho.volume.grid import Grid
from tests.t1.heads import SIDES, WHITE_RADIUS, two_balls

pytestmark = pytest.mark.slow


def boundary(solid):
    vertices, faces = marching_tetrahedra(np.pad(np.where(solid, -1.0, 1.0), 1, constant_values=1))
    return faces, len(vertices)


def test_a_thin_bridge_is_cut_and_a_pinhole_is_plugged():
    solid = np.zeros((30, 20, 24), bool)
    solid[3:27, 3:17, 3:8] = solid[3:7, 3:17, 3:21] = solid[23:27, 3:17, 3:21] = True  # two banks
    wrong = solid.copy()
    wrong[7:23, 10, 18] = True
    wrong[15, 10, 3:8] = False
    assert euler_number_of(wrong) == -2
    mended = without_handles(wrong - 0.5)
    assert topology_fault(*boundary(mended)) is None
    assert mended[15, 10, 3:8].any()
    assert not mended[7:23, 10, 18].all()
    assert np.count_nonzero(mended != wrong) <= 6


@pytest.mark.parametrize("seed", range(3))
def test_a_sponge_becomes_a_ball(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(22, 22, 22)), 1.0)
    field = np.clip(3 * noise, -0.5, 0.5)
    assert euler_number_of(field > 0) == euler_number(*boundary(field > 0)) < -20
    assert topology_fault(*boundary(without_handles(field))) is None


def test_two_balls_are_held_apart_only_where_they_would_meet():
    points, faces = icosphere(3)
    faces = np.vstack([faces, faces + len(points)])
    before, after = (np.vstack([r * points, r * points + [11, 0.1, 0.2]]) for r in (5, 6))
    assert crossings(before, faces) == 0 < crossings(after, faces)
    held = held_back(before, after, faces)
    assert crossings(held, faces) == 0
    far = np.abs(after[:, 0] - 5.5) > 4
    assert np.array_equal(held[far], after[far])


def reconstructed(thickness):
    levels = Volume(*two_balls(thickness))
    x, _, z = np.indices(levels.data.shape)
    labels = np.where((z < 14) & (levels.data > 2), NUCLEI, CEREBRUM).astype(np.uint8)
    labels[(z < 14) & (labels == CEREBRUM)] = WALL
    tissues = Tissues(levels.like(levels.data / 3), 1 / 3, 2 / 3)
    head = SimpleNamespace(
        levels=levels,
        labels=labels,
        tissues=tissues,
        placement=SimpleNamespace(fit=0.8),
        warp=np.copy,
    )
    return head, hemispheres(levels, labels, x < 42)


@pytest.fixture(scope="module")
def phantom():
    return reconstructed(2.5)


def radii(side, centre):
    top = side.white[:, 2] > -4
    assert side.cortex[top].all()
    return [np.linalg.norm(each[top] - centre, axis=1) for each in (side.white, side.pial)]


def test_surfaces_lie_on_the_edges_of_a_shell(phantom):
    for name, side in phantom[1].items():
        white, pial = radii(side, SIDES[name])
        assert topology_fault(side.faces, len(side.white)) is None
        assert np.abs(white - WHITE_RADIUS).max() < 0.35
        assert np.abs(pial - WHITE_RADIUS - 2.5).max() < 0.35
        wall = side.white[:, 2] < -10.5
        assert wall.any()
        assert not side.cortex[wall].any()
        assert np.array_equal(side.white[~side.cortex], side.pial[~side.cortex])


def test_thickening_is_measured_in_full(phantom):
    thin, thick = (
        np.diff(radii(sides["left"], SIDES["left"]), axis=0).mean()
        for _, sides in (phantom, reconstructed(3.2))
    )
    assert thick - thin == pytest.approx(0.7, abs=0.15)


def test_a_pial_surface_inside_the_cortex_is_doubted(phantom):
    head, sides = phantom
    sunk = {k: replace(s, pial=s.white + 0.4 * (s.pial - s.white)) for k, s in sides.items()}
    good, bad = (quality.measure(head.levels, head, each) for each in (sides, sunk))
    assert bad["euler_left"] == good["euler_left"] == 2
    assert quality.doubts(good | {"sphere_error": 5}) == []
    doubts = " ".join(quality.doubts(bad | {"sphere_error": 5}))
    assert "missed_gray" in doubts
    assert "thickness_left" in doubts


def test_white_matter_that_faces_csf_is_doubted(phantom):
    head, sides = phantom
    bare = SimpleNamespace(**vars(head) | {"levels": Volume(*two_balls(0.0))})
    sides = {name: replace(side, pial=side.white) for name, side in sides.items()}
    # The half of a ball that is farther from the midline, and not at its base.
    area = quality._open_ventricle(bare, sides["left"])
    assert area == pytest.approx(0.54 * 0.81 * 4 * np.pi * WHITE_RADIUS**2, rel=0.15)


def test_a_cortex_that_leaves_the_image_is_refused(phantom):
    head, sides = phantom
    with pytest.raises(InputError, match="cropped"):
        quality.measure(head.levels.like(head.levels.data[:, :, :33]), head, sides)


def test_a_modulated_map_keeps_the_volume():
    tissue = Volume(np.full((20, 20, 20), 0.5), np.diag([1, 1, 1.5, 1]))
    places = 0.5 * tissue.points(tissue.data > 0) + 3.1
    found = modulated(tissue, places, Grid((12, 12, 12), np.diag([2, 2, 2, 1])))
    assert found.sum() * 8 == pytest.approx(0.5 * 20**3 * 1.5)
    assert found[4, 4, 5] == pytest.approx(0.5 * 8, rel=0.02)


def test_the_outline_of_a_ball_is_a_circle():
    segments = _outline(*icosphere(4), 2, 0.6)
    length = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1).sum()
    assert length == pytest.approx(2 * np.pi * 0.8, rel=0.01)
