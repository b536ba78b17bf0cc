"""The linear transforms of ITK and ANTs: text, MATLAB and HDF5."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io.files import AGAIN, decoding
from morpho.io.formats.numbers import text_numbers

TEXT = b"#Insight Transform"
HDF5 = b"\x89HDF"

_Step = tuple[str, Floats, Floats]  # type, parameters, fixed parameters
_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")
_WARPS = re.compile(r"DisplacementField|VelocityField|BSpline")
_LPS = np.diag([-1.0, -1, 1, 1])


def is_matlab(data: bytes) -> bool:
    """Whether `data` begin as ANTs's ``.mat``, with a variable named after the transform."""
    return b"\0" in data[:20] and b"Transform" in data[20:64]


def parse_text(text: bytes) -> Floats:
    """(4, 4) matrix on RAS points, from the fixed image's space to the moving one's."""
    steps = []
    for block in re.split(rb"(?m)^Transform: *", text)[1:]:
        lines = (re.search(rb"(?m)^%sParameters:(.*)" % key, block) for key in (b"", b"Fixed"))
        parameters, fixed = (text_numbers(line[1] if line else b"") for line in lines)
        steps.append((block.partition(b"\n")[0].decode("latin-1").strip(), parameters, fixed))
    return _composed(steps)


def parse_matlab(data: bytes) -> Floats:
    """As `parse_text`."""
    from scipy.io import loadmat

    with decoding():
        variables = {name: np.ravel(each) for name, each in loadmat(io.BytesIO(data)).items()}
        fixed = variables.pop("fixed", np.zeros(3))
        return _composed([(name, each, fixed) for name, each in variables.items()])


def read_hdf5(path: Path) -> Floats:
    """As `parse_text`. A warp that follows the linear stages is left unread."""
    import h5py

    steps = []
    with decoding(), h5py.File(path, "r", locking=False) as file:
        if "TransformGroup" not in file:
            raise InputError("it is HDF5, but no ITK transform. Give the registration's affine.")
        for _, group in sorted(file["TransformGroup"].items(), key=lambda pair: int(pair[0])):
            kind = group["TransformType"][0].decode()
            # ITK long wrote "Tranform".
            arrays = {name.replace("Tranform", "Transform"): group[name] for name in group}
            parameters, fixed = (
                each[()] if each is not None and each.size <= 16 else np.empty(0)
                for each in map(arrays.get, ("TransformParameters", "TransformFixedParameters"))
            )
            steps.append((kind, parameters, fixed))
    return _composed(steps)


def _composed(steps: list[_Step]) -> Floats:
    """ITK applies the last step first."""
    linear = [step for step in steps if "Composite" not in step[0] and not _WARPS.search(step[0])]
    if not linear:
        raise InputError("this ITK transform has no linear stage. Give the registration's affine.")
    total = np.eye(4)
    for step in linear:
        total = total @ _matrix(*step)
    return _LPS @ total @ _LPS


def _matrix(kind: str, parameters: Floats, fixed: Floats) -> Floats:
    from scipy.spatial.transform import Rotation

    name, count = kind.partition("_")[0], len(parameters)
    if not (np.isfinite(parameters).all() and np.isfinite(fixed).all()):
        raise InputError(f"its ITK transform holds NaN. {AGAIN}")
    if name in _MATRICES and count == 12:
        linear, shift = parameters[:9].reshape(3, 3), parameters[9:]
    elif name == "Euler3DTransform" and count == 6:
        x, y, z = (Rotation.from_rotvec(row).as_matrix() for row in np.diag(parameters[:3]))
        linear, shift = z @ y @ x if fixed[3:].any() else z @ x @ y, parameters[3:]
    elif (name, count) in (("VersorRigid3DTransform", 6), ("Similarity3DTransform", 7)):
        real = np.sqrt(max(1 - float(parameters[:3] @ parameters[:3]), 0))
        linear = Rotation.from_quat([*parameters[:3], real]).as_matrix() * parameters[6:].prod()
        shift = parameters[3:6]
    elif name == "TranslationTransform" and count == 3:
        linear, shift = np.eye(3), parameters
    else:
        raise InputError(
            f"it is an ITK {name:.40} with {count} parameters, and a linear transform in three "
            "dimensions was needed. Save it as an AffineTransform."
        )
    centre = fixed[:3] if len(fixed) >= 3 else np.zeros(3)
    matrix = np.eye(4)
    matrix[:3] = np.c_[linear, shift + centre - linear @ centre]
    return matrix
