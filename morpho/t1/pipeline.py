"""The steps that take one image to its files. ``python -m`` runs them for `batch.py`."""

from __future__ import annotations

import io
import json
import os
import sys
import threading
import time
import warnings
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.errors import MorphoError, MorphoWarning
from morpho.io.files import about
from morpho.io.fsaverage import white_surface
from morpho.io.volumes import read_volume
from morpho.io.writers import gifti_surface, nifti_image, write_bytes
from morpho.mesh.registration import register
from morpho.mesh.spherical_map import parameterize
from morpho.runtime.resources import Resources
from morpho.runtime.threads import running
from morpho.t1 import layout, quality
from morpho.t1.picture import picture
from morpho.t1.segmentation import Segmentation, segment, usable
from morpho.t1.surfaces import Hemisphere, hemispheres
from morpho.t1.template import template
from morpho.t1.volume import Volume
from morpho.volume.grid import Grid

_LIBRARIES = ("cat-surf", "SimpleITK", "nilearn", "numpy", "scipy")
_STANDARD_GRID = Grid((91, 109, 91), np.c_[2 * np.eye(4, 3), [-90, -126, -72, 1]])
_MOST_TURN = 60.0  # degrees: no one lies like that in a scanner


def reconstruct_scan(source: Path, folder: Path, name: str, grid: float) -> None:
    """Write the files of one image into a folder, with `name` as their prefix."""
    digest = layout.digest(source)
    image = Volume(*read_volume(source))
    with about(source):
        image = usable(image)
        head = segment(image, grid)
        sides = hemispheres(head.levels, head.labels, head.left)
        numbers = quality.measure(image, head, sides)
        spheres = {part: _registered(part, side) for part, side in sides.items()}
    numbers["sphere_error"] = max(
        quality.sphere_error(head, part, sides[part], spheres[part]) for part in sides
    )
    flags = quality.doubts(numbers) + _doubts_of_pose(head)

    files: dict[str, bytes] = {}
    for part, side in sides.items():
        files |= {
            f"{part}/white": gifti_surface(side.white, side.faces, part, False, layer="white"),
            f"{part}/pial": gifti_surface(side.pial, side.faces, part, False, layer="pial"),
            f"{part}/sphere": gifti_surface(100 * spheres[part], side.faces, part, True),
            f"{part}/cortex": _label_file(side.cortex, part),
        }
    gray = head.levels.like(np.clip(1 - np.abs(head.levels.data - 2), 0, 1) * (head.labels > 0))
    standard = modulated(gray, head.warp(gray.points(gray.data > 0)), _STANDARD_GRID)
    np.savetxt(matrix := io.BytesIO(), head.warp.affine, "%.8f", header="Scanner RAS to MNI152, mm")
    record = {
        "Pipeline": "morpho",
        "Version": version("morpho-wfs"),
        "Libraries": {library: version(library) for library in _LIBRARIES},
        "Settings": layout.settings(grid),
        "Source": {"Name": source.name, "SHA256": digest, "VoxelSize": image.spacing.tolist()},
        "IntracranialVolume": round(template().mask.sum() / abs(np.linalg.det(head.warp.affine))),
        "Quality": numbers,
        "Flags": flags,
    }
    files |= {
        "affine": matrix.getvalue(),
        "gray": nifti_image(gray.data, gray.affine, space="scanner").to_bytes(),
        "standard gray": nifti_image(standard, _STANDARD_GRID.affine, space="MNI152").to_bytes(),
        "picture": picture(name, head, sides, numbers, flags),
    }
    record["Cost"] = _cost()
    files["record"] = json.dumps(record, indent=1).encode()
    for role, data in files.items():
        write_bytes(folder / layout.file_name(name, role), data)


def modulated(tissue: Volume, places: Floats, grid: Grid) -> Floats:
    """A tissue on another grid, with its volume kept. `places` are where its voxels over 0 go."""
    amounts = tissue.data[tissue.data > 0] * tissue.voxel_volume
    below, share = np.divmod(grid.indices(places), 1)
    total = np.zeros(np.prod(grid.shape))
    for corner in product((0, 1), repeat=3):
        voxels = np.ravel_multi_index(tuple((below.astype(int) + corner).T), grid.shape, "clip")
        total += np.bincount(
            voxels, amounts * np.where(corner, share, 1 - share).prod(1), len(total)
        )
    return total.reshape(grid.shape) / abs(np.linalg.det(grid.affine))


def _registered(part: str, side: Hemisphere) -> Floats:
    with warnings.catch_warnings():
        # Its doubt is of the hemisphere, which is known. `sphere_error` judges the outcome.
        warnings.simplefilter("ignore", MorphoWarning)
        sphere = parameterize(side.white, side.faces)
        return register(side.white, side.faces, sphere, *white_surface(part))


def _doubts_of_pose(head: Segmentation) -> list[str]:
    axes = head.levels.affine[:3, :3] / head.levels.spacing
    turn = np.degrees(np.arccos(np.clip((np.trace(axes) - 1) / 2, -1, 1)))
    doubt = f"its header has the head turned by {turn:.0f}°, so it may also swap left and right"
    return [doubt] if turn > _MOST_TURN else []


def _label_file(cortex: Bools, part: str) -> bytes:
    from nibabel import gifti

    table = gifti.GiftiLabelTable()
    for key, text in enumerate(("medial wall", "cortex")):
        label: Any = gifti.GiftiLabel(key, 0.7, 0.7, 0.7, float(key))
        label.label = text
        table.labels.append(label)
    array = gifti.GiftiDataArray(cortex.astype(np.int32), "label")
    array.coordsys = None
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{part.title()}")
    return bytes(gifti.GiftiImage(darrays=[array], labeltable=table, meta=meta).to_bytes())


def _cost() -> dict[str, Any]:
    cost = {"CPUSeconds": round(time.process_time())}
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        cost["PeakBytes"] = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return cost


def _end_with_parent() -> None:
    os.read(0, 1)  # the parent holds this pipe open, and writes nothing
    os._exit(1)


def main(source: str, folder: str, name: str, grid: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        with running(Resources(workers=1)):
            reconstruct_scan(Path(source), Path(folder), name, float(grid))
    except (MorphoError, OSError) as error:
        (Path(folder) / layout.REFUSAL).write_text(str(error), "utf-8", "backslashreplace")


if __name__ == "__main__":
    main(*sys.argv[1:])
