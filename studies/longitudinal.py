"""Test whether two groups change at different rates, over repeated visits.

A mixed model uses every visit, however many each subject has. Testing each subject's own rate is a
simpler check, which needs two visits or more.
"""

import sys

import morpho

# The demo has one visit a subject, so this store is filled with simulated visits.
SIMULATED = "simulated-visits.morpho"
SIMULATION = morpho.Simulation(visits=3, dropout=0.1, thinning=0, atrophy=0.3, resolution=4)

STORE = SIMULATED  # make your own with `morpho add`
NAME = "longitudinal"  # the results are stored under this name
MEASURE = "thickness"
FORMULA = "group * years + (1 + years | subject)"  # years counts from each subject's first visit
CONTRAST = "group:years: patient - control"
RATE_FORMULA = "group + age"  # covariates are those of the first visit
RATE_CONTRAST = "group: patient - control"
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, create=store == SIMULATED, progress=True)
    if store == SIMULATED:
        print("These scans are simulated, with faster thinning planted in the patients.")
        cohort.add_scans(SIMULATION.scans())

    mixed = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS)
    print(mixed.test(MEASURE).summary())

    rates = morpho.Study(cohort, f"{NAME}-rates", RATE_FORMULA, RATE_CONTRAST, **SETTINGS)
    print(f"\n{rates.test(morpho.Change(MEASURE, kind='rate')).summary()}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
