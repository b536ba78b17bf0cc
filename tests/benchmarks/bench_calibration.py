"""Family-wise error rates at 0.05 in simulated null studies. It takes about 15 CPU-minutes.

Set MORPHO_NULL_STUDIES for another number of studies per cell than 1,000.
"""

import os
from functools import partial

from morpho.runtime.resources import Resources
from morpho.runtime.threads import running
from morpho.stats.inference import CORRECTIONS
from tests.stats import null_studies as null

DESIGNS = {
    "F test of three groups": null.three_groups,
    "One sample, sign flips": null.one_sample,
    "Within three unequal sites": null.sites,
    "Whole families": null.families,
    "Log-normal noise": null.skewed,
    "Hotelling, two measures": null.vectors,
    "Correlation of two measures": null.two_measures,
    "Difference of correlations": null.shared_correlation,
    "Mixed model, group × years": null.decline,
}


def run():
    studies = int(os.environ.get("MORPHO_NULL_STUDIES", "1000"))
    low, high = null.binomial_interval(studies)
    print(f"{studies} studies a cell; 95 % of exact tests give {low:.3f} to {high:.3f}")
    surface, volume = null.surface(), null.volume()
    rates = partial(null.error_rates, studies=studies)

    def row(name, cells):
        marks = [f"{rate:.3f}{' ↑' * int(rate > high)}{' ↓' * int(rate < low)}" for rate in cells]
        print(f"| {name} | {' | '.join(marks)} |", flush=True)

    def one_scale(correction, **options):
        return [rates(null.one_scale, each, correction, **options)[0] for each in (surface, volume)]

    with running(Resources(workers=1)):  # the studies are too small to share among threads
        print("| Design | permutation | rft |")
        for name, simulate in DESIGNS.items():
            allowed = ["permutation"] if simulate is null.families else ["permutation", "rft"]
            row(name, [rates(simulate, surface, correction)[0] for correction in allowed])
        print("| Correction | Surface | Volume | 11 scales | Best of 11, corrected for one |")
        for correction in list(CORRECTIONS)[:-1]:
            row(
                correction,
                [*one_scale(correction), *rates(null.eleven_scales, surface, correction)],
            )
        row("rft-cluster, formed at p < 0.01", one_scale("rft-cluster", cluster_threshold=0.01))
