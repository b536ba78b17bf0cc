"""One structure out of a mask or a segmentation."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError, listing
from morpho.io.volumes import read_volume


def read_mask(source: Any, affine: Any, label: Any) -> tuple[Any, Floats]:
    """The voxels with one of the labels, or the mask itself without any, and their affine."""
    placed = isinstance(source, str | os.PathLike) or hasattr(source, "dataobj")
    if placed and affine is not None:
        raise InputError("A file or an image has its own affine. Give one only with an array.")
    if not placed and affine is None:
        raise InputError(
            "An array does not say where its voxels are. Give the (4, 4) affine from voxel "
            "indices to mm, or give a file or a nibabel image."
        )
    data, affine = read_volume(source) if placed else (np.asarray(source), affine)
    if label is None:
        return data, affine
    labels = np.ravel(label)
    if labels.dtype.kind not in "iuf" or not labels.size:
        raise InputError(f"label is {label!r}. Give the structure's number, or a list of numbers.")
    if absent := [each for each in labels if not (data == each).any()]:
        raise InputError(
            f"No voxel has the label {listing(absent)}. The volume holds "
            f"{listing(f'{value:g}' for value in np.unique(data))}."
        )
    return np.isin(data, labels), affine
