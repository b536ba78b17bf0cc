"""Each scan measured against the others. None of it depends on a bandwidth or a covariate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from morpho.arrays import Bools, Floats, Ints
from morpho.cohort_data.checks import OPPOSITE, POOR_MATCH, TURNED, is_cortex
from morpho.common_space.identity import identities
from morpho.harmonics.alignment import best_affine, moved, rms
from morpho.harmonics.basis import SPHERE_AREA, degree_of, resized
from morpho.harmonics.folding import FOLD_DEGREE, fold_match, sphere_turn
from morpho.mesh.icosphere import icosphere
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.connection import Archive
from morpho.schema.keys import plain
from morpho.schema.ledger import Row, label
from morpho.schema.rosters import Columns
from morpho.schema.scans import StoredScan

Surfaces = dict[str, list[str]]  # by part
Alignment = Callable[[StoredScan], Floats]  # gives a scan's affine to the common space

FEWEST = 5  # scans, for their spread to be known
_LEVEL = 4  # of the icosphere on which thickness is compared
_POSSIBLE = (0.5, 6.0)  # mm of thickness
_UNUSUAL = (1.5, 4.0)  # mm, and robust standard deviations, from the others' thickness at a point
_SAME = 1e-6  # relative difference between the spectra of two copies of one scan
_SURE = 0.95  # a match that leaves no room for a turned sphere


class _Glance(NamedTuple):
    """What is kept of a scan while the others are read: about 40 kB."""

    distance: float
    fit_error: float
    outline: Floats  # (n_parts, K, 3) middle surfaces in the common space
    own_outline: Floats  # and in the scan's own
    cortex: list[bool]  # by part, whether it is as large and folded as a hemisphere
    spectrum: Floats  # amplitudes by surface and degree, which no pose changes
    mean_thickness: float
    thickness: Floats  # by point, NaN outside the cortex


def survey(
    archive: Archive, rows: Sequence[Row], surfaces: Surfaces, mean: Floats, affine: Alignment
) -> Columns:
    """A table of the scans that a template, ``mean``, was built from, in one pass over them."""
    looks = thread_map(lambda row: _glance(archive, row, surfaces, mean, affine), rows)
    seen = list(track(looks, "Comparing scans with the template", len(rows)))
    outlines = np.array([each.outline for each in seen])
    people = np.unique([row.subject for row in rows], return_inverse=True)[1]
    columns: dict[str, Any] = {
        "subject": [row.subject for row in rows],
        "visit": [row.visit for row in rows],
        "distance": [each.distance for each in seen],
        "fit_error": [each.fit_error for each in seen],
        "affine_error": _affine_errors(outlines),
        "mean_thickness": [each.mean_thickness for each in seen],
        "thickness_outliers": _outlying_share(np.array([each.thickness for each in seen])),
        "duplicate_of": _duplicates(np.array([each.spectrum for each in seen]), rows),
    }
    parts = list(surfaces)
    for i, part in enumerate(parts):
        other = outlines[:, parts.index(OPPOSITE[part])] if OPPOSITE.get(part) in parts else None
        found = _folds(outlines[:, i], other, people if people.any() else np.arange(len(rows)))
        names = ("match", "turn", "best", "opposite")
        columns |= {f"{part}/{name}": values for name, values in zip(names, found.T, strict=True)}
        columns[f"{part}/cortex"] = [float(each.cortex[i]) for each in seen]
    columns |= _identity_columns(
        np.array([each.own_outline for each in seen]), rows, columns, parts
    )
    return {name: plain(list(values)) for name, values in columns.items()}


def with_identities(
    archive: Archive, rows: Sequence[Row], parts: Sequence[str], found: pd.DataFrame
) -> pd.DataFrame:
    """A stored survey, with the columns of identity if it was made without them."""
    if "twin" in found:
        return found

    def outline(row: Row) -> Floats:
        assert row.scan is not None
        scan = StoredScan(archive, row.scan)
        middles = [resized(scan.coefficients(part, "middle"), FOLD_DEGREE) for part in parts]
        return np.array(middles, np.float32)

    outlines = np.array(list(track(thread_map(outline, rows), "Comparing folds", len(rows))))
    return found.assign(**_identity_columns(outlines, rows, found, parts))


def _identity_columns(
    outlines: Floats, rows: Sequence[Row], found: Any, parts: Sequence[str]
) -> dict[str, Any]:
    """Only hemispheres are told apart, and only those whose sphere is sound."""
    brains = [i for i, part in enumerate(parts) if np.mean(found[f"{part}/cortex"]) >= 0.5]
    sound = np.full(len(rows), bool(brains))
    for part in (parts[i] for i in brains):
        match, turn = (np.asarray(found[f"{part}/{name}"], float) for name in ("match", "turn"))
        sound &= (match >= POOR_MATCH) & (turn <= TURNED)
    chosen = [row for row, keep in zip(rows, sound, strict=True) if keep]
    subjects = np.unique([row.subject for row in chosen], return_inverse=True)[1]
    who = identities(outlines[sound][:, brains], subjects)
    twin, likeness = np.full(len(rows), "", object), np.full((2, len(rows)), np.nan)
    twin[sound] = [label(*chosen[i].id) if i >= 0 else "" for i in who.twin]
    likeness[:, sound] = who.twin_likeness, who.stray_likeness
    return {"twin": twin, "twin_likeness": likeness[0], "stray_likeness": likeness[1]}


def robust_z(values: Floats) -> Floats:
    """Deviations from the median, in standard deviations estimated from the median deviation."""
    deviations = values - np.median(values, axis=0)
    return deviations / np.maximum(1.4826 * np.median(np.abs(deviations), axis=0), 1e-9)


def _glance(
    archive: Archive, row: Row, surfaces: Surfaces, mean: Floats, affine: Alignment
) -> _Glance:
    assert row.scan is not None
    scan, parts = StoredScan(archive, row.scan), list(surfaces)
    degree, owners = degree_of(mean.shape[1]), np.array([p for p in parts for _ in surfaces[p]])
    native = scan.stacked(parts, degree)
    shape = moved(native, affine(scan))
    outline, own = (
        [
            resized(each[owners == part, : (FOLD_DEGREE + 1) ** 2].mean(axis=0), FOLD_DEGREE)
            for part in parts
        ]
        for each in (shape, native)
    )
    powers, residuals, _ = zip(*map(scan.spectra, parts), strict=True)
    spectrum = np.vstack([each[:, 1 : min(degree, FOLD_DEGREE) + 1] for each in powers])
    ribbons = [part for part in parts if len(surfaces[part]) == 2]
    paired, closest = (_thickness(scan, ribbons, method) for method in ("paired", "closest"))
    return _Glance(
        rms(shape - mean),
        float(np.sqrt(max(np.concatenate(residuals).max(), 0) / SPHERE_AREA)),
        np.array(outline, np.float32),
        np.array(own, np.float32),
        [is_cortex(each) for each in outline],
        np.sqrt(spectrum).ravel(),
        float(np.nanmean(paired)) if np.isfinite(paired).any() else np.nan,
        closest,
    )


def _thickness(scan: StoredScan, parts: Sequence[str], method: str) -> Floats:
    points, maps = icosphere(_LEVEL)[0], [np.empty(0)]
    for part in parts:
        values, level = scan.mesh_thickness(part, method)
        if level < _LEVEL:
            values = values[KDTree(icosphere(level)[0]).query(points)[1]]
        maps.append(np.where(scan.cortex(part)[: len(points)], values[: len(points)], np.nan))
    return np.concatenate(maps).astype(np.float32)


def _outlying_share(thickness: Floats) -> Floats:
    """By scan, the share of cortex whose thickness is impossible, or far from the others'."""
    cortex = np.isfinite(thickness)
    odd = (thickness < _POSSIBLE[0]) | (thickness > _POSSIBLE[1])
    for point in np.flatnonzero(cortex.sum(axis=0) >= FEWEST) if len(odd) >= FEWEST else ():
        values = thickness[cortex[:, point], point]
        if np.ptp(values) > _UNUSUAL[0]:
            far = np.abs(values - np.median(values)) > _UNUSUAL[0]
            odd[cortex[:, point], point] |= far & (np.abs(robust_z(values)) > _UNUSUAL[1])
    with np.errstate(invalid="ignore"):
        return odd.sum(axis=1) / cortex.sum(axis=1)


