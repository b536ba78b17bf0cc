"""The demo's own code on a smaller simulation, and the commands that read what it leaves."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import morpho
from morpho.cli.commands import demo
from morpho.cli.options import Computing, Inference, Series
from tests.cli.running import refused, run

pytestmark = pytest.mark.slow

SMALL = {"groups": {"control": 5, "patient": 5}, "resolution": 3, "thinning": 1.3, "radius": 35}
SMALL |= {"parts": ["left"]}


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    settings = {"series": Series(sphere=["3"]), "inference": Inference(permutations=199)}
    settings |= {"scales": ["0.5,1"], "voxel_size": 8}
    with redirect_stdout(io.StringIO()) as text:
        assert demo.demonstrate(morpho.Simulation(**SMALL), folder, Computing(), **settings) == 0
    return folder, text.getvalue()


@pytest.fixture
def store(shown):
    return shlex.quote(str(shown[0] / "demo.morpho"))


def test_the_demo_tells_the_whole_story(shown):
    folder, text = shown
    for phrase in (
        "These data are simulated",
        "10 scans of 10 subjects were included; group: 5 control, 5 patient.",
        "Positive values mean that paired thickness is greater in patient than in control",
        "1 negative cluster",
        "The optimal scale is",
        "Dice",
        "Does the cortex differ as a whole?",
        "comes from thinner cortex",
        "VBM: found.",
        "The correlations across subjects are adjusted for group, age.",
        "Thickness: found.",
    ):
        assert phrase in text
    assert re.search(r"^distance +middle +-0\.\d\d ", text, re.MULTILINE)
    assert re.search(r"^fraction +middle +0\.\d\d ", text, re.MULTILINE)
    assert "simulated" in (folder / "report.html").read_text("utf-8")


def test_the_verdict_can_be_no(shown):
    cohort = morpho.Cohort.open(shown[0] / "demo.morpho")
    thickness, vbm = demo.adjusted_results(cohort.study("demo"))
    elsewhere = morpho.Simulation(**SMALL, centre=(-20, -95, 0))
    assert demo.thickness_verdict(elsewhere, thickness).startswith("Thickness: not found")
    assert demo.vbm_verdict(elsewhere, vbm).startswith("VBM: not found")


def test_export_writes_each_result_once(store):
    lines = run(f"export {store} --out maps --sphere 1").out.splitlines()
    assert [line.partition(" (")[0] for line in lines] == [
        "demo, adjusted:thickness-density vs adjusted:paired-thickness",
        "demo, thickness-density vs paired-thickness",
        "demo, density with paired-thickness",
    ]
    assert list(Path("maps").rglob("*.nii.gz"))
    key = run(f"query {store} --measure paired-thickness --format json").json[0]["id"]
    run(f"export {store} {key} --out one --format mgh --sphere 2")
    assert {nib.load(file).shape[0] for file in Path("one").rglob("*.mg?")} == {162}
    assert "--subject" in refused(f"export {store} --out x --bandwidth 0")


def test_a_mesh_shrinks_by_the_heat_kernel(store):
    def radius(bandwidth):
        run(f"export {store} --subject sub-001 --degree 1 --bandwidth {bandwidth} --out m")
        image = nib.load(f"m/sub-001_left_pial_bandwidth-{bandwidth}.surf.gii")
        return np.ptp(image.agg_data("pointset"), axis=0)

    np.testing.assert_allclose(radius(0.1) / radius(0), np.exp(-2 * 0.1), rtol=1e-5)


def test_quality(store):
    assert len(run(f"quality {store} --format json --select \"group == 'patient'\"").json) == 5
    assert run(f"quality {store}").out.endswith("Flagged: 0 of 10 scans.\n")
