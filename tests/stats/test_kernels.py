"""The compiled null statistics, beside least squares in double precision."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.runtime.resources import Resources, using
from morpho.stats.inference import Inference, analyse
from morpho.stats.models import CorrelationModel, LinearModel
from morpho.stats.relabelling import Plan
from morpho.stats.tails import TAILS, toward
from tests.stats import references as plain


def data(scans, points):
    rng = np.random.default_rng(scans)
    matrix = np.column_stack([np.ones(scans), rng.normal(size=(scans, 3))])
    return matrix, rng.normal(size=(2, scans, points))


def check(model, measures, refit):
    """Seven relabellings leave a block half filled."""
    resampler = model.resampler(Plan(7, 0))
    prepared, drawn = resampler.prepare(measures), resampler.draw(0)
    expected = np.array([refit(order) for order in resampler.relabellings.batch(0)])
    heights = resampler.heights(prepared, drawn)
    assert_allclose(abs(heights), abs(expected), rtol=1e-3, atol=1e-3)
    assert (abs(heights) >= abs(expected)).all()
    assert (heights * expected >= -1e-6).all()
    for tail in TAILS if model.kind == "t" else TAILS[:1]:
        maxima, exact = resampler.maxima(prepared, drawn, tail), toward(expected, tail).max(axis=1)
        assert_allclose(maxima, np.maximum(exact, 0), rtol=1e-3, atol=1e-3)
        assert (maxima >= exact).all()


SHAPES = [(12, 1), (24, 64), (24, 150), (3000, 70)]


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("tested", [[1], [1, 2], [1, 2, 3]])
def test_linear_heights_equal_a_refit(shape, tested):
    (matrix, (values, _)), contrast = data(*shape), np.eye(4)[tested]
    residuals = plain.residualise(values, np.delete(matrix, tested, axis=1))

    def refit(order):
        stat = plain.least_squares(matrix[order], contrast, residuals)
        return stat if len(tested) == 1 else np.sqrt(stat)

    check(LinearModel(matrix, contrast), [values], refit)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("columns", [1, 3])
def test_correlation_heights_equal_a_refit(shape, columns):
    matrix, values = data(*shape)
    nuisance = matrix[:, :columns]
    first, second = (plain.residualise(each, nuisance) for each in values)

    def refit(order):
        a, b = plain.residualise(first, nuisance[order]), second[order]
        r = (a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
        return r * np.sqrt((len(a) - columns - 1) / (1 - r * r))

    check(CorrelationModel(nuisance), list(values), refit)


def test_batches_that_share_a_pass_give_the_same_null():
    (matrix, values), domain = data(24, 100), plain.scattered(100)
    for model, measures in [
        (LinearModel(matrix, [[0, 1, 0, 0]]), values[0]),
        (CorrelationModel(matrix), list(values)),
    ]:
        nulls = []
        for workers in (1, 4):  # batches go in threes, and singly
            with using(Resources(workers)):
                nulls.append(analyse(model, measures, domain, Inference(permutations=803)).null)
        assert_array_equal(*nulls)


@pytest.mark.slow
def test_a_processor_with_narrow_vectors(tmp_path):
    script = (
        "from morpho.stats.models import tiles; from tests.stats import test_kernels as tests;"
        "assert tiles.WIDTH == 16; tests.test_linear_heights_equal_a_refit((24, 150), [1])"
    )
    plainest = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    paths = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=os.environ | plainest | paths, check=True)
