"""Reading a file's bytes within the limits, and naming the file in every error."""

from __future__ import annotations

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from morpho.errors import InputError
from morpho.io import limits

PathLike = str | os.PathLike[str]

GZIP = b"\x1f\x8b"
AGAIN = "Copy or make the file again."
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")


@contextmanager
def about(item: object) -> Iterator[None]:
    """Put `item` before the message of any error in the input, or in reaching it."""
    try:
        yield
    except InputError as error:
        raise error_in(item, str(error)) from None
    except OSError as error:
        reason = f"{error.strerror or error}. Check the path, its permissions and the disk."
        raise error_in(item, reason) from None


def error_in(item: object, reason: str) -> InputError:
    """An error that names its item, and from which `reason_for` can take that name again."""
    error = InputError(f"{item}: {reason}")
    vars(error).update(item=str(item), reason=reason)
    return error


def reason_for(item: str, error: InputError) -> str:
    """An error's message, for a list in which `item` stands beside it."""
    return vars(error)["reason"] if vars(error).get("item") == item else str(error)


@contextmanager
def decoding() -> Iterator[None]:
    """Blame the file for whatever another library's reader raises."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each has a dozen ways to report a damaged file
        cause = " ".join(str(error).split())
        raise InputError(f"the file is truncated or damaged ({cause:.100}). {AGAIN}") from None


def suffix(path: Path) -> str:
    """The lower-case suffix that names the format: ``.gii`` for ``lh.GII.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def file_size(path: Path) -> int:
    """The size of a file that exists and holds something."""
    if not path.exists():
        if path.is_symlink():
            raise InputError(
                f"it is a link to {os.readlink(path)}, which does not exist. Copy the folder "
                "with its links' targets (cp -L), or fetch them (datalad get)."
            )
        raise InputError("there is no such file. Check the path.")
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if path.is_dir() else "a pipe or device"
        raise InputError(f"it is {kind}, and a file was needed. Give the file's own path.")
    if not status.st_size:
        raise InputError(f"the file is empty. {AGAIN}")
    return status.st_size


def read_bytes(path: Path, limit: int = limits.MAX_FILE_BYTES) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    if file_size(path) > limit:
        raise _too_large(limit)
    with open(path, "rb", buffering=0) as stream:
        packed = stream.read(2) == GZIP
        stream.seek(0)
        data = _gunzip(stream, limit) if packed else stream.read()
    if data.startswith(_POINTERS):
        raise InputError(
            "it only points to content that has not been fetched. Run git lfs pull or datalad get."
        )
    return data


def _gunzip(stream: BinaryIO, limit: int) -> bytes:
    unpacker, pieces, size, pending = zlib.decompressobj(31), [], 0, b""
    while pending := pending or stream.read(2**16):
        if unpacker.eof:  # bgzip and cat make files of several members; tapes pad with zeros
            if not (pending := pending.lstrip(b"\0")):
                continue
            unpacker = zlib.decompressobj(31)
        try:
            pieces.append(unpacker.decompress(pending, 4 * limits.MIB))
        except zlib.error as error:
            raise InputError(f"its gzip packing is damaged ({error}). {AGAIN}") from None
        pending = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
        size += len(pieces[-1])
        check_growth(stream.tell() - len(pending), size, limit)
    if not unpacker.eof:
        raise InputError(f"the file is truncated: its gzip packing ends early. {AGAIN}")
    return b"".join(pieces)


def check_growth(packed: int, unpacked: int, limit: int) -> None:
    """Refuse data that unpack to more than `limit` bytes, or grow as no real data do."""
    if unpacked > limits.FREE_BYTES + limits.MAX_RATIO * packed:
        raise InputError(
            f"it unpacks to over {limits.MAX_RATIO} times its size, which real data do not. "
            "If the file is sound, unpack it and give the result."
        )
    if unpacked > limit:
        raise _too_large(limit)


def _too_large(limit: int) -> InputError:
    return InputError(
        f"it holds more than {limit // limits.MIB:,} MiB, the most that morpho reads of this "
        "kind of file. Check that it is the right file."
    )
