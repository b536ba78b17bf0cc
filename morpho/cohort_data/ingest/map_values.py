"""Reading one scan's imported map: checked against its sphere or grid, and resampled."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.ingest.arrays import PARTS
from morpho.cohort_data.ingest.sources import file_hash
from morpho.cohort_data.spheres import sphere_mesh, spheres_by_part
from morpho.errors import InputError, option, spelled
from morpho.io.files import about, read_bytes
from morpho.io.maps import OPPOSITE, of_part, parse_maps, side_in_name
from morpho.io.pipelines.records import ScanFiles
from morpho.io.pipelines.registry import PIPELINES
from morpho.io.volumes import Volume, load_volume
from morpho.mesh.amounts import spread_amounts
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix, resample
from morpho.runtime.paths import as_path
from morpho.runtime.resources import executor
from morpho.schema.connection import Archive
from morpho.schema.ledger import Row, label
from morpho.schema.scans import StoredScan
from morpho.schema.spaces import Space, SphereMesh

# FreeSurfer's lh.area, lh.area.pial and lh.volume, CAT12's lh.area.NAME, and HCP's vertex areas.
_AMOUNT = re.compile(r"(?:^|[._-])[lr]h[._](?:area|volume)(?:\.|$)|_va\.|_(?:area|volume)\.shape\.")


@dataclass(frozen=True)
class GivenMap:
    """One scan's map as the user gave it, and where it is to lie.

    Attributes
    ----------
    given
        A volume, or by part a file or an array. One of those may serve both hemispheres.
    own_sphere
        "own", or the scan's spheres; None where the map lies on those of `space`.
    amount
        Whether the values are amounts per vertex, whose sum resampling keeps.
    """

    archive: Archive
    row: Row
    given: Any
    space: Space
    own_sphere: Any
    amount: bool

    def read(self, resampled: bool = True) -> tuple[dict[str, Floats], list[str]]:
        """Values by part or as "volume", and the ways in which the files contradict their use."""
        doubts: list[str] = []
        with about(label(*self.row.id)):
            if self.space.affine is None:
                arrays = self._by_vertex(resampled, doubts)
            else:
                volume = given_volume(self.given)
                what = str(self.given) if is_path(self.given) else "the volume"
                require_grid(what, volume.data.shape, volume.affine, self.space)
                arrays, doubts = {"volume": volume.data}, [volume.doubt] * bool(volume.doubt)
            if not all(np.isfinite(values).any() for values in arrays.values()):
                raise InputError("the map holds no number. Mend it, or leave this scan out.")
        return {name: np.where(np.isfinite(v), v, np.nan) for name, v in arrays.items()}, doubts

    def _by_vertex(self, resampled: bool, doubts: list[str]) -> dict[str, Floats]:
        parts = [part for part in PARTS if part in self.given]
        own = {part: self._own_sphere(part) for part in parts if self.own_sphere is not None}
        sizes = {part: len(mesh.points) for part, mesh in (own or self.space.spheres).items()}
        arrays, contents = {}, {}
        for part in parts:
            given = self.given[part]
            key = as_path(given) if is_path(given) else id(given)
            if key not in contents:
                contents[key] = _content(given, part)
            name = given if is_path(given) else part
            with about(name):
                values = of_part(contents[key], part, sizes)
            if values.shape != (sizes[part],):
                raise InputError(
                    f"{name} has values of shape {values.shape} but its sphere has "
                    f"{sizes[part]:,} vertices. Give the sphere that the map was made on."
                )
            if is_path(given) and part not in contents[key] and part in OPPOSITE:
                ((claim, whole),) = contents[key].items()
                if len(whole) == len(values) and OPPOSITE[part] == (
                    claim or side_in_name(as_path(given))
                ):
                    doubts.append(
                        f"the file given as the {part} map says that it is of the other "
                        "hemisphere. Check that left and right are not swapped"
                    )
            arrays[part] = self._carried(values, own[part]) if own and resampled else values
        if isinstance(self.given, BothSides) and len(parts) > 1:
            (content,) = contents.values()
            if len(content) == 1 and len(*content.values()) != sum(sizes.values()):
                by_part = spelled("as {'left': values}", "with {hemi} in the pattern")
                raise InputError(f"the map covers one hemisphere. Give it by part, {by_part}.")
        return arrays

    def _carried(self, values: Floats, own: SphereMesh) -> Floats:
        if self.amount:
            return spread_amounts(values, own.points, own.faces, *icosphere()).astype(np.float32)
        matrix = interpolation_matrix(own.points, own.faces, icosphere()[0])
        # Zeros mark the medial wall: they are not blended into the cortex beside it.
        blended = resample(np.where(values == 0, np.nan, values), matrix)
        return np.where(matrix @ (values == 0).astype(float) >= 0.5, 0, blended).astype(np.float32)

    def _own_sphere(self, part: str) -> SphereMesh:
        if self.own_sphere != "own":
            return spheres_by_part(self.own_sphere, [part])[part]
        stored = StoredScan(self.archive, self.row.scan) if self.row.scan else None
        if stored and (computed := stored.computed_sphere(part)) is not None:
            return sphere_mesh(computed, part)
        provenance = stored.provenance() if stored else {}
        sources = provenance.get("files", {})
        source = sources.get(f"{part}/sphere")
        if not stored or source is None or file_hash(Path(source["path"])) != source["sha256"]:
            how = spelled("sphere={subject: {'left': file}}", "a --sphere with {subject} in it")
            raise InputError(
                f"the {part} sphere that this scan was added with is not on disk as it was. Give "
                f"each scan's sphere, as {how}."
            )
        # A pipeline that has a template of its own may derive its sphere from that file.
        pipeline = PIPELINES.get((stored.entry.template or "").partition("-")[0])
        if pipeline is None or pipeline.read_part is None:
            return sphere_mesh(source["path"], part)
        files = {role: Path(each["path"]) for role, each in sources.items()}
        data = pipeline.read_part(ScanFiles(*self.row.id, files, layout=pipeline.name), part)
        assert data.sphere is not None
        return SphereMesh(unit(data.sphere), data.faces)


class BothSides(dict[str, Any]):
    """By part, one file or array that was given for a whole scan."""


def _content(given: Any, part: str) -> Mapping[str, Floats]:
    if is_path(given):
        with about(path := as_path(given)):
            return parse_maps(read_bytes(path), path.parent)
    try:
        values = np.asanyarray(given)
        values = values if values.dtype == np.float32 else values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"the {part} values are not numbers.") from None
    return {"": np.ma.filled(values, np.nan)}


def names_amount(given: Any) -> bool:
    """Whether a file is named as pipelines name an area or a volume per vertex."""
    return is_path(given) and bool(_AMOUNT.search(as_path(given).name))


def is_path(given: Any) -> bool:
    """Whether a file is meant, rather than its content."""
    return isinstance(given, str) or hasattr(given, "__fspath__")


def anchored(given: Any) -> Any:
    """What a user gave, with paths that a Dask worker in another folder can follow."""
    if executor() is None:
        return given
    if isinstance(given, Mapping):
        kind = BothSides if isinstance(given, BothSides) else dict
        return kind({key: anchored(value) for key, value in given.items()})
    if is_path(getattr(getattr(given, "dataobj", None), "file_like", None)):  # an unread image
        lazy = copy(given.dataobj)
        lazy.file_like = os.path.abspath(lazy.file_like)
        return type(given)(lazy, given.affine, given.header)
    return as_path(given).absolute() if is_path(given) and as_path(given).is_file() else given


def given_volume(given: Any) -> Volume:
    """From a file or a nibabel image."""
    if not (is_path(given) or hasattr(given, "dataobj")):
        raise InputError(
            f"A volume is given as {type(given).__name__}; give a file or a nibabel image. For "
            f"values on a sphere, give {{'left': values}} and {option('sphere', ...)}."
        )
    return load_volume(given)


def require_grid(what: str, shape: tuple[int, ...], affine: Floats, space: Space) -> None:
    """Refuse a volume whose voxels are not those of the space."""
    assert space.affine is not None
    if shape != space.shape or not np.allclose(affine, space.affine, atol=1e-3):
        raise InputError(
            f"{what} lies on another grid: shape {shape} and affine "
            f"{np.round(affine[:3], 3).tolist()}, where the first map has {space.shape} and "
            f"{np.round(space.affine[:3], 3).tolist()}. Normalise all volumes to one space and "
            "grid."
        )
