"""How often `explain` names the planted cause, in realistic simulated people, through public calls.

Each cohort has 12 + 12 left hemispheres and its own place. Its effects are large, so that most
cohorts have a cluster to explain.
"""

import tempfile
from dataclasses import replace
from itertools import islice

import pandas as pd

import morpho
from tests.benchmarks.hemispheres import anywhere

GROUP = 12
KEPT = morpho.Density("fraction", [1], 15, 5, preserve="volume")
# What is planted, the cause that it should be given, and a VBM that can see it.
CASES = [
    ("thinning", 0.8, "thickness", KEPT),
    ("expansion", 0.6, "area", KEPT),
    ("displacement", 9, "position", morpho.Density(scales=[0.4], voxel_size=5)),
]


def run(seeds=range(10)):
    rows = []
    for seed in seeds:
        groups = {"control": GROUP, "patient": GROUP}
        null = morpho.Simulation(
            groups, variation="realistic", thinning=0, parts="left", resolution=4, seed=seed
        )
        null = replace(null, centre=anywhere(null))
        with tempfile.TemporaryDirectory() as folder:
            cohort = morpho.Cohort.open(f"{folder}/people.morpho", create=True)
            cohort.add_scans(islice(null.scans(), GROUP))
            for effect, size, cause, vbm in CASES:
                scans = map(replace(null, **{effect: size}).scan, range(GROUP, 2 * GROUP))
                cohort.add_scans(
                    replace(s, visit=effect, covariates={"group": effect}) for s in scans
                )
                chosen = cohort.select(f"group in ['control', '{effect}']")
                contrast = f"group: {effect} - control"
                study = morpho.Study(chosen, effect, "group", contrast, sphere=4, permutations=99)
                thickness = morpho.Thickness("paired", fwhm=15)
                table = study.compare_vbm_thickness(vbm, thickness).explain()
                named = table["cause"][table["gray_matter"].idxmax()] if len(table) else None
                rows.append((effect, named is not None, named == cause))
                print(f"seed {seed}, {effect}: {named or 'no cluster'}", flush=True)
    table = pd.DataFrame(rows, columns=["planted", "with a cluster", "largest has the right cause"])
    print(table.groupby("planted", sort=False).sum())
