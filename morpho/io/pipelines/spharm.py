"""SPHARM-PDM's output: one structure's surface for each scan, on a shared icosahedral mesh."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from pathlib import Path

from morpho.errors import InputError, option
from morpho.io.pipelines.folders import first_file, given_spheres, names_in, subfolders
from morpho.io.pipelines.records import Discovery, PartData, Pipeline, ScanFiles, SphereOption

_STEP_2, _STEP_3 = "Step2_GenParaMesh", "Step3_ParaToSPHARMMesh"
_MESH = re.compile(r"(?P<stem>(?P<name>.+?)(?:_pp)?(?:_surf)?(?P<flip>_flip\w+?)?)_?SPHARM\.vtk")
_SIDE = re.compile(r"[-_.](?:hemi-)?(l|r|lh|rh|left|right)(?=[-_.]|$)", re.IGNORECASE)


def holds_scan(folder: Path) -> bool:
    """Whether this is an output folder, or its third step's."""
    steps = (os.path.isdir(folder / step) for step in (_STEP_2, _STEP_3))
    return any(steps) or any(map(_MESH.fullmatch, names_in(folder)))


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of an output folder, or of a folder of those. `sphere` is a ``_para.vtk`` file."""
    found, meshes = Discovery("spharm-pdm"), []
    for folder in [source] if holds_scan(source) else subfolders(source):
        for place in (folder, folder / _STEP_3):
            meshes += [(place, m) for m in map(_MESH.fullmatch, names_in(place)) if m]
    if not meshes:
        raise InputError(
            f"{source} is a SPHARM-PDM folder without *_SPHARM.vtk meshes, and only those "
            "correspond across scans. Run its third step, ParaToSPHARMMesh."
        )
    # The second step's _para.vtk belongs to the voxel mesh. The third's is the same for everyone.
    spheres = [first_file(place / f"{match['stem']}_para.vtk") for place, match in meshes]
    spare = next(filter(None, [*given_spheres(sphere).values(), *spheres]), None)
    if spare is None:
        raise InputError(
            f"{source} is a SPHARM-PDM folder whose third step has no *_para.vtk, the sphere of "
            f"its meshes. Run ParaToSPHARMMesh with --paraOut, or give it as {option('sphere')}."
        )
    by_name: dict[str, dict[str, list[tuple[Path, Path]]]] = defaultdict(dict)
    for (place, match), own in zip(meshes, spheres, strict=True):
        name, part = _side(match["name"])
        by_name[name].setdefault(part, []).append((place / match.string, own or spare))
    short = _without_common_ending(list(by_name))
    for name, parts in sorted(by_name.items()):
        if several := [path.name for each in parts.values() if len(each) > 1 for path, _ in each]:
            reason = f"it has several meshes ({', '.join(several)}). Keep the one that is right."
            found.broken.append((name, reason))
            continue
        files: dict[str, Path] = {}
        for part, ((surface, para),) in sorted(parts.items()):
            files |= {f"{part}/surface": surface, f"{part}/sphere": para}
        subject, visit = _identity(name)
        aliases = tuple(sorted({name, short[name]} - {subject}))
        found.scans.append(
            ScanFiles(subject, visit, files, aliases, "spharm-pdm", layout="spharm-pdm")
        )
    return found


def _side(name: str) -> tuple[str, str]:
    """The name without the word for its side, and the part."""
    if len(sides := _SIDE.findall(name)) != 1:
        return name, "whole"
    return _SIDE.sub("", name), "left" if sides[0][0] in "lL" else "right"


def _identity(name: str) -> tuple[str, str]:
    """In the manner of BIDS, what follows the session names the structure."""
    bids = re.match(r"(sub-[^_]+)(?:_(ses-[^_]+))?", name)
    return (bids[1], bids[2] or "") if bids else (name, "")


def _without_common_ending(names: list[str]) -> dict[str, str]:
    """Tables seldom repeat the structure's name, in which all the files end."""
    cuts = re.finditer(r"[-_.]", names[0]) if len(names) > 1 else ()
    endings = (names[0][cut.start() :] for cut in cuts)
    ending = next((each for each in endings if all(name.endswith(each) for name in names)), "")
    return {name: name.removesuffix(ending) for name in names}


def _read_part(scan: ScanFiles, part: str) -> PartData:
    from morpho.io.pipelines.meshes import read_sphere
    from morpho.io.surfaces import read_surface

    path = scan.files[f"{part}/surface"]
    vertices, faces = read_surface(path)
    return PartData(
        vertices, vertices, faces, read_sphere(scan, part, (path, vertices, faces)), None
    )


SPHARM_PDM = Pipeline(
    name="spharm-pdm",
    title="SPHARM-PDM",
    example=f"{_STEP_3}/<id>_pp_surf_SPHARM.vtk",
    coordinates="scanner",
    holds_scan=holds_scan,
    find=find,
    spheres="a _para.vtk file of the third step",
    read_part=_read_part,
)
