"""The scripts in studies/ that deal with shape, on small simulated cohorts."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import morpho
from tests.cohorts import QUICK, simulated

pytestmark = pytest.mark.slow


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(name, **constants):
        file = Path(__file__).parents[1] / "studies" / f"{name}.py"
        spec = importlib.util.spec_from_file_location(f"{name}_study", file)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        for constant, value in constants.items():
            monkeypatch.setattr(module, constant, value)
        return module.main

    return load


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    path = tmp_path_factory.mktemp("brains") / "c"
    return simulated(path, 8, thinning=1.5, expansion=0.6, radius=40)


def assert_found(result, simulation, sign):
    peak = result.peaks().iloc[0]
    assert peak["p_corrected"] < 0.05
    assert np.sign(peak["stat"]) == sign
    assert simulation.planted(peak["part"], result.sphere[peak["part"]])[int(peak["point"])] > 0


def stored(cohort, study):
    return [cohort.result(each) for each in cohort.results(study=study)["id"]]


def test_tensor_morphometry(script, brains):
    cohort, simulation = brains
    script("tensor_morphometry", SETTINGS=QUICK, DEGREE=16)(cohort.path)
    assert_found(*stored(cohort, "tensor-morphometry"), simulation, 1)
    assert Path("tensor_morphometry.png").stat().st_size > 10_000


def test_asymmetry(script, brains):
    cohort, simulation = brains
    script("asymmetry", SETTINGS=QUICK)(cohort.path)
    assert_found(*stored(cohort, "asymmetry"), simulation, -1)  # the left is the thinned side
    assert stored(cohort, "asymmetry-shared")[0].df == 8 - 1


def test_two_ages(script):
    simulation = morpho.Simulation(
        {"child": 10}, visits=2, interval=4, thinning=0, atrophy=0.3, resolution=3, parts=["left"]
    )
    script("two_ages", SETTINGS=QUICK, SIMULATION=simulation)("simulated-two-ages.morpho")
    results = stored(morpho.Cohort.open("simulated-two-ages.morpho"), "two-ages")
    assert [each.units for each in results] == ["mm/year", "%/year", "1/mm/year"]
    assert_found(results[0], simulation, -1)


def test_gibbs_ringing(script, capsys):
    script("gibbs_ringing")()
    rows = np.array(re.findall(r"([\d.]+)% +([\d.]+)%", capsys.readouterr().out), float)
    assert rows.shape == (4, 2)
    assert rows[-1, 0] == pytest.approx(8.95, abs=2)  # Gibbs' constant
    assert (rows[:, 1] < rows[:, 0] / 2).all()


def classified(script, capsys, store, **constants):
    script("classification", PERMUTATIONS=19, FOLDS=3, **constants)(store)
    text = capsys.readouterr().out
    return int(re.search(r"subjects: (\d+)%", text)[1]), float(re.search(r"p = (\S+)", text)[1])


def test_classification_finds_a_planted_difference(script, capsys, brains):
    accuracy, p = classified(script, capsys, brains[0].path)
    assert accuracy >= 90
    assert p == 0.05


def test_classification_does_not_learn_who_is_who(script, capsys, tmp_path):
    """A subject's visits are nearly alike: folds of scans would give these labels away."""
    cohort, _ = simulated(tmp_path / "c", 6, thinning=0, visits=3, parts=["left"], resolution=2)
    accuracy, p = classified(script, capsys, cohort.path, RIBBON=False)
    assert accuracy < 80
    assert p > 0.05
    cohort.add_table(pd.DataFrame(cohort.table[["subject", "visit"]]).assign(arm=range(36)))
    with pytest.raises(SystemExit, match="changes between"):
        classified(script, capsys, cohort.path, LABEL="arm")
