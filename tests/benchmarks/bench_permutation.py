"""Permutation by peak height, beside nilearn; a study of ten scales; and the spin test."""

import numpy as np
from scipy import stats

from morpho.mesh.icosphere import icosphere
from morpho.runtime.resources import workers
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from morpho.stats.spin import spin_test
from tests.benchmarks.harness import report_ratio, timed
from tests.stats import peers


def simulate(scans, points, covariates):
    rng = np.random.default_rng(0)
    values, columns = (
        rng.standard_normal((scans, points), np.float32),
        rng.normal(size=(scans, covariates)),
    )
    domain = Domain.lattice(np.ones((1, 1, points), bool), (1, 1, 1))
    return values, columns, LinearModel(*peers.first_covariate(columns)), domain


def run():
    values, covariates, model, domain = simulate(100, 81_924, 3)

    def test(scales, inference):
        fields = [analyse(model, values, domain, inference) for _ in range(scales)]
        return fields[0], correct(fields, domain, inference)

    ours = timed(lambda: test(1, Inference()))
    more = timed(lambda: test(1, Inference(permutations=20_000)), repeats=0)
    peer = timed(lambda: peers.nilearn_permutations(values, covariates, 5000, n_jobs=workers()), 0)
    field = ours.value[0]
    error = np.abs(field.stat - peer.value["t"][0]).max()
    nulls = (field.null, peer.value["h0_max_t"][0])
    assert error < 1e-4
    assert stats.ks_2samp(*nulls).statistic < 0.05
    thresholds = " and ".join(f"{np.quantile(null, 0.95):.3f}" for null in nulls)
    report_ratio(
        "5,000 permutations, 100 scans, 81,924 points, 2 nuisance covariates",
        "nilearn permuted_ols (memory of its parent process)",
        ours,
        peer,
        15,
        f"t differs by {error:.0e} at most; 5 % thresholds {thresholds}",
    )
    print(f"  with 20,000 permutations: {more.seconds:.2f} s, {more.peak_mb:.0f} MB")

    values, _, model, domain = simulate(24, 170_000, 2)
    study = timed(lambda: test(10, Inference()), repeats=0)
    print(f"24 scans, 170,000 voxels, 10 scales, 1 nuisance covariate: {study.seconds:.2f} s")

    points = icosphere(6)[0]
    arrays = (points[:, 0], points.sum(axis=1), points, np.ones(len(points)))
    spins = timed(lambda: spin_test(*({"left": a, "right": a} for a in arrays), 1000, 0))
    print(f"1,000 spins of 2 × 40,962 points: {spins.seconds:.2f} s")
