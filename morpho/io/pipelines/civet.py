"""CIVET's output folders, whose resampled surfaces share one mesh."""

from __future__ import annotations

import hashlib
import os
import re
from pathlib import Path

from morpho.errors import InputError
from morpho.io.files import about
from morpho.io.pipelines.folders import (
    first_file,
    given_spheres,
    missing,
    names_in,
    one_sided,
    subfolders,
    why_empty,
)
from morpho.io.pipelines.records import Discovery, PartData, Pipeline, ScanFiles, SphereOption

_SURFACE = re.compile(
    r"(?P<stem>.+)_(?P<kind>white|gray)_surface_rsl(?:_(?P<part>left|right))?"
    r"(?P<calibrated>_calibrated)?(?:_(?P<size>\d+))?\.obj(?:\.gz)?"
)
_ROLES = {"white": "white", "gray": "pial"}


def holds_scan(folder: Path) -> bool:
    """Whether this is one subject's folder."""
    return any("_surface" in name and ".obj" in name for name in names_in(folder / "surfaces"))


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of a CIVET folder. Without `sphere`, loading rebuilds one from the triangles."""
    found, spheres, template = Discovery("civet"), given_spheres(sphere), "civet"
    if spheres:
        spheres = {
            part: spheres.get(part, *list(spheres.values())[:1]) for part in ("left", "right")
        }
        # A user's sphere may be any rotation of the rebuilt one, so the two must never be mixed.
        with about("The sphere"):
            digest = hashlib.sha256(b"".join(path.read_bytes() for path in spheres.values()))
        template = f"civet-{digest.hexdigest()[:8]}"
    for folder in [source] if holds_scan(source) else subfolders(source):
        if not os.path.isdir(folder / "surfaces"):
            found.skipped.append((folder.name, why_empty(folder, "surfaces folder")))
            continue
        try:
            found.scans.append(_scan(folder, spheres, template))
        except InputError as error:
            found.broken.append((folder.name, str(error)))
    return found


def _scan(folder: Path, spheres: dict[str, Path], template: str) -> ScanFiles:
    matches = [m for m in map(_SURFACE.fullmatch, names_in(folder / "surfaces")) if m]
    stems = sorted({match["stem"] for match in matches})
    if not stems:
        raise InputError(
            "it has no resampled surfaces (*_surface_rsl_*.obj), and only those correspond "
            "across scans. Run CIVET with -resample-surfaces."
        )
    if len(stems) > 1:
        raise InputError(f"it holds several scans ({', '.join(stems)}). Give each its own folder.")
    files = {}
    # Later matches win: a file per side over one for both, the usual mesh, the calibrated white.
    matches.sort(key=lambda m: (bool(m["part"]), m["size"] == "81920", bool(m["calibrated"])))
    for match in matches:
        for part in [match["part"]] if match["part"] else ["left", "right"]:
            files[f"{part}/{_ROLES[match['kind']]}"] = folder / "surfaces" / match.string
    files, absent = dict(sorted(files.items())), []
    for part in sorted({role.partition("/")[0] for role in files}):
        lacking = [kind for kind, role in _ROLES.items() if f"{part}/{role}" not in files]
        absent += [f"surfaces/{stems[0]}_{kind}_surface_rsl_{part}_81920.obj" for kind in lacking]
        if not lacking:
            files[f"{part}/sphere"] = spheres.get(part, files[f"{part}/white"])
    transform = f"transforms/linear/{stems[0]}_t1_tal.xfm"
    if not (affine := first_file(folder / transform)) or absent:
        raise InputError(missing(absent + [transform] * (not affine)))
    subject = folder.name if stems[0].endswith(f"_{folder.name}") else stems[0]
    notes = [] if spheres else ["the sphere is rebuilt from the mesh's triangles"]
    return ScanFiles(
        subject,
        "",
        files | {"affine": affine},
        aliases=tuple(sorted({stems[0], folder.name} - {subject})),
        template=template,
        common_space="MNI152",
        notes=(*notes, *one_sided(files)),
        layout="civet",
    )


def _read_part(scan: ScanFiles, part: str) -> PartData:
    from morpho.io.pipelines.medial_wall import cortex_in_mni152
    from morpho.io.pipelines.meshes import read_ribbon
    from morpho.io.pipelines.shared_sphere import shared_sphere

    white_path = scan.files[f"{part}/white"]
    both = [path for path in scan.files.values() if f"_rsl_{part}" not in path.name]
    white, pial, faces = read_ribbon(scan, part, joined=both)
    sphere = shared_sphere(scan.files[f"{part}/sphere"], white_path, white, faces)
    return PartData(white, pial, faces, sphere, cortex_in_mni152(white, pial, faces, part))


CIVET = Pipeline(
    name="civet",
    title="CIVET",
    example="<id>/surfaces/*.obj",
    coordinates="stereotaxic",
    holds_scan=holds_scan,
    find=find,
    spheres="the sphere's files",
    read_part=_read_part,
)
