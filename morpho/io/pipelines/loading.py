"""Reading a scan as its pipeline declares, into its own scanner RAS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from morpho.arrays import Floats
from morpho.io.affines import read_matrix
from morpho.io.files import about
from morpho.io.pipelines.meshes import read_cortex, read_ribbon, read_sphere
from morpho.io.pipelines.records import PartData, ScanData, ScanFiles
from morpho.io.pipelines.registry import PIPELINES


def load_scan(files: ScanFiles) -> ScanData:
    """A scan's meshes in its own scanner RAS, with its cortex masks and affine."""
    pipeline = PIPELINES[files.layout]
    with about(files.name):
        affine = None
        if path := files.files.get("affine"):
            with about(path):
                affine = read_matrix(path)
        parts = {part: (pipeline.read_part or _read_part)(files, part) for part in files.parts}
    if pipeline.coordinates == "stereotaxic" and affine is not None:
        parts = {part: _moved(data, np.linalg.inv(affine)) for part, data in parts.items()}
    return ScanData(parts, affine)


def _read_part(scan: ScanFiles, part: str) -> PartData:
    from_tkras = PIPELINES[scan.layout].coordinates == "tkRAS"
    white, pial, faces = read_ribbon(scan, part, from_tkras)
    sphere = read_sphere(scan, part, (scan.files[f"{part}/white"], white, faces))
    return PartData(white, pial, faces, sphere, read_cortex(scan, part, len(white)))


def _moved(data: PartData, affine: Floats) -> PartData:
    linear, shift = affine[:3, :3].T, affine[:3, 3]
    return replace(data, white=data.white @ linear + shift, pial=data.pial @ linear + shift)
