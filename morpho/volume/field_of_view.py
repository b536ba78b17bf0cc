"""Tell the zeros that mean "not measured" from those that mean "no gray matter".

A map is exactly 0 outside its scan's field of view, and in a lesion that was cut out. So it is in
white matter and in the sulci. The former are thick patches where the other scans have tissue.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from morpho.arrays import Bools, Floats, Ints

_THICK = 4.0  # mm to every side, within which a missing voxel's neighbours are 0 as well
_LEAST = 400.0  # mm³ of such voxels in one piece...
_LEAST_SHARE = 0.005  # ...or in a small volume, this share of the tissue
_REACH = 20.0  # mm around them, within which all zeros are taken as missing
_FADED = 0.9  # a layer at the edge with less than this share of the next one's mean is faded
_MOST_LAYERS = 6


def solid_tissue(totals: Floats, nonzero: Ints, n_scans: int) -> Bools:
    """Voxels whose values are high in the scans that have them, from sums over `n_scans`."""
    often = nonzero >= max(2, n_scans / 4)
    if not often.any():
        return often
    means = np.where(often, totals / np.maximum(nonzero, 1), 0)
    return (means >= np.quantile(means[often], 0.95) / 2) & (means > 0)


def unmeasured(volume: Floats, tissue: Bools, voxel_size: Floats) -> Bools | None:
    """Where a map's zeros are no measurement, with the edge that they faded; None if nowhere."""
    zeros = volume == 0
    least = min(_LEAST / np.prod(voxel_size), _LEAST_SHARE * np.count_nonzero(tissue))
    places = np.argwhere(zeros & tissue)
    for axis, size in enumerate(voxel_size):
        for step in (-max(round(_THICK / size), 1), max(round(_THICK / size), 1)):
            beside = places.copy()
            beside[:, axis] = np.clip(places[:, axis] + step, 0, volume.shape[axis] - 1)
            places = places[zeros[tuple(beside.T)]]
    if len(places) < max(least, 1):
        return None
    cores = np.zeros(volume.shape, bool)
    cores[tuple(places.T)] = True
    labels = ndimage.label(cores, np.ones((3, 3, 3)))[0]
    cores &= (np.bincount(labels.ravel()) >= least)[labels]
    if not cores.any():
        return None
    near = zeros & (ndimage.distance_transform_edt(~cores, voxel_size) <= _REACH)
    missing = ndimage.binary_propagation(cores, mask=near)
    return _with_faded_edge(volume, missing, tissue & ~zeros & np.isfinite(volume))


def _with_faded_edge(volume: Floats, missing: Bools, known: Bools) -> Bools:
    """Interpolation and smoothing blend the zeros into the voxels beside them."""
    depth = ndimage.distance_transform_cdt(~missing, "taxicab")
    with np.errstate(invalid="ignore"):
        means = np.bincount(depth[known], volume[known]) / np.bincount(depth[known])
    layers = 0
    while layers < min(_MOST_LAYERS, len(means) - 2):
        if not means[layers + 1] < _FADED * means[layers + 2]:
            break
        layers += 1
    return depth <= layers
