"""A random field test of a surface map, beside BrainStat, whose SLM does peaks and clusters."""

from importlib.util import find_spec

import numpy as np

from morpho.mesh.basics import adjacency
from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from morpho.stats.tables import find_clusters, find_peaks
from tests.benchmarks.harness import Unavailable, report_ratio, timed
from tests.stats import peers


def run():
    if find_spec("brainstat") is None:
        raise Unavailable("BrainStat is not installed; tests/stats/peers.py says how")
    rng, (points, faces) = np.random.default_rng(0), icosphere(6)
    vertices = np.vstack([80 * points - [90, 0, 0], 80 * points + [90, 0, 0]])
    faces, mask = np.vstack([faces, faces + len(points)]), np.abs(vertices[:, 0]) > 25
    noise, links = rng.standard_normal((len(vertices), 100)), adjacency(faces, len(vertices))
    for _ in range(20):
        noise = (noise + links @ noise) / 7
    covariates = rng.normal(size=(100, 3))
    values = noise.T / noise.std() + 0.5 * np.outer(covariates[:, 0], vertices[:, 2] > 75)

    for scans in (24, 100):
        compare(np.ascontiguousarray(values[:scans]), covariates[:scans], vertices, faces, mask)


def compare(values, covariates, vertices, faces, mask):
    def test():
        domain, inference = Domain.mesh(vertices, faces, mask), Inference("rft")
        model = LinearModel(*peers.first_covariate(covariates))
        field = analyse(model, values.compress(mask, axis=1), domain, inference)
        formed = field.p < 0.002
        tables = (
            find_peaks(field.stat, domain, selected=formed),
            find_clusters(field.stat, formed, domain),
        )
        return field.stat, correct([field], domain, inference).p_corrected[0], tables

    ours = timed(test)
    peer = timed(lambda: peers.brainstat_slm(values, covariates, vertices, faces, mask), repeats=1)
    t_error = np.abs(ours.value[0] - peer.value.t[0, mask]).max()
    p_error = np.abs(ours.value[1] - np.minimum(peer.value.P["pval"]["P"][mask], 1)).max()
    assert t_error < 1e-6
    assert p_error < 5e-3
    report_ratio(
        f"Random field test and tables, {len(values)} scans, {mask.sum():,} vertices",
        "BrainStat SLM",
        ours,
        peer,
        20,
        f"t differs by {t_error:.0e} at most, and corrected p by {p_error:.0e}",
    )
