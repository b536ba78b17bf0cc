"""A series is continued over a hole, so that smoothing does not spread the hole."""

import numpy as np
import pytest

from morpho.harmonics.filling import filled, grid_points
from morpho.harmonics.fit import fit_series
from morpho.harmonics.kernel import weighted
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.icosphere import icosphere

POINTS = icosphere(4)[0]


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(1, 0, 0), (0, 0, 1), (-0.6, 0.8, 0)])
@pytest.mark.parametrize("inside", [0.0, 9.0])
def test_what_lies_in_the_hole_does_not_reach_its_rim(centre, inside):
    known = POINTS @ centre < 0.8
    series = fit_series(POINTS, np.where(known, 2.5, inside)[:, None], 30).coefficients
    mended = filled(series, grid_points(30) @ centre < 0.8)
    before, after = (
        np.abs(synthesize(weighted(each, 0.01, 30), POINTS[known]) - 2.5).max()
        for each in (series, mended)
    )
    assert before > 0.4 * abs(inside - 2.5)
    assert after < before / 3


def test_a_series_without_a_hole_is_kept():
    series = np.random.default_rng(0).standard_normal((36, 3))
    assert filled(series, np.ones(len(grid_points(5)), bool)) is series


def test_a_hole_outside_the_chosen_part_is_kept():
    holes = np.abs(POINTS[:, 0]) > 0.8
    series = fit_series(POINTS, np.where(holes, 0, 2.5)[:, None], 30).coefficients
    x = grid_points(30)[:, 0]
    centres = np.array([[1.0, 0, 0], [-1, 0, 0]])
    values = synthesize(weighted(filled(series, np.abs(x) < 0.8, x > 0), 0.01, 30), centres)
    assert values[:, 0] == pytest.approx([2.5, 0], abs=0.3)
