"""Write a result as files for viewers and spreadsheets, with a sidecar that explains them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from morpho.arrays import Floats, Ints
from morpho.atlas import Atlas
from morpho.common_space.support import SPHERE_RADIUS, middle
from morpho.errors import InputError, option, require_choice
from morpho.export.images import images
from morpho.export.maps import Layer, layers, sampled_layers
from morpho.export.sidecar import as_data, described
from morpho.export.spheres import Target, target_of
from morpho.io.files import PathLike, about
from morpho.io.formats.freesurfer import surface_bytes
from morpho.io.writers import (
    cifti_bytes,
    gifti_bytes,
    gifti_surface,
    write_bytes,
    write_csv,
    write_vertex_map,
)
from morpho.mesh.resample import nearest_vertex
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
from morpho.result_data.explanation import table_of
from morpho.result_data.maps import MapData
from morpho.result_data.regions import region_table
from morpho.runtime.paths import as_path
from morpho.schema.keys import digest
from morpho.schema.spaces import SphereMesh

FORMATS = ("gifti", "mgh", "cifti")
_HEMISPHERES = {"left": "L", "right": "R"}


def export(
    stored: AnyResult, folder: PathLike, format: str, sphere: Any, atlas: Atlas | None = None
) -> list[Path]:
    """The paths that were written. Each sidecar comes after the files that it describes."""
    require_choice("format", format, FORMATS)
    if atlas is not None and not isinstance(atlas, Atlas):
        raise InputError(f"atlas is {atlas!r:.60}; give a morpho.Atlas.")
    path = as_path(folder)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and an export is several. Name a folder.")
    members = stored.maps
    # A sphere or an atlas that does not suit is refused before anything is written.
    targets = list(map(target_of, members, [sphere] * len(members)))
    if format == "cifti" and any("whole" in target.meshes for target in targets):
        raise InputError(
            "CIFTI holds a left and a right cortex, and this result lies on a 'whole' surface. Use "
            f"{option('format', 'gifti')}."
        )
    tables = [_tables(*each, atlas) for each in zip(members, targets, strict=True)]

    written: dict[Path, None] = {}
    sidecars = []
    for result, target, own in zip(members, targets, tables, strict=True):
        bundle = _Bundle(result, target, path, format, written)
        if result.support.is_map:
            bundle.add_maps(result, layers(result).values())
        bundle.add_tables(own)
        sidecars.append(bundle.finish())
    if isinstance(stored, ComparisonData):
        bundle = _Bundle(stored, targets[0], path, format, written)
        bundle.add_maps(stored.thickness, sampled_layers(stored).values())
        bundle.add_tables({"overlap": stored.overlap})
        if stored.explanation:
            bundle.add_tables({"explanation": table_of(stored.explanation)})
        bundle.finish(sidecars)
    elif isinstance(stored, CorrelationData):
        bundle = _Bundle(
            stored, Target({}, targets[0].name if targets else ""), path, format, written
        )
        bundle.add_tables({"within": stored.within})
        bundle.finish(sidecars)
    return list(written)


def _tables(result: MapData, target: Target, atlas: Atlas | None) -> dict[str, pd.DataFrame]:
    if result.support.kind == "scalar":
        return {"peaks": result.peaks()}
    if result.support.kind == "regions":
        return {"regions": region_table(result)}
    tables = dict(zip(("peaks", "clusters"), result.places(atlas), strict=True))
    if target.nearest:
        tables = {name: _renumbered(table, result, target) for name, table in tables.items()}
    return tables | ({"scales": result.trajectory} if len(result.scales) > 1 else {})


def _renumbered(table: pd.DataFrame, result: MapData, target: Target) -> pd.DataFrame:
    """With each row's vertex on the new sphere in place of the one that was tested."""
    vertices = table["point"].to_numpy(copy=True)
    for part, own in result.support.space.spheres.items():
        if (rows := (table["part"] == part).to_numpy()).any():
            vertices[rows] = nearest_vertex(target.meshes[part].points, own.points[vertices[rows]])
    return table.assign(point=vertices).rename(columns={"point": "nearest_point"})


def _slug(text: str) -> str:
    """Only letters, digits and hyphens. The id beside it keeps names apart."""
    return re.sub(r"[\W_]+", "-", text).encode()[:48].decode(errors="ignore").strip("-") or "x"


