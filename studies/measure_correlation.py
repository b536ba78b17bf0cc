"""Correlate two measures across subjects at every point, with covariates removed."""

import sys

import numpy as np

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "measure-correlation"  # the results are stored under this name
FIRST = morpho.Thickness()
SECOND = morpho.Density(model="fraction")  # read off each scan's middle surface; or "area"
COVARIATES = "group + age"  # a formula; "1" for none
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, COVARIATES, **SETTINGS)
    result = study.correlate(FIRST, SECOND)
    print(result.summary())
    for part, r in result.effect.items():
        low, median, high = np.nanpercentile(r, [25, 50, 75])
        print(f"{part}: median r = {median:+.2f}, quartiles {low:+.2f} and {high:+.2f}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
