"""Across results: what changed, one place in each, search masks, replication and drift."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import fdrcorrection

import morpho
from morpho.cohort_data.acquisition import acquisition_columns
from morpho.mesh.basics import vertex_areas
from morpho.mesh.icosphere import icosphere
from tests.cohort_data.support import scan, silence
from tests.cohorts import add_values
from tests.waves import ATLAS, POINTS, SIDE, TOP, started, study_of, wave

pytestmark = pytest.mark.slow


@pytest.fixture
def begun(tmp_path):
    return started(tmp_path / "c.morpho")


def fitted(table, values, formula="group + age", term="group[T.b]"):
    """statsmodels' effect, interval and p."""
    fit = smf.ols(f"value ~ {formula}", table.assign(value=values)).fit()
    return [fit.params[term], *fit.conf_int().loc[term], fit.pvalues[term]]


def volumes(cohort, name, subjects, values, size=4.0, shift=0.0):
    affine = np.diag([size, size, size, 1])
    affine[0, 3] = shift
    images = {s: nib.Nifti1Image(v, affine) for s, v in zip(subjects, values, strict=True)}
    cohort.add_maps(name, images, space="MNI152")


def test_a_difference_names_the_inputs_and_follows_the_peak(begun):
    cohort, table, y = begun
    then = study_of(cohort).test("y").compare
    more, values = wave(cohort, range(16, 40), top=-2.7, side=6)
    cohort.correct("s01", {"age": 33})
    cohort.exclude("s02", reason="motion")
    cohort.withdraw("s03")
    cohort.add_maps("y", {"s04": {"left": y[4] + 1}}, 2, replace=True)
    change = then(study_of(cohort, seed=3).test("y"), max_p=0.01)
    assert change.scans.to_numpy().tolist() == [
        *([name, "", "added", ""] for name in more["subject"]),
        ["s02", "", "removed", "excluded: motion"],
        ["s03", "", "withdrawn", ""],
        ["s04", "", "replaced", ""],
    ]
    assert change.covariates.to_numpy().tolist() == [["s01", "", "age", table["age"][1], 33]]
    assert change.settings.to_numpy().tolist() == [["seed", 0, 3]]
    peak = change.peaks.iloc[0]
    point = np.argmax(POINTS @ peak[["x", "y", "z"]].to_numpy(float))
    later = np.delete(np.r_[y[:, point] + (np.arange(16) == 4), values[:, point]], [2, 3])
    assert peak["effect_then"] == pytest.approx(fitted(table, y[:, point])[0], abs=1e-5)
    assert peak["effect_now"] == pytest.approx(fitted(cohort.table, later)[0], abs=1e-5)
    lost, gained = change.clusters.itertuples()
    assert (lost.change, lost.z > 90, gained.change, gained.x > 90) == (
        "lost",
        True,
        "gained",
        True,
    )
    assert "Clusters: 1 lost, 1 gained." in change.summary()


def test_volumes_are_matched_by_place_and_other_grids_are_refused(begun):
    cohort, table, _ = begun
    values = np.random.default_rng(2).normal(10, 1, (16, 6, 4, 4))
    values[1::2, 3, 1:3, 1:3] += 6
    for name, first, size in [("whole", 0, 4), ("cut", 2, 4), ("fine", 0, 2)]:
        volumes(cohort, name, table["subject"], values[:, first:], size, first * size)
    whole, cut, fine, surface = map(study_of(cohort).test, ["whole", "cut", "fine", "y"])
    change = whole.compare(cut, max_p=0.001)
    assert list(change.clusters["change"]) == ["kept"]
    np.testing.assert_allclose(change.peaks["effect_now"], change.peaks["effect_then"])
    for other, cause in [(fine, "2 × 2 × 2 mm, do not coincide"), (surface, "kind volume")]:
        with pytest.raises(morpho.InputError, match=f"different grids.*{cause}"):
            whole.compare(other)
    limited = study_of(cohort, "masked", "group", "group", mask=whole.mask(1, max_p=0.001)).test(
        "cut"
    )
    assert np.argwhere(np.isfinite(limited.stat["volume"]))[:, 0].tolist() == [1] * 4
    with pytest.raises(morpho.InputError, match="MNI152 space"):
        study_of(cohort, "elsewhere", mask=whole.mask()).test("y")


