import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from morpho.errors import DesignError
from morpho.stats.contrast import parse_contrast
from morpho.stats.design import build_design
from tests.stats.covariates import scans

TABLE = scans()
VALUES = np.random.default_rng(1).normal(0.4, 1, len(TABLE))

# Hand-made columns, centred so that each coefficient is a marginal effect.
ONE = np.ones(len(TABLE))
AUTISM = np.where(TABLE.group == "autism", 0.5, -0.5)
MALE = np.where(TABLE.sex == "M", 0.5, -0.5)
CODE = TABLE.code.to_numpy() - 1.5
AGE = (TABLE.age - TABLE.age.mean()).to_numpy()
LOG_AGE = np.log(TABLE.age / TABLE.age.mean()).to_numpy()
A_B = TABLE.site.map({"a": 0.5, "b": -0.5, "c": 0.0}).to_numpy()
AB_C = TABLE.site.map({"a": 1 / 3, "b": 1 / 3, "c": -2 / 3}).to_numpy()
SITES = [A_B, AB_C]
BY_SITE = [A_B * AUTISM, AB_C * AUTISM]


def outcome(table, formula, text, values=VALUES):
    """The contrast's t and effect, or its F and rows, from statsmodels on morpho's matrices."""
    design = build_design(table, formula)
    contrast = parse_contrast(design, text)
    np.testing.assert_allclose(parse_contrast(design, contrast.text).matrix, contrast.matrix)
    fit = sm.OLS(values, design.matrix).fit()
    if contrast.kind == "F":
        return fit.f_test(contrast.matrix).fvalue, len(contrast.matrix)
    test = fit.t_test(contrast.matrix)
    return test.tvalue.item(), test.effect.item()


@pytest.mark.parametrize(
    ("formula", "text", "tested", "others"),
    [
        ("group + age", "group: autism - control", [AUTISM], [ONE, AGE]),
        ("group + age", "group", [-AUTISM], [ONE, AGE]),
        ("C(group, contr.treatment('control')) + age", "group", [AUTISM], [ONE, AGE]),
        ("group + age", "-age", [-AGE], [ONE, AUTISM]),
        ("group + age", "mean", [ONE], [AGE, AUTISM]),
        ("1", "Intercept", [ONE], []),
        ("group + age", "group[T.control]", [-AUTISM], [ONE, AGE]),
        ("group + age + sex", "age, sex", [AGE, MALE], [ONE, AUTISM]),
        ("group * age", "group: autism - control", [AUTISM], [ONE, AGE, AGE * AUTISM]),
        ("0 + group / age", "group: autism-control", [AUTISM], [ONE, AGE, AGE * AUTISM]),
        ("group * center(age)", "age", [AGE], [ONE, AUTISM, AGE * AUTISM]),
        ("group * age", "age:group: autism - control", [AGE * AUTISM], [ONE, AGE, AUTISM]),
        ("group * age", "group:age: autism",
         [AGE * (0.5 + AUTISM)], [ONE, AUTISM, AGE * (0.5 - AUTISM)]),
        ("group * np.log(age)", "group", [-AUTISM], [ONE, LOG_AGE, LOG_AGE * AUTISM]),
        ("group * np.log(age)", "age", [LOG_AGE], [ONE, AUTISM, LOG_AGE * AUTISM]),
        ("site + age", "site", SITES, [ONE, AGE]),
        ("site + age", "site: a - b, site: b - c, site: a - c", SITES, [ONE, AGE]),
        ("site * group", "site: (a + b)/2 - c", [AB_C], [ONE, A_B, AUTISM, *BY_SITE]),
        ("site:group", "site: 0.5*a + 1/2 * b - c", [AB_C], [ONE, A_B, AUTISM, *BY_SITE]),
        ("C(site, contr.poly) * group", "site", SITES, [ONE, AUTISM, *BY_SITE]),
        ("site * group", "site:group", BY_SITE, [ONE, AUTISM, *SITES]),
        ("site * group", "site:group: autism - control: a - b",
         BY_SITE[:1], [ONE, AUTISM, *SITES, BY_SITE[1]]),
        ("C(code) * sex", "code: 2 - 1", [CODE], [ONE, MALE, CODE * MALE]),
        ("code * sex", "code: 1 - 2.0", [-CODE], [ONE, MALE, CODE * MALE]),
        ("code * sex", "sex: M - F", [MALE], [ONE, CODE, CODE * MALE]),
        ("poly(age, 2) + sex", "poly(age,2)", [AGE, AGE**2], [ONE, MALE]),
        ("poly(age, 2) * sex", "sex", [MALE], [ONE, AGE, AGE**2, AGE * MALE, AGE**2 * MALE]),
        ("bs(age, df=3) + sex", "age", [AGE, AGE**2, AGE**3], [ONE, MALE]),
        ("bs(age, df=4, include_intercept=True)", "age", [AGE, AGE**2, AGE**3], [ONE]),
        ("age + I(age**2)", "age", [AGE], [ONE, AGE**2]),
        ("age + I(age**2)", "I(age**2)", [AGE**2], [ONE, AGE]),
        ("age + I(age**2)", "age, I(age**2)", [AGE, AGE**2], [ONE]),
        ("group + age + I((group == 'autism') * age)", "group",
         [-AUTISM], [ONE, AGE, AGE * AUTISM]),
        ("`CES-D score`", "-CES-D score", [-TABLE["CES-D score"]], [ONE]),
    ],
)  # fmt: skip
def test_contrasts_equal_hand_built_models(formula, text, tested, others):
    fit = sm.OLS(VALUES, np.column_stack([*tested, *others])).fit()
    if len(tested) == 1:
        expected = fit.tvalues[0], fit.params[0]
    else:
        reduced = sm.OLS(VALUES, np.column_stack(others)).fit()
        expected = fit.compare_f_test(reduced)[0], len(tested)
    assert outcome(TABLE, formula, text) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("first", "second", "text"),
    [
        ("z", "a", "z - a"),
        ("non-smoker", "smoker", "non-smoker - smoker"),
        ("mild AD", "mild", "mild AD-mild"),
        ("Alzheimer's", "Parkinson's", "Alzheimer's - Parkinson's"),
        ("a, b", "c: d", """'a, b' - "c: d" """),
        ("a, b", "c: d", "a, b - c: d"),
        ("APOE4+", "APOE4-", "APOE4+ - APOE4-"),
        ("e3/e4", "e3", "e3/e4 - e3"),
        ("007", "7", "007 - 7"),
        ("{measure}", "Müller (2)", "{measure} − Müller (2)"),
        ("age", "sex", "age - sex"),
        (-1.0, 1.0, "-1 - 1"),
    ],
)
def test_the_names_of_levels_change_nothing(first, second, text):
    table = TABLE.assign(group=np.where(AUTISM > 0, first, second))
    expected = outcome(TABLE, "group * sex + age", "group: autism - control")
    assert outcome(table, "group * sex + age", f"group: {text}") == pytest.approx(expected)


