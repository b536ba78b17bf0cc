import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from morpho.errors import DesignError
from morpho.stats.design import build_design, require_independent
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.mixed.bootstrap import WildBootstrap
from morpho.stats.mixed.fit import MixedFit, fit_mixed
from morpho.stats.mixed.several_terms import SeveralTerms
from morpho.stats.mixed.terms import RandomTerm
from morpho.stats.models import LinearModel
from morpho.stats.relabelling import Plan
from tests.stats import random_terms as study
from tests.stats.longitudinal import noise, visits

FIXED = "patient * years + age"
RANDOM = [
    "(1 | site) + (1 + years | subject)",
    "(1 | family) + (1 | subject)",
    "(1 | site/family/subject)",
    "(1 + years || subject) + (1 | scanner)",
    "(1 + years | site) + (1 | subject) + (1 | site:scanner)",
    "(1 + years + I(years^2) | subject)",
]


@pytest.mark.slow
@pytest.mark.parametrize("spreads", [{}, {"intercept": 0, "slope": 0}, {"error": 0.004}])
@pytest.mark.parametrize("columns", [(3,), (1, 3)])
def test_one_term_gets_the_same_answer_from_both_solvers(spreads, columns):
    rng = np.random.default_rng(0)
    scans = visits(rng, 16, 16)
    values = noise(rng, scans, 70, **spreads)
    values[:, 0], values[3, 1] = 1, np.nan
    design = scans.matrix, scans.contrast(*columns)
    one = fit_mixed(values, *design, scans.groups, scans.years)
    layout = SeveralTerms(*design, [RandomTerm.of(scans.groups, scans.years)], scans.groups)
    several = MixedFit(layout, values)
    assert several.converged[2:].all()
    for name in ("stat", "log_likelihood", "random_covariance", "residuals"):
        assert_allclose(getattr(several, name), getattr(one, name), atol=1e-3, err_msg=name)
    # Where every variance is 0, any split of an F contrast into t contrasts is as good.
    assert_allclose(several.df, one.df, rtol=0.003 if len(columns) == 1 else 0.1)
    assert_allclose(several.effect_size, one.effect_size, atol=0.003)
    signs = rng.choice([-1, 1], (3, 32))
    draws = [WildBootstrap(each, values).null(signs) for each in (layout, one.layout)]
    assert_allclose(*draws, atol=1e-3)


def test_a_balanced_nested_design_is_the_analysis_of_variance():
    rng = np.random.default_rng(1)
    y = rng.normal(0, 3, (6, 1, 1)) + rng.normal(0, 2, (6, 4, 1)) + rng.normal(size=(6, 4, 3))
    site, subject = np.arange(72) // 12, np.arange(72) // 3
    terms = [RandomTerm.of(site, factor="site"), RandomTerm.of(subject)]
    fit = MixedFit(SeveralTerms(np.ones((72, 1)), [[1.0]], terms, site), y.reshape(72, 1))
    error = y.var(axis=2, ddof=1).mean()
    subjects, sites = y.mean(axis=2).var(axis=1, ddof=1).mean(), y.mean(axis=(1, 2)).var(ddof=1)
    assert_allclose(fit.error_variance, error, rtol=1e-5)
    components = [sites - subjects / 4, subjects - error / 3]
    assert_allclose(np.diag(fit.random_covariance[0]), components, rtol=1e-5)
    assert_allclose(fit.stat, stats.ttest_1samp(y.mean(axis=(1, 2)), 0).statistic, rtol=1e-5)
    assert_allclose(fit.df, 5, rtol=2e-3)


@pytest.mark.slow
def test_sites_and_subjects_agree_with_statsmodels():
    rng = np.random.default_rng(2)
    table = study.multisite(rng, 12, 12, sites=6)
    values = study.outcomes(rng, table, 1, site=0.3)
    fit = study.fitted(table, f"{FIXED} + (1 | site) + (1 | subject)", values, "patient:years")
    peer = study.nested_mixedlm(table, values[:, 0], method="nm", maxiter=2000, xtol=1e-7)
    errors = peer.bse[["site Var", "level Var"]].to_numpy() * peer.scale
    gaps = np.diag(fit.random_covariance[0]) - [peer.cov_re.iloc[0, 0], peer.vcomp[0]]
    assert np.abs(gaps / errors).max() < 0.01
    assert abs(fit.effect[0] - peer.params["patient:years"]) < 0.01 * fit.se[0]
    assert fit.log_likelihood[0] == pytest.approx(peer.llf, abs=1e-5)


@pytest.mark.slow
def test_nested_crossed_and_uncorrelated_terms_agree_with_lme4(tmp_path):
    if not study.has_lmer():
        pytest.skip("R's lmerTest is not installed")
    rng = np.random.default_rng(3)
    table = study.multisite(rng)
    values = study.outcomes(rng, table, 3, family=0.2, scanner=0.05)
    formulas = [f"{FIXED} + {random}" for random in RANDOM]
    peers = study.lmer(tmp_path, table, formulas, values, "patient:years")
    assert np.count_nonzero(peers[:, :, 4] == 0) >= 10
    for formula, peer in zip(formulas, peers, strict=True):
        fit = study.fitted(table, formula.replace("^", "**"), values, "patient:years")
        effect, se, df, likelihood, singular = peer.T
        assert (fit.log_likelihood > likelihood - 1e-6).all(), formula
        assert_allclose(fit.log_likelihood, likelihood, atol=1e-4, err_msg=formula)
        assert_allclose(fit.effect / se, effect / se, atol=1e-3, err_msg=formula)
        assert_allclose(fit.se, se, rtol=1e-3, err_msg=formula)
        assert_allclose(fit.df[singular == 0], df[singular == 0], rtol=5e-3, err_msg=formula)


