"""Volumes in NIfTI and MGH, read through nibabel once their headers have been checked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io import limits
from morpho.io.files import AGAIN, GZIP, about, as_path, check_growth, file_size
from morpho.io.formats import mgh

_TRAILER_BYTES = 16 * limits.MIB  # MGH keeps its history and colour table after the data


def read_volume(source: Any) -> tuple[Floats, Floats]:
    """Read a NIfTI or MGH file, or a nibabel image.

    Returns
    -------
    data : (i, j, k) float32
        With the file's scaling applied. NaNs are kept.
    affine : (4, 4) float64
        From voxel indices to RAS, in mm.
    """
    if hasattr(source, "dataobj") and hasattr(source, "affine"):
        with about(source.get_filename() or "The image"):
            return _arrays(source)
    path = as_path(source)
    with about(path):
        with _decoding():
            image = _open(path)
        return _arrays(image)


def _open(path: Path) -> Any:
    """The image, unless its sizes are false: nibabel would allocate them before it noticed."""
    import nibabel as nib

    pair = path.suffix in (".hdr", ".img")
    head = mgh.read_head(path.with_suffix(".hdr") if pair else path, 540)
    kinds = [kind for kind in (nib.Nifti1Header, nib.Nifti2Header) if kind.may_contain_header(head)]
    if kinds:
        header = kinds[0](head[: kinds[0].sizeof_hdr], check=False)
        shape = header["dim"][1 : 1 + np.clip(header["dim"][0], 0, 7)].tolist()
        width, offset = max(int(header["bitpix"]) // 8, 1), float(header["vox_offset"])
    elif mgh.is_mgh(head):
        shape, dtype = mgh.layout(head)
        width, offset = dtype.itemsize, mgh.HEADER_BYTES
    else:
        raise InputError(
            "it is no NIfTI or MGH volume. Convert it to NIfTI (mnc2nii for MINC, mri_convert for "
            "most others)."
        )
    _check_shape(shape)
    if not 0 <= offset <= limits.FREE_BYTES:
        raise InputError(f"its header puts the data at byte {offset:,.0f}. {AGAIN}")
    data_file = path.with_suffix(".img") if pair else path
    size = file_size(data_file)
    with open(data_file, "rb") as stream:
        room = size * (limits.DEFLATE_RATIO if stream.read(2) == GZIP else 1)
    if (needed := int(offset) + width * math.prod(shape)) > room:
        raise InputError(
            f"the file is truncated: its {size:,} bytes cannot hold the {needed:,} that its "
            f"header calls for. {AGAIN}"
        )
    if math.prod(shape) > limits.FREE_VOXELS:
        check_growth(size, needed, needed)
    if pair:
        return nib.load(path, mmap=False)
    # Reading to the end checks gzip's sum, which nibabel stops short of.
    data = mgh.read_head(path, needed + _TRAILER_BYTES)
    if len(data) == needed + _TRAILER_BYTES:
        raise InputError(f"it goes on far beyond the data that its header describes. {AGAIN}")
    if not kinds:
        return nib.MGHImage.from_bytes(data)
    if data[header.sizeof_hdr : header.sizeof_hdr + 1].strip(b"\0"):
        _check_extensions(data[: int(offset)], header)
    return (nib.Nifti1Image if kinds[0] is nib.Nifti1Header else nib.Nifti2Image).from_bytes(data)


def _check_extensions(head: bytes, header: Any) -> None:
    position = header.sizeof_hdr + 4
    while len(head) - position >= 16:
        size = int(np.frombuffer(head, header.endianness + "i4", 1, position)[0])
        if not 8 <= size <= len(head) - position:
            raise InputError(f"a header extension claims {size:,} bytes. {AGAIN}")
        position += size
    if len(head) < header.sizeof_hdr + 4:
        raise InputError(f"its header has extensions, but leaves no room for them. {AGAIN}")


def _check_shape(shape: list[int]) -> None:
    limits.check_count(math.prod(shape), limits.MAX_VOXELS, "voxels")
    if len(shape) < 3 or min(shape) < 1 or math.prod(shape[3:]) != 1:
        raise InputError(
            f"it has shape {tuple(shape)}, and one 3-D volume was needed. Split a series into "
            "volumes (fslsplit, or nibabel.four_to_three)."
        )


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # nibabel has a dozen ways to report a damaged file
        cause = " ".join(str(error).split())
        raise InputError(f"the file is truncated or damaged ({cause:.100}). {AGAIN}") from None


def _arrays(image: Any) -> tuple[Floats, Floats]:
    _check_shape([int(length) for length in image.shape])
    if image.get_data_dtype().kind not in "biuf":
        raise InputError("its voxels are colours or complex. Give a volume of real numbers.")
    with _decoding():
        data = image.get_fdata(caching="unchanged", dtype=np.float32).reshape(image.shape[:3])
    return data, _affine(image)


def _affine(image: Any) -> Floats:
    header = image.header
    is_nifti = hasattr(header, "get_sform")
    unplaced = is_nifti and not (header["sform_code"] or header["qform_code"])
    if image.affine is None or (unplaced and np.allclose(image.affine, header.get_base_affine())):
        raise InputError(
            "it has no orientation (no sform or qform), so left and right are unknown. "
            "Set one from the template that it was registered to (fslcpgeom)."
        )
    affine = np.array(image.affine, dtype=np.float64)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"its affine is singular or not finite. {AGAIN}")
    if is_nifti:
        affine[:3] *= {1: 1000.0, 3: 0.001}.get(int(header["xyzt_units"]) % 8, 1.0)  # m, µm
    return affine
