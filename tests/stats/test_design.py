import formulaic
import numpy as np
import pytest

from morpho.errors import DesignError
from morpho.stats.design import build_design, formula_variables, require_independent
from tests.stats.covariates import scans


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "group * age + sex",
        "0 + site:sex + age",
        "site:sex",
        "site / age - 1",
        "(group + site + age) ** 2 - site:age",
        "poly(age, 3) * group",
        "poly(age, degree=2) + np.clip(years, 0.1, 0.4)",
        "bs(age, df=5) + cr(years, df=3, constraints='center')",
        "bs(age, knots=[25, 40], degree=2):sex",
        "C(code) * C(site, contr.sum) + C(sex, contr.treatment('M'))",
        "C(site, levels=['c', 'a', 'b']) + C(group, contr.helmert)",
        "center(age) + I(center(age) ** 2) + scale(years) + {age / years}",
        "np.log(`CES-D score`) + `CES-D score` + log10(age) + np.sqrt(years)",
        "I(age > 30) + I((site == 'a') & (age < 40)) + np.maximum(age - 18, 0)",
    ],
)
def test_the_matrix_equals_formulaics(formula):
    table = scans()
    design, expected = build_design(table, formula), formulaic.model_matrix(formula, table)
    assert design.columns == list(expected.columns)
    np.testing.assert_allclose(design.matrix, expected.to_numpy(dtype=float), atol=1e-12)
    assert design.aliased == []


def test_a_spline_that_holds_the_intercept_is_not_collinear_with_it():
    table = scans()
    design = build_design(table, "cr(age, df=4)")
    basis = formulaic.model_matrix("0 + cr(age, df=4)", table).to_numpy()
    assert design.matrix.shape[1] == design.rank == 4
    assert np.linalg.matrix_rank(np.hstack([design.matrix, basis])) == 4


