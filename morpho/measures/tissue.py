"""A scan's own gray matter, and where each scale of registration puts it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.common_space.frame import Frame
from morpho.common_space.own_mask import estimated_lift
from morpho.harmonics.synthesis import synthesize
from morpho.measures.on_surface import ScanPart
from morpho.measures.thickness import Thickness
from morpho.mesh.icosphere import icosphere
from morpho.schema.ledger import Row

Ribbons = dict[str, Floats]  # by part, (40962, 6): white, then pial


def template_ribbons(frame: Frame) -> Ribbons:
    """Distances are always taken to the standard icosphere's points: fewer would bias them."""
    surfaces = {part: frame.template_surfaces(part, icosphere()[0]) for part in frame.parts}
    return {part: np.hstack(list(each.values())) for part, each in surfaces.items()}


def between(own: Ribbons, template: Ribbons, scale: float) -> Ribbons:
    return {part: (1 - scale) * own[part] + scale * template[part] for part in own}


def cortical(frame: Frame, maps: dict[str, Any]) -> Any:
    """The rows of each part's array that are the study's cortex, part after part."""
    return np.concatenate([each[frame.template.cortex[part]] for part, each in maps.items()])


def middle_of(ribbon: Floats) -> Floats:
    return (ribbon[:, :3] + ribbon[:, 3:]) / 2


class _Part(ScanPart):
    """Its pial surface is lifted only where the study has cortex and the scan has none."""

    @cached_property
    def _lift(self) -> Floats:
        white, pial = (self._stored.coefficients(self._part, name) for name in ("white", "pial"))
        return estimated_lift(pial - white, self._cortex, self._frame.template.cortex[self._part])


class Tissue:
    """One scan on the standard icosphere. Each member is computed when it is first used.

    Amounts are (n,) over the study's cortex. They are taken in the scan's own space and without
    the series' weights, so that neither the affine nor the depth of the folds changes them.
    """

    def __init__(self, frame: Frame, row: Row, template: Ribbons, shared: dict[Any, Any]) -> None:
        self._frame, self._row, self._template = frame, row, template
        points = icosphere()[0]
        self._parts = {part: _Part(frame, row, part, points, shared) for part in frame.parts}

    def ribbons(self, scale: float) -> Ribbons:
        """White and pial in the common space, moved this share of the way to the template."""
        return self._template if scale == 1 else between(self._common, self._template, scale)

    @cached_property
    def thickness(self) -> Floats:
        """Between matching vertices of the scan's own meshes, in mm."""
        measure = Thickness("paired")
        values = cortical(self._frame, {p: measure.evaluate(s) for p, s in self._parts.items()})
        if (lacking := np.isnan(values)).any():
            ribbon = cortical(self._frame, self._native)[lacking]
            values[lacking] = np.linalg.norm(ribbon[:, 3:] - ribbon[:, :3], axis=1)
        return values

    @cached_property
    def lacking(self) -> Bools:
        """Which points of the study's cortex are none in this scan."""
        return ~cortical(self._frame, {part: scan._cortex for part, scan in self._parts.items()})

    def series(self, part: str, space: str) -> Floats:
        """(K, 6) coefficients of white and pial."""
        return np.hstack([self._parts[part]._coefficients(n, space) for n in ("white", "pial")])

    @cached_property
    def area(self) -> Floats:
        """Of the middle surface, in mm²."""
        return self.areas_of(self._native)

    def own_rows(self, maps: dict[str, Floats]) -> Floats:
        """The rows of each part's array that are cortex in the study or in this scan."""
        study = self._frame.template.cortex
        return np.concatenate([maps[p][study[p] | scan._cortex] for p, scan in self._parts.items()])

    @cached_property
    def volume(self) -> Floats:
        """Between white and pial, in mm³, at `own_rows`: none of the scan's cortex is left out."""
        from morpho.volume.tissue import local_volumes

        faces = icosphere()[1]
        volumes = {p: local_volumes(r[:, :3], r[:, 3:], faces) for p, r in self._native.items()}
        return self.own_rows(volumes)

    def areas_of(self, ribbons: Ribbons) -> Floats:
        from morpho.volume.tissue import local_areas

        areas = {part: local_areas(middle_of(r), icosphere()[1]) for part, r in ribbons.items()}
        return cortical(self._frame, areas)

    @cached_property
    def _common(self) -> Ribbons:
        points = icosphere()[0]
        return {p: self._frame.evaluate(self.series(p, "common"), points) for p in self._parts}

    @cached_property
    def _native(self) -> Ribbons:
        return {p: synthesize(self.series(p, "native"), icosphere()[0]) for p in self._parts}
