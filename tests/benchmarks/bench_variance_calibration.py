"""Error rates and power under unequal variances and missing points. It takes about 15 CPU-minutes.

Set MORPHO_NULL_STUDIES for another number of studies per cell than 1,000.
"""

import os
from functools import partial

from morpho.runtime.resources import Resources
from morpho.runtime.threads import running
from tests.stats import null_studies as null
from tests.stats import unequal_studies as unequal

groups = partial(partial, unequal.two_groups)

DESIGNS = {
    "15 v 60, SD × 2 and log-normal errors (σ = 0.3)": groups(ratio=2, skew=0.3),
    "15 v 60, equal SD": groups(),
    "15 v 60, equal SD, log-normal errors (σ = 0.6)": groups(skew=0.6),
    "12 v 12, SD × 2": groups(sizes=(12, 12), ratio=2),
    "15 v 60, SD × 1.1, scans' noise varying by 15 %": groups(ratio=1.1, jitter=0.15),
    "15 v 60, SD × 1.25, the same": groups(ratio=1.25, jitter=0.15),
    "15 v 60, SD × 2": groups(ratio=2),
    "15 v 60, SD × 2 at 3 % of the points": groups(ratio=2, share=0.03),
    "Three unbalanced sites, one with SD × 2": unequal.three_sites,
    "Of 40 scans, one with SD × 3 has the most extreme score": unequal.noisy_scan,
    "15 v 60, 7 patients lack half of the map": groups(gaps=unequal.short_view),
    "The same, SD × 2": groups(gaps=unequal.short_view, ratio=2),
    "15 v 60, 5 patients each lack a patch of 30 %": groups(gaps=unequal.lesions),
}
POWER = {
    "12 v 12": groups(sizes=(12, 12), effect=1.3),
    "15 v 60": groups(effect=0.85),
    "5 v 40": groups(sizes=(5, 40), effect=1.5),
}
OTHERS = {
    "F test of 12, 24 and 36, the smallest with SD × 2": unequal.three_groups,
    "Hotelling, 15 v 60, SD × 2": unequal.vectors,
    "Correlation of two measures, both with SD × 2 in 15 of 60": unequal.two_measures,
    "Difference of correlations, a noisy scan at the extreme score": unequal.shared_correlation,
    "15 v 60, SD × 2 and log-normal errors (σ = 0.6)": groups(ratio=2, skew=0.6),
    "Group × visit within subjects, 8 v 24, SD × 2": unequal.two_visits,
    "Whole families, 8 v 24 pairs, SD × 2": unequal.families,
}


def run():
    studies, region = int(os.environ.get("MORPHO_NULL_STUDIES", "1000")), null.hemisphere()
    low, high = null.binomial_interval(studies)
    print(f"{studies} studies a cell; 95 % of exact tests give {low:.3f} to {high:.3f}")

    def table(title, designs, corrections):
        print(f"| {title} | Plain test | {' | '.join(corrections)} | Check failed |")
        tests = [("permutation", None), *((each, "auto") for each in corrections)]
        for name, simulate in designs.items():
            found, robust = unequal.outcomes(simulate, region, tests, studies).mean(axis=0).T
            print(f"| {name} | {' | '.join(f'{x:.3f}' for x in [*found, robust[1]])} |", flush=True)

    with running(Resources(workers=1)):  # the studies are too small to share among threads
        table("Family-wise error", DESIGNS, ["permutation", "tfce"])
        table("Power", POWER, ["permutation"])
        table("Family-wise error", OTHERS, ["permutation"])
        parametric = {name: DESIGNS[name] for name in list(DESIGNS)[:7:6]}
        table("Any finding", parametric, ["cluster", "rft", "fdr"])
