"""What the check of variances costs, and the robust test beside nilearn's plain one."""

import numpy as np

from morpho.runtime.resources import workers
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from tests.benchmarks.bench_permutation import simulate
from tests.benchmarks.harness import report_ratio, timed
from tests.stats import peers

PEER_DRAWS = 250  # nilearn's time is in proportion to them


def run():
    values, covariates, _, domain = simulate(100, 81_924, 3)
    covariates[:, 0] = np.arange(100) < 20
    model = LinearModel(*peers.first_covariate(covariates))
    unequal = values * (1 + covariates[:, :1]).astype(np.float32)

    def test(values, variance):
        inference = Inference(variance=variance)
        field = analyse(model, values, domain, inference)
        correct([field], domain, inference)
        return field

    plain, passed = (timed(lambda each=each: test(values, each), 2) for each in (None, "auto"))
    assert np.array_equal(plain.value.null, passed.value.null)
    ratio = passed.seconds / plain.seconds
    print(
        "5,000 permutations, 100 scans, 81,924 points, 2 nuisance covariates\n"
        f"  without the check {plain.seconds:.2f} s; passing it {passed.seconds:.2f} s\n"
        f"  ratio {ratio:.2f} (target at most 1.3: {'met' if ratio <= 1.3 else 'MISSED'})"
    )
    failed = timed(lambda: test(unequal, "auto"), 1)
    assert failed.value.wild_null is not None
    peers.nilearn_permutations(unequal[:, :100], covariates, 2)  # its import is not to be scaled
    peer = timed(
        lambda: peers.nilearn_permutations(unequal, covariates, PEER_DRAWS, n_jobs=workers()), 0
    )
    report_ratio(
        "The same, failing it: 5,000 permutations and 5,000 sign flips of the HC2 t",
        "nilearn permuted_ols, of the plain t",
        failed,
        peer,
        10,
        f"{failed.seconds / plain.seconds:.1f} times the plain test's time",
        5000 / PEER_DRAWS,
    )
