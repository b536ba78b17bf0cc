"""A cohort frozen at each format version is read whole: by morpho, and as the manual says."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import morpho
from morpho.mesh.icosphere import icosphere
from morpho.schema.connection import KINDS
from morpho.schema.keys import METHOD_VERSION
from morpho.schema.ledger import event
from morpho_store import FORMAT_VERSION, Item, Store
from tests.schema.freeze import AGES, FROZEN, GROUPS, RADIUS, SUBJECTS, myelin, thickness

MANUAL = (Path(__file__).parents[2] / "docs/store-format.md").read_text("utf-8")
POINTS = icosphere(1)[0]


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def frozen(request, tmp_path):
    return shutil.copytree(FROZEN / f"format-{request.param}.morpho", tmp_path / "frozen.morpho")


@pytest.fixture(scope="module")
def manual():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
        exec(code, names)
    return names


def true_t(measure):
    values = np.array([measure(number, POINTS) for number in range(6)])
    return stats.ttest_ind(values[1::2], values[::2]).statistic


def test_the_scans_and_their_history_are_read(frozen):
    cohort = morpho.Cohort.open(frozen)
    assert cohort.verify().empty
    table = cohort.table.set_index("subject").loc[SUBJECTS[:5]]
    assert (list(table["group"]), list(table["age"])) == (GROUPS[:5], AGES[:5])
    assert cohort.excluded.to_numpy().tolist() == [["007", "ses-2", "motion"]]
    assert cohort["007"]["ses-2"].covariates["years"] == 2
    assert len(set(cohort.history()["action"])) == 10
    for number, subject in enumerate(SUBJECTS[:5]):
        scan = cohort[subject]["ses-1"]
        pial = scan.wfs("left", "pial", bandwidth=0, degree=3)
        radii = RADIUS + thickness(number, POINTS)
        np.testing.assert_allclose(pial.evaluate(POINTS), POINTS * radii[:, None], atol=1e-4)
        assert scan.covariates["total_area"] == pytest.approx(pial.area, rel=1e-4)
        assert scan.cortex("left").all()
        assert "numpy" in scan.provenance["software"]


def test_results_of_each_kind_are_read(frozen):
    cohort = morpho.Cohort.open(frozen)
    listed = cohort.results("frozen")
    assert listed["stale"].all()
    results = {row.measure: cohort.result(row.id) for row in listed.itertuples()}
    for result in results.values():
        assert list(result.scans["subject"]) == SUBJECTS
        assert list(result.scans["group"].fillna("")) == [*GROUPS[:5], ""]
        assert "6 scans" in result.summary()
    np.testing.assert_allclose(results["myelin"].stat["left"], true_t(myelin), atol=1e-6)
    comparison, correlation = results["density vs thickness"], results["density with thickness"]
    np.testing.assert_allclose(comparison.thickness.stat["left"], true_t(thickness), rtol=1e-3)
    values = comparison.thickness.values(near=(0, 0, RADIUS))["value"]
    np.testing.assert_allclose(values, [thickness(i, POINTS)[0] for i in range(5)], atol=1e-4)
    assert list(comparison.trajectory.index) == [0, 0.5]
    assert np.isfinite(comparison.vbm.at_scale(0.5).stat["volume"]).any()
    assert list(comparison.overlap.index) == ["inner", "middle", "outer"]
    assert comparison.vbm_on_surface()["left"].shape == (42,)
    assert len(correlation.within) == 6 * 3
    assert np.nanmax(np.abs(correlation.across["distance", "middle"].effect["left"])) <= 1
    assert set(cohort.peaks(measure="myelin")["id"]) == {results["myelin"].id}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
def test_work_goes_on_in_a_frozen_store_after_a_rebuild(frozen):
    (frozen / "catalog.h5").unlink()
    cohort = morpho.Cohort.rebuild(frozen)
    result = cohort.study("frozen").test("myelin")
    assert (result.status, len(result.scans)) == ("current", 5)
    if Store.open(frozen).entries("result")[0].meta["method_version"] == METHOD_VERSION:
        assert list(cohort.results(measure="myelin")["status"]) == ["superseded", "current"]


@pytest.mark.slow
def test_the_manual_names_everything_in_the_store(frozen, manual):
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))
    entries = manual["entries"](frozen)
    later = {"freeze", "plan", "harmonization"}  # than this store
    assert {entry["kind"] for entry in entries} == KINDS.keys() - {"cache"} - later
    assert KINDS.keys() <= named
    for entry in entries:
        names = manual["arrays"](frozen, entry).keys() - entry["meta"].get("masks", ())
        arrays = [name.strip("0123456789") for name in names]
        words = set(re.findall(r"\w+", " ".join([entry["kind"], *entry["meta"], *arrays])))
        assert words <= named, entry["kind"]


def test_the_manuals_examples_read_it_with_h5py_alone(frozen, manual):
    np.testing.assert_allclose(manual["icosphere"](5), icosphere(5)[0], atol=1e-14)
    scans = manual["current_scans"](frozen)
    assert len(scans) == 6
    arrays = manual["arrays"](frozen, scans["../x", "ses-1"])
    one = np.sqrt(3 / (4 * np.pi))  # degree 1 is this times y, z and x
    np.testing.assert_allclose(arrays["left/white"][[3, 1, 2]] * one, RADIUS * np.eye(3), atol=1e-4)
    truth = thickness(0, manual["icosphere"](3))
    np.testing.assert_allclose(arrays["left/paired"] / 1000, truth, atol=0.005)
    assert manual["covariates"](frozen, "../x", "ses-1") == {"group": "control", "age": 20}
    assert manual["covariates"](frozen, "007", "ses-2") == {"group": "patient", "age": 33}

    cohort = morpho.Cohort.open(frozen)
    ids = dict(cohort.results()[["measure", "id"]].to_numpy())
    found = manual["result_map"](frozen, ids["myelin"])
    np.testing.assert_allclose(found["left"], true_t(myelin), atol=1e-6)
    found = manual["result_map"](frozen, ids["density"], "p_corrected")
    np.testing.assert_array_equal(
        found["volume"], cohort.result(ids["density"]).p_corrected["volume"]
    )


@pytest.mark.parametrize(
    "item", [Item("k", "scan", {}, version=2), Item("k", "hologram", {}), event("rename", "007")]
)
def test_what_a_later_morpho_wrote_is_refused(frozen, item):
    Store.open(frozen).put([item])
    with pytest.raises(morpho.StoreError, match="upgrade morpho"):
        len(morpho.Cohort.open(frozen))
