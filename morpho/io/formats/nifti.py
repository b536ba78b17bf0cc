"""NIfTI files that hold values by vertex: FreeSurfer's overlays, and CIFTI-2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from morpho.errors import InputError
from morpho.io.files import AGAIN, decoding
from morpho.io.formats.numbers import binary_array
from morpho.io.limits import MAX_VERTICES, check_count

STRUCTURES = {"left": "CIFTI_STRUCTURE_CORTEX_LEFT", "right": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
_CIFTI_INTENTS = range(3000, 3100)


def is_nifti(data: bytes) -> bool:
    """Whether `data` begin as a single-file NIfTI-1 or NIfTI-2 does."""
    return data[344:348] == b"n+1\0" or data[4:8] == b"n+2\0"


def is_cifti(data: bytes) -> bool:
    """Whether `data` begin as CIFTI does."""
    return (
        len(data) >= 540
        and data[4:8] == b"n+2\0"
        and int(_header(data)["intent_code"]) in _CIFTI_INTENTS
    )


def _header(data: bytes) -> Any:
    import nibabel as nib

    kind = nib.Nifti2Header if data[4:8] == b"n+2\0" else nib.Nifti1Header
    with decoding():
        return kind(data[: kind.sizeof_hdr], check=False)


def _values(data: bytes) -> tuple[np.ndarray, tuple[int, ...]]:
    """All values with their scaling, the first axis running fastest, and the stated shape."""
    header = _header(data)
    with decoding():
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        start, (slope, intercept) = header.get_data_offset(), header.get_slope_inter()
    if dtype.kind not in "iuf":
        raise InputError("its values are colours or complex. Give a map of real numbers.")
    values = binary_array(data, dtype, math.prod(shape), start)
    return values if slope is None else values * slope + intercept, shape


def parse_overlay(data: bytes) -> np.ndarray:
    """The values of a surface overlay, which FreeSurfer folds into slices where it is long."""
    values, shape = _values(data)
    if (frames := math.prod(shape[3:])) != 1:
        raise InputError(
            f"it holds {frames:,} maps, and one was needed. Split it (mri_convert --frame)."
        )
    if len(shape) > 1 and shape[1] > 1 and math.prod(shape) != shape[1]:
        raise InputError(
            f"this is a NIfTI volume of {' × '.join(map(str, shape))} voxels, and one value per "
            "vertex was needed. Add volumes without a sphere, or give a surface overlay."
        )
    return values


def parse_cifti(data: bytes) -> tuple[dict[str, np.ndarray], list[tuple[int, str]]]:
    """A dense file's one map by hemisphere, and the key and name of each region that it has.

    Vertices that the file leaves out, as the medial wall usually is, are NaN. Voxels are ignored.
    """
    from nibabel import cifti2

    values, shape = _values(data)
    if b"<!ENTITY" in data[: _header(data).get_data_offset()]:
        raise InputError(f"it defines XML entities, which CIFTI never does. {AGAIN}")
    with decoding():
        header = cifti2.Cifti2Image.from_bytes(data).header
        maps, places = header.get_axis(0), header.get_axis(1)
    if not isinstance(places, cifti2.BrainModelAxis) or isinstance(maps, cifti2.BrainModelAxis):
        raise InputError(
            "this is CIFTI with values by parcel or by pair, and one by vertex was needed. Give a "
            ".dscalar.nii or .dlabel.nii file."
        )
    if (count := math.prod(shape[:5])) != 1 or len(values) != len(places):
        raise InputError(
            f"this is CIFTI with {count:,} maps, and one was needed. Save each in a file of its "
            "own (wb_command -cifti-merge with -column)."
        )
    parts = {}
    for part, structure in STRUCTURES.items():
        if structure in places.nvertices:
            check_count(size := places.nvertices[structure] or 0, MAX_VERTICES, "vertices")
            rows = places.name == structure
            if not 0 <= places.vertex[rows].min() <= places.vertex[rows].max() < size:
                raise InputError(f"it numbers vertices that its mesh does not have. {AGAIN}")
            parts[part] = np.full(size, np.nan)
            parts[part][places.vertex[rows]] = values[rows]
    if not parts:
        raise InputError(
            "this is CIFTI without a cortical surface. Give one that has a hemisphere."
        )
    table = maps.label[0] if isinstance(maps, cifti2.LabelAxis) else {}
    return parts, [(key, name) for key, (name, _) in table.items()]
