"""Random-slope mixed models at 80,000 points of 300 simulated scans, against a MixedLM loop."""

import numpy as np

from morpho.runtime.resources import workers
from morpho.stats.mixed.bootstrap import WildBootstrap
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.mixed.one_term import OneTerm
from tests.benchmarks.harness import report_ratio, timed
from tests.stats.longitudinal import dense_gls, mixedlm, noise, patient_mixedlm, visits

SCANS, POINTS, PEER_POINTS = 300, 80_000, 60


def run():
    rng = np.random.default_rng(0)
    study = visits(rng, 52, 52).subset(slice(SCANS))
    assert len(study.groups) == SCANS
    values = (2.5 + noise(rng, study, POINTS)).astype(np.float32)
    design = study.matrix, study.contrast(3), study.groups, study.years
    sample = values[:, :PEER_POINTS].T.astype(float)

    ours = timed(lambda: fit_mixed(values, *design))
    mixedlm(sample[0], study)
    peer = timed(lambda: [mixedlm(point, study) for point in sample], repeats=0)

    fit, gaps, short = ours.value, [], 0
    for at, (point, other) in enumerate(zip(sample, peer.value, strict=True)):
        gain = fit.log_likelihood[at] - other.llf
        assert gain > -1e-7, "MixedLM found a higher likelihood"
        _, covariance, _ = dense_gls(
            point, study, fit.random_covariance[at], fit.error_variance[at]
        )
        np.testing.assert_allclose(fit.se[at], np.sqrt(covariance[3, 3]), rtol=1e-8)
        if gain > 1e-3:
            short, other = short + 1, patient_mixedlm(point, study)
        if other.converged and np.linalg.eigvalsh(fit.random_covariance[at])[0] > 1e-9:
            gaps.append(np.max(abs(fit.coefficients[:, at] - other.fe_params) / other.bse_fe))
    assert max(gaps) < 0.01
    report_ratio(
        f"Random-slope mixed model, {SCANS} scans, {POINTS:,} points, {workers()} workers",
        f"MixedLM loop (timed on {PEER_POINTS} points, and scaled)",
        ours,
        peer,
        2000,
        f"estimates within {max(gaps):.1e} SE at {len(gaps)} interior points; likelihood never "
        f"lower, and higher at {short}, where MixedLM was refitted by Nelder-Mead; "
        f"{np.count_nonzero(~fit.converged)} points not converged",
        scale=POINTS / PEER_POINTS,
    )

    signs = rng.choice([-1, 1], (1000, study.groups.max() + 1))
    share = timed(lambda: WildBootstrap(OneTerm(*design), values[:, :8000]).null(signs), repeats=1)
    print(
        f"  wild bootstrap, 1,000 draws: {share.seconds * 10:.1f} s (timed on a tenth, and scaled)"
    )
