"""Bring in maps made elsewhere: values per vertex, or volumes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.copies import copy_flags, sketch_of
from morpho.cohort_data.ids import WITHDRAWN, kept_elsewhere, place_rows, withdrawn_among
from morpho.cohort_data.ingest.admission import require_template
from morpho.cohort_data.ingest.arrays import PARTS, checked_mask, identifier, visit_name
from morpho.cohort_data.ingest.map_checks import MapSize, gap_note, odd_maps
from morpho.cohort_data.ingest.map_values import (
    BothSides,
    GivenMap,
    anchored,
    given_volume,
    is_path,
    names_amount,
    require_grid,
)
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.rivals import Rivals
from morpho.cohort_data.ingest.sources import file_hash
from morpho.cohort_data.ingest.tables import adopt_waiting_rows
from morpho.cohort_data.spheres import FSAVERAGE5, is_civet_surface, spheres_by_part
from morpho.errors import InputError, StoreError, listing, option, require_choice, spelled
from morpho.io.maps import read_label
from morpho.io.pipelines.medial_wall import cortex_by_place
from morpho.io.volumes import read_volume
from morpho.runtime.threads import thread_map
from morpho.schema.batches import produce
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Level, MapEntry, Row, ScanId, label
from morpho.schema.moves import first_name_of
from morpho.schema.scans import STANDARD_LEVEL, map_item
from morpho.schema.spaces import Space, SphereMesh, read_space, space_item
from morpho_store import Item

SPHERE_ONLY = "sphere"  # the space of maps whose anatomy is unknown
_COMPARED = 9  # stored maps, whose scale a few new ones are held against


@dataclass(frozen=True)
class _Job:
    map: GivenMap
    name: str
    space_key: str
    replace: bool
    reason: str
    withdrawals: int
    first_name: ScanId  # under which the stored map came, before any regrouping
    elsewhere: dict[str, str]  # why regrouped maps are skipped, by digest


@dataclass(frozen=True)
class _Outcome:
    scan: str
    kind: str
    size: MapSize
    doubts: list[str]


class _MapRivals(Rivals[_Job, _Outcome]):
    """Whoever first stores maps of a name decides where they lie, and how they are resampled."""

    def __init__(self, archive: Archive, name: str) -> None:
        super().__init__(archive)
        self.named_before = name in archive.ledger().map_spaces

    def judge(self, ledger: Ledger) -> Callable[[_Job, _Outcome], bool]:
        @cache
        def first(name: str) -> MapEntry | None:
            return next((row.maps[name] for row in ledger.rows.values() if name in row.maps), None)

        def holds(job: _Job, outcome: _Outcome) -> bool:
            stored = None if self.named_before else first(job.name)
            if stored and (stored.space, stored.amount) != (job.space_key, job.map.amount):
                return False
            return not self.contested(ledger, job.map.row.id, (), job.name)

        return holds


def add_maps(
    archive: Archive,
    name: str,
    maps: Mapping[Any, Any],
    sphere: Any,
    mask: Any,
    space_name: str | None,
    replacing: bool,
    amount: bool | None = None,
    reason: str = "",
) -> ImportReport:
    if not isinstance(maps, Mapping) or not maps:
        raise InputError("Give maps as a dict by subject, or by (subject, visit).")
    name = identifier(name, "maps' name")
    report = ImportReport()
    while maps:
        overtaken = _add(
            archive, name, maps, sphere, mask, space_name, replacing, reason, amount, report
        )
        maps = {key: maps[key] for key in overtaken}
    report.notes[:] = dict.fromkeys(report.notes)
    return report


def _add(
    archive: Archive,
    name: str,
    maps: Mapping[Any, Any],
    sphere: Any,
    mask: Any,
    space_name: str | None,
    replacing: bool,
    reason: str,
    amount: bool | None,
    report: ImportReport,
) -> list[Any]:
    """Returns the keys of the maps that another writer overtook."""
    guard, ledger = _MapRivals(archive, name), archive.ledger()
    scans = _scan_ids(ledger, list(maps))
    withdrawn = withdrawn_among(ledger, [subject for subject, _ in scans.values()])
    report.skipped |= {label(*s): WITHDRAWN for s in scans.values() if s[0] in withdrawn}
    rows = {key: ledger.rows.get(s) or Row(*s) for key, s in scans.items() if s[0] not in withdrawn}
    if not rows:
        return []
    own = isinstance(sphere, str) and sphere == "own"
    per_scan = isinstance(sphere, Mapping) and not set(sphere) <= set(PARTS)
    stored = read_space(archive, ledger.map_spaces[name]) if name in ledger.map_spaces else None
    if sphere is not None or (stored and stored.spheres):
        maps = {key: _by_part(given, sphere, stored) for key, given in maps.items()}
    if any(isinstance(given, Mapping) for given in maps.values()):
        shared = STANDARD_LEVEL if own or per_scan else sphere
        space = _surface_space(ledger, maps, list(rows.values()), shared, space_name, stored)
    elif stored and stored.shape:
        space = stored
    else:
        first = given_volume(maps[next(iter(rows))])
        space = Space(space_name or first.space or "image", {}, first.data.shape, first.affine)
    if stored and stored.shape and space_name not in (None, stored.name):
        raise InputError(
            f"The stored {name} maps are in the space {stored.name!r}, not {space_name!r}. Give "
            "these another name."
        )
    space = _agreed(name, replace(space, masks=_masks(mask, space)), stored)
    item = space_item(space)
    earlier = [row.maps[name] for row in ledger.rows.values() if name in row.maps]
    amount = bool(own or per_scan) and _are_amounts(name, maps, amount, earlier, report)
    jobs = []
    for key, row in rows.items():
        own_sphere = "own" if own else sphere.get(key, {}) if per_scan else None
        given = GivenMap(archive, row, anchored(maps[key]), space, anchored(own_sphere), amount)
        first_name = (
            first_name_of(archive, row.maps[name].key)
            if row.id in ledger.carried and name in row.maps
            else row.id
        )
        withdrawals, elsewhere = ledger.withdrawals[row.subject], kept_elsewhere(ledger)
        jobs.append(
            _Job(given, name, item.key, replacing, reason, withdrawals, first_name, elsewhere)
        )
    # Nothing is added unless every map fits: a map on another grid suggests a wrong batch.
    if note := gap_note(thread_map(_check, jobs)):
        report.notes.append(note)
    archive.put([item])
    strangers = {row.subject: None for row in rows.values() if row.subject not in ledger.visits}
    if strangers and any(row.scan for row in ledger.rows.values()):
        report.notes.append(f"These subjects are new, and have no surfaces: {listing(strangers)}.")
    outcomes = produce(archive, _run, jobs, len(jobs), f"Adding {name}", guard=guard)
    _account(archive, outcomes, earlier, report)
    fresh = {*report.added, *report.replaced}
    for scan, (flag,) in copy_flags(archive, [name]).items() if fresh else ():
        if (copy := label(*scan)) in fresh:
            report.flagged[copy] = "; ".join(filter(None, [report.flagged.get(copy), flag]))
    adopt_waiting_rows(archive)
    overtaken = {job.map.row.id for job in guard.overtaken}
    return [key for key, row in rows.items() if row.id in overtaken]


def _by_part(given: Any, sphere: Any, stored: Space | None) -> Any:
    """What is given for a whole scan holds both hemispheres."""
    if isinstance(given, Mapping):
        return given
    named = stored.spheres if stored and stored.spheres else sphere
    parts = [part for part in PARTS if isinstance(named, Mapping) and part in named]
    return BothSides.fromkeys(parts or ("left", "right"), given)


def _are_amounts(
    name: str,
    maps: Mapping[Any, Any],
    asked: bool | None,
    earlier: list[MapEntry],
    report: ImportReport,
) -> bool:
    """As asked, or as the files' names say. All maps of a name are resampled alike."""
    named = all(names_amount(each) for given in maps.values() for each in given.values())
    if not earlier:
        return named if asked is None else bool(asked)
    kept = earlier[0].amount
    how = "spread, keeping their sums" if kept else "interpolated, which does not keep their sums"
    sentence = f"The stored {name} maps were {how}"
    if asked is not None and asked != kept:
        raise InputError(f"{sentence}. Give these another name.")
    if asked is None and named and not kept:
        report.notes.append(f"{sentence}, and so are these. Add all again under another name.")
    return kept