def _affine_errors(outlines: Floats) -> Floats:
    """By scan, the mm by which a further affine map would move it to join the median scan."""
    typical = np.median(outlines, axis=0).astype(np.float64)
    maps = np.array([best_affine(typical, each.astype(np.float64)) for each in outlines])
    return np.array([rms(moved(typical, each)) for each in maps - np.median(maps, axis=0)])


def _duplicates(spectra: Floats, rows: Sequence[Row]) -> list[str]:
    """By scan, another with the same surfaces, in whatever pose and file format."""
    reach = _SAME * float(np.median(np.linalg.norm(spectra, axis=1)))
    nearest = KDTree(spectra).query(spectra, k=2, distance_upper_bound=reach)[1]
    twins = [second if first == i else first for i, (first, second) in enumerate(nearest)]
    return [label(*rows[twin].id) if twin < len(rows) else "" for twin in twins]


def _folds(outlines: Floats, opposite: Floats | None, people: Ints) -> Floats:
    """(n, 4): the match with other people's folds, the turn that improves it, the match after
    that turn, and the match with the other side's folds.

    The yardstick is the mean of the scans that fit best, so that a faulty one blames no other.
    """
    if len(outlines) == 1:
        return np.full((1, 4), np.nan)

    def yardsticks(chosen: Bools) -> list[Floats]:
        own = np.zeros((people.max() + 1, *outlines.shape[1:]))
        np.add.at(own, people[chosen], outlines[chosen])
        return list(own.sum(axis=0) - own)

    others = yardsticks(np.ones(len(people), bool))
    first = np.array([fold_match(a, others[p]) for a, p in zip(outlines, people, strict=True)])
    better = first >= np.median(first) - 0.02
    others = yardsticks(better) if len(set(people[better])) > 1 else others
    across = None if opposite is None else np.median(opposite, axis=0)

    def compare(i: int) -> tuple[float, float, float, float]:
        own, reference = outlines[i].astype(np.float64), others[people[i]]
        match = fold_match(own, reference)
        turn, best = (0.0, match) if match > _SURE else sphere_turn(own, reference)
        return match, turn, best, np.nan if across is None else fold_match(own, across)

    return np.array(list(thread_map(compare, range(len(outlines)))))
