"""The surfaces that maps are drawn on, and their standard views."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.common_space.support import middle
from morpho.errors import InputError, require_choice
from morpho.mesh.basics import adjacency, vertex_areas
from morpho.mesh.curvature import vertex_normals
from morpho.plotting.colours import Paint
from morpho.plotting.render import BASE, VIEWS, camera, render
from morpho.plotting.style import show_image
from morpho.schema.spaces import SphereMesh

SURFACES = ("inflated", "white", "middle", "pial")
_INFLATION = 0.006  # the bandwidth that opens the sulci and keeps the lobes
_MOST_STEPS = 300
_SULCUS = 0.68  # its grey
_ALL_ROUND = ("left", "right", "dorsal", "ventral")


@dataclass(frozen=True, eq=False)
class Shape:
    """One part, with the brightness of each vertex."""

    vertices: Floats
    faces: Ints
    grey: Floats

    @cached_property
    def normals(self) -> Floats:
        return np.nan_to_num(vertex_normals(self.vertices, self.faces))

    @cached_property
    def extent(self) -> Floats:
        return np.ptp(self.vertices, axis=0)


@dataclass(frozen=True)
class Brain:
    """Shapes by part. ``surface`` is one of `SURFACES`, or "sphere" where there is no anatomy."""

    shapes: Mapping[str, Shape]
    surface: str

    @classmethod
    def of(cls, meshes: Mapping[str, SphereMesh], surface: str | None = None) -> Brain:
        """By default hemispheres are inflated, and other structures are left as they are."""
        surface = surface or ("middle" if "whole" in meshes else "inflated")
        require_choice("surface", surface, SURFACES)
        if not all(mesh.anatomy for mesh in meshes.values()):
            surface = "sphere"
        return cls({part: _shape(mesh, surface) for part, mesh in meshes.items()}, surface)

    @property
    def note(self) -> str:
        if self.surface == "sphere":
            return "Drawn on the sphere, as the maps came without anatomy."
        if self.surface == "inflated":
            return "Drawn on the inflated template."
        return "Drawn on the template" + (
            "." if self.surface == "middle" else f"'s {self.surface} surface."
        )

    def panels(self, views: Sequence[str] | None = None) -> list[tuple[str, str]]:
        """(part, view) from left to right: hemispheres mirror each other."""
        views = [views] if isinstance(views, str) else views
        if views is not None and not len(views):
            raise InputError(f"views is empty; give some of {', '.join(VIEWS)}.")
        panels = []
        for part in self.shapes:
            usual = _ALL_ROUND if part == "whole" else ("lateral", "medial")
            own = [(part, view) for view in views or usual]
            panels += own[::-1] if part == "right" and "left" in self.shapes else own
        for _, view in panels:
            require_choice("view", view, VIEWS)
        return panels

    def title(self, part: str, view: str) -> str:
        if self.surface == "sphere":
            eye = camera(view, part)[2]
            view = f"from {'+' if eye.sum() > 0 else '−'}{'xyz'[np.abs(eye).argmax()]}"
        return view.capitalize() if part == "whole" else f"{part.capitalize()}, {view}"

    def sizes(self, panels: Sequence[tuple[str, str]]) -> Floats:
        """(n_panels, 2) widths and heights in mm."""
        return np.array([np.abs(camera(view, part)[:2]) @ self._extent for part, view in panels])

    def draw(
        self,
        axes: Sequence[Any],
        panels: Sequence[tuple[str, str]],
        paint: Paint,
        titles: bool = True,
        size: int = 520,
    ) -> None:
        """Each panel on its axes. Parts share one scale."""
        for each, (part, view) in zip(axes, panels, strict=True):
            shape = self.shapes[part]
            centre = shape.vertices.min(axis=0) + shape.extent / 2
            image = render(
                *(shape.vertices, shape.faces, view, part, paint.values.get(part)),
                cmap=paint.cmap,
                norm=paint.norm,
                shown=paint.shown[part] if paint.shown else None,
                outlined=paint.outlined[part] if paint.outlined else None,
                grey=shape.grey,
                within=centre + np.outer([-0.5, 0.5], self._extent),
                normals=shape.normals,
                size=size,
            )
            show_image(each, image, self.title(part, view) if titles else "")

    @cached_property
    def _extent(self) -> Floats:
        return np.max([shape.extent for shape in self.shapes.values()], axis=0)


def _shape(mesh: SphereMesh, surface: str) -> Shape:
    vertices = mesh.anatomy[surface] if surface in mesh.anatomy else middle(mesh)
    if surface == "inflated":
        return _inflated(
            np.asarray(vertices, float).tobytes(), mesh.faces.astype(np.int32).tobytes()
        )
    return Shape(vertices, mesh.faces, np.full(len(vertices), BASE))


@lru_cache(maxsize=4)
def _inflated(vertex_bytes: bytes, face_bytes: bytes) -> Shape:
    """The mesh smoothed, and darker where it lay under the smooth one. Bytes can be cache keys."""
    folded = np.frombuffer(vertex_bytes).reshape(-1, 3)
    faces = np.frombuffer(face_bytes, np.int32).reshape(-1, 3)
    links = adjacency(faces, len(folded)) + sparse.eye_array(len(folded))
    step = (sparse.diags_array(1 / links.sum(axis=1)) @ links).tocsr()
    # On an even mesh of the unit sphere, one step diffuses for about π / n.
    steps = min(round(_INFLATION * len(folded) / np.pi), _MOST_STEPS)
    smooth = folded
    for _ in range(steps):
        smooth = step @ smooth
    height = np.einsum("ij,ij->i", folded - smooth, np.nan_to_num(vertex_normals(smooth, faces)))
    height -= np.average(height, weights=vertex_areas(smooth, faces))
    gyral = 0.5 + 0.5 * np.tanh(4 * height / height.std()) if steps else np.ones(len(folded))
    return Shape(smooth, faces, _SULCUS + (BASE + 0.04 - _SULCUS) * gyral)
