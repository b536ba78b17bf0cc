"""Compare voxel-based morphometry with cortical thickness, by the recipe that finds the most.

The whole cortex's mean is tested, then each place, then each place among scans of the same mean.
Every significant cluster is traced to thickness, area or position. For the papers' own analysis,
see vbm_vs_thickness.py.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "recommended"  # the results are stored under this name
FORMULA = "group + age"
CONTRAST = "group: patient - control"
VBM = "density"  # the recipe's own; or a morpho.Density, or the name of imported volumes
EFFECT = 0.3  # mm of thickness that the next study should be able to find
REPORT = "recommended.html"
MAPS = "recommended_maps"  # a folder of files for viewers
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "cluster-mass"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS)

    comparison = study.compare_vbm_thickness(VBM, recipe="recommended")
    print(comparison.summary())

    thickness = (comparison.adjusted or comparison).thickness
    if thickness.statistic == "t":
        print(f"\nThe power to find {EFFECT} mm, in this study and in one that has enough:")
        print(thickness.power(EFFECT).round(2).to_string(index=False))

    comparison.export(MAPS)
    print(f"\nThe maps are in {MAPS}, and the report is {study.report(REPORT)}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
