"""The cores, memory and executor that the current piece of work may use."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from morpho.errors import InputError, option
from morpho.runtime.limits import MAX_WORKERS, require_at_most

_DEFAULT_MEMORY = 2 * 10**9
_SMALLEST_MEMORY = 10**6
_OF_A_CLIENT = ("submit", "nthreads", "loop", "cancel")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


@dataclass(frozen=True)
class Resources:
    """Limits on a piece of work. ``None`` inherits the surrounding limit, or the default."""

    workers: int | None = None
    memory: int | None = None
    executor: Any = None

    @classmethod
    def parse(
        cls, workers: int | None = None, memory: int | str | None = None, executor: Any = None
    ) -> Resources:
        """Check the limits as a user gives them."""
        if workers is not None and (not isinstance(workers, Integral) or workers < 1):
            raise InputError(f"{option('workers')} is {workers!r}; give a whole number, 1 or more.")
        require_at_most("workers", workers or 1, MAX_WORKERS)
        if executor is not None and not all(hasattr(executor, name) for name in _OF_A_CLIENT):
            raise InputError(
                f"executor is a {type(executor).__name__}; give a dask.distributed Client. On one "
                "machine none is needed: morpho uses every core, or as many as workers= says."
            )
        return cls(workers, None if memory is None else _bytes(memory), executor)


def _bytes(memory: int | str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?)?b?", str(memory).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if size < _SMALLEST_MEMORY:
        raise InputError(
            f"{option('memory')} is {memory!r}; give a size with its unit, such as '4GB'."
        )
    return size


_current: ContextVar[Resources] = ContextVar("resources", default=Resources())  # noqa: B039


@contextmanager
def using(limits: Resources) -> Iterator[None]:
    """Apply limits to the work inside the block."""
    outer = _current.get()
    token = _current.set(
        Resources(
            limits.workers or outer.workers,
            limits.memory or outer.memory,
            outer.executor if limits.executor is None else limits.executor,
        )
    )
    try:
        yield
    finally:
        _current.reset(token)


def workers() -> int:
    """Threads that the current work may start: by default, the cores this process may run on."""
    if chosen := _current.get().workers:
        return chosen
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory() -> int:
    """Bytes for the whole current piece of work. One block of it should take a small share."""
    return _current.get().memory or _DEFAULT_MEMORY


def executor() -> Any:
    """The Dask client that takes the current work, or ``None`` on one machine."""
    return _current.get().executor
