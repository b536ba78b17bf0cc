"""Test how thickness, area and curvature change in people who were scanned at two ages.

Each subject gives a map of change per year, which is tested against no change. Each measure is
corrected over its own points, not for the number of measures.
"""

import sys

import morpho

# The demo has one visit a subject, so this store is filled with simulated visits.
SIMULATED = "simulated-two-ages.morpho"
SIMULATION = morpho.Simulation(
    {"child": 16}, visits=2, interval=4, thinning=0, atrophy=0.15, resolution=4
)

STORE = SIMULATED  # make your own with `morpho add`
NAME = "two-ages"  # the results are stored under this name
BANDWIDTH = 0.002  # curvature needs this much; thickness is read on the meshes, so it is not shrunk
MEASURES = [
    morpho.Change(morpho.Thickness("paired", fwhm=10), kind="rate"),
    morpho.Change(morpho.Area(surface="middle"), kind="percent"),
    morpho.Change(morpho.Curvature("mean", surface="middle"), kind="rate"),
]
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, create=store == SIMULATED, progress=True)
    if store == SIMULATED:
        print("These scans are simulated, with thinning planted in the left frontal lobe.\n")
        cohort.add_scans(SIMULATION.scans())

    study = morpho.Study(cohort, NAME, "1", "mean", bandwidth=BANDWIDTH, **SETTINGS)
    for measure in MEASURES:
        print(study.test(measure).summary(), end="\n\n")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
