"""Slow, plain versions of the statistics, and small regions to try them on."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from morpho.mesh.basics import adjacency
from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain


def small_mesh(level=2):
    """A stretched sphere with a hole, so that areas differ and there is a boundary."""
    points, faces = icosphere(level)
    return Domain.mesh(points * [30, 40, 60], faces, points[:, 0] < 0.8)


def small_lattice():
    return Domain.lattice(np.random.default_rng(5).random((6, 7, 5)) < 0.85, (1, 2, 1.5))


def scattered(count):
    """Points with no neighbours."""
    return Domain.lattice((np.arange(2 * count) % 2 == 0).reshape(1, 1, -1), (1, 1, 1))


def smooth_noise(rng, rows, domain):
    values = rng.standard_normal((rows, domain.n_points))
    links = sparse.coo_array((np.ones(len(domain.edges)), domain.edges.T), (domain.n_points,) * 2)
    return values + values @ (links + links.T)


def least_squares(matrix, contrast, values):
    """t for one row, else F, from the textbook formulas."""
    contrast, inverse = np.atleast_2d(contrast), np.linalg.pinv(matrix)
    estimates, residuals = contrast @ inverse @ values, values - matrix @ inverse @ values
    variance = (residuals**2).sum(axis=0) / (len(matrix) - np.linalg.matrix_rank(matrix))
    covariance = contrast @ inverse @ inverse.T @ contrast.T
    if len(contrast) == 1:
        return estimates[0] / np.sqrt(variance * covariance[0, 0])
    return (estimates * np.linalg.solve(covariance, estimates)).sum(0) / len(contrast) / variance


def residualise(values, nuisance):
    return values - nuisance @ np.linalg.lstsq(nuisance, values)[0]


def label(selected, domain):
    """Connected sets of selected points, from the mask and faces alone; -1 elsewhere."""
    full = np.zeros(domain.mask.shape, bool)
    full[domain.mask] = selected
    if domain.faces is None:
        return ndimage.label(full)[0][domain.mask] - 1
    labels = np.full(domain.n_points, -1)
    if full.any():
        labels[selected] = connected_components(adjacency(domain.faces, len(full))[full][:, full])[
            1
        ]
    return labels


def cluster_sums(selected, weights, domain):
    """At each selected point, the sum of the weights over its cluster."""
    labels = label(selected, domain) + 1
    return np.where(selected, np.bincount(labels, weights)[labels], 0)


def tfce_by_thresholds(heights, domain, signs):
    """Label the map afresh at every height that occurs; extents are constant between them."""
    total = np.zeros(len(heights))
    power = 1 if domain.faces is not None else 0.5
    for sign in signs:
        levels = np.unique(np.r_[0, np.maximum(sign * heights, 0)])
        for low, high in zip(levels[:-1], levels[1:], strict=True):  # noqa: RUF007
            extent = cluster_sums(sign * heights >= high, domain.sizes, domain)
            total += extent**power * (high**3 - low**3) / 3
    return total
