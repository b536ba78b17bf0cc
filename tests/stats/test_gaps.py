"""Points that some scans lack are tested on the others."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from morpho.errors import InputError
from morpho.stats.field import Field
from morpho.stats.gaps import filled
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
    ScoreCorrelationModel,
)
from tests.stats import null_studies as null
from tests.stats import unequal_studies as unequal
from tests.stats.references import least_squares, residualise, scattered, small_mesh

RNG = np.random.default_rng(0)
MATRIX = unequal.groups_and_age(RNG, (12, 18))
DOMAIN = small_mesh(1)
WHOLE = RNG.standard_normal((2, 30, DOMAIN.n_points))
MISSING = {1: [0], 2: [0], 3: [3, 20], 4: [1, 2, 29], 5: [1, 2, 3, 4]}
HOLED = WHOLE.copy()
for point, scans in MISSING.items():
    HOLED[0, scans, point] = np.nan if point > 1 else np.inf

MODELS = {
    "t": (lambda x: LinearModel(x, [[1, -1, 0]]), 1),
    "F": (lambda x: LinearModel(x, [[1, -1, 0], [0, 0, 1]]), 1),
    "score": (lambda x: ScoreCorrelationModel(x, [[0, 0, 1]]), 1),
    "difference": (lambda x: CorrelationDifferenceModel(x[:, :0], x[:, 2], x[:, 0] > 0), 1),
    "Hotelling": (lambda x: HotellingModel(x, [[1, -1, 0]]), 2),
    "pair": (CorrelationModel, 2),
}


def test_a_point_is_least_squares_on_the_scans_that_have_it():
    field = analyse(MODELS["t"][0](MATRIX), HOLED[0], DOMAIN, Inference("none"))
    assert field.n[:7].tolist() == [30, 29, 29, 28, 27, 26, 30]
    assert np.array_equal(field.df[:7], [27, 26, 26, 25, 24, np.nan, 27], equal_nan=True)
    for point in range(5):
        rows = np.isfinite(HOLED[0, :, point])
        t = least_squares(MATRIX[rows], [1, -1, 0], WHOLE[0][rows])[point]
        assert field.stat[point] == pytest.approx(t)
        assert field.p[point] == pytest.approx(2 * stats.t.sf(abs(t), rows.sum() - 3))
    assert np.array_equal(Field.from_arrays(field.to_arrays()).n, field.n)


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["equal", "unequal"])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_leaves_the_missing_scans_out(name, variance):
    build, count = MODELS[name]
    rows = np.isfinite(HOLED[0, :, 4])
    alone = analyse(
        build(MATRIX[rows]),
        list(WHOLE[:count, rows]),
        DOMAIN,
        Inference("none", variance=variance),
    )
    for correction in ("permutation", "tfce", "rft", "fdr"):
        inference = Inference(correction, 19, variance=variance)
        field = analyse(build(MATRIX), list(HOLED[:count]), DOMAIN, inference)
        for kind in ("stat", "effect", "se"):
            assert getattr(field, kind)[4] == pytest.approx(getattr(alone, kind)[4])
        p = correct([field], DOMAIN, inference).p_corrected[0]
        assert np.flatnonzero(np.isnan(p)).tolist() == [5]


@pytest.mark.parametrize(("coverage", "tested"), [(1, 1), (0.9, 5), (0.5, 6)])
def test_coverage_sets_how_many_scans_a_point_needs(coverage, tested):
    inference = Inference("none", coverage=coverage)
    assert (
        analyse(MODELS["t"][0](MATRIX), HOLED[0, :, :6], scattered(6), inference).n_tested == tested
    )


@pytest.mark.parametrize("coverage", [0.4, 90, True, "most"])
def test_other_coverages_are_refused(coverage):
    with pytest.raises(InputError, match="coverage"):
        Inference(coverage=coverage)


def test_a_point_that_a_whole_group_lacks_is_not_tested():
    values = WHOLE[0].copy()
    values[:12, 0] = np.nan
    field = analyse(MODELS["t"][0](MATRIX), values, DOMAIN, Inference(permutations=9, coverage=0.5))
    assert np.flatnonzero(np.isnan(field.evidence)).tolist() == [0]


def test_points_are_ranked_by_their_p_whatever_their_df():
    field = analyse(MODELS["t"][0](MATRIX), HOLED[0], DOMAIN, Inference(permutations=9))
    assert np.allclose(2 * stats.t.sf(field.evidence, 27), field.p, equal_nan=True)


def test_a_gap_is_filled_with_the_residual_of_a_scan_of_its_group():
    values = filled(MODELS["t"][0](MATRIX), [HOLED[0]])[0][:, 4]
    rows = np.isfinite(HOLED[0, :, 4])
    left = values - MATRIX @ np.linalg.lstsq(MATRIX[rows], values[rows])[0]
    assert np.allclose(left[rows], residualise(WHOLE[0, rows, 4], MATRIX[rows]))
    donors = [np.flatnonzero(rows & np.isclose(left, left[scan])).item() for scan in MISSING[4]]
    assert len(set(donors)) == 3
    assert np.array_equal(MATRIX[donors, 0], MATRIX[MISSING[4], 0])


@pytest.mark.slow
def test_permutation_holds_its_level_where_patients_lack_half_of_the_map():
    simulate = partial(unequal.two_groups, gaps=unequal.short_view)
    found = unequal.outcomes(simulate, null.hemisphere(2), [("permutation", "equal")], 200, 19)
    low, high = null.binomial_interval(200, 0.99)
    assert low <= found[:, 0, 0].mean() <= high
