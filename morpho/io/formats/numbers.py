"""Arrays out of a file's bytes or text, refusing what is truncated or no number."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.files import AGAIN


def binary_array(data: bytes, dtype: str | np.dtype, count: int, start: int) -> np.ndarray:
    """A read-only view of `count` values that begin at byte `start`."""
    end = start + count * np.dtype(dtype).itemsize
    if count < 0 or start < 0 or end > len(data):
        raise InputError(
            f"the file is truncated: it has {len(data):,} bytes, and its header calls for "
            f"{end:,}. {AGAIN}"
        )
    return np.frombuffer(data, dtype, count, start)


def text_numbers(text: bytes | str) -> Floats:
    """Every number of a text in which white space separates them."""
    if not text.strip():
        return np.empty(0)
    try:
        return np.array(text.split(), dtype=np.float64)
    except ValueError as error:
        word = str(error).rpartition(": ")[2].removeprefix("b")
        raise InputError(f"{word:.40} stands where a number was needed. {AGAIN}") from None


def whole_numbers(values: np.ndarray, what: str) -> Ints:
    """`values` as int64, refusing what is no count or index."""
    if values.dtype.kind == "f" and not (
        (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    ):
        raise InputError(f"its {what} are not all whole numbers. {AGAIN}")
    return values.astype(np.int64)


def take(values: np.ndarray, start: int, count: int, what: str) -> np.ndarray:
    """`count` of a file's values, from `start` on."""
    if count < 0 or start + count > len(values):
        raise InputError(f"the file is truncated: it ends within its {what}. {AGAIN}")
    return values[start : start + count]
