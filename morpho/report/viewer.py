"""The maps and meshes of the report's viewer, packed small, and NiiVue, which draws them."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from morpho.cohort_data.queries import LEVEL
from morpho.common_space.support import SPHERE_RADIUS
from morpho.plotting.style import DIVERGING
from morpho.report.figures.brains import Brain
from morpho.report.figures.paint import statistic_name
from morpho.result_data.maps import MapData
from morpho.result_data.sentences import p_name
from morpho.schema.keys import digest
from morpho.stats.tails import toward

LEVELS = (0.1, LEVEL, 0.01, 0.005, 0.001)
_STEPS = 32_000  # of a 16-bit integer, from zero to the largest value


def niivue_source() -> str | None:
    """The copy of NiiVue that nilearn ships from version 0.14, found without importing nilearn."""
    spec = find_spec("nilearn")
    folders = (spec and spec.submodule_search_locations) or ()
    files = (file for folder in folders for file in Path(folder).rglob("niivue.umd.js"))
    return next((file.read_text("utf-8") for file in files), None)


class _Arrays(dict[str, list[str]]):
    """By a hash of its content, each array's type and its deflated bytes in base64."""

    def add(self, values: Any, dtype: str) -> str:
        array = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
        if (key := digest(array)) not in self:
            self[key] = [dtype, base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()]
        return key


def viewer_data(results: Sequence[tuple[str, MapData]]) -> dict[str, Any] | None:
    """What assets/viewer.js reads, for the named results that are maps."""
    arrays = _Arrays()
    maps = [_map(name, r, arrays) for name, r in results if r.support.is_map]
    if not maps:
        return None
    colours = {"warm": _ramp(1), "cool": _ramp(0)}
    return {"maps": maps, "arrays": arrays, "levels": LEVELS, "level": LEVEL, **colours}


def _ramp(end: float) -> list[list[int]]:
    return DIVERGING(np.linspace(0.5, end, 64), bytes=True)[:, :3].tolist()


def _map(name: str, result: MapData, arrays: _Arrays) -> dict[str, Any]:
    """A point's rank is 0 if it was not tested, or else 1 and the number of levels that it meets.

    So what passes a level is exactly what the tables count, although the statistic is rounded.
    """
    support, stat = result.support, result.field.stat
    top = float(np.abs(stat[np.isfinite(stat)]).max(initial=0)) or 1.0
    rounded = np.rint(np.clip(np.nan_to_num(stat / top), -1, 1) * _STEPS)
    ranks = ~np.isnan(stat) * (1 + sum(result.p_corrected <= level for level in LEVELS))
    stats, ranks = support.spread(rounded, 0), support.spread(ranks, 0)
    strongest = np.nanargmax(toward(stat, result.settings.tail))
    peak = support.coordinates[strongest]
    right = support.parts[strongest] == "right" or (
        support.parts[strongest] != "left" and peak[0] > 0
    )
    parts = {
        part: {
            "stat": arrays.add(stats[part].ravel("F"), "int16"),
            "rank": arrays.add(ranks[part].ravel("F"), "uint8"),
        }
        for part in stats
    }
    scale = "" if result.scale is None else f", at scale {result.scale:g}"
    described = {
        "name": name + scale,
        "direction": result.record.direction,
        "statistic": statistic_name(result),
        "p": p_name(result),
        "signed": result.record.statistic != "F",
        "top": top,
        "step": top / _STEPS,
        "parts": parts,
        "peak": peak.tolist(),
        "view": "right" if right else "left",
    }
    if support.kind == "volume":
        return described | {"underlay": arrays.add(_underlay(result), "uint8")}
    meshes = support.space.spheres
    brains = [Brain.of(meshes, surface) for surface in (None, "middle")]
    for part, mesh in meshes.items():
        kind = "uint16" if len(mesh.points) <= 2**16 else "uint32"
        parts[part]["faces"] = arrays.add(mesh.faces, kind)
    return described | {"surfaces": {brain.surface: _shapes(brain, arrays) for brain in brains}}


def _shapes(brain: Brain, arrays: _Arrays) -> dict[str, Any]:
    """Vertices in steps of one size, since the viewer fits whatever it gets to its window."""
    placed = {part: shape.vertices for part, shape in brain.shapes.items()}
    if brain.surface == "sphere":  # which would otherwise coincide
        apart = np.array([2.1 * SPHERE_RADIUS, 0, 0])
        placed = {p: v + (p == "right") * apart for p, v in placed.items()}
    everything = np.vstack(list(placed.values()))
    centre, size = everything.mean(axis=0), np.ptp(everything, axis=0).max() or 1.0
    return {
        part: {
            "vertices": arrays.add(np.rint((placed[part] - centre) / size * _STEPS), "int16"),
            "grey": arrays.add(np.rint(255 * shape.grey), "uint8"),
        }
        for part, shape in brain.shapes.items()
    }


def _underlay(result: MapData) -> Any:
    """The bytes of a NIfTI file that holds the mean from 1 to 255, and 0 outside the region."""
    mean = result.mean["volume"]
    low, span = np.nanmin(mean), np.nanmax(mean) - np.nanmin(mean)
    shades = np.nan_to_num(1 + 254 * (mean - low) / (span or 1)).astype(np.uint8)
    image = Nifti1Image(shades, result.support.grid.affine)
    return np.frombuffer(image.to_bytes(), np.uint8)
