"""BIDS derivatives of sMRIPrep, fMRIPrep and morpho, under their old and new names."""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from morpho.errors import InputError, option
from morpho.io.pipelines.folders import (
    first_file,
    missing,
    names_in,
    one_sided,
    read_record,
    stated_mean,
    stated_number,
    subfolders,
    why_empty,
)
from morpho.io.pipelines.freesurfer_records import read_subject_run
from morpho.io.pipelines.records import Discovery, Pipeline, Run, ScanFiles, SphereOption

_HEMISPHERES = {"L": "left", "R": "right"}
_TEMPLATES = {"fsaverage": "fsaverage", "fsLR": "fsLR", "msmsulc": "fsLR-MSMSulc"}
_AFFINE = re.compile(r".*_from-T1w_to-(MNI152[^_]*)_mode-(?:image|points)_xfm\.(?:h5|txt|mat)")
_USUAL_SPACES = ("MNI152", "MNI152NLin2009cAsym", "MNI152NLin6Asym")


@dataclass(frozen=True)
class _File:
    """A GIFTI file of one hemisphere, with its name taken apart."""

    path: Path
    part: str
    kind: str  # white, smoothwm, pial, thickness, mask, or sphere/<registration>
    session: str
    image: tuple[tuple[str, str], ...]  # what else tells one anatomy from another: acq, run, …


def holds_scan(folder: Path) -> bool:
    """Whether this is one subject's or session's folder."""
    return folder.name.startswith(("sub-", "ses-")) and any(
        "_hemi-" in name or ".surf.gii" in name
        for anat in _anat_folders(folder)
        for name in names_in(anat)
    )


def _anat_folders(folder: Path) -> list[Path]:
    return [inner / "anat" for inner in (folder, *_sessions(folder))]


def _sessions(folder: Path) -> list[Path]:
    return [inner for inner in subfolders(folder) if inner.name.startswith("ses-")]


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of a derivatives folder. `sphere` is "fsaverage", "fsLR" or "msmsulc"."""
    if sphere is not None and not (isinstance(sphere, str) and sphere in _TEMPLATES):
        raise InputError(
            f"Each BIDS scan has its own spheres. Leave {option('sphere')} out, or name the "
            f"registration: {', '.join(_TEMPLATES)}."
        )
    found = Discovery("bids")
    if source.name.startswith("ses-"):
        root, folders = source.parent.parent, {source.parent: [source / "anat"]}
    elif source.name.startswith("sub-"):
        root, folders = source.parent, {source: _anat_folders(source)}
    else:
        root = source
        folders = {f: _anat_folders(f) for f in subfolders(source) if f.name.startswith("sub-")}
    files = {
        folder: [file for anat in anats for name in names_in(anat) if (file := _parse(anat / name))]
        for folder, anats in folders.items()
    }
    # One registration serves every scan, since a cohort never mixes templates.
    kinds = {file.kind for group in files.values() for file in group}
    usual = next((name for name in _TEMPLATES if f"sphere/{name}" in kinds), "fsaverage")
    for folder, group in files.items():
        _add_subject(found, folder, group, str(sphere or usual))
    # Values by session say nothing of an anatomy that was averaged over the sessions.
    found.tables = _tables(root, sorted({scan.subject for scan in found.scans if scan.visit}))
    return found


def _parse(path: Path) -> _File | None:
    stem, _, extension = path.name.partition(".")
    *pairs, kind = stem.split("_")
    entities = dict(pair.partition("-")[::2] for pair in pairs)
    if extension in ("L.surf.gii", "R.surf.gii"):  # fMRIPrep before 1.2: sub-X_T1w_pial.L.surf.gii
        entities["hemi"] = extension[0]
    hemisphere, space, desc = (entities.pop(key, "") for key in ("hemi", "space", "desc"))
    if hemisphere not in _HEMISPHERES or ".gii" not in path.name or "den" in entities:
        return None
    desc = "" if desc == "preproc" else desc  # inherited from a T1w that the pipeline reused
    if kind == "sphere" and desc in ("reg", "msmsulc"):
        kind = f"sphere/{desc if desc == 'msmsulc' else space or 'fsaverage'}"
    elif space not in ("", "fsnative", "T1w") or (kind, desc) not in (
        *((plain, "") for plain in ("white", "smoothwm", "pial", "thickness")),
        ("mask", "cortex"),
    ):
        return None
    entities.pop("sub", None)
    session, parent = entities.pop("ses", ""), path.parent.parent.name
    session = parent if parent.startswith("ses-") else session and f"ses-{session}"
    return _File(path, _HEMISPHERES[hemisphere], kind, session, tuple(sorted(entities.items())))


def _add_subject(found: Discovery, folder: Path, files: list[_File], registration: str) -> None:
    by_session = defaultdict(list)
    for file in files:
        by_session[file.session].append(file)
    if not files:
        found.broken.append((folder.name, why_empty(folder, "surfaces in an anat folder")))
    sessions = [session.name for session in _sessions(folder)]
    if "" in by_session and len(by_session) > 1:
        del by_session[""]
        found.skipped.append((folder.name, "its sessions have surfaces of their own."))
    for visit, group in by_session.items():
        notes = []
        if not visit and len(sessions) > 1:
            notes.append(
                f"one anatomy stands for the sessions {', '.join(sessions)}, so it is one scan, "
                "not a scan per visit"
            )
        try:
            found.scans.append(_scan(folder.name, visit, group, registration, notes))
        except InputError as error:
            found.broken.append((ScanFiles(folder.name, visit, {}).name, str(error)))


def _scan(
    subject: str, visit: str, group: list[_File], registration: str, notes: list[str]
) -> ScanFiles:
    pials = {file.image: file.path.name for file in group if file.kind == "pial"}
    if len(pials) > 1:
        raise InputError(
            f"it has several anatomies ({', '.join(pials.values())}). Keep one in the folder."
        )
    paths = {(f.part, f.kind): f.path for f in group if not pials or f.image in pials}
    wanted = {
        "white": ("white", "smoothwm"),
        "pial": ("pial",),
        "sphere": (f"sphere/{registration}",),
        "cortex": ("mask", "thickness"),
    }
    anat = group[0].path.parent

    def borrowed(side: str) -> Path | None:
        """Up to 23.0, fMRIPrep leaves the spheres in FreeSurfer's folder."""
        folder = _freesurfer_folder(anat, subject, visit)
        return folder and first_file(folder / "surf" / f"{side.lower()}h.sphere.reg")

    files, absent, lacking = {}, [], {}
    for side, part in _HEMISPHERES.items():
        if not any(key[0] == part for key in paths):
            continue
        for role, kinds in wanted.items():
            if kind := next((kind for kind in kinds if (part, kind) in paths), None):
                files[f"{part}/{role}"] = path = paths[part, kind]
                if not os.path.exists(path):
                    absent.append(path.name)
                if kind == "smoothwm":
                    notes.append(f"hemi-{side} smoothwm was read as the white surface")
            elif role == "sphere" and registration == "fsaverage" and (own := borrowed(side)):
                files[f"{part}/{role}"] = own
                notes.append(f"hemi-{side} has no registered sphere, so {own} was read")
            elif role == "sphere":
                lacking[f"{part}/sphere"] = (
                    f"hemi-{side} has no sphere registered to {registration}"
                )
            elif role != "cortex":
                absent.append(f"hemi-{side}_{role}.surf.gii")
    if absent:
        raise InputError(missing(absent))
    aliases = (f"{subject}_{visit}",) if visit else ()
    notes += [*lacking.values(), *one_sided(files)]
    if affine := _affine(anat):
        files["affine"] = affine
    return ScanFiles(
        subject,
        visit,
        files,
        aliases,
        _TEMPLATES[registration],
        "MNI152" if affine else None,
        tuple(notes),
        "bids",
        absent=lacking,
        records=anat,
        optional_affine=True,
    )


