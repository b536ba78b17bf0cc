"""Correlate a measure with a score at every point, with covariates removed.

Groups that differ in both the measure and the score make the two correlate. Add the group to the
covariates to ask about the correlation within groups.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "partial-correlation"  # the results are stored under this name
MEASURE = "thickness"
SCORE = "score"  # a column of the cohort's table
COVARIATES = "age"  # a formula, such as "age + sex"; "1" for none
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, COVARIATES, **SETTINGS)
    result = study.correlate(MEASURE, SCORE)
    print(result.summary())
    peaks = result.peaks().rename(columns={"effect": "r"})
    print(peaks[["part", "x", "y", "z", "r", "p_corrected"]].round(4).to_string(index=False))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
