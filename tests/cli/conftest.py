import shlex
import shutil

import pytest

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cli.running import IDS, POINTS, QUESTION, TABLE, VALUES, run


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)


@pytest.fixture(scope="session")
def tested_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "s.morpho"
    cohort = morpho.Cohort.open(path, create=True)
    maps = {name: {"left": row} for name, row in zip(IDS, VALUES, strict=True)}
    shape = morpho.Surface(POINTS * [60, 80, 50], icosphere(1)[1], sphere=POINTS)
    cohort.add_maps("y", maps, sphere={"left": shape})
    cohort.add_table(TABLE)
    run(f"test {shlex.quote(str(path))} y {QUESTION}")
    return path


@pytest.fixture
def store(tested_store, tmp_path):
    """s.morpho in the current folder: 12 subjects' maps y, and the study s of them."""
    return shutil.copytree(tested_store, tmp_path / "s.morpho")