def _account(
    archive: Archive, outcomes: list[_Outcome], earlier: list[MapEntry], report: ImportReport
) -> None:
    doubted, new = defaultdict(list), {}
    for outcome in sorted(outcomes, key=lambda each: each.scan):
        if outcome.kind == "skipped":
            report.skipped[outcome.scan] = outcome.doubts[0]
            continue
        getattr(report, outcome.kind).append(outcome.scan)
        if outcome.kind in ("added", "replaced"):
            new[outcome.scan] = outcome.size
            for doubt in outcome.doubts:
                doubted[doubt].append(outcome.scan)
    report.notes += [f"{listing(scans)}: {doubt}." for doubt, scans in doubted.items()]
    others = [each.size for each in outcomes if each.scan not in new]
    for entry in earlier[:_COMPARED] if new and not others else ():
        with suppress(StoreError):  # verifying the store is another job
            others.append(MapSize.of(archive.read(entry.key)))
    report.flagged |= odd_maps(new, others)


def _scan_ids(ledger: Ledger, keys: list[Any]) -> dict[Any, ScanId]:
    asked: dict[Any, Level] = {}
    for key in keys:
        subject, visit = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
        asked[key] = identifier(subject, "subject"), visit_name(visit) or None
    placed = place_rows(ledger, list(asked.values()))
    known = place_rows(ledger, list({(subject, None) for subject, _ in asked.values()}))
    scans = {}
    for key, level in asked.items():
        subject, visit = placed.get(level) or (known.get((level[0], None), level)[0], level[1])
        visits = ledger.visits.get(subject, [""])
        if visit is None and len(visits) > 1:
            raise InputError(f"{subject} has several visits; name its map by (subject, visit).")
        scans[key] = subject, visits[0] if visit is None else visit
    if len(set(scans.values())) < len(scans):
        raise InputError("Two of the maps name the same scan. Give each scan one map.")
    return scans


