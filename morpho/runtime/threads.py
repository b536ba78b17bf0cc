"""Use all cores through threads.

The heavy kernels (BLAS, ducc0, numba with ``nogil``) release the interpreter lock, so threads
suffice, and a user's script needs no ``__main__`` guard.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from threading import Lock
from typing import Any, TypeVar

from morpho.runtime.resources import Resources, memory, using, workers

T = TypeVar("T")
R = TypeVar("R")


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield ``function(item)`` in order, computing a few items ahead on all allowed cores.

    Inside ``function``, ``workers()`` is 1 and ``memory()`` is that thread's share, so nested
    calls run in place and BLAS starts no threads of its own.
    """
    rest = iter(items)
    head = list(islice(rest, workers()))
    items, count = chain(head, rest), len(head)
    if count <= 1:
        yield from map(function, items)
        return
    share = Resources(workers=1, memory=memory() // count)

    def run(item: T) -> R:
        with using(share):
            return function(item)

    pending: deque[Future[R]] = deque()
    with _serial_blas.held(), ThreadPoolExecutor(count) as pool:
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, run, item))
                if len(pending) > 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is controlled too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """Keeps BLAS, whose thread count is process-wide, at one thread while anyone needs that."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._holders = 0
        self._limit: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit = _blas().limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


@contextmanager
def running(limits: Resources) -> Iterator[None]:
    """Run a top-level job within limits; all its parallelism then comes from ``thread_map``."""
    with using(limits), _serial_blas.held():
        yield
