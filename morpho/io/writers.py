"""Files for viewers and spreadsheets."""

from __future__ import annotations

import csv
import gzip
import hashlib
import io
import numbers
import os
import re
import secrets
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.affines import is_mni152
from morpho.io.files import PathLike, about, suffix
from morpho.io.formats.nifti import STRUCTURES
from morpho.runtime.paths import as_path

if TYPE_CHECKING:
    import pandas as pd
    from nibabel import GiftiImage, Nifti1Image

INTENTS = {
    "none": 0,
    "correlation": 2,
    "t": 3,
    "f": 4,
    "z": 5,
    "p": 22,
    "estimate": 1001,
    "shape": 2005,
}
_N_PARAMETERS = {2: 1, 3: 1, 4: 2}  # degrees of freedom
_STRUCTURES = {"left": "CortexLeft", "right": "CortexRight", "whole": "Cortex"}
_LAYERS = {"white": "GrayWhite", "middle": "MidThickness", "pial": "Pial"}
_SPACES = {"scanner": 1, "native": 1, "talairach": 3, "mni152": 4}
_ALIGNED = 2  # NIfTI's code for the space of some other image or template
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def write_bytes(path: Path, data: bytes) -> None:
    """Write a whole file or none of it, gzipped if its name says so."""
    if path.suffix.lower() in (".gz", ".mgz"):
        data = gzip.compress(data, compresslevel=6, mtime=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink() or (path.exists() and not path.is_file()):
        path.write_bytes(data)  # renaming would replace the link or the pipe itself
        return
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(data)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _space_code(space: str) -> int:
    return _SPACES.get("mni152" if is_mni152(space) else space.lower(), _ALIGNED)


def _structure(part: str | None) -> dict[str, str]:
    if part is not None and part not in _STRUCTURES:
        raise InputError(f'the part is {part!r}. Give "left", "right" or "whole".')
    return {"AnatomicalStructurePrimary": _STRUCTURES[part]} if part else {}


def _intent(intent: str | int, parameters: Sequence[float]) -> tuple[int, tuple[float, ...]]:
    """NIfTI's code and as many parameters as it takes; 0 stands for one that is not known."""
    code = INTENTS.get(intent.lower()) if isinstance(intent, str) else intent
    if code is None or code not in INTENTS.values():
        raise InputError(f"the intent {intent!r} is unknown. Give one of {', '.join(INTENTS)}.")
    count = _N_PARAMETERS.get(code, 0)
    return code, (*map(float, parameters), 0.0, 0.0)[:count]


def gifti_surface(
    vertices: Floats,
    faces: Ints,
    part: str | None,
    sphere: bool,
    space: str = "scanner",
    layer: str = "",
) -> bytes:
    """A GIFTI surface with the metadata that Connectome Workbench and FreeSurfer look for.

    `space` is as in `nifti_image`. `layer` is "white", "middle" or "pial", where that is known.
    """
    from nibabel import gifti

    code = 0 if sphere else _space_code(space)
    meta = _structure(part) | {"GeometricType": "Spherical" if sphere else "Anatomical"}
    if layer in _LAYERS:
        meta["AnatomicalStructureSecondary"] = _LAYERS[layer]
    points = gifti.GiftiDataArray(
        vertices.astype(np.float32),
        "pointset",
        coordsys=gifti.GiftiCoordSystem(code, code),
        meta=meta,
    )
    triangles = gifti.GiftiDataArray(faces.astype(np.int32), "triangle")
    triangles.coordsys = None  # only points may have one
    return bytes(gifti.GiftiImage(darrays=[points, triangles]).to_bytes())


def gifti_map(
    values: Floats, part: str | None, intent: str | int, parameters: Sequence[float], name: str
) -> GiftiImage:
    """(n,) values as a float32 image. The arguments are those of `write_vertex_map`."""
    from nibabel import gifti

    code, parameters = _intent(intent, parameters)
    meta = {f"intent_p{i}": repr(value) for i, value in enumerate(parameters, 1)}
    meta["Name"] = _printable(name)
    array = gifti.GiftiDataArray(np.asarray(values, dtype=np.float32), code, meta=meta)
    array.coordsys = None
    return gifti.GiftiImage(darrays=[array], meta=gifti.GiftiMetaData(_structure(part)))


def gifti_bytes(image: GiftiImage) -> bytes:
    """A map's file. FreeSurfer reads no statistic's intent, so that moves into the metadata."""
    from nibabel.nifti1 import intent_codes

    for array in image.darrays:
        if array.intent not in (INTENTS["none"], INTENTS["shape"]):
            array.meta["Intent"] = intent_codes.niistring[array.intent]
            array.intent = INTENTS["none"]
    return bytes(image.to_bytes())


def cifti_bytes(values: Mapping[str, Floats], name: str) -> bytes:
    """A ``.dscalar.nii`` file of one map, from (n,) values for "left", "right" or both."""
    from nibabel import cifti2

    first, *others = (
        cifti2.BrainModelAxis.from_surface(np.arange(len(each)), len(each), STRUCTURES[part])
        for part, each in values.items()
    )
    data = np.concatenate([*values.values()], dtype=np.float32)[None]
    image = cifti2.Cifti2Image(data, (cifti2.ScalarAxis([_printable(name)]), sum(others, first)))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return bytes(image.to_bytes())


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def write_vertex_map(
    path: PathLike,
    values: Floats,
    part: str | None = None,
    intent: str | int = "none",
    parameters: Sequence[float] = (),
    name: str = "",
) -> None:
    """Write (n,) values as float32, in GIFTI (``.gii``) or MGH (``.mgh``, ``.mgz``).

    Parameters
    ----------
    part
        "left", "right" or "whole".
    intent
        A key of `INTENTS`, or its NIfTI code. MGH has no place for it, nor for the part and name.
    parameters
        Degrees of freedom: one for t and a correlation, two for F.
    name
        What a viewer calls the map.
    """
    import nibabel as nib

    path, values = as_path(path), np.asarray(values, dtype=np.float32)
    with about(path):
        if values.ndim != 1:
            raise InputError(f"the values have shape {values.shape}. Give one for each vertex.")
        image: Any
        if suffix(path) == ".gii":
            image = gifti_map(values, part, intent, parameters, name or path.name)
        elif suffix(path) in (".mgh", ".mgz"):
            image = nib.MGHImage(values[:, None, None], np.eye(4))
        else:
            raise InputError("its name gives no format. End it in .func.gii, .shape.gii or .mgz.")
        write_bytes(path, image.to_bytes())


def nifti_image(
    data: Floats,
    affine: Floats,
    intent: str | int = "none",
    parameters: Sequence[float] = (),
    space: str | None = None,
) -> Nifti1Image:
    """A float32 image in mm. `intent` and `parameters` are as in `write_vertex_map`.

    `space` sets the code of the sform and qform: MNI152 under any of its names, "Talairach",
    "scanner", or "aligned" for any other, MNI305 included. Its name goes into the description.
    """
    import nibabel as nib

    image = nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine)
    code = _space_code(space or "")
    image.set_sform(affine, code)
    axes = np.asarray(affine)[:3, :3] / nib.affines.voxel_sizes(affine)
    if np.allclose(axes.T @ axes, np.eye(3), atol=1e-5):  # a qform cannot hold a shear
        image.set_qform(affine, code)
    image.header.set_xyzt_units("mm")
    image.header.set_intent(*_intent(intent, parameters))
    image.header["descrip"] = (f"morpho; space: {space}" if space else "morpho").encode()[:79]
    return image