def test_effects_has_every_result_at_a_point_and_in_a_region(begun):
    cohort, table, y = begun
    study_of(cohort).test("y")
    study_of(cohort, "ages", contrast="age").test("y")
    study_of(cohort, "sides", mask=ATLAS.mask("side")).test("y")
    study_of(cohort, "column", "group").test("age")
    columns, ages = ["effect", "low", "high", "p"], {"term": "age"}
    near = cohort.effects(near=(3, 0, 104))
    assert list(near["study"]) == ["main", "ages", "sides"]
    assert list(near["distance"][:2]) == pytest.approx([5, 5])
    expected = [fitted(table, y[:, 0]), fitted(table, y[:, 0], **ages)]
    np.testing.assert_allclose(near[columns][:2], expected, rtol=1e-4)
    assert near["note"][2] == "No point within 10 mm was tested."

    means = np.average(y[:, TOP], axis=1, weights=vertex_areas(*icosphere(2))[TOP])
    region = cohort.effects(["main", "ages"], region=("left", "top"), atlas=ATLAS)
    expected = [fitted(table, means), fitted(table, means, **ages)]
    np.testing.assert_allclose(region[columns], expected, rtol=1e-4)
    assert list(region["n"]) == [16, 16]
    lines = [
        axes.collections[0].get_segments()[0][:, 0] for axes in morpho.forest_plot(region).axes
    ]
    np.testing.assert_allclose(lines, region[["low", "high"]])
    for place in ({}, {"near": (0, 0, 0), "region": "top"}, {"region": "top"}):
        with pytest.raises(morpho.InputError):
            cohort.effects(**place)


def test_a_replication_searches_only_what_was_found(begun, tmp_path):
    cohort, _, _ = begun
    study = study_of(cohort.select("age > 0"))
    found = study.test("y")
    others, table, y = started(tmp_path / "others.morpho", 20, top=1, seed=9)
    with silence():
        (again,) = study.replicate(others, mask=found.mask(1))
    inside = found.cluster_map()["left"] == 1
    assert (np.isfinite(again.stat["left"]) == inside).all()
    p = [fitted(table, values)[3] for values in y[:, inside].T]
    np.testing.assert_allclose(again.p_corrected["left"][inside], fdrcorrection(p)[1], rtol=1e-4)
    assert found.compare(again).scans["change"].value_counts().tolist() == [20, 16]
    (back,) = others.study("main").replicate(cohort, "back", contrast="age")  # the mask travels
    assert (np.isfinite(back.stat["left"]) == inside).all()
    with pytest.warns(morpho.MorphoWarning, match="16 of these subjects.*no replication"):
        study.replicate(cohort, "circular", mask=found.id[:8])


def test_a_mask_comes_after_smoothing_and_is_never_empty(begun):
    cohort, _, _ = begun
    smooth, null = morpho.Maps("y", fwhm=40), study_of(cohort).test("z")
    finer = morpho.Mask({"left": icosphere(4)[0][:, 2] > 0.9}, 4)
    whole, part = (study_of(cohort, n, mask=m).test(smooth) for n, m in [("a", None), ("b", finer)])
    np.testing.assert_allclose(part.stat["left"], np.where(TOP, whole.stat["left"], np.nan))
    between = morpho.Mask({"left": np.arange(2562) == 2000}, 4)
    for act, message in [
        (null.mask, "mask is empty: there is no point in the significant points"),
        (lambda: morpho.Mask({"left": TOP & SIDE}, 2), "mask is empty"),
        (lambda: whole.mask(9), "no cluster 9"),
        (lambda: ATLAS.mask("tpo"), "Did you mean 'top'"),
        (lambda: study_of(cohort, "c", mask=between).test("y"), "holds none of"),
        (lambda: study_of(cohort, "c", mask="absent.nii"), "neither a file nor"),
        (lambda: study_of(cohort, "c", mask=morpho.Mask({"right": TOP}, 2)).test("y"), "right"),
    ]:
        with pytest.raises(morpho.InputError, match=message):
            act()


