"""Random sites and subjects together, in 300 simulated scans, against a MixedLM loop."""

import time

import numpy as np

from morpho.runtime.resources import Resources
from morpho.runtime.threads import running
from tests.stats.random_terms import fitted, multisite, nested_mixedlm, outcomes

POINTS, PEER_POINTS, TARGET = 4000, 8, 500
FIXED = "patient * years + age + (1 | site)"


def per_point(function, count):
    """The value, and CPU seconds a point."""
    start = time.process_time()
    value = function()
    return value, (time.process_time() - start) / count


def compare(table, values, random, slopes):
    def ours(values):
        return fitted(table, f"{FIXED} + {random}", values, "patient:years")

    def theirs(count):
        return [nested_mixedlm(table, point, slopes) for point in values[:, :count].T]

    ours(values[:, :2]), theirs(1)
    fit, own = per_point(lambda: ours(values), POINTS)
    peers, other = per_point(lambda: theirs(PEER_POINTS), PEER_POINTS)
    gains = fit.log_likelihood[:PEER_POINTS] - [peer.llf for peer in peers]
    assert gains.min() > -1e-6, "MixedLM found a higher likelihood"
    ratio = other / own
    print(
        f"(1 | site) + {random}: morpho {own * 1e6:.0f} µs a point, MixedLM {other * 1e3:.0f} ms\n"
        f"  ratio {ratio:.0f}x (target {TARGET}x: {'met' if ratio >= TARGET else 'MISSED'}); "
        f"log-likelihood higher by up to {gains.max():.1e}; "
        f"{np.count_nonzero(~fit.converged)} points not converged",
        flush=True,
    )


def run():
    rng = np.random.default_rng(0)
    table = multisite(rng, 55, 55).iloc[:300]
    values = outcomes(rng, table, POINTS)
    with running(Resources(workers=1)):
        compare(table, values, "(1 | subject)", slopes=False)
        compare(table, values, "(1 + years || subject)", slopes=True)
