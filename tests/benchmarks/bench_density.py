"""Whole-brain density of a real scan on a 2 mm grid, against SciPy."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

from morpho.runtime.resources import Resources, workers
from morpho.runtime.threads import running
from morpho.volume.density import distance_density
from morpho.volume.fraction import tissue_fraction
from morpho.volume.grid import Grid
from morpho.volume.smoothing import smooth
from morpho.volume.tissue import deposit, local_areas
from tests.benchmarks.harness import real_data, report_ratio, timed
from tests.volume.shapes import cortical_points, real_parts


def run():
    parts = real_parts(real_data())
    for cores in sorted({workers(), 1}, reverse=True):
        with running(Resources(workers=cores)):
            compare(parts, cores)


def compare(parts, cores):
    white, pial = cortical_points(parts)
    grid = Grid.enclosing(pial, 2, 15)
    centres = grid.centres()

    def by_tree():
        inner, outer = (cKDTree(side).query(centres, workers=cores)[0] for side in (white, pial))
        return np.exp(-(((inner + outer) / 2) ** 2) / 6).reshape(grid.shape)

    ours, peer = timed(lambda: distance_density(grid, white, pial), 15), timed(by_tree, 1)
    work = f"{len(white):,} point pairs, {len(centres):,} voxels, {cores} core(s)"
    report_ratio(f"Distance density: {work}", "cKDTree", ours, peer, 50, agreed(ours, peer, 1e-3))

    density, sigma = ours.value, 10 / np.sqrt(8 * np.log(2)) / 2
    ours = timed(lambda: smooth(density, grid.voxel_size, 10), 15)
    if cores == 1:  # SciPy's filter has no threads
        peer = timed(lambda: gaussian_filter(density, sigma, mode="constant"), 15)
        report_ratio("Smoothing, 10 mm", "ndimage", ours, peer, None, agreed(ours, peer, 1e-5))
    others = {
        "smoothing": ours,
        "product density": timed(lambda: distance_density(grid, white, pial, "product"), 15),
        "fraction density": timed(lambda: tissue_fraction(grid, parts), 15),
        "density that keeps thickness": timed(lambda: keeping_thickness(grid, parts), 15),
    }
    for name, timing in others.items():
        print(f"  {name} {1000 * timing.seconds:.1f} ms (first call {timing.first:.2f} s)")


def keeping_thickness(grid, parts):
    """One scale's work. Keeping volume needs no areas, and so is quicker still."""
    white, pial = cortical_points(parts)
    areas = np.concatenate(
        [local_areas((w + p) / 2, faces)[cortex] for w, p, faces, cortex in parts]
    )
    links = pial - white
    return deposit(grid, white + links / 2, links, areas * np.linalg.norm(links, axis=1))


def agreed(ours, peer, bound):
    error = np.abs(ours.value - peer.value).max()
    assert error < bound, f"the answers differ by {error}"
    return f"largest difference {error:.1e}"
