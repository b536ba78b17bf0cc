"""One number per scan for its size and folding, kept as columns of the cohort's table."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats
from morpho.common_space.template import entry_of
from morpho.errors import InputError, MorphoWarning, listing, require_choice
from morpho.harmonics.geometry import area_element, enclosed_volume, total_area
from morpho.harmonics.kernel import weighted
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.view import View
from morpho.mesh.basics import face_areas, vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.mesh.shape import fractal_dimension, gyrification_index
from morpho.schema.batches import Guard, produce
from morpho.schema.connection import Archive
from morpho.schema.ledger import Change, Ledger, Row, event, label
from morpho.schema.rosters import to_frame
from morpho.schema.scans import StoredScan
from morpho_store import Item


@dataclass(frozen=True)
class _Part:
    """One part of one scan, in its own space. Its outer surface is the pial or the only one."""

    scan: StoredScan
    name: str
    bandwidth: float
    degree: int

    def area(self) -> float:
        """Without the medial wall, whose share is summed over the points of the mask."""
        points, faces = icosphere()
        wall = ~self.scan.cortex(self.name)
        if not wall.any():
            return self._closed_area
        weights = vertex_areas(points, faces)[wall]
        return self._closed_area - float(area_element(self._outer, points[wall]) @ weights)

    def volume(self) -> float:
        return enclosed_volume(self._outer) - enclosed_volume(self._series("white"))

    def gyrification(self) -> float:
        """The mesh gives the hull. It cuts the folds' corners, so the area is the series' own."""
        hull = face_areas(*self._mesh).sum() / gyrification_index(*self._mesh)
        return float(self._closed_area / hull)

    def dimension(self) -> float:
        return fractal_dimension(*self._mesh)

    def _series(self, surface: str) -> Floats:
        return weighted(self.scan.coefficients(self.name, surface), self.bandwidth, self.degree)

    @cached_property
    def _outer(self) -> Floats:
        return self._series("pial")

    @cached_property
    def _closed_area(self) -> float:
        return total_area(self._outer)

    @cached_property
    def _mesh(self) -> tuple[Any, Any]:
        points, faces = icosphere()
        return synthesize(self._outer, points), faces


_VOLUME = "gray_matter_volume"
# By name, the number for one part and how the parts' numbers combine.
_SUMMARIES: dict[str, tuple[Callable[[_Part], float], Callable[[list[float]], Any]]] = {
    "total_area": (_Part.area, np.sum),
    _VOLUME: (_Part.volume, np.sum),
    "gyrification_index": (_Part.gyrification, np.mean),
    "fractal_dimension": (_Part.dimension, np.mean),
}


@dataclass(frozen=True)
class _Work:
    """Numbers are comparable only if they were made with the same settings."""

    archive: Archive
    bandwidth: float
    degree: int
    parts: tuple[str, ...]

    @property
    def settings(self) -> dict[str, Any]:
        return {"bandwidth": self.bandwidth, "degree": self.degree, "parts": list(self.parts)}

    def make(self, job: tuple[Row, list[str]]) -> tuple[list[Item], None]:
        row, names = job
        scan = StoredScan(self.archive, entry_of(row))
        parts = [_Part(scan, part, self.bandwidth, self.degree) for part in self.parts]
        values = {}
        for name in names:
            measure, combine = _SUMMARIES[name]
            values[name] = float(combine([measure(part) for part in parts]))
        source = f"measured at bandwidth {self.bandwidth:g} and degree {self.degree}"
        details: dict[str, Any] = {"values": values, "settings": self.settings, "source": source}
        return [event("measured", *row.id, digest=scan.entry.digest, **details)], None


class _StillWanted(Guard[tuple[Row, list[str]], None]):
    """Meanwhile a table may have taken a column's name, or a scan may have gone."""

    def __init__(self, archive: Archive, names: list[str]) -> None:
        super().__init__(archive)
        self._names = names

    def judge(self, ledger: Ledger) -> Callable[[tuple[Row, list[str]], None], bool]:
        _require_free(ledger, self._names)
        return lambda job, _: _is_stored(ledger, job[0])


def _is_stored(ledger: Ledger, row: Row) -> bool:
    return row.id in ledger.rows and ledger.rows[row.id].scan == row.scan


