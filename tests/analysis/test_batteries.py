"""A plan is stored before it runs, and its tests are corrected as one family."""

import itertools

import numpy as np
import pytest
from scipy import stats

import morpho
from tests.cohort_data.support import silence, state_of
from tests.cohorts import add_values
from tests.waves import ATLAS, B_MINUS_A, TOP, started, study_of, wave

pytestmark = pytest.mark.slow

PLAN = """
formula = "group + age"
contrasts = ["group: b - a", "age"]
measures = ["y", {name = "z", fwhm = 30}]

[settings]
permutations = 199
variance = "equal"
"""


def read(cohort, text):
    file = cohort.path.parent / "prereg.toml"
    file.write_text(text, encoding="utf-8-sig")  # as Notepad saves it
    return morpho.Battery.read(cohort, file)


def test_the_family_p_is_that_of_a_full_enumeration(tmp_path):
    cohort, table, y = started(tmp_path / "c.morpho", 10, top=6)
    x = 0.7 * y + np.random.default_rng(5).normal(size=y.shape)
    add_values(cohort, "x", table["subject"], x)
    results = morpho.Battery(cohort, "b", "group", B_MINUS_A, ["y", "x"], variance="equal").run()

    def heights(values, chosen):
        inside = np.isin(np.arange(10), chosen)
        return np.abs(stats.ttest_ind(values[inside], values[~inside]).statistic)

    splits = list(itertools.combinations(range(10), 5))
    maxima = np.array([[heights(values, each).max() for each in splits] for values in (y, x)])
    least = (maxima[:, None, :] >= maxima[:, :, None] - 1e-9).mean(axis=2).min(axis=0)
    for result, values, null in zip(results, (y, x), maxima, strict=True):
        own = (null >= heights(values, range(1, 10, 2))[:, None] - 1e-9).mean(axis=1)
        expected = (least <= own[:, None]).mean(axis=1)
        assert (expected > own).any()
        # Mirror images tie, and single precision may part them.
        np.testing.assert_allclose(result.p_corrected["left"], expected, atol=2.01 / 252)


def test_a_plan_is_stored_before_the_data_and_reruns_whole(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True, workers=1)
    planned = read(cohort, PLAN).planned
    with pytest.raises(morpho.NotFoundError, match="has not been run"):
        cohort.battery("prereg").table()
    wave(cohort, range(16))
    with silence():
        battery = cohort.battery("prereg")
        results = battery.run()
    assert (results[0].significant()["left"] == TOP).all()
    table = battery.table()
    assert list(table["clusters"]) == [1, 0, 0, 0]
    assert (table["p_alone"] <= table["p_corrected"]).all()
    assert table["p_corrected"][0] == cohort.peaks("prereg")["p_corrected"][0] > table["p_alone"][0]
    before = state_of(cohort.path)
    assert read(cohort, PLAN).run() == results
    assert (state_of(cohort.path), battery.planned) == (before, planned)

    paper = cohort.freeze("paper")
    cohort.add_maps("z", {"s00": {"left": 10.0 + TOP}}, 2, replace=True)
    assert {(each.status, each.stale_reason) for each in results} == {("stale", "z replaced: s00")}
    battery.run()
    assert list(cohort.results()["status"]) == ["superseded"] * 4 + ["current"] * 4
    assert paper.battery("prereg").run() == results
    assert set(paper.battery("prereg").table()["status"]) == {"current"}

    with pytest.warns(morpho.MorphoWarning, match="amends the plan 'prereg' after"):
        amended = read(cohort, PLAN.replace(', "age"]', "]"))
    assert set(cohort.results(stale=True)["reason"][4:]) == {"the plan was amended"}
    assert len(amended.run()) == 2
    assert "after its first results were seen" in amended.summary()
    with pytest.raises(morpho.InputError, match="names a battery"):
        study_of(cohort, "prereg")


