"""Scans that look wrong, alone or beside the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morpho.archive.ledger import Row, label
from morpho.archive.rosters import read_roster
from morpho.arrays import Floats
from morpho.modelling.frame import Frame
from morpho.modelling.template import distances, entry_of

_FEWEST = 4  # scans, for the typical one to be known
_FAR = 1.5  # times the median distance,
_DEVIATIONS = 5.0  # and this many robust standard deviations above it


def template_distances(frame: Frame, rows: Sequence[Row]) -> Floats:
    """Each scan's distance from the template in mm, as stored with it."""
    archive, template = frame.archive, frame.template
    if template.key in archive:
        roster = read_roster(archive, archive.entry(template.key).meta["distances"])
        stored = {(s, v): d for s, v, d in zip(*roster.values(), strict=True)}
        if all(stored.get(row.id) is not None for row in rows):
            return np.array([stored[row.id] for row in rows])
    return np.array(distances(archive, template, rows))


def robust_z(values: Floats) -> Floats:
    """Deviations from the median, in standard deviations estimated from the median deviation."""
    deviations = values - np.median(values)
    return deviations / max(1.4826 * float(np.median(np.abs(deviations))), 1e-9)


def doubts(frame: Frame, rows: Sequence[Row]) -> dict[str, list[str]]:
    """By scan, what should be looked at before its study is believed."""
    found = {label(*row.id): list(entry_of(row).flags) for row in rows}
    if len(rows) >= _FEWEST:
        far = template_distances(frame, rows)
        typical = np.median(far)
        for i in np.flatnonzero(
            (far > _FAR * typical + 0.1) & (robust_z(far) > _DEVIATIONS)
        ).tolist():
            found[label(*rows[i].id)].append(
                f"{far[i]:.1f} mm from the template, where {typical:.1f} is usual: its sphere may "
                "be unregistered, or its affine failed"
            )
    return {name: reasons for name, reasons in found.items() if reasons}
