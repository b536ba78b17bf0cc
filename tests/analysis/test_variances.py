"""Studies whose scans differ in variance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import morpho
from morpho.analysis import mass_univariate
from tests.cli.running import refused, run
from tests.cohorts import add_values

CONTRAST = "group: patient - control"
RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "subject": [f"s{i:02}" for i in range(40)],
        "group": ["patient"] * 10 + ["control"] * 30,
        "age": RNG.uniform(20, 70, 40),
        "score": np.r_[RNG.normal(size=39), 4.0],
    }
)
NOISE = RNG.standard_normal((40, 162))
MAPS = {
    "even": 10 + NOISE,
    "spread": 10 + NOISE * np.where(TABLE["group"] == "patient", 2, 1)[:, None],
    "noisy": 10 + NOISE * np.r_[np.ones(39), 3][:, None],
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("spread") / "c.morpho", create=True)
    for name, values in MAPS.items():
        add_values(cohort, name, TABLE["subject"], values)
    cohort.add_table(TABLE.assign(outcome=MAPS["spread"][:, 0]))
    return cohort


def study(cohort, name="s", formula="group + age", contrast=CONTRAST, **settings):
    return morpho.Study(cohort, name, formula, contrast, permutations=99, **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_study_that_passes_has_the_numbers_of_equal_variances(cohort):
    auto, equal = (study(cohort, variance=each).test("even") for each in ("auto", "equal"))
    assert (auto.variance, auto.df, auto.warnings) == ("equal", 37, [])
    assert np.array_equal(auto.p_corrected["left"], equal.p_corrected["left"])
    assert auto.method == f"{equal.method} The residuals passed a check of equal variances."
    assert "variance" not in equal.provenance["definition"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_study_that_fails_is_robust_and_says_why(cohort, tmp_path):
    result = study(cohort, "robust").test("spread")
    fit = smf.ols("y ~ group + age", TABLE.assign(y=MAPS["spread"][:, 7])).fit(cov_type="HC2")
    assert result.variance == "unequal"
    assert result.se["left"][7] == pytest.approx(fit.bse["group[T.patient]"])
    assert result.p["left"][7] == pytest.approx(2 * stats.t.sf(abs(fit.tvalues.iloc[1]), result.df))
    assert result.details["variance"]["failed"] == "weighty scans"
    page = cohort.study("robust").report(tmp_path / "page.html").read_text()
    for text in (result.summary(), page):
        assert "the standard deviation in patient is 1.9" in text
        assert "times that in control" in text
        assert "robust (HC2)" in text


@pytest.mark.slow
def test_the_scan_that_decides_it_is_named(cohort):
    result = study(cohort, "r", "age", None).correlate("noisy", "score")
    left = [
        smf.ols(f"{name} ~ age", TABLE.assign(y=MAPS["noisy"][:, 3])).fit().resid
        for name in ("y", "score")
    ]
    assert result.details["variance"]["scan"] == "s39"
    assert result.warnings[0].startswith("s39 is so noisy")
    assert result.effect["left"][3] == pytest.approx(np.corrcoef(left)[0, 1])


def test_a_study_of_equal_variances_stays_one_and_warns(cohort):
    study(cohort, "kept", variance="equal").test("even")
    with pytest.warns(morpho.MorphoWarning, match="failed the check.*variance='auto'"):
        result = cohort.study("kept").test("spread")
    assert (result.variance, result.df) == ("equal", 37)
    assert "failed the check" in result.warnings[0]


def test_all_widths_of_a_search_share_one_verdict(cohort):
    result = study(cohort).test(morpho.Maps("spread", fwhm=(30, 60)))
    assert result.variance == "unequal"
    assert "wild bootstrap" in result.method


@pytest.mark.parametrize("correction", ["permutation", "fdr"])
def test_a_column_gets_welchs_test(cohort, correction):
    result = study(cohort, "welch", "group", correction=correction, variance="unequal").test(
        "outcome"
    )
    welch = stats.ttest_ind(MAPS["spread"][:10, 0], MAPS["spread"][10:, 0], equal_var=False)
    assert result.stat["scan"] == pytest.approx(welch.statistic, rel=1e-6)


def test_the_command_line_takes_the_setting(cohort):
    line = f"test {cohort.path} even --formula group --contrast '{CONTRAST}' --permutations 99"
    assert "robust (HC2)" in " ".join(run(f"{line} --variance unequal").out.split())
    assert "from 0.5 to 1" in refused(f"{line} --coverage 90")


def test_rerun_checks_a_result_that_was_stored_without_a_check(cohort, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(mass_univariate, "with_variances", lambda corrected, *_: corrected)
        old = [study(cohort, "old", variance="equal").test(name) for name in ("even", "spread")]
    with pytest.warns(morpho.MorphoWarning, match=f"{old[1].id}.*failed the check") as caught:
        assert cohort.study("old").rerun() == old
    assert len(caught) == 1
