"""A result's maps as the images of nibabel and nilearn."""

from __future__ import annotations

from typing import Any

import numpy as np

from morpho.common_space.support import middle
from morpho.errors import InputError, require_choice
from morpho.export.maps import Layer, layers
from morpho.export.spheres import Target, target_of
from morpho.io.writers import gifti_map, nifti_image
from morpho.result_data.maps import MapData


def images(result: MapData, layer: Layer, target: Target) -> dict[str, Any]:
    """By part, a GIFTI image; or a NIfTI image for "volume"."""
    kind = layer.intent, layer.parameters
    if result.support.space.affine is not None:
        return {
            "volume": nifti_image(
                layer.values["volume"], result.support.space.affine, *kind, result.record.space
            )
        }
    name = f"{result.record.measure} {layer.suffix}"
    carried = target.carried(layer.values)
    return {part: gifti_map(values, part, *kind, name) for part, values in carried.items()}


def to_nibabel(result: MapData, name: str, sphere: Any) -> dict[str, Any]:
    return images(result, _layer(result, name), target_of(result, sphere))


def to_nilearn(result: MapData, name: str, surface: str, sphere: Any) -> Any:
    from nilearn.surface import InMemoryMesh, SurfaceImage

    require_choice("surface", surface, ("white", "middle", "pial"))
    layer, target = _layer(result, name), target_of(result, sphere)
    if not target.meshes:
        return images(result, layer, target)["volume"]
    if "whole" in target.meshes:
        raise InputError(
            "nilearn's SurfaceImage holds only a left and a right part, and this result lies on "
            "a 'whole' surface. Use to_nibabel(), with result.surface('whole') for the mesh."
        )
    meshes = {
        part: InMemoryMesh(mesh.anatomy.get(surface, middle(mesh)).copy(), mesh.faces.copy())
        for part, mesh in target.meshes.items()
    }
    data = {part: np.array(each, np.float32) for part, each in target.carried(layer.values).items()}
    return SurfaceImage(meshes, data)


def _layer(result: MapData, name: str) -> Layer:
    if result.support.kind == "scalar":
        raise InputError(
            f"{result.record.measure} is one number per scan, so it has no map. See peaks()."
        )
    if result.support.kind == "regions":
        raise InputError(f"{result.record.measure} has a value for each region. See regions().")
    known = layers(result)
    require_choice("map", name, known)
    return known[name]
