"""Simulated studies with sites and families, and what other tools make of them."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd

from morpho.stats.design import build_design
from morpho.stats.mixed.fit import MixedFit
from morpho.stats.models.mixed import MixedModel, layout_of
from tests.stats.longitudinal import visits


def multisite(rng, patients=20, controls=20, sites=5, **options):
    """A table of scans. Pairs of subjects are siblings; scanners are crossed with subjects."""
    study = visits(rng, patients, controls, **options)
    who, count = study.groups, patients + controls
    family = rng.permutation(count)[who] // 2
    return pd.DataFrame(
        {
            "subject": [f"s{each:03d}" for each in who],
            "patient": study.matrix[:, 1],
            "years": study.years,
            "age": study.matrix[:, 4],
            "family": [f"f{each:03d}" for each in family],
            "site": [f"site{each}" for each in family % sites],
            "scanner": [f"m{each}" for each in rng.integers(6, size=len(who))],
        }
    )


def outcomes(rng, table, points, smooth=np.asarray, slope=0.06, error=0.06, **spreads):
    """(n, points) values without fixed effects; `spreads` are the levels' SDs by column."""

    def field(labels):
        codes = np.unique(labels, return_inverse=True)[1]
        return smooth(rng.standard_normal((codes.max() + 1, points)))[codes]

    spreads = {"subject": 0.2, "site": 0.15} | spreads
    values = 2.5 + sum(np.c_[spread] * field(table[name]) for name, spread in spreads.items())
    values += np.c_[slope * table["years"]] * field(table["subject"])
    return values + np.c_[error] * field(np.arange(len(table)))


def weights(design, *columns):
    return np.eye(len(design.columns))[[design.columns.index(name) for name in columns]]


def model_of(table, formula, *columns):
    design = build_design(table, formula)
    subjects = table["subject"].to_numpy(str)
    return MixedModel(design.matrix, weights(design, *columns), design.random, subjects=subjects)


def fitted(table, formula, values, *columns):
    design = build_design(table, formula)
    units = design.random[0].groups
    layout = layout_of(design.matrix, weights(design, *columns), design.random, units)
    return MixedFit(layout, values)


def nested_mixedlm(table, values, slopes=False, **options):
    """statsmodels' REML fit of patient * years + age, with subjects nested in sites."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    parts = {"level": "0 + C(subject)"} | ({"slope": "0 + C(subject):years"} if slopes else {})
    data = table.assign(y=values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = MixedLM.from_formula("y ~ patient * years + age", data, "1", parts, groups="site")
        return model.fit(reml=True, **options)


_LMER = """
suppressMessages(library(lmerTest))
scans <- read.csv("scans.csv")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9),
                       check.nobs.vs.nRE = "ignore")
for (formula in readLines("formulas.txt")) for (y in grep("^y[0-9]", names(scans), value = TRUE)) {
  fit <- suppressMessages(lmer(as.formula(paste(y, "~", formula)), scans, control = control))
  row <- coef(summary(fit))[commandArgs(TRUE)[1], 1:3]
  cat(sprintf("%.12g", c(row, logLik(fit), isSingular(fit, 1e-3))), "\\n")
}
"""


def has_lmer():
    ask = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'lmerTest')))"]
    return bool(shutil.which("Rscript")) and not subprocess.run(ask, capture_output=True).returncode


def lmer(folder, table, formulas, values, column):
    """(formulas, points, 5): lmerTest's effect, se, df, log-likelihood, and whether singular."""
    columns = {f"y{at}": each for at, each in enumerate(values.T)}
    table.assign(**columns).to_csv(folder / "scans.csv", index=False)
    (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
    (folder / "fit.R").write_text(_LMER)
    run = subprocess.run(["Rscript", "fit.R", column], cwd=folder, capture_output=True, check=True)
    return np.array(run.stdout.split(), float).reshape(len(formulas), len(columns), 5)
