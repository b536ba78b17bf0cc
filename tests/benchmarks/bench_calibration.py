"""Family-wise error rates at 0.05 in simulated null studies. It takes about ten CPU-minutes.

Set MORPHO_NULL_STUDIES for another number of studies per cell than 1,000.
"""

import os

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
}


def run():
    studies = int(os.environ.get("MORPHO_NULL_STUDIES", "1000"))
    low, high = null.binomial_interval(studies)
    print(f"{studies} studies a cell; 95 % of exact tests give {low:.3f} to {high:.3f}")
    surface, volume = null.surface(), null.volume()

    def row(name, rates):
        marks = [
            f"{rate:.3f}{' ↑' if rate > high else ' ↓' if rate < low else ''}" for rate in rates
        ]
        print(f"| {name} | {' | '.join(marks)} |", flush=True)

    with running(Resources(workers=1)):  # the studies are too small to share among threads
        print("| Design | permutation | rft |")
        for name, simulate in DESIGNS.items():
            row(
                name,
                [
                    null.error_rates(simulate, surface, c, studies)[0]
                    for c in ("permutation", "rft")
                ],
            )
        print("| Correction | Surface | Volume | 11 scales | Best of 11, corrected for one |")
        for correction in CORRECTIONS[:-1]:
            single = [
                null.error_rates(null.one_scale, r, correction, studies)[0]
                for r in (surface, volume)
            ]
            row(
                correction,
                [*single, *null.error_rates(null.eleven_scales, surface, correction, studies)],
            )
        lenient = [
            null.error_rates(
                null.one_scale, region, "rft-cluster", studies, cluster_threshold=0.01
            )[0]
            for region in (surface, volume)
        ]
        row("rft-cluster, formed at p < 0.01", lenient)
