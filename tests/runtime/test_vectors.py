"""Without the hand-written vector code, morpho is slower and gives the same numbers."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import cKDTree

from morpho.harmonics.stencil import stencil_values
from morpho.mesh.icosphere import icosphere
from morpho.runtime.vectors import vector_code
from morpho.volume.distance import nearest_distance
from morpho.volume.grid import Grid
from tests.stats import test_kernels

MODULES = ["stats.models.block_llvm", "volume.distance_llvm", "harmonics.stencil_llvm"]
# As a later numba might: the intrinsics are accepted, and fail only when they are compiled.
CHANGED_NUMBA = """
import numba, numba.extending as extending
numba.njit(lambda: 0)()
usual = extending.intrinsic
def intrinsic(typer=None, **options):
    if typer is None or not typer.__module__.startswith("morpho"):
        return usual(typer, **options) if typer else usual(**options)
    return usual(lambda context: None)
extending.intrinsic = intrinsic
"""


def check_plain_kernels():
    assert not any(vector_code(f"morpho.{name}") for name in MODULES)
    test_kernels.test_linear_heights_equal_a_refit((24, 150), [1, 2])
    test_kernels.test_correlation_heights_equal_a_refit((12, 70), 3)
    points = icosphere(1)[0]
    grid = Grid.enclosing(9 * points, 2, 3)
    true = cKDTree(9 * points).query(grid.centres(np.ones(grid.shape, bool)))[0].clip(max=5)
    np.testing.assert_allclose(nearest_distance(grid, 9 * points, 5).ravel(), true, atol=1e-4)
    degree_one = np.eye(4)[:, [3, 1, 2]] * np.sqrt(4 * np.pi / 3)
    np.testing.assert_allclose(stencil_values(degree_one, points), points, atol=1e-7)


def run(code, tmp_path, **variables):
    paths = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    script = f"{code}\nfrom {__name__} import check_plain_kernels; check_plain_kernels()"
    subprocess.run([sys.executable, "-c", script], env=os.environ | paths | variables, check=True)


@pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="nothing is compiled")
@pytest.mark.parametrize("name", MODULES)
def test_the_vector_code_is_in_use(name):
    assert vector_code(f"morpho.{name}")


@pytest.mark.slow
def test_a_numba_that_cannot_compile_it(tmp_path):
    run(CHANGED_NUMBA, tmp_path)


@pytest.mark.slow
def test_without_compilation(tmp_path):
    run("", tmp_path, NUMBA_DISABLE_JIT="1")
