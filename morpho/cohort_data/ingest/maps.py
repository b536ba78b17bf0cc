"""Bring in maps made elsewhere: values per vertex, or volumes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.ids import WITHDRAWN, place_rows, withdrawn_among
from morpho.cohort_data.ingest.arrays import PARTS, checked_mask, identifier, visit_name
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.scans import require_template
from morpho.cohort_data.ingest.sources import file_hash
from morpho.cohort_data.ingest.tables import adopt_waiting_rows
from morpho.cohort_data.spheres import FSAVERAGE5, sphere_mesh, spheres_by_part
from morpho.errors import InputError, listing, require_choice
from morpho.io.maps import read_label, read_vertex_map, read_volume
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix, resample
from morpho.runtime.threads import thread_map
from morpho.schema.batches import produce
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Level, Row, ScanId, label
from morpho.schema.scans import STANDARD_LEVEL, StoredScan, map_item
from morpho.schema.spaces import Space, SphereMesh, read_space, space_item
from morpho_store import Item

SPHERE_ONLY = "sphere"  # the space of maps whose anatomy is unknown


@dataclass(frozen=True)
class _Job:
    archive: Archive
    name: str
    row: Row
    given: Any
    own_sphere: Any  # None where the map lies on the shared sphere
    space_key: str
    sizes: dict[str, tuple[int, ...]]
    affine: Floats | None
    on_template: bool
    replace: bool
    withdrawals: int


def add_maps(
    archive: Archive,
    name: str,
    maps: Mapping[Any, Any],
    sphere: Any,
    mask: Any,
    space_name: str | None,
    replacing: bool,
) -> ImportReport:
    if not isinstance(maps, Mapping) or not maps:
        raise InputError("Give maps as a dict by subject, or by (subject, visit).")
    name = identifier(name, "maps' name")
    ledger, report = archive.ledger(), ImportReport()
    scans = _scan_ids(ledger, list(maps))
    withdrawn = withdrawn_among(ledger, [subject for subject, _ in scans.values()])
    report.skipped = {label(*s): WITHDRAWN for s in scans.values() if s[0] in withdrawn}
    rows = {key: ledger.rows.get(s) or Row(*s) for key, s in scans.items() if s[0] not in withdrawn}
    if not rows:
        return report
    own = isinstance(sphere, str) and sphere == "own"
    per_scan = isinstance(sphere, Mapping) and not set(sphere) <= set(PARTS)
    stored = read_space(archive, ledger.map_spaces[name]) if name in ledger.map_spaces else None
    if any(isinstance(given, Mapping) for given in maps.values()):
        shared = STANDARD_LEVEL if own or per_scan else sphere
        space = _surface_space(ledger, maps, list(rows.values()), shared, space_name, stored)
    elif sphere is not None:
        raise InputError("Give each scan's values by part, as {'left': values, 'right': values}.")
    else:
        data, affine = _volume(maps[next(iter(rows))])
        space = (
            stored
            if stored and stored.shape
            else Space(space_name or "image", {}, data.shape, affine)
        )
    if stored and stored.shape and space_name not in (None, stored.name):
        raise InputError(
            f"The stored {name} maps are in the space {stored.name!r}, not {space_name!r}. Give "
            "these another name."
        )
    space = _agreed(name, replace(space, masks=_masks(mask, space)), stored)
    item = space_item(space)
    sizes: dict[str, tuple[int, ...]] = {
        part: (len(mesh.points),) for part, mesh in space.spheres.items()
    }
    jobs = [
        _Job(
            archive,
            name,
            row,
            maps[key],
            "own" if own else sphere.get(key, {}) if per_scan else None,
            item.key,
            sizes or {"volume": space.shape},
            space.affine,
            space.name is None,
            replacing,
            ledger.withdrawals[row.subject],
        )
        for key, row in rows.items()
    ]
    # Nothing is added unless every map fits: a map on another grid suggests a wrong batch.
    for scan, gaps in thread_map(_check, jobs):
        if gaps:
            report.notes.append(f"{scan}: {gaps:,} values are NaN; such points are not tested.")
    archive.put([item])
    strangers = {row.subject: None for row in rows.values() if row.subject not in ledger.visits}
    if strangers and any(row.scan for row in ledger.rows.values()):
        report.notes.append(f"These subjects are new, and have no surfaces: {listing(strangers)}.")
    for scan, outcome in sorted(produce(archive, _run, jobs, len(jobs), f"Adding {name}")):
        getattr(report, outcome).append(scan)
    adopt_waiting_rows(archive)
    return report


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
        raise InputError(
            "Say which sphere the values lie on: sphere='fsaverage5', sphere={'left': file}, or "
            "sphere='own' for each scan's own."
        )
    parts = list(stored.spheres) if stored and stored.spheres else [p for p in PARTS if p in named]
    spheres = spheres_by_part(sphere, parts)
    if isinstance(sphere, str) and sphere == FSAVERAGE5:
        require_template(ledger, "fsaverage", FSAVERAGE5)
        return Space("MNI305", spheres)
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
        data, affine = (mask, space.affine) if isinstance(mask, np.ndarray) else _volume(mask)
        _require_grid("The mask", np.shape(data), affine, space.shape, space.affine)
        return {"volume": np.nan_to_num(data) > 0}
    if not isinstance(mask, Mapping) or set(mask) != set(space.spheres):
        raise InputError(f"Give the mask as a dict with the parts {list(space.spheres)}.")
    return {
        part: read_label(mask[part], len(mesh.points))
        if _is_path(mask[part])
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


def _is_path(given: Any) -> bool:
    return isinstance(given, str) or hasattr(given, "__fspath__")


def _volume(given: Any) -> tuple[Floats, Floats]:
    if not (_is_path(given) or hasattr(given, "affine")):
        raise InputError(
            f"A volume is given as {type(given).__name__}; give a file or a nibabel image. For "
            "values on a sphere, give {'left': values} and sphere=."
        )
    return read_volume(given)


def _require_grid(
    what: str, shape: tuple[int, ...], affine: Floats, wanted: tuple[int, ...], grid: Floats
) -> None:
    if shape != wanted or not np.allclose(affine, grid, atol=1e-3):
        raise InputError(
            f"{what} lies on another grid: shape {shape} and affine "
            f"{np.round(affine[:3], 3).tolist()}, where the first map has {wanted} and "
            f"{np.round(grid[:3], 3).tolist()}. Normalise all volumes to one space and grid."
        )


def _check(job: _Job) -> tuple[str, int]:
    gaps = sum(int(np.isnan(values).sum()) for values in _arrays(job).values())
    return label(*job.row.id), gaps


def _arrays(job: _Job) -> dict[str, Floats]:
    try:
        if job.affine is None:
            arrays = {part: _vertex_values(job, part) for part in PARTS if part in job.given}
        else:
            data, affine = _volume(job.given)
            what = str(job.given) if _is_path(job.given) else "the volume"
            _require_grid(what, data.shape, affine, job.sizes["volume"], job.affine)
            arrays = {"volume": data}
        if not all(np.isfinite(values).any() for values in arrays.values()):
            raise InputError("the map holds no number. Mend it, or leave this scan out.")
    except InputError as error:
        raise InputError(f"{label(*job.row.id)}: {error}") from error
    return {part: np.where(np.isfinite(values), values, np.nan) for part, values in arrays.items()}


def _vertex_values(job: _Job, part: str) -> Floats:
    given = job.given[part]
    try:
        values = read_vertex_map(given) if _is_path(given) else np.asanyarray(given)
        values = np.ma.filled(
            values if values.dtype == np.float32 else values.astype(float), np.nan
        )
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"the {part} values are not numbers.") from None
    own = None if job.own_sphere is None else _own_sphere(job, part)
    wanted = job.sizes[part] if own is None else (len(own.points),)
    if values.shape != wanted:
        raise InputError(
            f"{given if _is_path(given) else part} has values of shape {values.shape} but its "
            f"sphere has {wanted[0]:,} vertices. Give the sphere that the map was made on."
        )
    if own is None:
        return values
    matrix = interpolation_matrix(own.points, own.faces, icosphere()[0])
    # Zeros mark the medial wall: they are not blended into the cortex beside it.
    blended = resample(np.where(values == 0, np.nan, values), matrix)
    return np.where(matrix @ (values == 0).astype(float) >= 0.5, 0, blended).astype(np.float32)


def _own_sphere(job: _Job, part: str) -> SphereMesh:
    if job.own_sphere != "own":
        return spheres_by_part(job.own_sphere, [part])[part]
    stored = StoredScan(job.archive, job.row.scan) if job.row.scan else None
    if stored and (computed := stored.computed_sphere(part)) is not None:
        return sphere_mesh(computed, part)
    source = stored.provenance().get("files", {}).get(f"{part}/sphere") if stored else None
    if source is None or file_hash(Path(source["path"])) != source["sha256"]:
        raise InputError(
            f"the {part} sphere that this scan was added with is not on disk as it was. Give each "
            "scan's sphere, as sphere={subject: {'left': file}}."
        )
    return sphere_mesh(source["path"], part)


def _run(job: _Job) -> tuple[list[Item], tuple[str, str]]:
    arrays, scan, stored = _arrays(job), label(*job.row.id), job.row.maps.get(job.name)
    content = digest(*job.row.id, job.name, job.space_key, arrays)
    content = digest(content, job.withdrawals) if job.withdrawals else content
    if stored and (stored.digest == content or not job.replace):
        return [], (scan, "unchanged" if stored.digest == content else "changed")
    sources = job.given if isinstance(job.given, Mapping) else {"volume": job.given}
    identity = {
        "subject": job.row.subject,
        "visit": job.row.visit,
        "name": job.name,
        "digest": content,
        "space": job.space_key,
        "on_template": job.on_template,
        "replaces": stored.key if stored else None,
        "files": {
            part: {"path": str(Path(path).absolute()), "sha256": file_hash(Path(path))}
            for part, path in sources.items()
            if _is_path(path)
        },
    }
    return [map_item(identity, arrays)], (scan, "replaced" if stored else "added")