@pytest.mark.parametrize(
    ("random", "terms"),
    [
        ("(years || subject)", ["(1 | subject)", "(0 + years | subject)"]),
        ("(years - 1 | subject) + (1|subject)", ["(0 + years | subject)", "(1 | subject)"]),
        ("(1 | site/subject)", ["(1 | site)", "(1 | site:subject)"]),
        ("(1 | `site`:scanner) + age + (1 | subject)", ["(1 | site:scanner)", "(1 | subject)"]),
    ],
)
def test_brackets_expand_as_in_lme4(random, terms):
    table = study.multisite(np.random.default_rng(0))
    design = build_design(table, f"patient + {random}")
    require_independent(design)
    assert [term.text for term in design.random] == terms


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ("(1 | subject) + (1 | twin)", r"identify .* \(1 \| subject\), \(1 \| twin\) in"),
        ("(1 | subject) + (1 + years | subject)", r"identify .* \(1 \| subject\), \(1 \+ years"),
        ("(1 | site) + (1 + second | subject)", r"variances of \(1 \+ second \| subject\) in"),
        ("(1 | subject) + (1 | country)", r"same country, so \(1 \| country\)"),
        ("(1 | subject) + (1 | subject:years)", "No subject:years has more than one scan"),
        ("site + (1 | subject) + (1 | site)", r"nothing for \(1 \| site\)"),
        ("(1 | site) + (1 | family)", r"\(1 \| family\) \+ \(1 \| subject\)'"),
        ("(0 + years | subject)", r"subject\) \+ \(1 \| subject\)'"),
    ],
)
def test_a_term_that_the_scans_cannot_identify_is_named(random, message):
    table = study.multisite(np.random.default_rng(0), most=2, dropout=0)
    table = table.assign(twin=table["subject"], country="nl", second=1.0 * (table["years"] > 0))
    with pytest.raises(DesignError, match=message):
        require_independent(build_design(table, f"age + {random}"))


@pytest.mark.parametrize(
    ("formula", "column", "unit", "count", "fixed"),
    [
        ("patient + (1 | site) + (1 + years | subject)", "patient", "subject", 60, ["site"]),
        ("patient + (1 | family) + (1 | subject)", "patient", "family", 30, []),
        ("patient + (1 | site) + (1 | family) + (1 | subject)", "patient", "family", 30, ["site"]),
        ("patient + (1 | scanner) + (1 | subject)", "patient", "subject", 60, ["scanner"]),
        ("tesla + (1 | site) + (1 | subject)", "tesla", "site", 5, []),
        ("years + (1 + years | site) + (1 | subject)", "years", "site", 5, []),
    ],
)
def test_the_unit_that_is_flipped(formula, column, unit, count, fixed):
    table = study.multisite(np.random.default_rng(0), 30, 30)
    table["tesla"] = np.where(table["site"] < "site2", 1.5, 3.0)
    model = study.model_of(table, formula, column)
    assert (model.units.name, model.units.count, model.units.fixed) == (unit, count, fixed)
    assert model.resampler(Plan(99, 0)).draw(0).shape[1] == count


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("blocks", [False, True])
def test_five_random_sites_are_resampled_like_fixed_ones(repeats, blocks):
    rng, domain = np.random.default_rng(4), Domain.lattice(np.ones((2, 3, 4), bool), (2, 2, 2))
    table = study.multisite(rng, most=repeats)
    values = study.outcomes(rng, table, 24)
    values[:, :6] += 0.4 * table[["patient"]].to_numpy()
    subject = " + (1 | subject)" * (repeats > 1)
    sites = np.unique(table["site"], return_inverse=True)[1]
    inference = Inference(permutations=199, blocks=sites if blocks else None)
    model = study.model_of(table, f"patient + (1 | site){subject}", "patient")
    if subject:
        peer = study.model_of(table, f"patient + site{subject}", "patient")
    else:
        design = build_design(table, "patient + site")
        peer = LinearModel(design.matrix, study.weights(design, "patient"))
    found, expected = (
        correct([analyse(each, values, domain, inference)], domain, inference).p_corrected[0]
        for each in (model, peer)
    )
    assert found[:6].max() < 0.02
    assert_allclose(found, expected, atol=0.006)


def test_crossed_terms_that_leave_nothing_to_resample_say_what_to_do():
    table = study.multisite(np.random.default_rng(0))
    table["tesla"] = np.where(table["scanner"] < "m2", 1.5, 3.0)
    model = study.model_of(table, "tesla + (1 | scanner) + (1 | subject)", "tesla")
    with pytest.raises(DesignError, match=r"scanner and subject are crossed.*'rft' or 'fdr'"):
        model.resampler(Plan(99, 0))
