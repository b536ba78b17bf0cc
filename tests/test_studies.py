"""The scripts of studies/, each run on a small simulated cohort."""

import ast
import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import morpho
from tests.cohorts import QUICK, simulated

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "studies"


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("s") / "s.morpho", 7, thinning=1.5, parts=["left"])


@pytest.fixture
def run(brains, tmp_path, monkeypatch, capsys):
    """Runs a script with some constants changed, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, store=brains[0].path, **constants):
        spec = importlib.util.spec_from_file_location(f"{name}_study", FOLDER / f"{name}.py")
        script = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(script)
        for constant, value in {"SETTINGS": QUICK, **constants}.items():
            monkeypatch.setattr(script, constant, value)
        script.main(store or script.STORE)
        return capsys.readouterr().out

    return run


def results(path, study):
    cohort = morpho.Cohort.open(path)
    return [cohort.result(key) for key in cohort.results(study=study)["id"]]


def in_the_patch(simulation, result):
    peak = result.peaks().iloc[0]
    return simulation.planted("left", result.sphere["left"])[peak["point"]] > 0.3


def partial_r(table, first, second, given):
    return stats.pearsonr(
        *(smf.ols(f"{name} ~ {given}", table).fit().resid for name in (first, second))
    ).statistic


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_a_script_has_a_summary_and_uses_only_public_names(path):
    tree = ast.parse(path.read_bytes())
    assert ast.get_docstring(tree).splitlines()[0].endswith((".", "?"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "morpho." not in ast.unparse(node)
        elif isinstance(node, ast.Attribute):
            assert not re.match("_[^_]", node.attr)
            assert ast.unparse(node.value) != "morpho" or node.attr in morpho.__all__


def test_recommended(brains, run, tmp_path, monkeypatch):
    monkeypatch.setattr(morpho.Study, "report", lambda study, path: path)  # the demo's test has one
    printed = run("recommended", VBM=morpho.Density("fraction", [1], 15, 8, preserve="thickness"))
    assert "comes from thinner cortex" in printed
    assert re.search(r"effect +fwhm +subjects +power", printed)
    assert list((tmp_path / "recommended_maps").glob("*_explanation.csv"))


def test_vbm_vs_thickness(brains, run, tmp_path):
    printed = run("vbm_vs_thickness", DENSITY=morpho.Density(scales=[0, 0.4], voxel_size=4))
    found = {type(each): each for each in results(brains[0].path, "vbm-vs-thickness")}
    thickness = found[morpho.Comparison].thickness
    assert in_the_patch(brains[1], thickness)
    assert re.search(r"Thickness: \d+ negative cluster", printed)
    within = found[morpho.Correlation].within.query("surface == 'middle'")
    means = within.groupby("model")["r"].mean()
    assert means["distance"] < 0 < means["fraction"]
    assert list((tmp_path / "vbm_vs_thickness_maps").glob("*_tstat.nii.gz"))
    assert "patient" in (tmp_path / "vbm_vs_thickness.html").read_text(encoding="utf-8")


def test_partial_correlation(brains, run):
    printed = run("partial_correlation")
    (result,) = results(brains[0].path, "partial-correlation")
    r = partial_r(result.values(), "value", "score", "age")
    assert result.peaks()["effect"][0] == pytest.approx(r, abs=1e-4)
    assert f"r = {r:.2f}" in printed


def test_correlation_difference(brains, run):
    printed = run("correlation_difference")
    (result,) = results(brains[0].path, "correlation-difference")
    control, patient = (
        partial_r(table, "value", "score", "age") for _, table in result.values().groupby("group")
    )
    assert result.peaks()["effect"][0] == pytest.approx(patient - control, abs=1e-4)
    assert "greater in patient than in control" in printed


def test_measure_correlation(brains, run):
    printed = run("measure_correlation", SECOND=morpho.Density(model="fraction", voxel_size=4))
    (result,) = results(brains[0].path, "measure-correlation")
    r = partial_r(result.values(), "value_1", "value_2", "group + age")
    assert result.peaks()["effect"][0] == pytest.approx(r, abs=1e-4)
    assert "left: median r = +" in printed


def test_spin_test(run):
    """Two definitions of thickness show one pattern, which no rotation matches."""
    printed = run("spin_test", SECOND="paired-thickness", ROTATIONS=99)
    r, p = map(float, re.search(r"r = (\S+); p = (\S+) in 99", printed).groups())
    assert r > 0.7
    assert p == 0.01


def test_joint_test(brains, run):
    printed = run("joint_test")
    (result,) = results(brains[0].path, "joint-test")
    assert (result.statistic, result.df_numerator, result.df) == ("F", 2, 14 - 3 - 1)
    assert in_the_patch(brains[1], result)
    control, patient = (float(line.split()[-1]) for line in printed.splitlines()[-2:])
    assert control - patient > 0.5


def test_longitudinal(run, tmp_path):
    simulation = morpho.Simulation(
        {"control": 5, "patient": 5},
        visits=3,
        thinning=0,
        atrophy=0.5,
        resolution=3,
        parts=["left"],
    )
    settings = QUICK | {"correction": "fdr"}
    printed = run("longitudinal", None, SIMULATION=simulation, SETTINGS=settings)
    assert "simulated" in printed
    for study in ("longitudinal", "longitudinal-rates"):
        (result,) = results(tmp_path / "simulated-visits.morpho", study)
        core = simulation.planted("left", result.sphere["left"]) > 0.99
        assert np.mean(result.effect["left"][core]) == pytest.approx(-0.5, abs=0.15)
        assert result.significant()["left"][core].all()


def test_years(run, tmp_path):
    small = {"resolution": 3, "thinning": 1.5, "parts": ["left"]}
    printed = run("years", None, SIMULATION=small, GROUPS={"control": 10, "patient": 10})
    assert "changed these freezes: paper." in printed
    assert "'group + age' became 'group + age + education'" in printed
    assert "5 scans added" in printed
    (again,) = results(tmp_path / "simulated-years/others.morpho", "replication")
    assert again.significant()["left"].any()
    assert np.isfinite(again.stat["left"]).sum() < 50
    assert (tmp_path / "simulated-years/forest.png").exists()
