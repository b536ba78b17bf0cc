"""The connection to a Dask scheduler."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from morpho.cli.output import complain
from morpho.errors import InputError

CONNECT_SECONDS = 10.0


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address. The cluster outlives it."""
    if not address.strip():  # as from an unset variable; Dask would start a cluster of its own
        raise InputError("--scheduler is empty; give an address, such as tcp://host:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed, which is not installed. Install morpho with its "
            "dask extra, or run: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "'dask scheduler' printed, such as tcp://host:8786, or leave --scheduler out."
        ) from None
    with client:
        if not client.nthreads():
            complain("Warning", f"{address} has no workers yet; the work waits for them.")
        yield client
