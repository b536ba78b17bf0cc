"""The T1 images and tables that a file or folder holds."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from morpho.errors import InputError, MorphoWarning, counted, listing, unknown

_IMAGE = re.compile(r"([^.].*?)\.(nii|nii\.gz|mgz|mgh)", re.IGNORECASE)
_ANAT_FOLDERS = ("sub-*/anat", "sub-*/ses-*/anat", "ses-*/anat", "anat", ".")


def find_images(source: Path, subjects: Iterable[str] | None = None) -> dict[str, Path]:
    """An image for each scan, by the scan's name: ``sub-X`` or ``sub-X_ses-Y``."""
    if not source.exists() and not source.is_symlink():
        raise InputError(f"{source} does not exist. Give a T1-weighted image, or a BIDS folder.")
    by_name = defaultdict(list)
    for path in _images_in(source) if source.is_dir() else [source]:
        by_name[_name(path)].append(path)
    if subjects is not None:
        wanted = {f"sub-{str(each).removeprefix('sub-')}" for each in subjects}
        known = dict.fromkeys(name.split("_")[0] for name in by_name)
        if absent := sorted(wanted - set(known)):
            raise InputError(unknown("subject", absent[0], known))
        by_name = defaultdict(list, {k: v for k, v in by_name.items() if k.split("_")[0] in wanted})
    if not by_name:
        raise InputError(
            f"{source} holds no T1-weighted image. Give a BIDS folder, with "
            "sub-*/anat/*_T1w.nii.gz, or a folder of NIfTI files. Convert DICOM with dcm2niix."
        )
    repeated = [paths for paths in by_name.values() if len(paths) > 1]
    for paths in repeated:
        if not all(path.name.startswith("sub-") for path in paths):
            raise InputError(
                f"{listing(path.name for path in paths)} would all become {_name(paths[0])}, as a "
                "BIDS label has only letters and digits. Rename them."
            )
    if repeated:
        warnings.warn(
            f"Of several T1-weighted images the first is used, for {counted(len(repeated), 'scan')}"
            f": {listing(paths[0].name for paths in repeated)}. To use another, give that file.",
            MorphoWarning,
            stacklevel=3,
        )
    return {name: paths[0] for name, paths in by_name.items()}


def find_tables(source: Path, subjects: Iterable[str]) -> dict[Path, Path]:
    """The covariates of the BIDS data set that holds the source, by their path within it."""
    root = source.absolute() if source.is_dir() else source.absolute().parent
    while root.name == "anat" or root.name.startswith(("sub-", "ses-")):
        root = root.parent
    patterns = ["participants", "phenotype/*", *(f"{name}/{name}_sessions" for name in subjects)]
    found = (root.glob(pattern + end) for pattern in patterns for end in (".tsv", ".json"))
    return {path.relative_to(root): path for paths in found for path in paths if path.is_file()}


def _images_in(folder: Path) -> list[Path]:
    """Those that are named as T1-weighted; else, in a plain folder, all."""
    named = [
        path
        for anat in _ANAT_FOLDERS
        for path in sorted(folder.glob(f"{anat}/*_T1w.*"))
        if _IMAGE.fullmatch(path.name) and not re.search("_part-(phase|real|imag)_", path.name)
    ]
    if named or any(path.is_dir() for path in folder.glob("sub-*")):
        return named
    return sorted(path for path in folder.iterdir() if _IMAGE.fullmatch(path.name))


def _name(path: Path) -> str:
    stem = match[1] if (match := _IMAGE.fullmatch(path.name)) else path.stem
    subject, session = stem.removesuffix("_T1w"), ""
    if stem.startswith("sub-"):
        entities = dict(part.partition("-")[::2] for part in stem.split("_"))
        subject, session = entities["sub"], entities.get("ses", "")
        if not session and path.parent.parent.name.startswith("ses-"):
            session = path.parent.parent.name.removeprefix("ses-")
    # Hyphens are no part of a BIDS label, but they stay where a data set has them already.
    foreign = r"[^\w-]|_" if stem.startswith("sub-") else r"[\W_]"
    subject, session = (re.sub(foreign, "", label) for label in (subject, session))
    if not subject:
        raise InputError(f"{path.name} gives no subject. Name it like sub-01_T1w.nii.gz.")
    return f"sub-{subject}" + f"_ses-{session}" * bool(session)
