"""Volumes in NIfTI, MGH and MINC, read through nibabel once their headers have been checked."""

from __future__ import annotations

import io
import math
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError, MorphoWarning, option
from morpho.io import limits
from morpho.io.files import (
    AGAIN,
    GZIP,
    about,
    check_growth,
    decoding,
    file_size,
    read_bytes,
)
from morpho.io.formats import freesurfer, mgh, nifti
from morpho.runtime.paths import as_path

MINC = (b"CDF\x01", b"CDF\x02", b"\x89HDF")  # NetCDF for version 1, HDF5 for version 2
_TRAILER_BYTES = 16 * limits.MIB  # MGH keeps its history and colour table after the data
_LONGEST_SLICE = 4096  # voxels; a longer, flat image is a folded surface overlay
_CODED_SPACES = {3: "Talairach", 4: "MNI152"}


@dataclass(frozen=True, eq=False)
class Volume:
    """A volume, with what its header says besides.

    Attributes
    ----------
    data, affine
        As from `read_volume`.
    space
        The standard space that NIfTI's code names, if any.
    doubt
        How the header contradicts itself, as a clause; "" if it does not.
    """

    data: Floats
    affine: Floats
    space: str | None = None
    doubt: str = ""


def read_volume(source: Any) -> tuple[Floats, Floats]:
    """Read a NIfTI, MGH or MINC file, or a nibabel image. Warns if its header is in doubt.

    Returns
    -------
    data : (i, j, k) float32
        With the file's scaling applied. NaNs are kept. A 2-D image is one slice.
    affine : (4, 4) float64
        From voxel indices to RAS, in mm.
    """
    volume = load_volume(source)
    if volume.doubt:
        name = source.get_filename() or "The image" if _is_image(source) else source
        warnings.warn(f"{name}: {volume.doubt}.", MorphoWarning, stacklevel=2)
    return volume.data, volume.affine


def load_volume(source: Any) -> Volume:
    """`read_volume` for a caller that reports doubts itself."""
    if _is_image(source):
        with about(source.get_filename() or "The image"):
            return _volume(source)
    path = as_path(source)
    with about(path):
        with decoding():
            image = _open(path)
        return _volume(image)


def _is_image(source: Any) -> bool:
    return hasattr(source, "dataobj") and hasattr(source, "header")


def _by_vertex(kind: str) -> InputError:
    return InputError(
        f"this is {kind}, with values by vertex and not by voxel. Give the sphere that they lie "
        f"on, as {option('sphere', ...)}."
    )


def _open(path: Path) -> Any:
    """The image, unless its sizes are false: nibabel would allocate them before it noticed."""
    import nibabel as nib

    pair = path.suffix in (".hdr", ".img")
    head = mgh.read_head(path.with_suffix(".hdr") if pair else path, 540)
    kinds = [kind for kind in (nib.Nifti1Header, nib.Nifti2Header) if kind.may_contain_header(head)]
    if nifti.is_cifti(head):
        raise _by_vertex("CIFTI")
    if head.startswith(MINC):
        return _open_minc(path, head)
    if kinds:
        header = kinds[0](head[: kinds[0].sizeof_hdr], check=False)
        shape = header["dim"][1 : 1 + np.clip(header["dim"][0], 0, 7)].tolist()
        if shape[:3] == [-1, 1, 1]:  # FreeSurfer's mark for more rows than NIfTI-1 can count
            raise _by_vertex("a surface overlay")
        width, offset = max(int(header["bitpix"]) // 8, 1), float(header["vox_offset"])
    elif mgh.is_mgh(head):
        shape, dtype = mgh.layout(head)
        width, offset = dtype.itemsize, mgh.HEADER_BYTES
    elif head.startswith(freesurfer.CURVATURE) or b"<GIFTI" in head:
        raise _by_vertex("GIFTI" if b"<GIFTI" in head else "FreeSurfer's curv format")
    elif head.startswith(b"NRRD") or head[128:132] == b"DICM":
        kind = "NRRD" if head.startswith(b"NRRD") else "DICOM"
        raise InputError(f"this is {kind}. Convert it to NIfTI (mri_convert).")
    else:
        raise InputError(
            "it is no NIfTI, MGH or MINC volume. Convert it to NIfTI (mri_convert); for values by "
            f"vertex, give their sphere as {option('sphere', ...)}."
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


def _open_minc(path: Path, head: bytes) -> Any:
    import h5py
    import nibabel as nib
    from nibabel.minc1 import MincHeader
    from nibabel.minc2 import Minc2File

    stream = io.BytesIO(read_bytes(path))
    if head.startswith(b"CDF"):
        return nib.Minc1Image.from_file_map({"image": nib.FileHolder(fileobj=stream)})
    with h5py.File(stream, "r") as file:  # nibabel's loader would keep the file open and locked
        if "minc-2.0" not in file:
            raise InputError("it is HDF5, but not MINC. Give a NIfTI, MGH or MINC volume.")
        minc = Minc2File(file)
        _check_shape(list(minc.get_data_shape()))
        data = np.asarray(minc.get_scaled_data(), dtype=np.float32)
        return nib.Minc2Image(data, minc.get_affine(), MincHeader(data.dtype, data.shape))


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
    if not shape or min(shape) < 1 or math.prod(shape[3:]) != 1:
        raise InputError(
            f"it has shape {tuple(shape)}, and one 3-D volume was needed. Split a series into "
            "volumes (fslsplit, or nibabel.four_to_three)."
        )


def _volume(image: Any) -> Volume:
    if not hasattr(image, "affine"):
        raise _by_vertex("CIFTI")
    shape = [int(length) for length in image.shape]
    lengths = sorted([*shape[:3], 1, 1, 1][:3])
    if lengths[2] > 1 and (lengths[1] == 1 or (lengths[0] == 1 and lengths[2] > _LONGEST_SLICE)):
        raise _by_vertex(f"a surface overlay of shape {tuple(shape)}")
    _check_shape(shape)
    if image.get_data_dtype().kind not in "biuf":
        raise InputError("its voxels are colours or complex. Give a volume of real numbers.")
    with decoding():
        data = image.get_fdata(caching="unchanged", dtype=np.float32)
    data, affine, header = data.reshape([*shape, 1, 1][:3]), _affine(image), image.header
    if not hasattr(header, "get_sform"):
        return Volume(data, affine)
    space = _CODED_SPACES.get(int(header["sform_code"] or header["qform_code"]))
    return Volume(data, affine, space, _disagreement(header, data.shape))


def _disagreement(header: Any, shape: tuple[int, ...]) -> str:
    """The two forms may lead to different spaces, but never to opposite sides."""
    try:
        (qform, qcode), (sform, scode) = header.get_qform(coded=True), header.get_sform(coded=True)
    except Exception:  # a quaternion that is no rotation; the sform is the one in use
        return ""
    if not (qcode and scode):
        return ""
    corners = np.array([[*corner, 1] for corner in product(*((0, n - 1) for n in shape))])
    distance = np.linalg.norm(corners @ (qform - sform).T, axis=1).max()
    axes = sform[:3, :3] / np.linalg.norm(sform[:3, :3], axis=0)
    if np.linalg.det(qform) * np.linalg.det(sform) < 0:
        how = "on which side is left"
    elif qcode == scode and distance > 1 and np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        how = "on where the voxels lie"  # a qform cannot hold a shear
    else:
        return ""
    return (
        f"the qform and the sform disagree {how}, and the sform is used. Find out which is right, "
        "and copy it over the other (fslorient -copyqform2sform or -copysform2qform)"
    )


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
