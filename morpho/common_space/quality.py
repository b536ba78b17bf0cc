"""Scans that look wrong, alone or beside the others."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.cohort_data.checks import (
    FAILED_AFFINE,
    POOR_MATCH,
    SWAPPED,
    UNREGISTERED,
    sphere_flag,
)
from morpho.cohort_data.copies import copy_flags
from morpho.cohort_data.misreads import misread_flags
from morpho.common_space.degree import own_degrees
from morpho.common_space.frame import Frame
from morpho.common_space.survey import FEWEST, robust_z, with_identities
from morpho.common_space.template import PROCRUSTES, entry_of
from morpho.errors import MorphoWarning, command, listing
from morpho.harmonics.alignment import radius_of
from morpho.runtime.threads import thread_map
from morpho.schema.connection import Archive
from morpho.schema.derived import TemplateRecord
from morpho.schema.ledger import Row, ScanId, label
from morpho.schema.rosters import Columns, read_roster, to_frame

_DEVIATIONS = 5.0  # robust standard deviations that make an outlier
# No cohort is so uniform that less than these is a fault. Shares are of the template's radius,
# where a real adult lies about 0.1 from fsaverage.
_LEAST_DISTANCE = 0.15
_LEAST_FIT_ERROR = 0.015
_LEAST_AFFINE_ERROR = 6.0  # mm
_LEAST_THICKNESS_GAP = 0.75  # mm
_MOST_OUTLIERS = 0.1  # share of the cortex
_SHARED_FOLDS = 0.8  # the median match at which a structure's folds can be relied on


def quality_table(
    frame: Frame, rows: Sequence[Row], dropped: Columns | None = None
) -> pd.DataFrame:
    """A row per scan, with "flags" empty where nothing looks wrong. Lengths are in mm.

    Those of the ``dropped`` scans that lack a part come last, with only a flag.
    """
    found = _surveyed(frame, rows)
    chosen = thread_map(
        lambda row: own_degrees(frame.archive, row, frame.parts, frame.bandwidth), rows
    )
    matches = found[[f"{part}/match" for part in frame.parts]]
    placed = frame.template.space != PROCRUSTES and len(rows) > 1
    table = found[["subject", "visit", "fit_error"]].assign(
        degree=[int(np.ceil(np.median([degree for degree, _ in each]))) for each in chosen],
        distance=found["distance"],
        fold_match=matches.min(axis=1),
        likeness=found["twin_likeness"],
        affine_error=found["affine_error"] if placed else np.nan,
        mean_thickness=found["mean_thickness"],
        thickness_outliers=found["thickness_outliers"],
        flags=["; ".join(reasons) for reasons in _flags(frame, rows, found)],
    )
    partial = [
        {"subject": subject, "visit": visit, "flags": f"it has {why}"}
        for subject, visit, why in zip(*(dropped or {}).values(), strict=True)
        if why in [f"no {part} part" for part in frame.parts]
    ]
    return pd.concat([table, pd.DataFrame(partial)], ignore_index=True) if partial else table


def with_other_flags(
    archive: Archive, rows: Sequence[Row], table: pd.DataFrame | None
) -> pd.DataFrame:
    """A `quality_table`, if there are surfaces, with what names, covariates and maps show.

    Scans that it lacks get a row if they are flagged; without it, all do.
    """
    found = _other_flags(archive, rows, list(archive.ledger().map_spaces))
    listed = [] if table is None else list(zip(table["subject"], table["visit"], strict=True))
    lacking = [
        (*scan, "; ".join(found[scan]))
        for scan in found.keys() - set(listed)
        if found[scan] or table is None
    ]
    order = {row.id: i for i, row in enumerate(rows)}
    lacking.sort(key=lambda each: order[each[:2]])
    rest = pd.DataFrame(lacking, columns=["subject", "visit", "flags"], dtype=object)
    if table is None:
        return rest
    flags = zip(table["flags"], listed, strict=True)
    table["flags"] = ["; ".join(filter(None, [own, *found.get(scan, ())])) for own, scan in flags]
    return pd.concat([table, rest], ignore_index=True) if lacking else table


def _other_flags(
    archive: Archive, rows: Sequence[Row], maps: Sequence[str]
) -> dict[ScanId, list[str]]:
    misread, copied = misread_flags(archive.ledger()), copy_flags(archive, maps)
    return {row.id: [*misread.get(row.id, ()), *copied.get(row.id, ())] for row in rows}


def flags_of(frame: Frame, rows: Sequence[Row], maps: Sequence[str]) -> list[list[str]]:
    """What looks wrong in each scan."""
    flags = list(_other_flags(frame.archive, rows, maps).values())
    if frame.template_key:
        surveyed = _flags(frame, rows, _surveyed(frame, rows))
        flags = [[*one, *other] for one, other in zip(surveyed, flags, strict=True)]
    return flags


def warn_of_doubts(
    frame: Frame, rows: Sequence[Row], maps: Sequence[str] = (), where: str = "among these"
) -> list[str]:
    """Warn of the scans that should be looked at before they are believed, and name them."""
    flags = flags_of(frame, rows, maps)
    found = {label(*row.id): reasons for row, reasons in zip(rows, flags, strict=True) if reasons}
    if found:
        flagged = listing([f"{name} ({'; '.join(why)})" for name, why in found.items()], 5)
        warnings.warn(
            f"Flagged scans are {where}: {flagged}. Look at {command('quality')}, and mend or "
            "exclude those that are faulty.",
            MorphoWarning,
            stacklevel=2,
        )
    return list(found)


def _surveyed(frame: Frame, rows: Sequence[Row]) -> pd.DataFrame:
    """The survey that was stored with the template, if it covers these scans; else a new one."""
    archive, template = frame.archive, frame.template
    if template.key in archive:
        stored = to_frame(
            read_roster(archive, TemplateRecord.of(archive.entry(template.key)).distances)
        )
        stored = stored.set_index(["subject", "visit"]).reindex([row.id for row in rows])
        if stored["distance"].notna().all():
            return with_identities(archive, rows, frame.parts, stored.reset_index())
    return to_frame(template.survey(archive, rows))


def _flags(frame: Frame, rows: Sequence[Row], found: pd.DataFrame) -> list[list[str]]:
    """Causes first. A symptom is named only in a scan for which no cause was found."""
    flags = [list(entry_of(row).flags) for row in rows]
    for part in frame.parts:
        for i, reason in _fold_flags(part, found):
            named = [each for each in flags[i] if f"the {part} folds" in each or SWAPPED in each]
            flags[i] += [] if named else [reason]
    radius = radius_of(frame.template.mean)
    if frame.template.space == PROCRUSTES:  # no scan's own affine is used
        flags = [[each for each in own if FAILED_AFFINE not in each] for own in flags]
    else:
        errors = found["affine_error"].to_numpy()
        typical = np.median(errors) if len(rows) > 2 else 0.0
        for i in np.flatnonzero(errors > max(3 * typical, _LEAST_AFFINE_ERROR)).tolist():
            if not any(
                c in each for each in flags[i] for c in (FAILED_AFFINE, SWAPPED, UNREGISTERED)
            ):
                flags[i].append(
                    f"the affine leaves it {errors[i]:.0f} mm from the others: {FAILED_AFFINE}"
                )
    explained = [bool(reasons) for reasons in flags]
    for i, reason in _symptoms(frame, found, radius):
        flags[i] += [] if explained[i] else [reason]
    for i, reason in _identity_flags(found):
        flags[i].append(reason)
    return flags


def _identity_flags(found: pd.DataFrame) -> Iterator[tuple[int, str]]:
    columns = found[["duplicate_of", "twin", "twin_likeness", "stray_likeness"]]
    for i, (copied, twin, likeness, stray) in enumerate(columns.to_numpy()):
        if copied:
            yield i, f"its surfaces are the same as those of {copied}"
        elif twin:
            yield (
                i,
                f"it has the folds of {twin}, at {likeness:.2f}: they look like one person",
            )
        if not np.isnan(stray):
            match = f"only {max(stray, 0):.2f}"
            yield i, f"its folds match the other visits' at {match}: it seems another person"


def _fold_flags(part: str, found: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """A cortex must share its folds with the others; another structure, if most of them do."""
    columns = found[[f"{part}/{name}" for name in ("match", "turn", "best", "opposite")]]
    if not (_is_brain(part, found) or columns.iloc[:, 0].median() > _SHARED_FOLDS):
        return
    for i, (match, turn, best, opposite) in enumerate(columns.to_numpy()):
        if match < POOR_MATCH < opposite:
            yield i, f"the {part} part has the folds of the other side: {SWAPPED}"
        elif reason := sphere_flag(part, match, turn, best, "the other scans'"):
            yield i, reason


def _is_brain(part: str, found: pd.DataFrame) -> bool:
    return bool(found[f"{part}/cortex"].mean() >= 0.5)


def _symptoms(frame: Frame, found: pd.DataFrame, radius: float) -> Iterator[tuple[Any, str]]:
    far, error, mean, share = (
        found[name].to_numpy()
        for name in ("distance", "fit_error", "mean_thickness", "thickness_outliers")
    )
    for i in np.flatnonzero(_high(far, 1.5, _LEAST_DISTANCE * radius)):
        yield i, f"it lies {far[i]:.1f} mm from the template, where {np.median(far):.1f} is usual"
    for i in np.flatnonzero(_high(error, 2.0, _LEAST_FIT_ERROR * radius)):
        yield i, f"its fit errs by {error[i]:.2f} mm, where {np.median(error):.2f} is usual"
    if not all(_is_brain(part, found) for part in frame.parts):
        return
    if len(mean) >= FEWEST:
        usual = np.median(mean)
        odd = (np.abs(mean - usual) > _LEAST_THICKNESS_GAP) & (np.abs(robust_z(mean)) > _DEVIATIONS)
        for i in np.flatnonzero(odd):
            yield i, f"its mean thickness is {mean[i]:.2f} mm, where {usual:.2f} is usual"
    for i in np.flatnonzero(share > _MOST_OUTLIERS):
        yield i, f"{share[i]:.0%} of its cortex has an outlying thickness"


def _high(values: Floats, factor: float, least: float) -> Bools:
    """Outliers above a floor, some times the median, and beyond the spread."""
    return (values > max(factor * float(np.median(values)), least)) & (
        robust_z(values) > _DEVIATIONS
    )