def _surface_space(
    ledger: Ledger,
    maps: Mapping[Any, Any],
    rows: list[Row],
    sphere: Any,
    name: str | None,
    stored: Space | None,
) -> Space:
    if not all(isinstance(given, Mapping) and given for given in maps.values()):
        raise InputError("Give every scan's values by part, as {'left': values}.")
    named = {part for given in maps.values() for part in given}
    for part in named:
        require_choice("part", part, list(stored.spheres) if stored and stored.spheres else PARTS)
    if sphere is None and stored and stored.spheres:
        return stored
    if sphere is None:
        files = spelled("sphere={'left': file}", "--sphere left=FILE")
        raise InputError(
            f"Say which sphere the values lie on: {option('sphere', FSAVERAGE5)}, {files}, or "
            f"{option('sphere', 'own')} for each scan's own."
        )
    parts = list(stored.spheres) if stored and stored.spheres else [p for p in PARTS if p in named]
    spheres = spheres_by_part(sphere, parts)
    if isinstance(sphere, str) and sphere == FSAVERAGE5:
        require_template(ledger, "fsaverage", FSAVERAGE5)
        return Space("MNI305", spheres)
    given = sphere if isinstance(sphere, Mapping) else dict.fromkeys(parts, sphere)
    if all(part != "whole" and is_civet_surface(given[part], spheres[part]) for part in parts):
        if stored:  # whose anatomy and mask may be from another of CIVET's surfaces
            return replace(stored, spheres=spheres)
        masks = {p: cortex_by_place(s.anatomy["surface"], s.faces, p) for p, s in spheres.items()}
        return Space(name or "MNI152", spheres, masks=masks)
    if all(mesh.anatomy for mesh in spheres.values()):
        return Space(name or "the given surface", spheres)
    spheres = {part: SphereMesh(mesh.points, mesh.faces) for part, mesh in spheres.items()}
    if all(row.scan and named <= set(row.scan.parts) for row in rows):
        return Space(None, spheres)
    return Space(SPHERE_ONLY, spheres)


