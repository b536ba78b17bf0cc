"""CAT12's output: a central surface with its thickness, and modulated gray matter."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from morpho.errors import InputError, option
from morpho.io.pipelines.folders import (
    missing,
    names_in,
    one_sided,
    read_record,
    stated_number,
    subfolders,
    why_empty,
)
from morpho.io.pipelines.records import Discovery, PartData, Pipeline, Run, ScanFiles, SphereOption
from morpho.io.pipelines.visits import split_names

# Files are named after the input image, and lie in folders by kind or beside that image.
_FILES = re.compile(
    r"(?P<side>[lr]h)\.(?:(?P<mesh>central|white|pial|sphere\.reg)\.(?P<a>.+)\.gii"
    r"|(?P<map>thickness|pbt)\.(?P<b>.+))"
    r"|(?P<image>mwp1|p0)(?P<c>.+)\.nii(?:\.gz)?"
    r"|cat_(?P<d>.+)\.xml"
)
_MARK = re.compile(r"[lr]h\.central\..+\.gii|mwp1.+\.nii(?:\.gz)?|cat_.+\.xml")
_KIND_FOLDERS = ("surf", "mri", "report")
_HEMISPHERES = {"left": "lh", "right": "rh"}
_ANYONES_IMAGE = re.compile(
    r"(?:t1w?|mprage|anat|struct(?:ural)?|highres|orig|\d{1,2}|[-_])+", re.I
)


@dataclass
class _Image:
    """All that CAT12 made of one input image, by kind: "lh.central", "mwp1", "report", …"""

    folder: Path
    name: str
    files: dict[str, Path] = field(default_factory=dict)


def holds_scan(folder: Path) -> bool:
    """Whether CAT12's files lie in this folder, or in its sessions."""
    if os.path.lexists(folder / "surf" / "lh.white"):
        return False  # spares listing each of FreeSurfer's subjects
    return any(
        _MARK.fullmatch(name)
        for place in _places(folder)
        for kind in (*_KIND_FOLDERS, "")
        for name in names_in(place / kind)
    )


def _places(folder: Path) -> Iterator[Path]:
    yield folder
    for name in names_in(folder):
        if name == "anat" or name.startswith("ses-"):
            yield from _places(folder / name)


def find(source: Path, sphere: SphereOption = None) -> Discovery:
    """The scans of a folder that CAT12 wrote into, or of a folder of such folders."""
    if sphere is not None:
        raise InputError(f"Each CAT12 scan has its own sphere.reg. Leave {option('sphere')} out.")
    found, images = Discovery("cat12"), []
    for folder in [source] if holds_scan(source) else subfolders(source):
        own = [image for place in _places(folder) for image in _images(place)]
        images += own
        if not own:
            found.skipped.append((folder.name, why_empty(folder, "files of CAT12's")))
    with_surfaces = any("." in kind for image in images for kind in image.files)
    volumes = []
    for image, subject, visit, aliases in _named(images, found):
        scan = ScanFiles(subject, visit, {}, aliases, layout="cat12")
        if report := image.files.get("report"):
            scan = replace(scan, records=report)
        if path := image.files.get("mwp1"):
            volumes.append(replace(scan, files={"volume": path}, common_space="MNI152"))
        try:
            if with_surfaces:
                found.scans.append(_with_surfaces(scan, image))
        except InputError as error:
            found.broken.append((scan.name, str(error)))
    if volumes:
        found.volumes["mwp1"] = volumes
    if not with_surfaces:
        cause = f"{source} is a CAT12 folder without surfaces"
        remedy = 'For thickness, run CAT12 with "Surface and thickness estimation".'
        if not volumes:
            raise InputError(f"{cause} or mwp1 volumes. {remedy}")
        found.notes.append(f"{cause}, so only its mwp1 volumes are taken. {remedy}")
    return found


def _images(place: Path) -> list[_Image]:
    images: dict[str, _Image] = {}
    for folder in (place, *(place / kind for kind in _KIND_FOLDERS)):
        for match in filter(None, map(_FILES.fullmatch, names_in(folder))):
            name = match["a"] or match["b"] or match["c"] or match["d"]
            surface = match["side"] and f"{match['side']}.{match['mesh'] or match['map']}"
            image = images.setdefault(name, _Image(place, name))
            image.files[surface or match["image"] or "report"] = folder / match.string
    # Resampled maps, and the reports of other tools, have such names too.
    made = {"mwp1", "p0", *(f"{side}.{m}" for side in ("lh", "rh") for m in ("central", "white"))}
    return [
        image
        for name, image in sorted(images.items())
        if made & image.files.keys() and not name.startswith("resampled")
    ]


