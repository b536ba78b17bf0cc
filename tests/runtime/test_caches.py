"""An install that cannot be written to, run by someone without a home."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import morpho
from morpho.runtime import caches

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners")


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import numba;"])
def test_a_kernel_compiles_and_is_cached_in_a_private_folder(tmp_path, first):
    package = tmp_path / "site" / "morpho"
    shutil.copytree(Path(morpho.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    kernel = "import numba\n@numba.njit(cache=True)\ndef double(x): return 2 * x"
    (package / "mesh" / "kernel.py").write_text(kernel)
    for path in (package / "mesh" / "__pycache__", tmp_path / "home"):
        path.touch()  # a file in a folder's place stops the superuser too
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = f"{first} from morpho.mesh.kernel import double; print(double(21))".strip()
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=package.parent, capture_output=True
    )
    assert (done.stdout.strip(), done.stderr) == (b"42", b"")
    (folder,) = tmp_path.glob("morpho-cache-*")
    assert folder.stat().st_mode & 0o077 == 0
    assert list(folder.rglob("*.nbc"))


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = caches._private_folder()
    assert caches._private_folder() == usual
    usual.chmod(0o777)
    assert caches._private_folder() != usual
