"""The published tensor-based morphometry study: where is the cortex's area larger or smaller?

The measure is the surface Jacobian: a scan's local area over the template's. Total area is a
covariate, so that a larger brain does not read as expansion everywhere.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "tensor-morphometry"  # the results are stored under this name
FORMULA = "group + age + total_area"
CONTRAST = "group: patient - control"
BANDWIDTH, DEGREE = 0.001, 42  # as published
MEASURE = morpho.Jacobian(surface="pial")  # kind="log" treats halving and doubling alike
FIGURE = "tensor_morphometry.png"
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    cohort.add_summaries(["total_area"])
    study = morpho.Study(
        cohort, NAME, FORMULA, CONTRAST, bandwidth=BANDWIDTH, degree=DEGREE, **SETTINGS
    )

    result = study.test(MEASURE)
    print(result.summary())
    result.plot().savefig(FIGURE)
    print(f"\nThe map is drawn in {FIGURE}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