def test_rows_are_dropped_jointly_before_transforms_and_levels_vanish():
    table = scans(visits=3).set_index(np.arange(72)[::-1] * 2)
    table.iloc[0, table.columns.get_indexer(["age", "sex"])] = None
    table.iloc[5, table.columns.get_loc("years")] = np.nan
    table.iloc[5, table.columns.get_loc("site")] = "rare"
    table.iloc[7, table.columns.get_loc("code")] = np.nan  # not in the formula
    design = build_design(table, "center(age) + sex + site + (1 + years | subject)")
    assert design.dropped == {0: ["age", "sex"], 5: ["years"]}
    assert design.rows.tolist() == [row for row in range(72) if row not in (0, 5)]
    assert design.columns == ["Intercept", "center(age)", "sex[T.M]", "site[T.b]", "site[T.c]"]
    assert abs(design.matrix[:, 1].mean()) < 1e-12
    np.testing.assert_array_equal(design.random[0].groups, design.rows // 3)
    np.testing.assert_array_equal(design.random[0].columns[:, 1], table["years"].iloc[design.rows])
    assert design.variables == ["age", "sex", "site", "years", "subject"]


def test_columns_may_be_named_like_transforms_or_keywords():
    table = scans().assign(scale=lambda t: t.age, C=lambda t: t.site)
    table["class"], table["brain.vol"], table["Größe (cm)"] = table.sex, table.years, table.code
    formula = "scale(scale) + C(C) + class + brain.vol + I(`Größe (cm)` * 2)"
    plain = build_design(table, "scale(age) + site + sex + years + I(code * 2)")
    np.testing.assert_array_equal(build_design(table, formula).matrix, plain.matrix)
    assert formula_variables(formula, table) == ["scale", "C", "class", "brain.vol", "Größe (cm)"]


def test_collinear_columns_are_named_whatever_their_units():
    table = scans().assign(seconds=lambda t: t.age * 3e7, tiny=lambda t: t.years * 1e-14)
    design = build_design(table, "group + age + seconds + tiny")
    assert (design.aliased, design.rank) == (["age", "seconds"], 4)


@pytest.mark.parametrize(
    "expression",
    [
        "I(__import__('os').getcwd())",
        "I(age.__class__)",
        "age.sum()",
        "np.load('values.npy')",
        "np.log.reduce(age)",
        "np.log(age, age)",
        "np.log(age, out=age)",
        "I((lambda: age)())",
        "I(age[0])",
        "I([each for each in age])",
        "I(f'{age}')",
        "I((x := age))",
        "I(*age)",
        "I(age << 99999999)",
        "poly(age, 10**9)",
        "poly(age, 999999999)",
        "poly(age, **age)",
        "poly(age, _state=1)",
        "bs(age, df=99999999)",
        "C(site, contr.custom)",
        "(age + sex + site) ** 99999999",
        "*".join(f"I(age + {each})" for each in range(40)),
        "I(" + "-" * 3000 + "age)",
        "(" * 2000 + "age",
        ".",
    ],
    ids=lambda expression: expression[:30],
)
def test_only_listed_transforms_pass_and_nothing_is_computed_to_find_out(expression):
    with pytest.raises(DesignError):
        formula_variables(f"group + {expression}", scans().columns)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("group + agee", "no column 'agee'. Did you mean 'age'.*subject, visit"),
        ("Group", "Did you mean 'group'"),
        ("CES-D", "`CES-D score` with its backticks"),
        ("lg(age)", "no transform 'lg'"),
        ("C(site, contr.treatment('d'))", "no level 'd'.*a, b, c"),
        ("C(site, levels=['a', 'b'])", "does not list the levels c"),
        ("np.log(code - 1)", r"infinite or undefined for \d+ of 72 scans \(0\d\d 1"),
        ("I(age + 9**9**9**9)", "infinite or undefined"),
        ("I(site * 999999999999)", "needs numbers"),
        ("I(visit == 1)", "compares text with a number"),
        ("I(site == 'A')", "no level 'A'. Did you mean 'a'"),
        ("I(poly(age) + years)", "a term of its own"),
        ("bs(age, df=1)", "cannot be computed"),
        ("poly(code, 3)", "only 2 distinct"),
        ("thickness ~ group", "left side"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("age sex", "between `age` and `sex`"),
        ("2 * age", "inside I"),
        ("", "A formula is a text"),
        ("0", "no terms"),
        ("subject", "no degrees of freedom"),
        ("group + (0 | subject)", "no effects"),
        ("group + (years * age | subject)", "not supported"),
        ("group + (1 | site + subject)", "not supported"),
        ("(1 + years + I(years**2) | site/subject/visit)", "over 8 random effects"),
        ("group * (1 | subject)", "not supported"),
        ("group | subject", "not supported"),
        ("group + (1 + visit | subject)", "one numeric column"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(DesignError, match=message):
        build_design(scans(), formula)


def test_the_hint_at_backticks_names_the_column_that_was_meant():
    with pytest.raises(DesignError, match="Write `M/F` with"):
        build_design(scans().assign(**{"MRI ID": "a", "M/F": "F"}), "age + M/F")


def test_a_covariate_that_no_scan_has_is_named():
    with pytest.raises(DesignError, match="age for 72"):
        build_design(scans().assign(age=np.nan), "group + age")


@pytest.mark.parametrize(
    ("formula", "intercept"),
    [("(1 | subject) + age", True), ("(1|subject)", True), ("age + (years | subject) - 1", False)],
)
def test_the_random_term_may_stand_anywhere(formula, intercept):
    design = build_design(scans(visits=3), formula)
    assert ("Intercept" in design.columns) == intercept
    assert design.random[0].count == 24
    assert (design.random[0].width == 1) == ("years" not in formula)


@pytest.mark.parametrize(
    ("visits", "formula", "message"),
    [
        (3, "group + age", r"'group \+ age \+ \(1 \| subject\)'"),
        (3, "group * years", r"'group \* years \+ \(1 \+ years \| subject\)'"),
        (3, "age + (1 | site)", r"site\) \+ \(1 \| subject\)"),
        (3, "subject + years + (1 | subject)", "fixed or as random"),
        (3, "group + (1 + age | subject)", "never changes within a subject"),
        (1, "group + (1 | subject)", "Take the random term out"),
        (1, "group + age", None),
        (1, "group + (1 | site)", None),
        (2, "C(subject) + visit", None),
        (3, "group * years + (1 + years | subject)", None),
    ],
)
def test_repeated_scans_need_a_term_for_subject(visits, formula, message):
    table = scans(visits=visits)
    if message is None:
        require_independent(build_design(table, formula))
        return
    with pytest.raises(DesignError, match=message):
        require_independent(build_design(table, formula))


def test_repeats_that_were_dropped_do_not_count():
    table = scans(visits=2)
    table.loc[table.visit == "2", "age"] = np.nan
    require_independent(build_design(table, "age"))
    with pytest.raises(DesignError, match="Take the random term out"):
        require_independent(build_design(table, "age + (1|subject)"))
