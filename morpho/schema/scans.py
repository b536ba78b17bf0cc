"""A fitted scan as a record, and back."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.icosphere import icosphere
from morpho.schema.connection import Archive
from morpho.schema.keys import digest, software
from morpho.schema.ledger import ScanEntry
from morpho_store import Item

STANDARD_LEVEL = 6  # the 40,962-point icosphere
_PER_MM = 1000  # mesh thickness is kept in whole micrometres
_PROVENANCE_BLOCK = 4096  # padded, so that scans have like-shaped arrays and share files


@dataclass(frozen=True)
class FittedPart:
    """One hemisphere or structure, fitted. Maps lie on the icosphere of ``map_level``."""

    coefficients: dict[str, Floats]  # by surface, ((degree+1)², 3)
    power: dict[str, Floats]  # by surface, (degree+1,)
    residual: dict[str, float]
    n_vertices: int
    cortex: Bools
    thickness: dict[str, Floats] = field(default_factory=dict)  # "paired" and "closest", mm
    computed_sphere: Floats | None = None
    lift: Floats | None = None  # ((degree+1)², 3): carries the pial surface over what is no cortex


def map_level(n_vertices: int) -> int:
    """The icosphere for a scan's masks: twice as fine as its mesh, up to the standard one."""
    finer = (level for level in range(STANDARD_LEVEL) if 10 * 4**level >= 4 * (n_vertices - 2))
    return next(finer, STANDARD_LEVEL)


def scan_item(
    identity: dict[str, Any],
    parts: dict[str, FittedPart],
    affine: Floats | None,
    provenance: dict[str, Any],
) -> Item:
    """The record of a scan. This adds to its ``identity`` what the parts imply."""
    arrays: dict[str, Any] = {"affine": np.eye(4) if affine is None else affine}
    for name, part in parts.items():
        for surface, coefficients in part.coefficients.items():
            arrays[f"{name}/{surface}"] = coefficients.astype(np.float32)
        arrays[f"{name}/power"] = np.array(list(part.power.values()))
        arrays[f"{name}/residual"] = np.array(list(part.residual.values()))
        arrays[f"{name}/n_vertices"] = np.array([part.n_vertices], dtype=np.int64)
        arrays[f"{name}/cortex"] = np.packbits(part.cortex)
        for method, values in part.thickness.items():
            whole = np.rint(values * _PER_MM).clip(0)
            arrays[f"{name}/{method}"] = whole.astype("u2" if whole.max() < 2**16 else "u8")
        if part.computed_sphere is not None:
            arrays[f"{name}/sphere"] = part.computed_sphere.astype(np.float32)
        if part.lift is not None:
            arrays[f"{name}/lift"] = part.lift.astype(np.float16)  # good to 0.001 mm
    lifted = [name for name, part in parts.items() if part.lift is not None]
    text = json.dumps({**provenance, "lifted": lifted, "software": software()}).encode()
    arrays["provenance"] = np.frombuffer(text + b" " * (-len(text) % _PROVENANCE_BLOCK), np.uint8)
    meta = {
        **identity,
        "parts": {name: list(part.coefficients) for name, part in parts.items()},
        "degree": min(len(power) - 1 for part in parts.values() for power in part.power.values()),
    }
    key = digest("scan", meta["digest"], meta["replaces"])
    return Item(key, "scan", meta, arrays, owner=meta["subject"])


def restore_scan(archive: Archive, key: str, refitted: Item) -> None:
    """Put a damaged scan's arrays back, under its old key."""
    with archive.exclusive():
        archive.store.revise([replace(refitted, key=key, meta=archive.entry(key).meta)])


def map_item(identity: dict[str, Any], arrays: dict[str, Any]) -> Item:
    """The record of one scan's imported map, by part."""
    key = digest("map", identity["digest"], identity["replaces"])
    meta: dict[str, Any] = identity | {"parts": list(arrays)}
    return Item(key, "map", meta, arrays, owner=meta["subject"], depends=(meta["space"],))


@dataclass(frozen=True)
class StoredScan:
    """Reads the arrays of one scan as they are asked for."""

    archive: Archive
    entry: ScanEntry

    def _read(self, *names: str) -> list[Any]:
        arrays = self.archive.read(self.entry.key, names)
        return [arrays[name] for name in names]

    def coefficients(self, part: str, surface: str) -> Floats:
        """((degree+1)², 3) in the scan's own space. "middle" is the mean of white and pial."""
        names = surface_names(self.entry.parts[part], surface)
        series = self._read(*(f"{part}/{name}" for name in names))
        return np.mean(series, axis=0, dtype=np.float64)

    def stacked(self, parts: Sequence[str], degree: int) -> Floats:
        """(n_surfaces, (degree+1)², 3): every surface of the parts, cut at a degree."""
        names = [f"{part}/{surface}" for part in parts for surface in self.entry.parts[part]]
        return np.array([each[: (degree + 1) ** 2] for each in self._read(*names)], np.float64)

    def spectra(self, part: str) -> tuple[Floats, Floats, int]:
        """Power by surface and degree, the fit's residual by surface, and the mesh's size."""
        power, residual, count = self._read(
            f"{part}/power", f"{part}/residual", f"{part}/n_vertices"
        )
        return power, residual, int(count[0])

    def affine(self) -> Floats | None:
        return self._read("affine")[0] if self.entry.space else None

    def cortex(self, part: str) -> Bools:
        """The mask on the standard icosphere."""
        bits = np.unpackbits(self._read(f"{part}/cortex")[0]).astype(bool)
        level = _level_of(len(bits))
        return bits[:40_962] if level == STANDARD_LEVEL else bits[_nearest_coarse(level)]

    def mesh_thickness(self, part: str, method: str) -> tuple[Floats, int]:
        """Thickness measured on the scan's own mesh, in mm, and the icosphere that it lies on."""
        values = self._read(f"{part}/{method}")[0] / _PER_MM
        return values, _level_of(len(values))

    def lift(self, part: str) -> Floats | None:
        """((degree+1)², 3); None if all is cortex, or if the first release stored the scan."""
        if part not in self.provenance().get("lifted", ()):
            return None
        return self._read(f"{part}/lift")[0].astype(np.float64)

    def computed_sphere(self, part: str) -> Floats | None:
        if part not in self.provenance()["computed_spheres"]:
            return None
        return self._read(f"{part}/sphere")[0]

    def provenance(self) -> dict[str, Any]:
        return json.loads(self._read("provenance")[0].tobytes())


def surface_names(available: Sequence[str], surface: str | None) -> list[str]:
    """The stored surfaces whose mean is the named one. A lone surface answers to any name."""
    synonyms = {"inner": ["white"], "outer": ["pial"], "middle": ["white", "pial"]}
    names = synonyms.get(surface or "middle", [surface or ""])
    if not set(names) <= {"white", "pial", *available}:
        raise InputError(f"There is no surface {surface!r}; choose white, middle or pial.")
    return list(available) if len(available) == 1 else names


def _level_of(n_points: int) -> int:
    return round(np.log(n_points / 10) / np.log(4))


@cache
def _nearest_coarse(level: int) -> Ints:
    from morpho.mesh.resample import nearest_vertex

    return nearest_vertex(icosphere(level)[0], icosphere(STANDARD_LEVEL)[0])