def test_flagged_scans_leave_one_study_and_not_the_cohort(begun):
    cohort, _, y = begun
    cohort.add_maps("y", {"s05": {"left": y[4]}}, 2, replace=True)  # a copy of another's map
    flagged = list(cohort.quality().query("flags != ''")["subject"])
    assert "s05" in flagged
    with silence():
        result = study_of(cohort, flagged="drop").test("y")
    assert result.dropped.to_numpy().tolist() == [
        [s, "", "flagged by quality control"] for s in flagged
    ]
    assert (len(cohort.table), result.status) == (16, "current")
    cohort.add_maps("y", {"s05": {"left": y[5]}}, 2, replace=True)
    assert result.status == "stale"
    assert len(cohort.study("main").rerun()[0].scans) == 16


def test_a_scanner_that_tracks_the_tested_term_is_warned_of(tmp_path):
    rng, cohort = np.random.default_rng(0), morpho.Cohort.open(tmp_path / "c.morpho", create=True)
    table = pd.DataFrame(
        {
            "subject": f"s{i:02}",
            "visit": str(visit),
            "group": "ab"[i % 2],
            "age": round(30 + i + visit + rng.uniform(0, 0.3), 2),
            "Scanner": "Prisma" if visit and i > 1 else "Trio",  # an upgrade, for nearly all
            "site": "xy"[i // 2 % 2],  # balanced
        }
        for i in range(16)
        for visit in range(2)
    )
    scans = list(zip(table["subject"], table["visit"], strict=True))
    add_values(cohort, "y", scans, rng.normal(10, 1, (32, len(POINTS))))
    cohort.add_table(table)
    with pytest.warns(morpho.MorphoWarning, match="Scanner .* is not in the formula") as caught:
        result = study_of(cohort, "time", "years + (1 | subject)", "years").test("y")
    assert [str(each.message) for each in caught] == [w for w in result.warnings if "Scan" in w]
    with pytest.warns(morpho.MorphoWarning, match="Scanner .* changes between .* 88%"):
        study_of(cohort, "rate", "1", "mean").test("rate:y")  # 14 of 16 changed
    with silence():
        study_of(cohort, "groups", "group + years + (1 | subject)").test("y")
        study_of(cohort, "rates", "group").test("rate:y")
        study_of(cohort.select("years == 0"), "mean", "1", "mean").test("y")
    baseline = cohort.select("years == 0")
    protocols = pd.DataFrame({"subject": cohort.subjects, "protocol_id": [1, 2] * 8})
    cohort.add_table(protocols)
    with pytest.warns(
        morpho.MorphoWarning, match=r"protocol_id \(1, 2\).* cannot tell the two apart"
    ):
        study_of(baseline, "baseline").test("y")


def test_columns_of_acquisition_are_known_by_name():
    named = [
        "SITE_ID",
        "ScannerModel",
        "mri_info_manufacturer",
        "pipeline_version",
        "Field Strength",
    ]
    others = ["opposite", "composite", "pipeline_icv", "test_version", "group", "percent"]
    assert acquisition_columns(pd.DataFrame(dict.fromkeys(named + others, [1, 2] * 2))) == named


@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
def test_thickness_by_wave_shows_an_upgrade(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True)
    cohort.add_scans(
        scan(f"s{i}", str(v), (2 + i / 10) * 1.04**new, scanner="TP"[new], age=30.5 + v)
        for i in range(4)
        for v in (1, 2)
        for new in [v == 2 and i < 2]
    )
    table = cohort.drift().set_index(["column", "level", "visit"])
    assert table["thickness"]["", "all", "1"] == pytest.approx(2.15, abs=0.01)
    changes = table["change"].xs("2", level="visit").to_dict()
    expected = {("", "all"): 2, ("scanner", "P"): 4, ("scanner", "T"): 0}
    assert changes == pytest.approx(expected, abs=0.1)
