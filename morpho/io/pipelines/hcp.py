"""The Human Connectome Project's structural folders, on the 32k fs_LR mesh."""

from __future__ import annotations

import os
import re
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
from morpho.io.pipelines.records import Discovery, Pipeline, ScanFiles, SphereOption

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
    for folder, stem in stems.items():
        try:
            found.scans.append(_scan(folder, stem, variant, spare | own[folder]))
        except InputError as error:
            found.broken.append((folder.name, str(error)))
    return found


def _shared_files(folder: Path, stem: str) -> dict[str, Path]:
    return {
        f"{part}/{role}": path
        for part, side in _HEMISPHERES.items()
        for role, ending in _SHARED.items()
        if (path := first_file(folder / "MNINonLinear" / _MESH / f"{stem}.{side}.{ending}"))
    }


def _scan(folder: Path, stem: str, variant: str, shared: dict[str, Path]) -> ScanFiles:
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
    lifespan = _LIFESPAN.fullmatch(stem)
    subject, visit = lifespan.groups() if lifespan else (stem, "")
    return ScanFiles(
        subject,
        visit,
        files,
        aliases=tuple(sorted({stem, folder.name} - {subject})),
        template="fsLR-MSMAll" if variant else "fsLR",
        notes=(*notes, *one_sided(files)),
        layout="hcp",
    )


HCP = Pipeline(
    name="hcp",
    title="HCP",
    example="<id>/T1w/fsaverage_LR32k",
    coordinates="scanner",
    holds_scan=holds_scan,
    find=find,
    spheres="MSMAll, or the sphere's files",
)