def write_csv(frame: pd.DataFrame, target: PathLike | TextIO) -> None:
    """Write a table in which no text can act as a spreadsheet formula.

    Text that begins with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe before it. Numbers keep
    every digit, and missing values are empty. A named index is written as columns.
    """
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")  # so that both line breaks get quoted
    lines = []
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    for row in [list(frame.columns), *cells]:
        writer.writerow([_inert(cell) for cell in row])
        lines.append(text.getvalue()[:-2] + "\n")
        text.seek(0)
        text.truncate()
    content = "".join(lines)
    if isinstance(target, str | os.PathLike):
        # Excel takes a file for UTF-8 only if it is marked; ASCII needs no mark.
        with about(target):
            write_bytes(
                as_path(target), content.encode("ascii" if content.isascii() else "utf-8-sig")
            )
    else:
        target.write(content)


def _inert(cell: object) -> object:
    if isinstance(cell, numbers.Number | np.bool_):
        return cell
    # Where lists are separated by semicolons, a spreadsheet begins a new cell after each of them.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", str(cell))


def safe_name(text: str) -> str:
    """`text` as one component of a path, on any system.

    Letters, digits and ``-_.`` are kept. Where anything had to change, a short hash of the text
    is added, so that different texts keep different names.
    """
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", text))
    name = (
        re.sub(r"\.{2,}", "_", name).encode()[:100].decode(errors="ignore").lstrip(".-").rstrip(".")
    )
    if name and name == text and not _DEVICES.fullmatch(name):
        return name
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]
    return f"{name.replace('.', '_').strip('_') or 'name'}-{digest}"
