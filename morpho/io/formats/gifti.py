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
        """The key and name of each entry of the label table."""
        return [
            (
                _integer(label, "Key" if "Key" in label.attrib else "Index"),
                (label.text or "").strip(),
            )
            for label in self.root.iterfind("LabelTable/Label")
        ]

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

    def pending_geometry(self, points: ElementTree.Element, vertices: Floats) -> Geometry | None:
        """The geometry still to be applied, if FreeSurfer left these points in tkRAS.

        Tools that move such points to scanner RAS often keep FreeSurfer's metadata, so the
        geometry alone proves nothing. Each test below is the trace that one of them leaves.
        """
        meta = metadata(points)

        def numbers(pattern: str, names: str | tuple[str, ...]) -> Floats:
            return text_numbers(" ".join(meta.get(pattern.format(name), "") for name in names))

        centre = numbers("VolGeomC_{}", "RAS")
        axes = [numbers(f"VolGeom{axis}_{{}}", "RAS") for axis in "XYZ"]
        if any(len(row) != 3 for row in (centre, *axes)) or not centre.any():
            return None  # not FreeSurfer's, or sMRIPrep has removed or zeroed the centre
        spaces = points.iterfind("CoordinateSystemTransformMatrix/DataSpace")
        if any("SCANNER_ANAT" in (space.text or "") for space in spaces):
            return None  # mris_convert --to-scanner
        if meta.get("GeometricType") in ("Spherical", "Sphere"):
            return None
        if any("-surface-apply-" in text for text in metadata(self.root).values()):
            return None  # Connectome Workbench's provenance
        written = numbers("SurfaceCenter{}", "XYZ")
        if len(written) == 3:
            drift = (vertices.min(axis=0) + vertices.max(axis=0)) / 2 - written
            if np.linalg.norm(drift - centre) < min(0.1, float(np.linalg.norm(drift))):
                return None  # some script has added the centre since FreeSurfer wrote the file
        return Geometry(np.ones(3), np.ones(3), np.column_stack(axes), centre)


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
