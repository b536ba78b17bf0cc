"""The one degree at which a set of scans is compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morpho.common_space.template import entry_of
from morpho.errors import InputError, listing, option
from morpho.harmonics.degree import select_degree
from morpho.runtime.threads import thread_map
from morpho.schema.connection import Archive
from morpho.schema.derived import degree_item, read_degree, read_own_degrees
from morpho.schema.keys import METHOD_VERSION, digest
from morpho.schema.ledger import Row, label
from morpho.schema.scans import StoredScan


def common_degree(
    archive: Archive, rows: Sequence[Row], parts: Sequence[str], bandwidth: float, degree: int | str
) -> int:
    """The one degree of a study: the given one, or the median of its surfaces' own."""
    coarsest = min(rows, key=lambda row: entry_of(row).degree)
    highest = entry_of(coarsest).degree
    if not isinstance(degree, str):
        if degree > highest:
            raise InputError(
                f"{option('degree')} is {degree}, but {label(*coarsest.id)} is stored to degree "
                f"{highest}, the most that its mesh or {option('max_degree')} allowed. Use that or "
                "less, or 'auto'."
            )
        return degree
    key = _key(rows, parts, bandwidth)
    if key in archive:
        return read_degree(archive, key)
    chosen = [
        choice
        for choices in thread_map(lambda row: own_degrees(archive, row, parts, bandwidth), rows)
        for choice in choices
    ]
    median = min(int(np.ceil(np.median([each for each, _ in chosen]))), highest)
    if not archive.store.read_only:
        archive.put([degree_item(key, median, bandwidth, chosen)])
    return median


def _key(rows: Sequence[Row], parts: Sequence[str], bandwidth: float) -> str:
    digests = sorted(entry_of(row).digest for row in rows)
    return digest("degree", METHOD_VERSION, digests, parts, bandwidth)


def degree_caution(
    archive: Archive, rows: Sequence[Row], parts: Sequence[str], bandwidth: float
) -> str | None:
    """Names the coarse scans that keep the automatic degree well below what the others choose."""
    highest = min(entry_of(row).degree for row in rows)
    if (key := _key(rows, parts, bandwidth)) not in archive:
        return None
    wanted = int(np.ceil(np.median(read_own_degrees(archive, key))))
    if highest >= 0.9 * wanted:
        return None
    coarse = [label(*row.id) for row in rows if entry_of(row).degree < 0.9 * wanted]
    return (
        f"The degree is {highest} instead of {wanted}, because the mesh of {listing(coarse, 5)} is "
        "too coarse for more. That smooths every scan's values. Exclude the coarse scans, or "
        f"accept it with {option('degree', highest)}."
    )


def own_degrees(
    archive: Archive, row: Row, parts: Sequence[str], bandwidth: float
) -> list[tuple[int, bool]]:
    """For each surface of a scan, the degree that the test selects and whether it stopped."""
    spectra = [StoredScan(archive, entry_of(row)).spectra(part) for part in parts]
    return [
        select_degree(power, float(residual), n_vertices, bandwidth)
        for powers, residuals, n_vertices in spectra
        for power, residual in zip(powers, residuals, strict=True)
    ]
