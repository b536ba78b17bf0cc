"""Linear transforms from RAS to RAS: MNI, FreeSurfer, ITK and ANTs, CAT12 and plain matrices."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io.files import AGAIN, PathLike, about, read_bytes, suffix
from morpho.io.formats import itk, mgh
from morpho.io.formats.geometry import parse_geometry
from morpho.io.formats.numbers import text_numbers
from morpho.io.limits import MAX_TRANSFORM_BYTES
from morpho.runtime.paths import as_path

# FreeSurfer's matrix from fsaverage's space to MNI152 (its wiki, "CoordinateSystems", case 8).
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
MNI305_TO_MNI152.flags.writeable = False

_VOXEL_TO_VOXEL, _RAS_TO_RAS = 0, 1


def is_mni152(space: str | None) -> bool:
    """Whether a space's name is one of MNI152's, such as "MNI152NLin2009cAsym" or "ICBM152"."""
    return bool(re.fullmatch(r"mni|(mni|icbm)[-_ ]?152.*|ixi5\d\d.*", space or "", re.IGNORECASE))


def read_affine(path: PathLike) -> Floats:
    """The (4, 4) matrix that takes RAS points of a transform's source to its target, in mm.

    The source of an ITK or ANTs transform is the image that was moved, as in ``from-T1w_to-MNI``.
    """
    path = as_path(path)
    with about(path):
        return read_matrix(path)


def read_matrix(path: Path) -> Floats:
    """`read_affine` without the file's name in errors."""
    if mgh.read_head(path, 4) == itk.HDF5:
        return _from_moving(itk.read_hdf5(path), path)
    data = read_bytes(path, MAX_TRANSFORM_BYTES)
    if itk.is_matlab(data):
        return _from_moving(itk.parse_matlab(data), path)
    text = data.removeprefix(b"\xef\xbb\xbf").replace(b"\r", b"")
    if text.startswith(itk.TEXT):
        return _from_moving(itk.parse_text(text), path)
    if found := re.search(rb"<SPMpreprocessing>.*?<Affine>([^<]*)<", text, re.DOTALL):
        return _matrix(re.sub(rb"[][;,]", b" ", found[1]))  # CAT12's report
    if text.lstrip().startswith(b"MNI Transform File") or suffix(path) == ".xfm":
        return _parse_xfm(text)
    if re.search(rb"^nxforms", text, re.MULTILINE):
        return _parse_lta(text + b"\n")
    if data.startswith(b"MATLAB"):
        raise InputError("it is a MATLAB file, as SPM writes. Save its 4 × 4 matrix as text.")
    if suffix(path) == ".mat":
        raise InputError(
            "it is an FSL matrix, which maps scaled voxels and not RAS points. Convert it with "
            "lta_convert (--infsl, --src, --trg and --outlta)."
        )
    return _matrix(re.sub(rb"#[^\n]*", b"", text).replace(b",", b" "))


def _from_moving(matrix: Floats, path: Path) -> Floats:
    """ITK stores what resamples an image, which takes points the opposite way."""
    matrix = _checked(matrix.ravel())
    return matrix if "_mode-points_" in path.name else np.linalg.inv(matrix)


def _matrix(text: bytes) -> Floats:
    return _checked(text_numbers(text))


def _checked(values: Floats) -> Floats:
    if len(values) not in (12, 16):
        raise InputError(f"its matrix has {len(values)} numbers, and 12 or 16 were needed. {AGAIN}")
    matrix = np.eye(4)
    matrix.flat[: len(values)] = values
    if (
        not (np.abs(matrix) < 1e9).all()
        or not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-5)
        or abs(np.linalg.det(matrix[:3, :3])) < 1e-12
    ):
        raise InputError(
            "its matrix is no invertible affine: it is singular, holds NaN, or does not end in "
            "the row 0 0 0 1. Run the registration again."
        )
    matrix[3] = 0, 0, 0, 1
    return matrix


def _parse_xfm(text: bytes) -> Floats:
    blocks = re.split(rb"Transform_Type\s*=\s*", re.sub(rb"%[^\n]*", b"", text))[1:]
    total = np.eye(4)
    for block in blocks or [b"Linear"]:
        if not block.startswith(b"Linear"):
            raise InputError("it holds a nonlinear transform. Give the linear one.")
        if not (numbers := re.search(rb"Linear_Transform\s*=([^;]*);", block)):
            raise InputError(
                f"it is truncated or damaged: no Linear_Transform ends in a semicolon. {AGAIN}"
            )
        step = _matrix(numbers[1])
        total = (
            np.linalg.inv(step) if re.search(rb"Invert_Flag\s*=\s*True", block) else step
        ) @ total
    return total


def _parse_lta(text: bytes) -> Floats:
    kind = re.search(rb"^type\s*=\s*(\d{1,3})\b", text, re.MULTILINE)
    matrices = re.findall(rb"^1 +4 +4 *\n((?:[^\n]*\n){4})", text, re.MULTILINE)
    if not kind or len(matrices) != 1:
        raise InputError(f"it lacks its type, or has not exactly one 4 × 4 matrix. {AGAIN}")
    matrix = _matrix(matrices[0])
    if int(kind[1]) == _RAS_TO_RAS:
        return matrix
    if int(kind[1]) != _VOXEL_TO_VOXEL:
        raise InputError(
            f"its type is {int(kind[1])}, and 0 (voxels) or 1 (RAS) was needed. Convert it with "
            "lta_convert --outlta."
        )
    first, _, second = text.partition(b"src volume info")[2].partition(b"dst volume info")
    source, target = parse_geometry(first), parse_geometry(second)
    if not source or not target or (source.voxel_size < 1e-6).any():
        raise InputError(
            "it maps voxels, but does not describe both volumes. Convert it with lta_convert, "
            "giving --src and --trg."
        )
    return target.voxel_to_scanner() @ matrix @ np.linalg.inv(source.voxel_to_scanner())
