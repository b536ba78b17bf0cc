"""A small cache for things that are built from large arrays."""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Recent(Generic[T]):
    """Remembers ``build(*arguments)`` for the last few arguments, compared by content.

    Comparing with a kept copy is quicker than hashing, and safe if the caller changes its arrays.
    Threads share it; two that miss at once both build.
    """

    def __init__(self, build: Callable[..., T], size: int) -> None:
        self._build, self._size = build, size
        self._entries: list[tuple[list[np.ndarray], T]] = []
        self._lock = Lock()

    def __call__(self, *arguments: Any) -> T:
        entry = next((e for e in self._entries if all(map(np.array_equal, e[0], arguments))), None)
        if entry is None:
            entry = [np.array(argument) for argument in arguments], self._build(*arguments)
        with self._lock:
            self._entries = [entry, *(e for e in self._entries if e is not entry)][: self._size]
        return entry[1]

    def clear(self) -> None:
        with self._lock:
            self._entries = []
