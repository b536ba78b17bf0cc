"""Test whether two groups differ in how a measure correlates with a score.

The two partial correlations are compared at every point by Fisher's z. If the cohort has further
groups, keep two with cohort.select.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "correlation-difference"  # the results are stored under this name
MEASURE = "thickness"
SCORE = "score"  # a column of the cohort's table
COVARIATES = "age"  # a formula, such as "age + sex"; "1" for none
BETWEEN = "group: patient - control"
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, COVARIATES, **SETTINGS)
    result = study.correlate(MEASURE, SCORE, between=BETWEEN)
    print(result.summary())
    peaks = result.peaks()[["part", "x", "y", "z", "stat", "effect", "p_corrected"]]
    names = {"stat": "fisher_z", "effect": "difference_in_r"}
    print(peaks.rename(columns=names).round(4).to_string(index=False))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
