"""Imported maps that two scans share, as they do when one file was given twice."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from morpho.arrays import Floats
from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.ledger import MapEntry, ScanId, label

_SAME = 1e-3  # of a map's own spread; more than a file format's rounding, less than any rescan's
_SUMS = 4


def sketch_of(arrays: Mapping[str, Floats]) -> list[float]:
    """A map's spread, and a few randomly weighted sums, which differ about as maps do."""
    values = _flat(arrays)
    pieces = np.array_split(values * _weights(len(values)), _SUMS)
    sums = [piece.sum() / np.sqrt(len(values)) for piece in pieces]
    return [float(f"{each:.7g}") for each in (values.std(), *sums)]


def _flat(arrays: Mapping[str, Floats]) -> Floats:
    values = np.concatenate([arrays[part].ravel() for part in sorted(arrays)], dtype=np.float64)
    return np.nan_to_num(values, copy=False)


@lru_cache(maxsize=2)
def _weights(count: int) -> Floats:
    """From -1 to 1, and the same on every machine."""
    return np.frombuffer(hashlib.shake_128(b"morpho").digest(count), np.int8) / np.float32(128)


def copy_flags(archive: Archive, names: Sequence[str]) -> dict[ScanId, list[str]]:
    """By scan that is not excluded, which of its maps are another's too."""
    ledger, flags = archive.ledger(), dict[ScanId, list[str]]()
    for name in names:
        if (memo := f"copies of {name}") not in ledger.derived:
            rows = (row for row in ledger.rows.values() if ledger.exclusion(row) is None)
            maps = {row.id: row.maps[name] for row in rows if name in row.maps}
            ledger.derived[memo] = _copies(archive, maps)
        for scan, other in ledger.derived[memo].items():
            flags.setdefault(scan, []).append(
                f"its {name} map is the same as that of {label(*other)}"
            )
    return flags


def _copies(archive: Archive, maps: dict[ScanId, MapEntry]) -> dict[ScanId, ScanId]:
    from scipy.spatial import KDTree

    known = archive.ledger().sketches
    sketches = {scan: each.sketch or _sketch(archive, each, known) for scan, each in maps.items()}
    scans = [scan for scan, sketch in sketches.items() if sketch and sketch[0] > 0]
    if len(scans) < 2:
        return {}
    points = np.array([sketches[scan] for scan in scans])
    distances, nearest = KDTree(points).query(points, k=2)
    found = {}
    for i in np.flatnonzero(distances[:, 1] < 3 * _SAME * points[:, 0]):
        other = scans[nearest[i, int(nearest[i, 0] == i)]]
        one, two = (_read(archive, maps[scan]) for scan in (scans[i], other))
        same = one and two and one.keys() == two.keys()
        if same and np.sqrt(np.mean((_flat(one) - _flat(two)) ** 2)) < _SAME * points[i, 0]:
            found[scans[i]] = other
    return found


def _sketch(
    archive: Archive, entry: MapEntry, known: dict[str, Sequence[float]]
) -> Sequence[float]:
    """A map that was stored without one is read, once in a process."""
    if entry.key not in known:
        known[entry.key] = sketch_of(arrays) if (arrays := _read(archive, entry)) else ()
    return known[entry.key]


def _read(archive: Archive, entry: MapEntry) -> dict[str, Floats]:
    try:
        return archive.read(entry.key)
    except StoreError:  # verifying the store is another job
        return {}
