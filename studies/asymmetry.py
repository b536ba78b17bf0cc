"""Test where the left and right hemispheres differ, and whether groups differ in that.

The index is (left - right) / (left + right) at mirrored points. It is shown on the left side, and
is positive where the left is greater.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "asymmetry"  # the results are stored under this name
MEASURE = morpho.Asymmetry(morpho.Thickness(fwhm=10))  # or of "area", "volume", imported maps
REFERENCE = "group == 'control'"  # the scans whose own asymmetry is tested against none
FORMULA = "group + age"
CONTRAST = "group: patient - control"
FIGURE = "asymmetry.png"
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)

    shared = morpho.Study(cohort.select(REFERENCE), f"{NAME}-shared", "1", "mean", **SETTINGS)
    print(f"Among the scans with {REFERENCE}:\n{shared.test(MEASURE).summary()}")

    result = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS).test(MEASURE)
    print(f"\nBetween the groups:\n{result.summary()}")
    result.plot().savefig(FIGURE)
    print(f"\nThe groups' difference is drawn in {FIGURE}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