def test_a_paired_design_is_the_paired_t_test():
    expected = stats.ttest_rel(VALUES[1::2], VALUES[::2]).statistic
    assert outcome(scans(visits=2), "subject + visit", "visit: 2 - 1")[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "text"), [("subject + visit", "mean"), ("subject * years", "years")]
)
def test_fixed_subjects_cannot_stand_for_a_population(formula, text):
    with pytest.raises(DesignError, match="ignore how subjects differ"):
        outcome(scans(visits=3), formula, text)


@pytest.mark.filterwarnings("ignore:.*(rank|singular)")
def test_what_collinearity_leaves_alone_is_estimable_and_the_rest_is_refused():
    table = TABLE.assign(months=TABLE.age * 12)
    expected = outcome(table, "group + age", "group")
    assert outcome(table, "group + age + months", "group") == pytest.approx(expected)
    with pytest.raises(DesignError, match=r"collinear or empty: age, months\."):
        outcome(table, "group + age + months", "age")
    table.loc[table.site == "c", "group"] = "control"
    assert parse_contrast(build_design(table, "site * group"), "site: a - b").kind == "t"
    with pytest.raises(DesignError, match=r"site\[T.c\]:group\[T.control\]"):
        outcome(table, "site * group", "group")


@pytest.mark.parametrize(
    ("formula", "text", "claim", "variable", "levels"),
    [
        ("group + age", "group: autism - control",
         "thickness is greater in autism than in control, adjusted for age",
         "group", ("autism", "control")),
        ("group", "group", "thickness is greater in control than in autism",
         "group", ("control", "autism")),
        ("group", "-group", "thickness is smaller in control than in autism",
         "group", ("autism", "control")),
        ("age * sex", "-age",
         "thickness decreases with age, averaged equally over the levels of sex", "age", None),
        ("code * age", "code: 2 - 1",
         "thickness is greater in code 2 than in code 1, "
         f"at the mean of age ({TABLE.age.mean():.4g})",
         "code", ("2", "1")),
        ("group * years", "years:group: autism - control",
         "the slope of thickness on years is more positive in autism than in control",
         "group", ("autism", "control")),
        ("site", "site: c - (a + b)/2", "thickness is greater in c than in the average of a and b",
         "site", ("c", "a", "b")),
        ("1", "mean", "the mean of thickness is greater than zero", None, None),
    ],
)  # fmt: skip
def test_the_direction_is_stated(formula, text, claim, variable, levels):
    contrast = parse_contrast(build_design(TABLE, formula), text)
    assert contrast.describe("thickness") == f"Positive values mean that {claim}."
    assert (contrast.variable, contrast.levels) == (variable, levels)


def test_an_f_test_says_that_it_has_no_direction():
    contrast = parse_contrast(build_design(TABLE, "site + age"), "site")
    assert contrast.describe("area") == (
        "Large values mean that area depends on site, in any direction, adjusted for age."
    )
    assert (contrast.kind, contrast.levels) == ("F", ("a", "b", "c"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grop", "Did you mean 'group'"),
        ("sex", "no term 'sex'"),
        ("group: autsm - control", "Did you mean 'autism'.*autism, control"),
        ("autism - control", "write 'group: autism - control'"),
        ("site: a + b - c", "neither a difference nor an average"),
        ("site: a - a", "neither a difference nor an average"),
        ("site: (a - b", "cannot be read"),
        ("site: a/0 - b", "divides by zero"),
        ("site:", "cannot be read"),
        ("age: 2 - 1", r"write C\(age\)"),
        ("group:age", "has no term group:age"),
        ("-site", "no direction"),
        ("age,", "no term ''"),
        ("", "A contrast is a text"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(DesignError, match=message):
        parse_contrast(build_design(TABLE, "group + site + age"), text)


def test_a_factor_with_one_level_left_adjusts_for_nothing_and_cannot_be_tested():
    table = TABLE.assign(sex="F")
    assert outcome(table, "age + sex", "age") == pytest.approx(outcome(table, "age", "age"))
    with pytest.raises(DesignError, match="sex is the same in all 72 scans"):
        outcome(table, "age + sex", "sex")


def test_a_slope_is_known_whatever_its_covariate_is_called():
    table = pd.DataFrame({"g": ["a", "b"] * 5, "dose: mg": np.arange(10.0) ** 2})
    design = build_design(table, "g * `dose: mg`")
    assert parse_contrast(design, "g:`dose: mg`").slopes == ("dose: mg",)
    assert parse_contrast(design, "g: b - a").slopes == ()
