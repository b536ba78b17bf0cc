"""Error rates after ComBat, in simulated studies whose patients are unevenly spread over sites."""

import numpy as np

from morpho.mesh.icosphere import icosphere
from morpho.stats.combat import fit_combat
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel, MixedModel

STUDIES, DRAWS = 1000, 59
# People at a site, each site's share of patients and SD, visits, and whether the model has site.
SCENARIOS = {
    "4 sites of 30, 10 or 90 % patients, site left out": (
        30,
        [0.1, 0.9] * 2,
        [1, 1.5, 1.2, 1],
        1,
        0,
    ),
    "4 sites of 30, 10 or 90 % patients": (30, [0.1, 0.9] * 2, [1, 1.5, 1.2, 1], 1, 1),
    "8 sites of 10, 10 or 90 % patients": (10, [0.1, 0.9] * 4, [1, 1.5, 1.2, 1] * 2, 1, 1),
    "4 sites of 30, 50 % at SD x 2, else 10 %": (30, [0.5, 0.1, 0.1, 0.1], [2, 1, 1, 1], 1, 1),
    "4 sites of 10, 20 or 80 %, three visits": (10, [0.2, 0.8] * 2, [1, 1.5, 1.2, 1], 3, 1),
}


def null_study(rng, kernel, size, shares, spreads, visits, with_site):
    """The model and the harmonized values. With several visits, slopes are compared."""

    def field(rows):
        return rng.standard_normal((rows, len(kernel))) @ kernel

    people = size * len(shares)
    who, years = np.repeat(np.arange(people), visits), np.tile(np.arange(visits), people)
    site = who // size
    patient = who % size < size * np.array(shares)[site]
    age = rng.uniform(20, 70, people)[who]
    kept = np.c_[np.ones(len(who)), age, patient]
    if visits > 1:
        kept = np.c_[kept, years, patient * years]
    scale = np.c_[spreads] * np.exp(0.1 * field(len(shares)))
    values = 3 - 0.01 * age[:, None] + 0.1 * field(len(shares))[site]
    values += 0.15 * scale[site] * field(len(who)) + 0.3 * (visits > 1) * field(people)[who]
    fit = fit_combat(values, kept, site, who)
    scans = np.arange(len(who)).reshape(people, visits)
    values = np.vstack([fit.apply(values[own], kept[own], site[own]) for own in scans])
    matrix = np.c_[np.eye(len(shares))[site, 1:], kept] if with_site else kept
    design = matrix, np.eye(matrix.shape[1])[-1:]
    return MixedModel(*design, who) if visits > 1 else LinearModel(*design), values


def finds(model, values, domain, correction, seed):
    inference = Inference(correction, DRAWS, seed, variance="auto")
    field = analyse(model, values, domain, inference)
    return np.nanmin(correct([field], domain, inference).p_corrected[0]) <= 0.05


def run():
    points, faces = icosphere(2)
    domain = Domain.mesh(100 * points, faces)
    kernel = np.exp((points @ points.T - 1) * 8 * np.log(2) / 0.6**2)  # FWHM of two edges
    kernel /= np.linalg.norm(kernel, axis=0)
    for name, scenario in SCENARIOS.items():
        rng, found = np.random.default_rng(0), []
        for seed in range(STUDIES if scenario[-1] else STUDIES // 10):
            study = null_study(rng, kernel, *scenario)
            found.append([finds(*study, domain, each, seed) for each in ("permutation", "tfce")])
        peak, enhanced = np.mean(found, axis=0)
        verdict = " EXCEEDED" if max(peak, enhanced) > 0.075 else ""
        print(
            f"  {name}: peak {peak:.3f}, TFCE {enhanced:.3f} of {len(found)}{verdict}", flush=True
        )