def _masks(mask: Any, space: Space) -> dict[str, Any]:
    if mask is None:
        return space.masks
    if space.affine is not None:
        data, affine = (mask, space.affine) if isinstance(mask, np.ndarray) else read_volume(mask)
        require_grid("The mask", np.shape(data), affine, space)
        return {"volume": np.nan_to_num(data) > 0}
    if is_path(mask) and len(space.spheres) > 1 and str(mask).endswith(".nii"):  # CIFTI
        mask = dict.fromkeys(space.spheres, mask)
    if not isinstance(mask, Mapping) or set(mask) != set(space.spheres):
        raise InputError(f"Give the mask as a dict with the parts {list(space.spheres)}.")
    return {
        part: read_label(mask[part], len(mesh.points), part)
        if is_path(mask[part])
        else checked_mask(mask[part], (len(mesh.points),), f"The {part} mask")
        for part, mesh in space.spheres.items()
    }


def _agreed(name: str, space: Space, stored: Space | None) -> Space:
    """Later maps of a name must lie where the first ones do."""
    if stored is None:
        return space
    same_spheres = space.spheres.keys() == stored.spheres.keys() and all(
        mesh.points.shape == stored.spheres[part].points.shape
        and np.allclose(mesh.points, stored.spheres[part].points, atol=1e-5)
        for part, mesh in space.spheres.items()
    )
    if not same_spheres or (space.masks and digest(space.masks) != digest(stored.masks)):
        raise InputError(
            f"The stored {name} maps have another sphere, grid or mask. Give these another name."
        )
    return stored


def _check(job: _Job) -> tuple[str, dict[str, Floats]]:
    """A scan's values where they may be tested. On its own sphere, no point is another scan's."""
    arrays, masks = job.map.read(resampled=False)[0], job.map.space.masks
    if job.map.own_sphere is not None:
        arrays = {}
    return label(*job.map.row.id), {p: v[masks[p]] if p in masks else v for p, v in arrays.items()}


def _run(job: _Job) -> tuple[list[Item], _Outcome]:
    (arrays, doubts), row = job.map.read(), job.map.row
    outcome = _Outcome(label(*row.id), "added", MapSize.of(arrays), doubts)

    def content_as(scan: ScanId) -> str:
        content = digest(*scan, job.name, job.space_key, arrays)
        return digest(content, job.withdrawals) if job.withdrawals else content

    stored, content = row.maps.get(job.name), content_as(row.id)
    if stored and stored.digest == (
        content if job.first_name == row.id else content_as(job.first_name)
    ):
        return [], replace(outcome, kind="unchanged")
    if why := job.elsewhere.get(content):
        return [], replace(outcome, kind="skipped", doubts=[why])
    if stored and not job.replace:
        return [], replace(outcome, kind="changed")
    sources = job.map.given if isinstance(job.map.given, Mapping) else {"volume": job.map.given}
    identity = {
        "subject": row.subject,
        "visit": row.visit,
        "name": job.name,
        "digest": content,
        "space": job.space_key,
        "on_template": job.map.space.name is None,
        **({"amount": True} if job.map.amount else {}),
        "sketch": sketch_of(arrays),
        "replaces": stored.key if stored else None,
        **({"reason": str(job.reason)} if stored and job.reason else {}),
        "files": {
            part: {"path": str(Path(path).absolute()), "sha256": file_hash(Path(path))}
            for part, path in sources.items()
            if is_path(path)
        },
    }
    return [map_item(identity, arrays)], replace(outcome, kind="replaced" if stored else "added")
