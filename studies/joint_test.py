"""Test density and thickness together at every point, by Hotelling's T².

The joint statistic has no sign, so each group's values at the strongest peak are listed.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "joint-test"  # the results are stored under this name
FORMULA = "group + age"
CONTRAST = "group: patient - control"
MEASURES = ["density", "thickness"]  # each one number a point
GROUP = "group"  # the column by which the values are listed
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS)
    result = study.test_joint(*MEASURES)
    print(result.summary())
    names = {f"value_{number}": str(each) for number, each in enumerate(MEASURES, 1)}
    values = result.values(peak=0).rename(columns=names)
    print("\nMeans at the peak, which overstate the effect because it was chosen for its size:")
    print(values.groupby(GROUP)[list(names.values())].mean().round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
