"""Write a simulated cohort in FreeSurfer's layout."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel import freesurfer

from morpho.errors import InputError
from morpho.runtime.progress import track

if TYPE_CHECKING:
    import pandas as pd

_MANIFEST = "simulation.json"
_WRITER = "morpho.Simulation"
_STAMP = "simulated by morpho"
_SCAN_NAME = re.compile(r"sub-\d+(_ses-\d+\.long\.sub-\d+)?")
_SURFACE_FILES = ("white", "pial", "sphere.reg", "thickness")
_SCAN_FILES = (
    *(f"surf/{side}.{name}" for side in ("lh", "rh") for name in _SURFACE_FILES),
    "label/lh.cortex.label",
    "label/rh.cortex.label",
    "mri/transforms/talairach.xfm",
    "base-tps",
)


def write_folder(
    folder: Path, scans: Iterable[Any], table: pd.DataFrame, settings: dict[str, Any], readme: str
) -> Path:
    """Write simulated scans, a README and the table, and return the table's path."""
    names = table["subject"]
    if "visit" in table:  # FreeSurfer knows a visit by the name of its cross-sectional run
        table["visit"] = table["subject"] + "_" + table["visit"]
        names = table["visit"] + ".long." + table["subject"]
    owned = sorted({*names, *table["subject"]})
    manifest = {"writer": _WRITER, "settings": settings, "folders": owned}
    try:
        _clear(folder, owned)
        (folder / _MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        (folder / "README").write_text(readme, encoding="utf-8")
        scans = track(scans, "Simulating scans", len(names))
        for name, scan in zip(names, scans, strict=True):
            _write_scan(scan, folder / name)
            if scan.visit:
                (folder / scan.subject).mkdir(exist_ok=True)
                with (folder / scan.subject / "base-tps").open("a") as timepoints:
                    timepoints.write(name.partition(".long.")[0] + "\n")
        table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    except OSError as error:
        raise InputError(
            f"Cannot write the simulation to {folder}: {error.strerror or error}. "
            "Give a folder that you may write to, with enough free space."
        ) from error
    return folder / "participants.tsv"


def _clear(folder: Path, wanted: list[str]) -> None:
    """Remove an earlier simulation's files, and nothing else. Refuse any other folder."""
    folder.mkdir(parents=True, exist_ok=True)
    present = {path.name for path in folder.iterdir()}
    earlier = _earlier_folders(folder)
    foreign = present if earlier is None else present.intersection(wanted) - earlier
    if foreign:
        raise InputError(
            f"{folder} holds {min(foreign)!r}, which no simulation wrote. Nothing was changed; "
            "give a new or empty folder."
        )
    (folder / "participants.tsv").unlink(missing_ok=True)
    for name in earlier or ():
        for file in map(Path, _SCAN_FILES):
            (folder / name / file).unlink(missing_ok=True)
            for parent in file.parents:
                with suppress(OSError):  # not empty yet, or holding someone else's files
                    (folder / name / parent).rmdir()


def _earlier_folders(folder: Path) -> set[str] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        if manifest["writer"] == _WRITER:
            return set(filter(_SCAN_NAME.fullmatch, manifest["folders"]))
    return None


def _write_scan(scan: Any, folder: Path) -> None:
    for name in ("surf", "label", "mri/transforms"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    # In a conformed volume, tkRAS is scanner RAS less the volume's centre.
    centre = np.round(np.linalg.solve(scan.affine, [0, -18, 18, 1])[:3], 2)
    footer = {
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        "filename": "simulated",
        "volume": [256, 256, 256],
        "voxelsize": [1, 1, 1],
        "xras": [-1, 0, 0],
        "yras": [0, 0, -1],
        "zras": [0, 1, 0],
        "cras": centre,
    }
    for part, (white, pial) in scan.parts.items():
        side, cortex = f"{part[0]}h", scan.cortex[part]
        assert white.sphere is not None
        meshes = {
            "white": white.vertices - centre,
            "pial": pial.vertices - centre,
            "sphere.reg": 100 * white.sphere,
        }
        for name, vertices in meshes.items():
            path = folder / "surf" / f"{side}.{name}"
            freesurfer.write_geometry(path, vertices, white.faces, _STAMP, footer)
        thickness = np.linalg.norm(pial.vertices - white.vertices, axis=1) * cortex
        freesurfer.write_morph_data(folder / f"surf/{side}.thickness", thickness, len(white.faces))
        rows = np.column_stack([np.flatnonzero(cortex), meshes["white"][cortex]])
        (folder / f"label/{side}.cortex.label").write_text(
            f"#!ascii label, {_STAMP} vox2ras=TkReg\n{len(rows)}\n"
            + ("%d %.3f %.3f %.3f 0\n" * len(rows)) % tuple(rows.ravel().tolist())
        )
    matrix = "\n".join(" ".join(f"{value:.9f}" for value in row) for row in scan.affine[:3])
    (folder / "mri/transforms/talairach.xfm").write_text(
        f"MNI Transform File\n% {_STAMP}\n\n"
        f"Transform_Type = Linear;\nLinear_Transform =\n{matrix};\n"
    )
