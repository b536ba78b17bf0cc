"""Test whether two measures show the same pattern of effects, by rotating one map.

Neighbouring points are alike, so a correlation between maps is judged against random rotations of
the sphere, which keep that likeness. It compares patterns: measures of the same scans that share
their noise, such as thickness and volume, give alike maps even where there is no effect.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "spin-test"  # the results are stored under this name
FORMULA = "group + age"
CONTRAST = "group: patient - control"
FIRST = "thickness"
SECOND = "area"
ROTATIONS = 1000
SEED = 0
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS)
    first, second = study.test(FIRST), study.test(SECOND)
    print(f"{first.summary()}\n\n{second.summary()}\n")
    r, p = first.spin_test(second, ROTATIONS, SEED)
    print(f"The two maps correlate at r = {r:+.3f}; p = {p:.3g} in {ROTATIONS:,} rotations.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
