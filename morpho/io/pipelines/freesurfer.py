"""A subjects folder of FreeSurfer, recon-all-clinical or FastSurfer."""

from __future__ import annotations

import os
import re
from pathlib import Path

from morpho.errors import InputError, option
from morpho.io.pipelines import cat12
from morpho.io.pipelines.folders import (
    first_file,
    missing,
    names_in,
    one_sided,
    subfolders,
    why_empty,
)
from morpho.io.pipelines.freesurfer_records import is_fastsurfer, read_subject_run
from morpho.io.pipelines.freesurfer_visits import name_scans
from morpho.io.pipelines.records import Discovery, Pipeline, ScanFiles, SphereOption

_HEMISPHERES = {"left": "lh", "right": "rh"}
_TEMPLATES = re.compile(r"fsaverage.*|[lr]h\.EC_average|cvs_avg35.*|V1_average")
# recon-all links the last surface that it made, so a refined pial comes before pial.T1.
_STAND_INS = {"pial": ("pial.T2", "pial.FLAIR", "pial.T1")}
_LINK_BYTES = 1100
_SUBJECT_MARKS = ("surf", "mri", "base-tps", "base-tps.fastsurfer")
_TO_FSAVERAGE = ("sphere.reg", "fsaverage.sphere.reg")  # recon-all links the second to the first


def holds_scan(folder: Path) -> bool:
    """Whether this is one subject's folder. CAT12 calls its folders by the same names."""
    if os.path.isdir(folder / "surf"):
        return not cat12.holds_scan(folder)
    return os.path.isdir(folder / "mri") and is_fastsurfer(folder)


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of a subjects folder. `sphere` names another registration than ``sphere.reg``."""
    if sphere is not None and not (isinstance(sphere, str) and re.fullmatch(r"[\w.-]+", sphere)):
        raise InputError(
            f"Each FreeSurfer scan has its own sphere. Leave {option('sphere')} out, or give the "
            'name that follows "lh." in every surf folder, such as "sphere.reg".'
        )
    if sphere == "sphere":
        raise InputError('?h.sphere does not correspond across subjects. Use "sphere.reg".')
    single = holds_scan(source)
    found, folders = Discovery("freesurfer"), []
    for folder in [source] if single else subfolders(source):
        if _TEMPLATES.fullmatch(folder.name) and not single:
            found.skipped.append((folder.name, "it is a FreeSurfer template, not a subject."))
        elif any(os.path.exists(folder / inner) for inner in _SUBJECT_MARKS):
            folders.append(folder)
        else:
            found.skipped.append((folder.name, why_empty(folder, "surf folder")))
    for folder, (subject, visit) in name_scans(folders, found).items():
        try:
            found.scans.append(_scan(folder, subject, visit, str(sphere or "sphere.reg")))
        except InputError as error:
            found.broken.append((folder.name, str(error)))
    found.skipped.sort()
    return found


def _scan(folder: Path, subject: str, visit: str, registration: str) -> ScanFiles:
    surf, present = folder / "surf", set(names_in(folder / "surf"))
    files: dict[str, Path] = {}
    notes: list[str] = []
    absent, lacking = [], {}
    for part, side in _HEMISPHERES.items():
        if not any(name.startswith((f"{side}.white", f"{side}.pial")) for name in present):
            continue
        for role, kind in (("white", "white"), ("pial", "pial"), ("sphere", registration)):
            if path := _surface(surf, side, kind, notes):
                files[f"{part}/{role}"] = path
            elif role != "sphere":
                absent.append(f"surf/{side}.{kind}")
            else:
                lacking[f"{part}/sphere"] = f"surf/{side}.{kind} is missing"
        label, thickness = folder / "label" / f"{side}.cortex.label", surf / f"{side}.thickness"
        if cortex := first_file(label, thickness):
            files[f"{part}/cortex"] = cortex
    if not files and not absent and is_fastsurfer(folder):
        raise InputError(
            "this is a FastSurfer folder without surfaces. Run FastSurfer without --seg_only."
        )
    if absent or not files:
        raise InputError(missing(absent or ["surf/?h.white", "surf/?h.pial"]))
    placed = _place(folder, files, notes)
    if placed and (affine := first_file(folder / "mri" / "transforms" / "talairach.xfm")):
        files["affine"] = affine
    time_point, longitudinal, _ = folder.name.partition(".long.")
    renamed = subject != folder.name
    return ScanFiles(
        subject,
        visit,
        files,
        aliases=tuple(dict.fromkeys([time_point, folder.name])) if renamed else (),
        template="fsaverage" if registration in _TO_FSAVERAGE else registration,
        common_space="MNI305" if "affine" in files else None,
        notes=(*notes, *lacking.values(), *one_sided(files)),
        absent=lacking,
        records=folder,
        former_subject=folder.name if renamed and not longitudinal else None,
        former_template=registration,
    )


def _surface(surf: Path, side: str, kind: str, notes: list[str]) -> Path | None:
    """A surface, or the target of its link where a copy has broken that."""
    from morpho.io.surfaces import link_target

    path, target = surf / f"{side}.{kind}", None
    try:
        if path.stat().st_size > _LINK_BYTES:
            return path
        content = path.read_bytes() if path.is_file() else b""
        if content and not (target := link_target(content)):
            return path
    except OSError:
        if os.path.islink(path):
            target = Path(os.readlink(path)).name
    names = [target] if target else [f"{side}.{name}" for name in _STAND_INS.get(kind, ())]
    stand_in = first_file(
        *(surf / name for name in (*names, f"{path.name}.gz", f"{path.name}.gii"))
    )
    if stand_in and stand_in != path:
        notes.append(f"{stand_in.name} was read for {path.name}, which is missing or a broken link")
        return stand_in
    return None if target else first_file(path)


def _place(folder: Path, files: dict[str, Path], notes: list[str]) -> bool:
    """Find a geometry for surfaces without a footer. Tell whether scanner RAS is known."""
    from morpho.io.formats.freesurfer import lacks_geometry
    from morpho.io.surfaces import conformed_volume

    surfaces = [path for role, path in files.items() if role.endswith(("/white", "/pial"))]
    bare = [path for path in surfaces if lacks_geometry(path)]
    if not bare:
        return True
    donor = conformed_volume(folder) or next((path for path in surfaces if path not in bare), None)
    if donor:
        files["geometry"] = donor
        notes.append(f"{donor.name} places the surfaces that have no volume geometry")
    else:
        notes.append(
            "the surfaces have no volume geometry and mri/orig.mgz is missing, so they are taken "
            "as stored and talairach.xfm is not used"
        )
    return donor is not None


FREESURFER = Pipeline(
    name="freesurfer",
    title="FreeSurfer or FastSurfer",
    example="<id>/surf/lh.white",
    coordinates="tkRAS",
    holds_scan=holds_scan,
    find=find,
    spheres="another name than sphere.reg",
    read_run=lambda scan: read_subject_run(scan.records),
)
