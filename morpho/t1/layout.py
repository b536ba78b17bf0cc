"""The folder of derivatives: its names, and what makes a scan in it finished."""

from __future__ import annotations

import hashlib
import json
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

from morpho.errors import InputError
from morpho.io.writers import write_bytes

METHOD = 1  # raised by any change that moves the surfaces, so that old and new are not mixed
PARTIAL = ".partial"  # the folder of work in progress
REFUSAL = "refusal.txt"  # what a scan's process leaves there instead of its files

ROLES = {
    f"{part}/{role}": f"hemi-{part[0].upper()}_{ending}"
    for part in ("left", "right")
    for role, ending in (
        ("white", "white.surf.gii"),
        ("pial", "pial.surf.gii"),
        ("sphere", "space-fsaverage_desc-reg_sphere.surf.gii"),
        ("cortex", "desc-cortex_mask.label.gii"),
    )
} | {
    "affine": "from-T1w_to-MNI152_mode-points_xfm.txt",
    "gray": "label-GM_probseg.nii.gz",
    "standard gray": "space-MNI152_label-GM_desc-modulated_probseg.nii.gz",
    "picture": "reconstruction.png",
    "record": "reconstruction.json",
}


def file_name(name: str, role: str) -> str:
    return f"{name}_{ROLES[role]}"


def anat_folder(out: Path, name: str) -> Path:
    """The folder of a scan whose name is ``sub-X`` or ``sub-X_ses-Y``."""
    return out.joinpath(*name.split("_"), "anat")


def settings(grid: float) -> dict[str, float]:
    """All that must be equal for two scans to be comparable."""
    return {"Grid": grid, "Method": METHOD}


def digest(source: Path) -> str:
    with open(source, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def finished_record(folder: Path, name: str) -> dict[str, Any] | None:
    """A scan's sidecar, if all its files are there."""
    try:
        if all((folder / file_name(name, role)).stat().st_size for role in ROLES):
            record = json.loads((folder / file_name(name, "record")).read_bytes())
            return record if {"Source", "Settings", "Quality", "Flags"} <= set(record) else None
    except (OSError, ValueError, TypeError):
        pass
    return None


def publish(staged: Path, folder: Path) -> None:
    """Put a scan's folder in place by one rename. Other files that were in the old one stay."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    if folder.exists():
        for path in folder.iterdir():
            if not (staged / path.name).exists():
                (shutil.copytree if path.is_dir() else shutil.copy2)(path, staged / path.name)
        folder.rename(staged.with_name(f"{staged.name}.old"))
    staged.rename(folder)


def claim_folder(out: Path) -> None:
    """Describe a new folder as morpho's, and refuse one that holds another data set."""
    description = out / "dataset_description.json"
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for the surfaces.")
    if description.exists() or any(out.glob("sub-*")):
        try:
            if json.loads(description.read_bytes())["GeneratedBy"][0]["Name"] == "morpho":
                return
        except (OSError, ValueError, LookupError, TypeError):
            pass
        raise InputError(
            f"{out} holds data that morpho did not write. Give a folder of its own, such as "
            f"{out / 'derivatives' / 'morpho'}."
        )
    fields = {
        "Name": "Cortical surfaces from T1-weighted images",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "morpho", "Version": version("morpho-wfs")}],
    }
    write_bytes(description, json.dumps(fields, indent=1).encode())
