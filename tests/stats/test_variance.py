"""The check of equal variances, and the error rates that follow from it."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from morpho.errors import InputError
from morpho.stats.inference import Inference, analyse, correct, verdict
from morpho.stats.models import LinearModel
from tests.stats import null_studies as null
from tests.stats import unequal_studies as unequal
from tests.stats.references import scattered

REGION = null.hemisphere(2)
PATIENT = np.arange(75) < 15
MODEL = LinearModel(np.c_[PATIENT, np.ones(75)], [[1, 0]])


def checked(model, values, variance="auto", correction="none", **options):
    inference = Inference(correction, 39, variance=variance, **options)
    return analyse(model, values, scattered(np.shape(values)[-1]), inference)


def noise(seed=0, points=400):
    return np.random.default_rng(seed).standard_normal((75, points))


def test_a_map_that_passes_keeps_the_plain_tests_numbers():
    plain, auto = (checked(MODEL, noise(), each, "permutation") for each in (None, "auto"))
    assert verdict([auto]).cause is None
    assert verdict([plain]) is None
    assert auto.df == plain.df
    assert all(np.array_equal(getattr(auto, k), getattr(plain, k)) for k in ("stat", "se", "null"))


def test_a_true_effect_does_not_fail_the_check():
    assert verdict([checked(MODEL, noise() + 5 * PATIENT[:, None])]).cause is None


def test_the_ratio_is_the_effects_true_variance_over_the_assumed_one():
    field = checked(MODEL, noise(points=2000) * (1 + PATIENT[:, None]), "equal")
    found = verdict([field])
    assert found.cause == "weighty scans"
    assert found.ratio == pytest.approx((4 / 15 + 1 / 60) / (1.6 / 15 + 1.6 / 60), rel=0.05)
    assert not field.notes["robust"]


@pytest.mark.parametrize(
    ("deviations", "cause"),
    [
        (2 - PATIENT[:, None], "trend"),
        (1 + 3 * np.outer(PATIENT, np.arange(2000) < 2), "region"),
        (1 + 2 * (np.arange(75) == 4)[:, None], "one scan"),
    ],
)
def test_the_check_says_why_it_fails(deviations, cause):
    field = checked(MODEL, noise(points=2000) * deviations)
    assert verdict([field]).cause == cause
    assert verdict([field]).scan == (4 if cause == "one scan" else None)
    assert field.notes["robust"]


def test_a_noisy_scan_of_little_weight_passes():
    assert (
        verdict([checked(MODEL, noise() * (1 + 2 * (np.arange(75) == 40))[:, None])]).cause is None
    )


def test_one_scan_is_found_among_too_few_for_any_permutation_to_tell():
    model, values, _ = unequal.noisy_scan(np.random.default_rng(0), null.hemisphere(), n=16)
    assert verdict([checked(model, values)]).scan == np.abs(model.basis[:, 0]).argmax()


def test_a_paired_test_and_a_mean_always_pass():
    values = noise()[:24] * np.repeat(np.arange(1, 13), 2)[:, None]
    subject = np.repeat(np.arange(12), 2)
    paired = LinearModel(
        np.c_[np.arange(24) % 2, subject[:, None] == np.arange(12)], np.eye(13)[:1]
    )
    assert verdict([checked(paired, values, blocks=subject)]).cause is None
    assert verdict([checked(LinearModel(np.ones((24, 1)), [[1]]), values)]).cause is None


def test_a_single_number_per_scan_is_checked_too():
    values = noise(points=1) * (1 + 3 * PATIENT[:, None])
    field = checked(MODEL, values, correction="permutation")
    welch = stats.ttest_ind(values[:15], values[15:], equal_var=False)
    assert field.stat == pytest.approx(welch.statistic)
    assert field.df * field.notes["tail_ratio"] == pytest.approx(welch.df.item(), rel=0.02)


def test_scales_that_disagree_cannot_be_corrected_together():
    fields = [checked(MODEL, noise() * (1 + step * PATIENT[:, None])) for step in (0, 1)]
    assert verdict(fields).cause is not None
    with pytest.raises(InputError, match="others failed"):
        correct(fields, scattered(400), Inference("none", variance="auto"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulate",
    [
        partial(unequal.two_groups, ratio=2),
        partial(unequal.two_groups, ratio=2, skew=0.3),
        unequal.noisy_scan,
    ],
)
def test_the_default_holds_its_level_where_the_plain_test_does_not(simulate):
    tests = [("permutation", "auto"), ("permutation", None)]
    robust, plain = unequal.outcomes(simulate, REGION, tests, 100, 19)[..., 0].mean(axis=0)
    assert robust <= null.binomial_interval(100, 0.99)[1] < plain / 2


@pytest.mark.slow
def test_nine_in_ten_studies_of_equal_variances_pass():
    failed = unequal.outcomes(unequal.two_groups, REGION, [("none", "auto")], 200)[:, 0, 1]
    assert 0 < failed.mean() <= 0.1