def _named(
    images: list[_Image], found: Discovery
) -> Iterator[tuple[_Image, str, str, tuple[str, ...]]]:
    """The images that are scans, each with its subject, visit and aliases."""
    by_folder = defaultdict(list)
    for image in images:
        by_folder[image.folder].append(image)
    # The longitudinal mode writes an average, avg_NAME, and realigns each visit NAME as rNAME.
    averages = [image for image in images if image.name.startswith("avg_")]
    by_mesh = defaultdict(list)
    for average in averages:
        found.skip_template(average.name, "it is a longitudinal average, not a scan.")
        by_mesh[average.folder, _mesh_size(average)].append(average.name.removeprefix("avg_"))
    stems, owners = {}, {}
    for i, image in enumerate(images):
        same_mesh = by_mesh.get((image.folder, _mesh_size(image)), [])
        if image.name.startswith("rsub-") or (image.name.startswith("r") and same_mesh):
            stems[i], owners[i] = image.name[1:], same_mesh
    realigned = {(images[i].folder, stem) for i, stem in stems.items()}
    for i, image in enumerate(images):
        if (image.folder, image.name) in realigned:
            reason = "it is the cross-sectional run of a longitudinal scan."
            found.skipped.append((image.name, reason))
        elif not image.name.startswith("avg_"):
            stems.setdefault(i, image.name)
    names, counts = split_names(set(stems.values())), Counter(stems.values())
    for i, stem in sorted(stems.items()):
        image, (subject, visit) = images[i], names[stem]
        aliases = {stem, image.name}
        if i in owners and not visit:
            if len(owners[i]) != 1:
                reason = "its subject cannot be told. Give each subject's visits their own folder."
                found.broken.append((image.name, reason))
                continue
            subject, visit = split_names(owners[i])[owners[i][0]][0], stem
        elif counts[stem] > 1 or (
            len(by_folder[image.folder]) == 1 and _ANYONES_IMAGE.fullmatch(stem)
        ):
            (subject, visit), aliases = _by_folder(image.folder), set()
        elif not visit and not stem.startswith("sub-") and len(by_folder[image.folder]) == 1:
            aliases.add(_by_folder(image.folder)[0])
        yield image, subject, visit, tuple(sorted(aliases - {subject}))


def _by_folder(folder: Path) -> tuple[str, str]:
    folder = folder.parent if folder.name == "anat" else folder
    if folder.name.startswith("ses-"):
        return folder.parent.name, folder.name
    return split_names([folder.name])[folder.name]


def _mesh_size(image: _Image) -> int | None:
    """The size of a file with a value for each vertex. Visits take their mesh from the average."""
    try:
        return image.files["lh.thickness"].stat().st_size
    except (KeyError, OSError):
        return None


def _with_surfaces(scan: ScanFiles, image: _Image) -> ScanFiles:
    files: dict[str, Path] = {}
    absent, lacking = [], {}
    for part, side in _HEMISPHERES.items():
        own = {kind[3:]: path for kind, path in image.files.items() if kind.startswith(f"{side}.")}
        if not own:
            continue
        if {"white", "pial"} <= own.keys():  # they are optional
            roles = ("white", "pial")
        elif {"central", "thickness"} <= own.keys():
            roles = ("central", "thickness")
        else:
            name = "thickness.{}" if "central" in own else "central.{}.gii"
            absent.append(f"{side}.{name.format(image.name)}")
            continue
        files |= {f"{part}/{role}": own[role] for role in roles}
        if "sphere.reg" in own:
            files[f"{part}/sphere"] = own["sphere.reg"]
        else:
            lacking[f"{part}/sphere"] = f"{side}.sphere.reg.{image.name}.gii is missing"
    if absent:
        raise InputError(missing(absent))
    if not files:
        raise InputError("CAT12 has made no surfaces of it, unlike the others. Run it again.")
    if (report := image.files.get("report")) and "<Affine>" in read_record(report):
        files["affine"] = report
    space = "MNI152" if "affine" in files else None
    notes = (*lacking.values(), *one_sided(files))
    return replace(scan, files=files, common_space=space, notes=notes, absent=lacking)


def _read_part(scan: ScanFiles, part: str) -> PartData:
    from morpho.io.pipelines.medial_wall import cortex_on_fsaverage
    from morpho.io.pipelines.meshes import read_central, read_ribbon, read_sphere

    read = read_central if f"{part}/central" in scan.files else read_ribbon
    white, pial, faces = read(scan, part)
    sphere = read_sphere(scan, part, (scan.surfaces(part)[0], white, faces))
    cortex = None if sphere is None else cortex_on_fsaverage(white, pial, faces, sphere, part)
    return PartData(white, pial, faces, sphere, cortex)


def _read_run(scan: ScanFiles) -> Run:
    text = read_record(scan.records)

    def stated(section: str, name: str) -> str | None:
        body = text.partition(f"<{section}>")[2].partition(f"</{section}>")[0]
        return found[1].strip() if (found := re.search(f"<{name}>([^<]+)<", body)) else None

    version, revision = (stated("software", f"{name}_cat") for name in ("version", "revision"))
    version = " ".join(filter(None, ["CAT", version, revision and f"r{revision}"]))
    if any(role.endswith("/white") for role in scan.files):  # they give another thickness
        version += " with white and pial surfaces"
    icv = stated_number(stated("subjectmeasures", "vol_TIV"), 1000)  # from ml
    return Run(version, icv, stated_number(stated("subjectmeasures", "EC_abs")))


CAT12 = Pipeline(
    name="cat12",
    title="CAT12",
    example="surf/lh.central.<id>.gii",
    coordinates="scanner",
    holds_scan=holds_scan,
    find=find,
    read_part=_read_part,
    read_run=_read_run,
)