def add_summaries(
    archive: Archive, rows: Sequence[Row], names: Sequence[str] | None, bandwidth: float
) -> pd.DataFrame:
    """Measure the scans that lack a number. A row per scan: subject, visit and the numbers."""
    View(bandwidth, None)
    usual, alike = _alike(rows)
    names = _checked_names(archive, names, all(len(each) == 2 for each in usual.values()))
    degree = min(entry_of(row).degree for row in alike)
    work = _Work(archive, float(bandwidth), degree, tuple(usual))
    _erase_unlike(archive, names, work.settings, {row.id for row in alike})

    known = archive.ledger().measured
    jobs = [
        (row, lacking)
        for row in alike
        for own in [known.get(entry_of(row).digest, {})]
        if (lacking := [name for name in names if own.get(name) is None])
    ]
    while jobs:
        guard = _StillWanted(archive, names)
        produce(archive, work.make, jobs, len(jobs), "Measuring scans", guard=guard)
        jobs = [job for job in guard.overtaken if _is_stored(archive.ledger(), job[0])]
    known = archive.ledger().measured
    found = [known.get(row.scan.digest, {}) if row.scan else {} for row in rows]
    return to_frame(
        {"subject": [row.subject for row in rows], "visit": [row.visit for row in rows]}
        | {name: [each.get(name) for each in found] for name in names}
    )


def _alike(rows: Sequence[Row]) -> tuple[dict[str, tuple[str, ...]], list[Row]]:
    """The surfaces by part that most scans have, and the scans that have them."""
    having = {
        row.id: {(part, tuple(names)) for part, names in row.scan.parts.items()}
        for row in rows
        if row.scan
    }
    if not having:
        raise InputError("There are no scans with surfaces here. Add some, or select others.")
    counts = Counter(tuple(sorted(each)) for each in having.values())
    usual = max(counts, key=lambda each: (counts[each], len(each), each))
    whole = {scan for scan, own in having.items() if own.issuperset(usual)}
    if lacking := [label(*row.id) for row in rows if row.id not in whole]:
        warnings.warn(
            f"{listing(lacking)}: not measured, for want of the surfaces that the others have "
            f"({', '.join(dict(usual))}).",
            MorphoWarning,
            stacklevel=4,
        )
    return dict(usual), [row for row in rows if row.id in whole]


def _checked_names(archive: Archive, given: Any, ribbon: bool) -> list[str]:
    if given is None:
        given = [name for name in _SUMMARIES if ribbon or name != _VOLUME]
    names = list(dict.fromkeys(map(str, given if isinstance(given, list | tuple) else [given])))
    if not names:
        raise InputError(f"names is empty; give some of {listing(_SUMMARIES)}.")
    for name in names:
        require_choice("summary", name, _SUMMARIES)
        if name == _VOLUME and not ribbon:
            raise InputError(
                f"{name} needs a white and a pial surface, and these scans have one surface. "
                "Leave it out."
            )
    _require_free(archive.ledger(), names)
    return names


def _require_free(ledger: Ledger, names: list[str]) -> None:
    for name in names:
        if any(name in values for values in ledger.covariates.values()):
            raise InputError(
                f"The cohort has a covariate of its own named {name!r}, and the two would be "
                "mixed. Name the other summaries, as in add_summaries(['fractal_dimension'])."
            )


def _erase_unlike(
    archive: Archive, names: list[str], settings: dict[str, Any], renewed: set[tuple[str, str]]
) -> None:
    """Make missing the numbers that other settings gave, so that no column mixes two kinds."""
    ledger = archive.ledger()
    measured = [
        each for each in map(Change.of, archive.entries("event")) if each.action == "measured"
    ]
    latest = {(each.digest, name): each for each in measured for name in each.values}
    unlike: dict[tuple[str, str, str], list[str]] = {}
    for (digest, name), change in latest.items():
        if name in names and change.values[name] is not None and change.settings != settings:
            scan = ledger.homes.get(ledger.keys[digest]) or (change.subject, change.visit or "")
            unlike.setdefault((*scan, digest), []).append(name)
    details: dict[str, Any] = {"settings": None, "source": "measured with other settings"}
    archive.put(
        [
            event("measured", subject, visit, digest=digest, values=dict.fromkeys(own), **details)
            for (subject, visit, digest), own in unlike.items()
        ]
    )
    bereft = [
        label(subject, visit)
        for subject, visit, digest in unlike
        if (subject, visit) not in renewed
        and entry_of(ledger.rows[subject, visit]).digest == digest
    ]
    if bereft:
        warnings.warn(
            f"{listing(bereft)}: measured earlier at another bandwidth or degree, or on other "
            "parts, so those numbers are now missing. Run add_summaries on the whole cohort.",
            MorphoWarning,
            stacklevel=4,
        )
