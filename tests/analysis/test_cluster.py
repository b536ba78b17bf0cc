"""The same code on a real Dask cluster: separate processes on loopback."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pytest

import morpho
from tests.cohorts import CONTRAST, QUICK, simulated

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

DENSITY = morpho.Density(scales=[0, 0.5], voxel_size=5)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def study(cohort, **settings):
    return morpho.Study(cohort, "s", "group + age", CONTRAST, **QUICK | settings)


def assert_same(first, second):
    for name in ("stat", "p_corrected"):
        for part, values in getattr(first, name).items():
            np.testing.assert_allclose(getattr(second, name)[part], values, rtol=1e-9)


def test_workers_follow_paths_that_are_relative_to_the_drivers_folder(
    client, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert str(tmp_path) not in client.run(os.getcwd).values()
    for name in "ab":
        nib.save(nib.Nifti1Image(np.full((3, 3, 3), ord(name), "f4"), np.eye(4)), f"{name}.nii")
    nib.freesurfer.write_morph_data("lh.curv", np.arange(1.0, 43))
    cohort = morpho.Cohort.open("s.morpho", create=True, executor=client)
    assert cohort.add_maps("gm", {"a": "a.nii", "b": nib.load("b.nii")}).added == ["a", "b"]
    assert cohort.add_maps("curv", {"a": {"left": "lh.curv"}}, sphere=1).added == ["a"]


def test_results_equal_the_local_ones(client, tmp_path, monkeypatch):
    simulation = morpho.Simulation({"control": 4, "patient": 4}, resolution=2)
    table = simulation.write_freesurfer(tmp_path / "subjects")

    def compared(name, executor):
        cohort = morpho.Cohort.open(tmp_path / name, create=True, executor=executor)
        cohort.add_freesurfer(tmp_path / "subjects", table)
        return study(cohort).compare_vbm_thickness(DENSITY)

    local = compared("local.morpho", None)
    for work in ("cohort_data.ingest.fit.fit_series", "analysis.mass_univariate.analyse"):
        monkeypatch.setattr(f"morpho.{work}", None)  # only a worker can do it now
    remote = compared("remote.morpho", client)
    assert remote.id == local.id
    assert_same(local.thickness, remote.thickness)
    assert_same(local.vbm, remote.vbm)


def test_a_killed_worker_costs_only_time(client, tmp_path):
    cohort, _ = simulated(tmp_path / "c.morpho", 4, resolution=2)
    driver, marker = os.getpid(), str(tmp_path / "killed")

    @dataclass(frozen=True)
    class Fatal(morpho.Thickness):
        def evaluate(self, scan):
            if scan.subject == "sub-005" and os.getpid() != driver and not os.path.exists(marker):
                os.mkdir(marker)
                os.kill(os.getpid(), signal.SIGKILL)
            return morpho.Thickness.evaluate(self, scan)

    remote = study(cohort, executor=client).test(Fatal())
    assert os.path.exists(marker)
    assert_same(study(cohort).test("thickness"), remote)
    assert cohort.verify().empty


DRIVER = """
import sys, time
import distributed, morpho, morpho.schema.batches as production
production._COMMIT_SECONDS = 0
def scans():
    for i, scan in enumerate(morpho.Simulation({"control": 6, "patient": 6}, resolution=2).scans()):
        if i == 8:
            time.sleep(600)
        yield scan
client = distributed.Client(sys.argv[2])
morpho.Cohort.open(sys.argv[1], executor=client).add_scans(scans())
"""


def test_a_killed_driver_resumes_from_what_was_committed(client, tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True, executor=client)
    command = [sys.executable, "-c", DRIVER, str(cohort.path), client.scheduler.address]
    with subprocess.Popen(command) as driver:
        while len(cohort) < 2 and driver.poll() is None:
            time.sleep(0.05)
        driver.kill()
    committed = cohort.subjects
    assert 2 <= len(committed) <= 8
    reference, simulation = simulated(tmp_path / "reference.morpho", 6, resolution=2)
    report = cohort.add_scans(simulation.scans())
    assert report.unchanged == committed
    assert len(report.added) == 12 - len(committed)
    assert_same(study(reference).test("thickness"), study(cohort).test("thickness"))