class _Bundle:
    """The files of one stored answer. Their names hold all that their content depends on."""

    def __init__(
        self,
        stored: AnyResult,
        target: Target,
        folder: Path,
        format: str,
        written: dict[Path, None],
    ) -> None:
        self._stored, self._target, self._folder, self._written = stored, target, folder, written
        self._format = format if target.meshes else "gifti"  # volumes are NIfTI in any
        self._freesurfer = self._format == "mgh"
        self._files: list[dict[str, Any]] = []
        words = [_slug(stored.record.study), _slug(stored.record.measure), stored.id[:8]]
        if isinstance(stored, MapData) and stored.scale is not None:
            words.append(f"scale-{stored.scale!r}".replace(".", "p"))
        self._stem = "_".join(words + [f"sphere-{target.name}"] * bool(target.name))

    def add_maps(self, result: MapData, maps: Iterable[Layer]) -> None:
        # Without a correction, the two p maps are one.
        for layer in {layer.suffix: layer for layer in maps}.values():
            facts = {"map": layer.suffix, "meaning": layer.meaning, "units": layer.units}
            if self._freesurfer:
                for part, values in self._target.carried(layer.values).items():
                    path = self._folder / self._name(self._stem, part, f"_{layer.suffix}.mgz")
                    write_vertex_map(path, values)
                    self._record(path, part=part, **facts)
            elif self._format == "cifti":
                carried = self._target.carried(layer.values)
                data = cifti_bytes(carried, f"{result.record.measure} {layer.suffix}")
                path = self._write(f"{self._stem}_{layer.suffix}.dscalar.nii", data)
                self._record(path, parts=list(carried), **facts)
            else:
                for part, image in images(result, layer, self._target).items():
                    ending = ".nii.gz" if part == "volume" else ".func.gii"
                    name = self._name(self._stem, part, f"_{layer.suffix}{ending}")
                    data = image.to_bytes() if part == "volume" else gifti_bytes(image)
                    self._record(self._write(name, data), part=part, **facts)
        for part, mesh in self._target.meshes.items():
            self._add_surfaces(part, mesh)

    def add_tables(self, tables: dict[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            path = self._folder / f"{self._stem}_{name}.csv"
            write_csv(table, path)
            self._record(path, table=name)

    def finish(self, members: Iterable[str] = ()) -> str:
        """Write the sidecar, and return its name."""
        data = described(self._stored) | {"files": self._files}
        if self._target.meshes:
            data["sphere"] = {
                "name": self._target.name or "as tested",
                "template": self._stored.archive.ledger().template,
                "vertices": {part: len(mesh.points) for part, mesh in self._target.meshes.items()},
                "resampling": "nearest tested point" if self._target.nearest else None,
            }
        if members:
            data["sidecars"] = list(members)
        name = self._stem + (".json" if self._format == "gifti" else f"_{self._format}.json")
        text = json.dumps(as_data(data), indent=1, allow_nan=False) + "\n"
        self._written[self._write(name, text.encode())] = None
        return name

    def _add_surfaces(self, part: str, mesh: SphereMesh) -> None:
        """Named by their content, so that results with one template share them."""
        space = self._stored.record.space
        content = [[m.points, m.faces, m.anatomy] for m in self._target.meshes.values()]
        stem = f"template_{digest(space, content)[:8]}"
        shapes = dict(mesh.anatomy) | ({"middle": middle(mesh)} if len(mesh.anatomy) > 1 else {})
        for name, vertices in (shapes | {"sphere": SPHERE_RADIUS * mesh.points}).items():
            ending = f".{name}" if self._freesurfer else f"_{name}.surf.gii"
            path = self._folder / self._name(stem, part, ending)
            if path not in self._written:
                self._write(path.name, self._surface(vertices, mesh.faces, part, name))
            self._record(path, part=part, surface=name)

    def _surface(self, vertices: Floats, faces: Ints, part: str, name: str) -> bytes:
        if self._freesurfer:
            return surface_bytes(vertices, faces)
        return gifti_surface(
            vertices, faces, part, name == "sphere", self._stored.record.space, name
        )

    def _name(self, stem: str, part: str, ending: str) -> str:
        """With the hemisphere where FreeSurfer, or else BIDS, puts it."""
        if (side := _HEMISPHERES.get(part)) is None:
            return stem + ending
        if self._freesurfer:
            return f"{side.lower()}h.{stem}{ending}"
        return f"{stem}_hemi-{side}{ending}"

    def _write(self, name: str, data: bytes) -> Path:
        with about(path := self._folder / name):
            write_bytes(path, data)
        return path

    def _record(self, path: Path, **facts: Any) -> None:
        self._written[path] = None
        self._files.append({"file": path.name, **facts})