def _root(anat: Path) -> Path:
    return anat.parents[2 if anat.parent.name.startswith("ses-") else 1]


def _freesurfer_folder(anat: Path, subject: str, visit: str) -> Path | None:
    root = _root(anat)
    names = [f"{subject}_{visit}", subject] if visit else [subject]
    places = [root / "sourcedata" / "freesurfer", root.parent / "freesurfer"]
    folders = (place / name for name in names for place in places)
    folder = next((each for each in folders if os.path.isdir(each)), None)
    # The subject's own folder can stand for a session only if no other session has surfaces.
    if folder and visit and folder.name == subject:
        anats = _anat_folders(root / subject)
        return folder if sum(any(map(_parse, each.glob("*.gii"))) for each in anats) == 1 else None
    return folder


def _affine(anat: Path) -> Path | None:
    """The transform to one of the MNI152 templates, whose linear parts agree."""
    offered = {m[1]: anat / m.string for m in map(_AFFINE.fullmatch, names_in(anat)) if m}
    return first_file(*(offered[space] for space in (*_USUAL_SPACES, *offered) if space in offered))


def _read_run(scan: ScanFiles) -> Run:
    prefix = "_".join(filter(None, (scan.subject, scan.visit)))
    if record := _read_json(scan.records / f"{prefix}_reconstruction.json"):
        return _reconstruction(record)
    folder = _freesurfer_folder(scan.records, scan.subject, scan.visit)
    run = read_subject_run(folder) if folder else Run()
    description = _read_json(_root(scan.records) / "dataset_description.json")
    match description.get("GeneratedBy") or [description.get("PipelineDescription")]:
        case [{"Name": str(name), "Version": str(version)}, *_]:
            return replace(run, version=f"{name} {version}")
    return run


def _reconstruction(record: dict[str, Any]) -> Run:
    """From the record of ``morpho reconstruct``, whose settings move thickness as versions do."""
    version = f"{record.get('Pipeline', 'morpho')} {record.get('Version', '')}".strip()
    match record.get("Settings"):
        case {"Method": method, "Grid": grid}:
            version += f" (method {method}, {grid} mm grid)"
    quality, flags = record.get("Quality"), record.get("Flags")
    quality = quality if isinstance(quality, dict) else {}
    return Run(
        version,
        stated_number(record.get("IntracranialVolume")),
        stated_mean(quality.get(f"raw_euler_{part}") for part in _HEMISPHERES.values()),
        tuple(map(str, flags)) if isinstance(flags, list) else (),
    )


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_record(path))
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _tables(root: Path, subjects: list[str]) -> list[Path]:
    """The tables of the derivatives, or else of the raw data set that they lie in."""
    roots = [root, root.parent.parent] if root.parent.name == "derivatives" else [root]
    names = ["participants.tsv", *(f"{name}/{name}_sessions.tsv" for name in subjects)]
    scores = {name for folder in roots for name in names_in(folder / "phenotype")}
    names += [f"phenotype/{name}" for name in sorted(scores) if name.endswith(".tsv")]
    return [path for name in names if (path := first_file(*(folder / name for folder in roots)))]


BIDS = Pipeline(
    name="bids",
    title="BIDS derivatives",
    example="sub-<id>/anat/*_hemi-L_pial.surf.gii",
    coordinates="scanner",
    holds_scan=holds_scan,
    find=find,
    spheres="fsLR or msmsulc",
    read_run=_read_run,
)
