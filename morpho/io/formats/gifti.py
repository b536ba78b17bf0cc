"""Reading GIFTI within limits: nibabel would unpack any amount, and open any external file."""

from __future__ import annotations

import binascii
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io import limits
from morpho.io.files import AGAIN, about, check_growth, file_size
from morpho.io.formats.geometry import Geometry
from morpho.io.formats.numbers import text_numbers

_TYPES = {
    f"NIFTI_TYPE_{name.upper()}": np.dtype(name)
    for kind, widths in (("int", (8, 16, 32, 64)), ("uint", (8, 16, 32, 64)), ("float", (32, 64)))
    for name in (f"{kind}{width}" for width in widths)
}
_SIDES = {"CortexLeft": "left", "CortexRight": "right"}


def is_xml(data: bytes) -> bool:
    """Whether `data` begin as GIFTI does."""
    return data[:256].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


@dataclass(frozen=True)
class Gifti:
    """A parsed file, whose arrays are decoded when they are asked for."""

    root: ElementTree.Element
    folder: Path

    @classmethod
    def parse(cls, data: bytes, folder: Path) -> Gifti:
        """Parse the XML. External data are looked for in `folder`."""
        if b"<!ENTITY" in data[: max(data.find(b"<DataArray"), 0) or None]:
            raise InputError(f"it defines XML entities, which GIFTI never does. {AGAIN}")
        try:
            root = ElementTree.fromstring(data.lstrip())
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(f"its XML is truncated or damaged ({error}). {AGAIN}") from None
        if root.tag != "GIFTI":
            raise InputError(
                f"it is XML (<{root.tag:.40}>), but not GIFTI. Save it as GIFTI or legacy VTK."
            )
        return cls(root, folder)

    def arrays(self, intent: str | None = None) -> list[ElementTree.Element]:
        """The data arrays; with an intent such as ``"POINTSET"``, only those."""
        found = self.root.findall("DataArray")
        return [a for a in found if intent is None or a.get("Intent") == f"NIFTI_INTENT_{intent}"]

    def regions(self) -> list[tuple[int, str]]:
        """The key and name of each entry of the label table.

        A transparent entry among visible ones stands for no region, and has the name "".
        """
        labels = self.root.findall("LabelTable/Label")
        clear = [not label.get("Alpha", "1").strip("0. ") for label in labels]
        return [
            (
                _integer(label, "Key" if "Key" in label.attrib else "Index"),
                "" if is_clear and sum(clear) == 1 < len(labels) else (label.text or "").strip(),
            )
            for label, is_clear in zip(labels, clear, strict=True)
        ]

    def side(self, array: ElementTree.Element) -> str:
        """The hemisphere that an array or else its file claims: "left", "right" or ""."""
        claims = (metadata(each) for each in (array, self.root, *self.arrays("POINTSET")))
        names = (claim.get("AnatomicalStructurePrimary") for claim in claims)
        return _SIDES.get(next(filter(None, names), ""), "")

    def decode(self, array: ElementTree.Element) -> np.ndarray:
        """An array's values, in its own shape and type."""
        n_axes = _integer(array, "Dimensionality")
        limits.check_count(n_axes, 6, "dimensions")
        shape = [_integer(array, f"Dim{axis}") for axis in range(n_axes)]
        for length in shape:
            limits.check_count(length, limits.MAX_FACES, "rows")
        count = math.prod(shape)
        limits.check_count(count, 3 * limits.MAX_FACES, "values")
        if (kind := array.get("DataType", "")) not in _TYPES or not count:
            raise InputError(f"it has an empty array, or one of unknown type {kind!r:.40}. {AGAIN}")
        dtype = _TYPES[kind].newbyteorder(">" if "BIG" in array.get("Endian", "").upper() else "<")
        if array.get("Encoding", "").endswith("ASCII"):
            values = text_numbers(array.findtext("Data", ""))
        else:
            raw = self._bytes(array, count * dtype.itemsize)
            values = np.frombuffer(raw, dtype, len(raw) // dtype.itemsize)
        if len(values) != count:
            raise InputError(
                f"an array's data do not match its header, which claims {count:,} values. {AGAIN}"
            )
        by_column = array.get("ArrayIndexingOrder") == "ColumnMajorOrder"
        return values.reshape(shape, order="F" if by_column else "C")

    def _bytes(self, array: ElementTree.Element, size: int) -> bytes:
        encoding = array.get("Encoding", "")
        if encoding in ("ExternalFileBinary", "GIFTI_ENCODING_EXTBIN"):
            return self._external(array, size)
        try:
            raw = binascii.a2b_base64(array.findtext("Data", ""))
            if encoding in ("Base64Binary", "GIFTI_ENCODING_B64BIN"):
                return raw
            if encoding in ("GZipBase64Binary", "GIFTI_ENCODING_B64GZ"):
                check_growth(len(raw), size, limits.MAX_FILE_BYTES)
                unpacker = zlib.decompressobj(47)  # writers use zlib's header or gzip's
                raw = unpacker.decompress(raw, size + 8)
                return raw if unpacker.eof else b""
        except InputError:
            raise
        except (ValueError, zlib.error) as error:
            raise InputError(f"an array's data are damaged ({error}). {AGAIN}") from None
        raise InputError(f"its encoding {encoding!r:.40} is none of GIFTI's four. {AGAIN}")

    def _external(self, array: ElementTree.Element, size: int) -> bytes:
        name = array.get("ExternalFileName", "").removeprefix("./")
        if name in ("", "..") or any(mark in name for mark in "/\\:"):
            raise InputError(
                f"its data are said to be in {name!r:.80}, which is not beside it. Put that file "
                "in the same folder, and give its bare name as ExternalFileName."
            )
        start = _integer(array, "ExternalFileOffset") if array.get("ExternalFileOffset") else 0
        with about(f"its data file {name}"):
            if not 0 <= start <= file_size(self.folder / name) - size:
                raise InputError(f"the file is truncated. {AGAIN}")
            with open(self.folder / name, "rb") as stream:
                stream.seek(start)
                return stream.read(size)

    def in_scanner(self, points: ElementTree.Element, vertices: Floats) -> Floats:
        """The points, moved by the transform to scanner RAS that the file states.

        That is its own matrix, or else FreeSurfer's volume geometry. Tools that move points often
        leave both in place, so neither proves anything. Each test is the trace of one such tool.
        """
        meta = metadata(points)

        def numbers(pattern: str, names: str) -> Floats:
            return text_numbers(" ".join(meta.get(pattern.format(name), "") for name in names))

        systems = points.findall("CoordinateSystemTransformMatrix")
        if any("SCANNER_ANAT" in system.findtext("DataSpace", "") for system in systems):
            return vertices  # mris_convert --to-scanner
        if meta.get("GeometricType") in ("Spherical", "Sphere"):
            return vertices
        if any("-surface-apply-" in text for text in metadata(self.root).values()):
            return vertices  # Connectome Workbench's provenance
        matrix, centre = _to_scanner(systems), numbers("VolGeomC_{}", "RAS")
        axes = [numbers(f"VolGeom{axis}_{{}}", "RAS") for axis in "XYZ"]
        by_freesurfer = all(len(row) == 3 for row in axes)
        if by_freesurfer and (len(centre) != 3 or not centre.any()):
            # sMRIPrep removes or zeroes the centre. Only the matrix can show that it was zero.
            if matrix is None or len(centre) != 3 or np.abs(matrix[:3, 3]).max() > 1e-3:
                return vertices
        elif matrix is None and not by_freesurfer:
            return vertices
        shift, written = (
            centre if matrix is None else matrix[:3, 3],
            numbers("SurfaceCenter{}", "XYZ"),
        )
        if len(written) == 3:
            drift = (vertices.min(axis=0) + vertices.max(axis=0)) / 2 - written
            if np.linalg.norm(drift - shift) < min(0.1, float(np.linalg.norm(drift))):
                return vertices  # some script has added the centre since FreeSurfer wrote the file
        if matrix is not None:
            return vertices @ matrix[:3, :3].T + shift
        return Geometry(np.ones(3), np.ones(3), np.column_stack(axes), centre).to_scanner(vertices)


def _to_scanner(systems: list[ElementTree.Element]) -> Floats | None:
    """The stated (4, 4) matrix to scanner RAS, unless it is the default identity."""
    for system in systems:
        if "SCANNER_ANAT" in system.findtext("TransformedSpace", ""):
            values = text_numbers(system.findtext("MatrixData", ""))
            if len(values) == 16 and (np.abs(values) < 1e6).all():
                matrix = values.reshape(4, 4)
                if np.allclose(matrix[3], [0, 0, 0, 1]) and np.linalg.det(matrix):
                    return None if np.allclose(matrix, np.eye(4)) else matrix
            raise InputError(f"its stated transform to scanner RAS is no affine. {AGAIN}")
    return None


def metadata(element: ElementTree.Element) -> dict[str, str]:
    """The name-value pairs of a file or an array."""
    return {
        entry.findtext("Name", "").strip(): entry.findtext("Value", "").strip()
        for entry in element.iterfind("MetaData/MD")
    }


def _integer(element: ElementTree.Element, attribute: str) -> int:
    try:
        return int(element.get(attribute, ""))
    except ValueError:
        raise InputError(f"a {element.tag} has no whole number as {attribute}. {AGAIN}") from None
