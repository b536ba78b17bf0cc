"""The Human Connectome Project's structural folders, on the 32k fs_LR mesh."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from morpho.errors import InputError
from morpho.io.pipelines.folders import (
    first_file,
    given_spheres,
    missing,
    names_in,
    one_sided,
    subfolders,
    why_empty,
)
from morpho.io.pipelines.freesurfer_records import read_subject_run
from morpho.io.pipelines.records import Discovery, Pipeline, Run, ScanFiles, SphereOption
from morpho.io.pipelines.visits import split_names

_MESH = "fsaverage_LR32k"
_HEMISPHERES = {"left": "L", "right": "R"}
_SURFACE = re.compile(r"(.+)\.[LR]\.(?:white|pial)(_MSMAll)?\.32k_fs_LR\.surf\.gii")
_LIFESPAN = re.compile(r"(.+)_(V\d+)_MR")
_SHARED = {"sphere": "sphere.32k_fs_LR.surf.gii", "cortex": "atlasroi.32k_fs_LR.shape.gii"}


def holds_scan(folder: Path) -> bool:
    """Whether this is one subject's folder."""
    return any(os.path.isdir(folder / space / _MESH) for space in ("T1w", "MNINonLinear"))


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of an HCP folder. `sphere` is "MSMAll", or files for scans that lack the sphere."""
    found, stems, variants = Discovery("hcp"), {}, set()
    for folder in [source] if holds_scan(source) else subfolders(source):
        surfaces = [m for m in map(_SURFACE.fullmatch, names_in(folder / "T1w" / _MESH)) if m]
        if surfaces:
            stems[folder] = surfaces[0][1]
            variants |= {match[2] or "" for match in surfaces}
        elif holds_scan(folder):
            reason = "The copies under MNINonLinear are warped, and cannot stand in."
            found.broken.append(
                (folder.name, f"T1w/{_MESH} has no white or pial surface. {reason}")
            )
        else:
            found.skipped.append((folder.name, why_empty(folder, f"T1w/{_MESH} folder")))
    variant = "_MSMAll" if sphere == "MSMAll" or variants == {"_MSMAll"} else ""
    # The sphere and the mask are the same files for everyone, so any scan's copy will do.
    spare = {
        f"{part}/sphere": path
        for part, path in given_spheres(None if sphere == "MSMAll" else sphere).items()
    }
    own = {folder: _shared_files(folder, stem) for folder, stem in stems.items()}
    for files in own.values():
        spare = files | spare
    for folder, name in _name_scans(stems, found).items():
        try:
            found.scans.append(_scan(folder, stems[folder], name, variant, spare | own[folder]))
        except InputError as error:
            found.broken.append((folder.name, str(error)))
    return found


def _name_scans(stems: dict[Path, str], found: Discovery) -> dict[Path, tuple[str, str]]:
    """The subject and visit of each folder that is a scan. The others are put into `found`.

    The longitudinal mode writes ``<Session>.long.<Template>`` beside each cross-sectional run, and
    the template itself as ``<Subject>.long.<Template>``.
    """
    runs = {folder: stem.partition(".long.")[::2] for folder, stem in stems.items()}
    names = split_names([session for session, _ in runs.values()])
    names |= {name: (m[1], m[2]) for name in names if (m := _LIFESPAN.fullmatch(name))}
    groups = defaultdict(list)
    for session, template in runs.values():
        groups[template].append(session)
    cross_sectional = set(groups.pop("", ()))
    owners = {
        template: _owners(group, names, cross_sectional) for template, group in groups.items()
    }
    finished = {session for group in groups.values() for session in group}
    scans = {}
    for folder, (session, template) in runs.items():
        if not groups:
            scans[folder] = names[session]
        elif not template:
            reason = (
                "it is the cross-sectional run of a longitudinal scan."
                if session in finished
                else "it has no longitudinal run, unlike others here, and the two streams give "
                "different thicknesses. Run the longitudinal one, or add this folder by itself."
            )
            found.skipped.append((folder.name, reason))
        elif session == (owner := owners[template][session]):
            found.skip_template(folder.name, "it is a longitudinal template, not a scan.")
        else:
            scans[folder] = names[session] if names[session][1] else (owner or template, session)
    return scans


def _owners(
    group: list[str], names: dict[str, tuple[str, str]], cross_sectional: set[str]
) -> dict[str, str | None]:
    """The subject of each run with one template label, which several subjects may use."""
    # A subject's name has no cross-sectional run, and usually begins those of its sessions.
    candidates = {name for name in group if name not in cross_sectional and not names[name][1]}
    owners: dict[str, str | None] = {}
    for session in group:
        beginnings = [session[: cut.start()] for cut in re.finditer(r"[-_.]", session)]
        owners[session] = next((name for name in beginnings if name in candidates), None)
    subjects = {owner for owner in owners.values() if owner}
    if not subjects and len(candidates) == 1 and cross_sectional.intersection(group):
        return dict.fromkeys(group, candidates.pop())
    return owners | {subject: subject for subject in subjects}


def _shared_files(folder: Path, stem: str) -> dict[str, Path]:
    return {
        f"{part}/{role}": path
        for part, side in _HEMISPHERES.items()
        for role, ending in _SHARED.items()
        if (path := first_file(folder / "MNINonLinear" / _MESH / f"{stem}.{side}.{ending}"))
    }


def _scan(
    folder: Path, stem: str, scan: tuple[str, str], variant: str, shared: dict[str, Path]
) -> ScanFiles:
    files: dict[str, Path] = {}
    for part, side in _HEMISPHERES.items():
        for role in ("white", "pial"):
            name = f"{stem}.{side}.{role}{variant}.32k_fs_LR.surf.gii"
            files[f"{part}/{role}"] = folder / "T1w" / _MESH / name
    parts = {role.partition("/")[0] for role, path in files.items() if os.path.lexists(path)}
    files = {
        role: path
        for role, path in (files | shared).items()
        if not parts or role.partition("/")[0] in parts
    }
    if absent := [path.name for path in files.values() if not os.path.isfile(path)]:
        raise InputError(missing(absent))
    notes = [f"its {role} is {path}" for role, path in files.items() if folder not in path.parents]
    subject, visit = scan
    return ScanFiles(
        subject,
        visit,
        files,
        aliases=tuple(sorted({stem, stem.partition(".long.")[0], folder.name} - {subject})),
        template="fsLR-MSMAll" if variant else "fsLR-MSMSulc",
        notes=(*notes, *one_sided(files)),
        layout="hcp",
        records=folder / "T1w" / stem,
        former_subject=None if stem == subject or _LIFESPAN.fullmatch(stem) else stem,
        former_template=None if variant else "fsLR",
    )


def _read_run(scan: ScanFiles) -> Run:
    run = read_subject_run(scan.records)
    return replace(run, version=run.version and f"HCP with {run.version}")


HCP = Pipeline(
    name="hcp",
    title="HCP",
    example="<id>/T1w/fsaverage_LR32k",
    coordinates="scanner",
    holds_scan=holds_scan,
    find=find,
    spheres="MSMAll, or the sphere's files",
    read_run=_read_run,
)