def test_regions_widths_and_columns_share_one_family(tmp_path):
    cohort, table, y = started(tmp_path / "c.morpho")
    cohort.add_table(table[["subject"]].assign(score=y[:, 50], site=list("xxyy") * 4))
    measures = [
        morpho.Regions("y", ATLAS),
        morpho.Maps("y", fwhm=(30, 60)),
        morpho.Harmonized("z", "site"),
        "score",
    ]
    morpho.Battery(cohort, "b", "group", B_MINUS_A, measures, permutations=399)
    battery = morpho.Cohort.open(cohort.path).battery("b")
    results = battery.run()
    table = battery.table()
    assert list(table["p_corrected"] <= 0.05) == [True, True, False, False]
    assert (table["p_corrected"] <= 4 * table["p_alone"] + 1e-9).all()
    assert "Bonferroni" not in results[0].method
    assert "4. Score" in battery.summary()
    stored = results[0].peaks().iloc[0]
    for place in ({"near": (0, 0, 100)}, {"region": "top", "atlas": ATLAS}):
        rows = cohort.effects(**place)
        assert rows["effect"].notna().all()
        assert rows.iloc[0][["effect", "se"]].tolist() == pytest.approx(
            stored[["effect", "se"]].tolist(), rel=1e-4
        )
    assert list(results[0].compare(results[0]).clusters["change"]) == ["kept"]


def test_tests_that_share_no_draws_add_their_chances(tmp_path):
    cohort, _, _ = started(tmp_path / "c.morpho")
    tests = [{"measure": "z", "contrast": "age", "select": "group == 'a'", "formula": "age"}]
    settings = {"correction": "fdr", "variance": "equal"}
    battery = morpho.Battery(cohort, "b", "group + age", B_MINUS_A, "y", tests=tests, **settings)
    first, second = battery.run()
    alone = study_of(cohort).test("y").p_corrected["left"]
    np.testing.assert_allclose(first.p_corrected["left"], np.minimum(2 * alone, 1), rtol=1e-6)
    assert "left out 8 scans, and so 8 subjects" in second.summary()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("contrasts", "contrast", "no key 'contrast'. Did you mean 'contrasts'"),
        ("permutations", "permutatons", "Did you mean 'permutations'"),
        ("fwhm", "fwmh", "no option 'fwmh'"),
        ("[settings]", "", r"put it under \[settings\]"),
        ("199", "199\nselect = 'age > 1'", r"put it above \[settings\]"),
        ("199", "'many'", "permutations is 'many'"),
        ("199", "199\ncorrection = 'none'", "A battery corrects"),
        ('"y",', '"y", "y",', "repeats an earlier one"),
        ('"y",', "3,", "has no name"),
        ('formula = "group + age"', "", "has no formula"),
        ('"age"]', '"age"', "not TOML"),
        ("[settings]", "[[tests]]\nmeasure = 'y'\ncontrst = 'age'\n[settings]", "Test 5 .*contrst"),
    ],
)
def test_a_faulty_plan_is_refused_and_not_stored(tmp_path, old, new, message):
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True)
    with pytest.raises(morpho.InputError, match=message):
        read(cohort, PLAN.replace(old, new))
    assert not cohort.batteries


def test_a_plan_that_cannot_run_says_so_and_runs_no_code(tmp_path):
    cohort, _, _ = started(tmp_path / "c.morpho", 8)
    with pytest.warns(morpho.MorphoWarning, match="cannot run on this cohort yet.*'agee'"):
        read(cohort, PLAN.replace("+ age", "+ agee"))
    touched = (tmp_path / "touched").as_posix()
    with pytest.warns(morpho.MorphoWarning, match="not allowed"):
        battery = read(cohort, f"select = \"open('{touched}', 'w')\"\n{PLAN}")
    with pytest.raises(morpho.InputError, match="not allowed"):
        battery.run()
    assert cohort.results().empty
    assert not (tmp_path / "touched").exists()


def test_a_battery_and_a_superseded_result_have_reports(tmp_path):
    cohort, table, _ = started(tmp_path / "c.morpho", 8)
    cohort.add_table(table[["subject"]].assign(score=[3, 1, 4, 1, 5, 9, 2, 6]))
    battery = morpho.Battery(
        cohort, "b", "group + age", ["group", "age"], "score", correction="rft"
    )
    first = battery.run()[0]
    cohort.exclude("s00", reason="motion")
    battery.run()
    page = battery.report(tmp_path / "b.html").read_text("utf-8")
    assert "has 2 tests, planned on" in page
    assert "No p-value allows" not in page
    page = first.report(tmp_path / "old.html").read_text("utf-8")
    assert "This result is superseded (excluded: s00)" in page
    assert "8 scans of 8 subjects" in page
