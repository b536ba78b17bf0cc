"""Error rates of mixed models under unequal variance, follow-up and slopes, sites and families."""

import numpy as np
from scipy import stats

from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse
from morpho.stats.relabelling import Plan
from morpho.stats.tfce import tfce
from tests.stats.random_terms import model_of, multisite, outcomes

DESIGNS, PER_DESIGN, DRAWS = 50, 20, 59
SLOPES = "patient * years + age + (1 + years | subject)"


def twice(table, spread):
    return spread * (1 + table["patient"].to_numpy())


def unequal_slopes(rng):
    table = multisite(rng, 10, 40)
    return table, SLOPES, "patient:years", {"site": 0, "slope": twice(table, 0.04)}


def unequal_everything(rng):
    table = multisite(rng, 10, 40)
    spreads = {"subject": twice(table, 0.2), "slope": twice(table, 0.04)}
    return table, SLOPES, "patient", spreads | {"site": 0, "error": twice(table, 0.06)}


def unequal_follow_up(rng):
    table = multisite(rng, 15, 35, dropout=0.1)
    table = table[(table["patient"] == 0) | (table["years"] < 1.5)]
    return table, SLOPES, "patient:years", {"site": 0, "error": twice(table, 0.06)}


def missing_slope(rng):
    table, _, column, spreads = unequal_slopes(rng)
    return table, "patient * years + age + (1 | subject)", column, spreads


def noisy_site(rng):
    table = multisite(rng, 15, 35)
    moved = (table["patient"] == 1) & (table["subject"] < "s008")
    table.loc[moved, "site"] = "site0"
    noisy = 1 + (table["site"] == "site0").to_numpy()
    spreads = {"subject": 0.2 * noisy, "error": 0.06 * noisy}
    return table, f"{SLOPES} + (1 | site)", "patient", spreads


def families(rng):
    table = multisite(rng, 16, 34, most=2)
    formula = "patient + age + (1 | family) + (1 | subject)"
    return table, formula, "patient", {"site": 0, "family": 0.2, "subject": twice(table, 0.1)}


SCENARIOS = {
    "10 v 40, slopes' SD x 2": unequal_slopes,
    "10 v 40, every SD x 2, at baseline": unequal_everything,
    "15 with two visits v 35 with four, error SD x 2": unequal_follow_up,
    "10 v 40, slopes' SD x 2, no random slope": missing_slope,
    "5 random sites, the noisiest with most patients": noisy_site,
    "25 families, patients' own SD x 2": families,
}


def null_studies(rng, scenario, domain, kernel):
    """Whether each study has a finding by peak, TFCE and FDR, and its share of p < 0.05."""
    table, formula, column, spreads = scenario(rng)
    model, m = model_of(table, formula, column), domain.n_points
    for _ in range(PER_DESIGN):
        values = outcomes(rng, table, m, lambda rows: rows @ kernel, **spreads)
        resampler = model.resampler(Plan(DRAWS, int(rng.integers(2**31))))
        prepared = resampler.prepare([values])
        maps = np.vstack([prepared.observed, resampler.heights(prepared, resampler.draw(0))])
        peaks = np.abs(maps).max(axis=1)
        enhanced = np.array([tfce(each, domain=domain, tail="two-sided").max() for each in maps])
        found = [np.mean(each >= each[0]) <= 0.05 for each in (peaks, enhanced)]
        p = analyse(model, values, domain, Inference("none", variance="auto")).p
        yield *found, stats.false_discovery_control(p).min() <= 0.05, np.mean(p < 0.05)


def run():
    points, faces = icosphere(2)
    domain = Domain.mesh(100 * points, faces)
    kernel = np.exp((points @ points.T - 1) * 8 * np.log(2) / 0.6**2)  # FWHM of two edges
    kernel /= np.linalg.norm(kernel, axis=0)
    print(f"{DESIGNS * PER_DESIGN} null studies a row")
    for name, scenario in SCENARIOS.items():
        rng = np.random.default_rng(0)
        rows = [row for _ in range(DESIGNS) for row in null_studies(rng, scenario, domain, kernel)]
        peak, enhanced, fdr, pointwise = np.mean(rows, axis=0)
        verdict = " EXCEEDED" if max(peak, enhanced) > 0.075 else ""
        print(
            f"  {name}: peak {peak:.3f}, TFCE {enhanced:.3f}, FDR {fdr:.3f}, "
            f"p < 0.05 {pointwise:.3f}{verdict}",
            flush=True,
        )
