"""An answer follows every input that bears on it, and an earlier answer keeps its own."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import add_values, shell

pytestmark = pytest.mark.slow


def t_of(table, column="value"):
    return smf.ols(f"{column} ~ group + age", table).fit().tvalues["group[T.b]"]


def study(cohort, **settings):
    return morpho.Study(cohort, "s", "group + age", "group: b - a", permutations=99, **settings)


def shells(path, affines=(None,) * 4):
    cohort = morpho.Cohort.open(path / "shells.morpho", create=True)
    for i, affine in enumerate(affines):
        sides = {"left": shell(30, 2 + i**2 / 10, (-40, 0, 0)), "right": shell(30, 2, (40, 0, 0))}
        cohort.add_scan(f"s{i}", **sides, covariates={"age": i}, affine=affine)
    return cohort


def test_a_changed_covariate_or_map_gives_a_new_answer_and_the_old_keeps_its_values(noise):
    cohort, table, values = noise
    first = study(cohort).test("y")
    point, before = first.peaks()["point"][0], first.values()
    cohort.correct("s03", {"age": 99})
    table.loc[3, "age"] = 99
    assert study(cohort).test("y").stat["left"][point] == pytest.approx(
        t_of(table.assign(value=values[:, point]))
    )
    values[5] += 3
    cohort.add_maps("y", {"s05": {"left": values[5]}}, replace=True)
    assert study(cohort).test("y").stat["left"][point] == pytest.approx(
        t_of(table.assign(value=values[:, point]))
    )
    cohort.gc()
    assert cohort.result(first.id).values().equals(before)
    assert t_of(before) == pytest.approx(first.stat["left"][point])


def test_a_withdrawal_leaves_the_others_values_as_they_were_tested(noise):
    cohort, table, values = noise
    values[0, 20:60] = np.nan  # so this subject narrows the region within which all are smoothed
    add_values(cohort, "holed", table["subject"], values)
    result = study(cohort).test(morpho.Maps("holed", fwhm=60))
    region = {"mask": {"left": np.ones(162, bool)}}
    before = result.values(**region)
    cohort.withdraw("s00", reason="asked to")
    after = cohort.result(result.id).values(**region)
    np.testing.assert_array_equal(after["value"], before["value"][1:])


class Scaled(morpho.SurfaceMeasure):
    version = 1
    offset = 0

    def __init__(self, factor):
        self.factor = factor

    def evaluate(self, scan):
        return np.full(
            len(scan.points), np.sum(self.factor) * int(scan.subject[1]) ** 2 + self.offset
        )


def test_a_users_measure_is_keyed_by_its_attributes(tmp_path, monkeypatch):
    tested = morpho.Study(shells(tmp_path), "s", "age", "age", sphere=1, correction="none")
    assert tested.test(Scaled(1)).effect["left"][0] == pytest.approx(3)
    assert tested.test(Scaled(2)).effect["left"][0] == pytest.approx(6)
    assert tested.test(Scaled(2)).id == tested.test(Scaled(2)).id
    monkeypatch.setattr(Scaled, "offset", 10)
    assert tested.test(Scaled(2)).mean["left"][0] == pytest.approx(17)
    # A store cannot tell two ranges apart, so it is not trusted with them.
    assert tested.test(Scaled(range(3))).effect["left"][0] == pytest.approx(9)
    assert tested.test(Scaled(range(4))).effect["left"][0] == pytest.approx(18)


def test_values_that_are_no_longer_those_tested_are_refused(tmp_path):
    factor = [1]

    class Changing(morpho.SurfaceMeasure):
        def evaluate(self, scan):
            return np.full(len(scan.points), factor[0] * int(scan.subject[1]) ** 2)

    tested = morpho.Study(shells(tmp_path), "s", "age", "age", sphere=1, correction="none")
    result = tested.test(Changing())
    assert result.values()["value"].tolist() == [0, 1, 4, 9]
    factor[0] = 2
    with pytest.raises(morpho.InputError, match="no longer gives"):
        result.values()


def test_one_missing_affine_does_not_change_the_space_silently(tmp_path):
    cohort = shells(tmp_path, [np.eye(4)] * 3 + [None])
    tested = morpho.Study(cohort, "s", "age", "age", sphere=1, correction="none")
    with pytest.warns(morpho.MorphoWarning, match=r"s3.*MNI305.*Procrustes"):
        tested.values("thickness")
    with pytest.warns(morpho.MorphoWarning, match=r"s3.*MNI305.*Procrustes"):
        result = tested.test("thickness")
    assert result.space == "Procrustes"
    assert "s3" in result.summary().partition("Note:")[2]
    asked = morpho.Study(cohort, "p", "age", "age", sphere=1, space="procrustes")
    assert not any("s3" in note for note in asked.test("thickness").warnings)


def test_a_sphere_that_lacks_a_part_is_refused(tmp_path):
    tested = morpho.Study(shells(tmp_path), "s", sphere={"left": icosphere(1)[0]})
    with pytest.raises(morpho.InputError, match=r"sphere.*right"):
        tested.values("thickness")


def test_values_say_which_scans_they_leave_out(noise):
    noise[0].correct("s03", {"age": None})
    with pytest.warns(morpho.MorphoWarning, match=r"s03 \(missing age\)"):
        assert len(study(noise[0]).values("y")[0]) == 19


def test_the_kernels_width_is_the_smoothing_that_a_measure_had(tmp_path):
    tested = morpho.Study(
        shells(tmp_path), "s", "age", "age", sphere=2, correction="rft", smoothness="kernel"
    )
    paired = tested.test(morpho.Thickness("paired", fwhm=12))
    assert paired.details["fwhm"] == pytest.approx([12])
    assert tested.test(morpho.Thickness(fwhm=12)).details["fwhm"][0] > 13
    with pytest.raises(morpho.DesignError, match="morpho smoothed"):
        tested.test("paired-thickness")


def test_smoothness_bears_on_random_fields_alone(noise):
    plain, kernel = (
        study(noise[0], correction="tfce", smoothness=each).test("y")
        for each in ("residuals", "kernel")
    )
    np.testing.assert_array_equal(plain.p_corrected["left"], kernel.p_corrected["left"])


def test_a_name_of_both_a_column_and_a_measure_is_not_guessed(noise):
    cohort, table, values = noise
    add_values(cohort, "score", table["subject"], values**2)
    tested = morpho.Study(cohort, "s", permutations=99)
    with pytest.raises(morpho.InputError, match="Outcome"):
        tested.correlate("y", "score")
    column = tested.correlate("y", morpho.Outcome("score"))
    assert column.effect["left"][3] == pytest.approx(
        np.corrcoef(values[:, 3], table["score"])[0, 1]
    )
    maps = tested.correlate("y", morpho.Maps("score"))
    assert maps.values(near=(0, 0, 100))["value_2"].tolist() == (values[:, 0] ** 2).tolist()
