"""HDF5 as the store uses it: files built in memory, checksummed columns, no links followed."""

import errno
import hashlib
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from morpho_store.disk import reporting
from morpho_store.errors import Damaged, NewerVersion, StoreError
from morpho_store.items import NUMERIC, from_json, raw_bytes, to_json

FORMAT_VERSION = 1
LIBVER = ("v110", "v110")

_INTEGER_COLUMNS = {"version", "row", "sequence", "removed"}
# Columns that stay JSON text in memory. All other columns hold strings.
_JSON_COLUMNS = {"meta", "depends", "arrays", "places"}
# Columns with long runs of one value, which is then held once.
_REPETITIVE_COLUMNS = {"kind", "depends", "file", "time"}
# HDF5 gives these no error number, yet the file may be sound.
_NOT_DAMAGE = ("already open", "file locking", "memory allocation failed")
_COLUMN_CHUNK = 1 << 18


def image(role: str, fill: Callable[[h5py.File], None], user_block: bytes = b"") -> memoryview:
    """The bytes of a new HDF5 file.

    HDF5 cannot recover from a failed write, and may crash the process when it closes the file.
    So it writes to memory, and only plain file calls meet a full disk.
    """
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=LIBVER, userblock_size=512 if user_block else 0) as file:
        label(file, role)
        fill(file)
    buffer.seek(0)
    buffer.write(user_block)
    return buffer.getbuffer()


def label(file: h5py.File, role: str) -> None:
    file.attrs["format"] = np.bytes_(f"morpho-store {role}")
    file.attrs["format_version"] = FORMAT_VERSION


def open_file(source: Path | bytes, role: str, name: object) -> h5py.File:
    """Open for reading, without a lock, and check what the file says that it is."""
    if isinstance(source, bytes):
        file = h5py.File(io.BytesIO(source), "r")
    else:
        try:
            file = h5py.File(source, "r", locking=False, rdcc_nbytes=0)
        except OSError as error:
            if "locking" not in str(error) or error.errno is not None:
                raise
            # This process has the file open already, and HDF5 insists on the same settings.
            file = h5py.File(source, "r")
    if file.attrs.get("format") != f"morpho-store {role}".encode():
        raise ValueError(f"it is not a morpho {role}")
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise NewerVersion(
            f"{name} has store format {version}, but this release reads up to {FORMAT_VERSION}: "
            "upgrade morpho."
        )
    return file


@contextmanager
def parsing(name: object, failure: type[StoreError] = Damaged) -> Iterator[None]:
    """Report whatever a bad file makes h5py, numpy or json raise as damage to that file.

    A refusal by the system says nothing of the file's content, and stays apart as `DiskError`.
    """
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            raise failure(f"{name} is missing") from error
        passing = any(sign in str(error) for sign in _NOT_DAMAGE)
        if error.errno in (None, errno.EINVAL, errno.EISDIR) and not passing:
            raise failure(f"{name} is damaged ({error})") from error
        with reporting(f"read {name}"):
            raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise failure(f"{name} is damaged ({error})") from error


def member(group: h5py.Group, path: str) -> Any:
    """A group or dataset, to be read, whose bytes are all in this file."""
    node = group
    for name in path.split("/"):
        if name not in ("", ".") and node.id.links.exists(name.encode()):
            if node.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
                raise ValueError(f"{path} is a link, and links are not followed")
            # As `node[name]`, without the File object that h5py makes for each dataset.
            found = h5py.h5o.open(node.id, name.encode())
            is_dataset = isinstance(found, h5py.h5d.DatasetID)
            node = h5py.Dataset(found, readonly=True) if is_dataset else h5py.Group(found)
        else:
            raise ValueError(f"it has no {path}")
    if isinstance(node, h5py.Dataset):
        layout = node.id.get_create_plist()
        if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
            raise ValueError(f"{path} keeps its values in another file, which is not followed")
        filters = {layout.get_filter(i)[0] for i in range(layout.get_nfilters())}
        if filters - {h5py.h5z.FILTER_FLETCHER32} or node.dtype.kind not in NUMERIC:
            raise ValueError(f"{path} has a filter or a type that no store uses")
        if node.id.get_storage_size() < node.nbytes:
            raise ValueError(f"{path} has parts that were never written")
    return node


def write_columns(group: h5py.Group, columns: Mapping[str, Sequence[Any]]) -> None:
    """Integers go as int64; all else as JSON Lines in uint8, so that no value is in a heap."""
    for name, values in columns.items():
        if name in _INTEGER_COLUMNS:
            array = np.array(values, dtype="<i8")
        else:
            lines = values if name in _JSON_COLUMNS else map(to_json, values)
            array = np.frombuffer("\n".join([*lines, ""]).encode("ascii"), np.uint8)
        options = {}
        if array.size:
            n_chunks = -(-array.size // _COLUMN_CHUNK)
            options = {"chunks": (-(-array.size // n_chunks),), "fletcher32": True}
        dataset = group.create_dataset(name, data=array, **options)
        dataset.attrs["sha256"] = np.bytes_(hashlib.sha256(raw_bytes(array)).hexdigest())


def read_columns(group: h5py.Group, names: Sequence[str]) -> list[list[Any]]:
    columns = [read_column(group, name) for name in names]
    if len({len(column) for column in columns}) > 1:
        raise ValueError("its columns differ in length")
    return columns


def read_column(group: h5py.Group, name: str) -> list[Any]:
    dataset = member(group, name)
    array = dataset[()]
    if hashlib.sha256(raw_bytes(array)).hexdigest().encode() != dataset.attrs["sha256"]:
        raise ValueError(f"column {name} fails its checksum")
    if name in _INTEGER_COLUMNS:
        return array.astype(np.int64, casting="equiv").reshape(-1).tolist()
    text = str(raw_bytes(array), "ascii")
    return _runs(name, text) if name in _REPETITIVE_COLUMNS else _values(name, text)


def _runs(name: str, text: str) -> list[str]:
    """As `_values`, decoding only the first of each run of equal lines."""
    runs = [(line, len(list(run))) for line, run in groupby(text.split("\n")[:-1])]
    distinct = _values(name, "".join(f"{line}\n" for line, _ in runs))
    values: list[str] = []
    for value, (_, length) in zip(distinct, runs, strict=True):
        values += [value] * length
    return values


def _values(name: str, text: str) -> list[str]:
    if name in _JSON_COLUMNS:
        return text.split("\n")[:-1]
    values = from_json("[" + text[:-1].replace("\n", ",") + "]")
    if not set(map(type, values)) <= {str}:
        raise ValueError(f"column {name} holds something other than text")
    return values


def transposed(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Sequence[Any]]:
    """Rows as named columns."""
    if not rows:
        return dict.fromkeys(names, ())
    return dict(zip(names, zip(*rows, strict=True), strict=True))
