import json
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from morpho.errors import DesignError, InputError
from morpho.runtime.resources import Resources, using
from morpho.stats.domain import Domain
from morpho.stats.inference import CORRECTIONS, Field, Inference, analyse, correct
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.models import LinearModel, MixedModel
from tests.stats import longitudinal
from tests.stats import references as plain

MATRIX = np.column_stack([np.ones(16), np.arange(16) < 7, np.random.default_rng(0).normal(size=16)])
MODEL = LinearModel(MATRIX, [[0, 1, 0]])


def planted(domain, seed=0):
    values = plain.smooth_noise(np.random.default_rng(seed), 16, domain)
    depth = stats.zscore(domain.coordinates[:, 2])
    values[:7] += 8 * np.sign(depth) * (abs(depth) > 1.2)
    values[:, 10] = 1
    return values.astype(np.float32)


def run(scales, domain, inference, model=MODEL):
    return correct([analyse(model, data, domain, inference) for data in scales], domain, inference)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("region", [plain.small_mesh, plain.small_lattice])
def test_negating_the_data_mirrors_p(region, correction):
    domain = region()
    values = planted(domain)
    for tail, mirrored in [("two-sided", "two-sided"), ("greater", "less")]:
        p = run([values], domain, Inference(correction, 99, tail=tail)).p_corrected[0]
        other = run([-values], domain, Inference(correction, 99, tail=mirrored)).p_corrected[0]
        assert_allclose(p, other, rtol=1e-12)
        assert np.nanmin(p) < 0.05
        assert np.flatnonzero(np.isnan(p)).tolist() == [10]


@pytest.mark.parametrize("correction", ["permutation", "cluster-mass", "tfce", "rft"])
def test_workers_memory_and_storage_change_nothing(correction, tmp_path):
    domain = Domain.lattice(np.ones((20, 21, 22), bool), (2, 2, 2))
    values, inference = planted(domain), Inference(correction, 70)
    with using(Resources(workers=1)):
        expected = analyse(MODEL, values, domain, inference).to_arrays()
    with h5py.File(tmp_path / "maps.h5", "w") as file:
        stored = file.create_dataset("values", data=values)
        for limits in (Resources(3, 10**6), Resources(3, 12 * 10**6)):
            with using(limits):
                arrays = analyse(MODEL, stored, domain, inference).to_arrays()
            for name, array in expected.items():
                assert_array_equal(arrays[name], array, err_msg=name)


@pytest.mark.slow
def test_memory_grows_with_neither_permutations_nor_the_data():
    values = np.random.default_rng(0).standard_normal((400, 20_000), np.float32)
    model, domain = LinearModel(np.ones((400, 1)), [[1]]), plain.scattered(20_000)
    analyse(model, values[:, :5], plain.scattered(5), Inference(permutations=1))
    peaks = []
    for count in (64, 640):
        tracemalloc.start()
        with using(Resources(1, 16 * 10**6)):
            analyse(model, values, domain, Inference(permutations=count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 16e6 < values.nbytes
    assert peaks[1] < peaks[0] + 1e5


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_fields_survive_storage_and_a_constant_scale_costs_nothing(correction, tmp_path):
    domain, inference = plain.small_mesh(), Inference(correction, 99)
    values = planted(domain)
    fields = []
    with h5py.File(tmp_path / "field.h5", "w") as file:
        for name, data in [("varied", values), ("constant", np.ones_like(values) * values[0])]:
            group = file.create_group(name)
            group.update(analyse(MODEL, data, domain, inference).to_arrays())
            fields.append(Field.from_arrays(group))
    result = correct(fields, *pickle.loads(pickle.dumps((domain, inference))))
    alone = run([values], domain, inference)
    assert_array_equal(result.p_corrected[0], alone.p_corrected[0])
    assert result.method == alone.method
    assert np.isnan(result.p_corrected[1]).all()
    assert json.loads(json.dumps(result.details, allow_nan=False)) == result.details
    assert "No point" in correct(fields[1:], domain, inference).warnings[0]


def test_scales_are_one_family():
    domain, inference = plain.small_mesh(), Inference(permutations=200)
    scales = [planted(domain, seed) for seed in range(3)]
    result = run(scales, domain, inference)
    side_by_side = run([np.hstack(scales)], plain.scattered(3 * domain.n_points), inference)
    assert_array_equal(np.concatenate(result.p_corrected), side_by_side.p_corrected[0])
    assert_array_equal(result.p_within_scale[1], run(scales[1:2], domain, inference).p_corrected[0])
    assert "3 scales" in result.method

    twice = run(scales[:1] * 2, domain, Inference("rft"))
    assert_allclose(twice.p_corrected[0], np.minimum(2 * twice.p_within_scale[0], 1))

    raw, fdr = (np.array(run(scales, domain, Inference(c)).p_corrected) for c in ("none", "fdr"))
    assert_allclose(fdr[~np.isnan(raw)], stats.false_discovery_control(raw[~np.isnan(raw)]))


@pytest.mark.parametrize(
    "options",
    [
        {"correction": "bonferroni"},
        {"permutations": 0},
        {"permutations": 10.5},
        {"seed": -1},
        {"tail": "both"},
        {"cluster_threshold": 3.1},
        {"fwhm": float("nan")},
        {"blocks": [0.5, 1]},
        {"whole_blocks": True},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Inference(**options)


def test_mismatched_inputs_are_refused():
    domain = plain.small_mesh()
    values = planted(domain)
    with pytest.raises(InputError, match="16 scans"):
        analyse(MODEL, values.T, domain, Inference())
    with pytest.raises(InputError, match="3 entries for 16 scans"):
        analyse(MODEL, values, domain, Inference(blocks=[0, 0, 1]))
    with pytest.raises(InputError, match="Analyse it again"):
        correct([analyse(MODEL, values, domain, Inference("fdr"))], domain, Inference())
    with pytest.raises(InputError, match="empty"):
        Domain.lattice(np.zeros((2, 2, 2), bool), (1, 1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["permutation", "cluster", "tfce", "rft", "fdr"])
@pytest.mark.parametrize("columns", [(3,), (1, 3)])
def test_mixed_model_finds_a_planted_decline(correction, columns):
    rng, domain = np.random.default_rng(0), Domain.lattice(np.ones((4, 5, 6), bool), (2, 2, 2))
    study = longitudinal.visits(rng, 15, 15)
    values = longitudinal.noise(rng, study, 120)
    values[:, :30] -= 0.3 * study.matrix[:, 3:4]
    values[:, 50] = 0
    design = (study.matrix, study.contrast(*columns), study.groups, study.years)
    inference = Inference(correction, 199)
    field = analyse(pickle.loads(pickle.dumps(MixedModel(*design))), values, domain, inference)
    field, direct = Field.from_arrays(field.to_arrays()), fit_mixed(values, *design)
    assert_allclose([field.stat, field.df], [direct.stat, direct.df], rtol=1e-5)
    f = field.stat if len(columns) > 1 else field.stat**2
    assert_allclose(field.p, stats.f.sf(f, len(columns), field.df))
    found = correct([field], domain, inference).p_corrected[0] < 0.05
    assert found[:30].mean() > 0.8
    assert found[60:].mean() < 0.1


def test_mixed_model_refuses_blocks_that_split_a_subject():
    study = longitudinal.visits(np.random.default_rng(0))
    model, n = MixedModel(study.matrix, study.contrast(3), study.groups), len(study.groups)
    with pytest.raises(DesignError, match="whole subjects"):
        analyse(model, np.ones((n, 2)), plain.scattered(2), Inference(blocks=np.arange(n) % 2))
