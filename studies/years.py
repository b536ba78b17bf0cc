"""Keep a cohort over years: plan, freeze, publish, correct, answer a reviewer, and replicate.

The scans are simulated. The story changes its cohort and withdraws a subject, so it makes its own
stores, in a new folder.
"""

import sys
from pathlib import Path

import pandas as pd

import morpho

STORE = "simulated-years"  # a new folder, for two stores, the reports and a figure
SIMULATION = {"resolution": 4, "thinning": 0.8}  # further arguments of morpho.Simulation
GROUPS = {"control": 16, "patient": 16}
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}
CONTRAST = "group: patient - control"
THICKNESS = morpho.Thickness(fwhm=10)


def main(folder):
    folder = Path(folder)
    if folder.exists():
        sys.exit(f"{folder} exists. Delete it, or name another folder.")
    print("These scans are simulated, with thinning planted in the patients.")
    cohort = morpho.Cohort.open(folder / "cohort.morpho", create=True, progress=True)
    simulation = morpho.Simulation(GROUPS, visits=2, seed=1, **SIMULATION)
    subjects = list(simulation.table["subject"].unique())
    late = subjects[::4]  # these join in the second wave

    chapter("The plan, before there is any scan")
    battery = morpho.Battery(
        cohort,
        "plan",
        "group + age",
        [CONTRAST, "age"],
        [THICKNESS, "area"],
        select="years == 0",
        **SETTINGS,
    )
    print(battery.tests.to_string(index=False))

    chapter("The first wave, the paper, and its freeze")
    cohort.add_scans(s for s in simulation.scans() if s.visit == "ses-1" and s.subject not in late)
    published = battery.run()[0]
    paper = cohort.freeze("paper", note="as submitted")
    print(battery.summary())
    battery.report(folder / "paper.html")

    chapter("A second wave, a correction and a withdrawal")
    cohort.add_scans(simulation.scans())
    education = [10 + number % 7 for number in range(len(subjects))]
    cohort.add_table(pd.DataFrame({"subject": subjects, "education": education}))
    age = cohort[subjects[1]]["ses-1"].covariates["age"]
    cohort.correct(subjects[1], {"age": age + 0.2}, visit="ses-1", reason="checked with the form")
    changed = cohort.withdraw(subjects[2], reason="consent withdrawn")
    print(f"The withdrawal changed these freezes: {', '.join(changed)}.")
    print(f"Today the paper's result is {published.status}: {published.stale_reason}.")

    chapter("The reviewer asks for education, which was imported after the paper")
    review = paper.freeze("review", columns=["education"])
    formula = "group + age + education"
    study = morpho.Study(review.select("years == 0"), "review", formula, CONTRAST, **SETTINGS)
    print(published.compare(study.test(THICKNESS)).summary())

    chapter("The plan again, on today's cohort")
    print(published.compare(battery.run()[0]).summary())

    chapter("A replication in other people, searching only what the paper found")
    others = morpho.Cohort.open(folder / "others.morpho", create=True, progress=True)
    others.add_scans(morpho.Simulation(GROUPS, seed=2, **SIMULATION).scans())
    (replicated,) = study.replicate(
        others, "replication", formula="group + age", mask=published.mask(1)
    )
    print(replicated.summary())

    chapter("The paper's cluster in every result; only the replication did not help to choose it")
    tables = [
        each.effects(measure="thickness", region=published.mask(1)) for each in (cohort, others)
    ]
    effects = pd.concat(tables).query("contrast == @CONTRAST")
    print(effects[["study", "status", "effect", "low", "high", "n", "p"]].to_string(index=False))
    morpho.forest_plot(effects, "The paper's cluster (simulated)").savefig(folder / "forest.png")


def chapter(title):
    print(f"\n{title}\n{'-' * len(title)}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
