"""Error rates and bias of mixed models, in simulated longitudinal studies with dropout."""

import numpy as np
from scipy import stats

from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.models.mixed import MixedModel
from tests.stats.longitudinal import noise, visits

STUDIES = 500
ATROPHY = -0.03  # mm a year, in patients beyond controls
# Subjects per group, tested columns, and the contrast that they stand for.
SCENARIOS = [
    (12, [3], "group:years"),
    (12, [1], "group at baseline"),
    (12, [1, 3], "both (F)"),
    (30, [3], "group:years"),
]


def null_studies(rng, size, columns, domain, smooth):
    """Pointwise rates at 0.05 and 0.001, and how many studies each correction rejects."""
    pointwise, rejected = [], {"permutation": 0, "rft": 0, "fdr": 0}
    for seed in range(STUDIES):
        study = visits(rng, size, size)
        values = noise(rng, study, domain.n_points, smooth=smooth)
        values += (study.matrix @ [3, 0, -0.01, 0, -0.005, 0.05])[:, None]
        model = MixedModel(study.matrix, study.contrast(*columns), study.groups, study.years)
        for correction in ("permutation", "rft"):
            inference = Inference(correction, permutations=99, seed=seed)
            field = analyse(model, values, domain, inference)
            p = correct([field], domain, inference).p_corrected[0]
            rejected[correction] += bool(np.nanmin(p) <= 0.05)
        rejected["fdr"] += bool(stats.false_discovery_control(field.p).min() <= 0.05)
        pointwise.append([np.mean(field.p < level) for level in (0.05, 0.001)])
    return np.mean(pointwise, axis=0), rejected


def planted_atrophy(rng, studies=2000):
    """Subjects who were seen to thin are likelier to leave: dropout depends on the data."""
    estimates, covered = [], []
    for _ in range(studies):
        full = visits(rng, 30, 30, dropout=0)
        values = 2.5 + noise(rng, full, 1) + ATROPHY * full.matrix[:, [3]]
        course = values.reshape(60, 4)
        stays = rng.random((60, 3)) > np.where(course[:, :3] < course[:, :1] - 0.05, 0.6, 0.1)
        kept = np.column_stack([np.ones(60, bool), stays.cumprod(axis=1) > 0]).ravel()
        study, values = full.subset(kept), values[kept]
        fit = fit_mixed(values, study.matrix, study.contrast(3), study.groups, study.years)
        estimates.append(fit.effect[0])
        covered.append(abs(fit.effect - ATROPHY) < stats.t.isf(0.025, fit.df) * fit.se)
    print(
        f"Planted atrophy of {ATROPHY} mm a year, {studies} studies of 30 + 30 subjects\n"
        f"  mixed model {np.mean(estimates):.4f} ± {stats.sem(estimates):.4f}; its 95 % intervals "
        f"cover {np.mean(covered):.3f}"
    )
    assert abs(np.mean(estimates) - ATROPHY) < 3 * stats.sem(estimates)


def run():
    rng = np.random.default_rng(0)
    points, faces = icosphere(3)
    domain = Domain.mesh(100 * points, faces)
    kernel = np.exp((points @ points.T - 1) * 8 * np.log(2) / 0.45**2)  # FWHM of three edges
    kernel /= np.linalg.norm(kernel, axis=0)
    low, high = np.array(stats.binom.interval(0.99, STUDIES, 0.05)) / STUDIES
    print(f"{STUDIES} null studies a row; a true rate of 0.05 gives {low} to {high} (99 %)")
    for size, columns, name in SCENARIOS:
        pointwise, rejected = null_studies(rng, size, columns, domain, lambda rows: rows @ kernel)
        rates = {correction: count / STUDIES for correction, count in rejected.items()}
        print(
            f"  {size} + {size}, {name}: p < 0.05 {pointwise[0]:.3f}, "
            f"p < 0.001 {pointwise[1]:.4f}; "
            + ", ".join(f"{correction} {rate:.3f}" for correction, rate in rates.items())
            + (" EXCEEDED" if max(rates.values()) > high else ""),
            flush=True,
        )
    planted_atrophy(rng)
