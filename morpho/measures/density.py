"""Gray matter density: the measure of voxel-based morphometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.common_space.template import SCALES
from morpho.errors import InputError, joined, option, require_choice
from morpho.measures.base import Measure
from morpho.measures.reader import Reader, Stage
from morpho.mesh.icosphere import icosphere
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho.schema.scans import STANDARD_LEVEL
from morpho.schema.spaces import Space
from morpho.volume.grid import Grid

DEPTHS = {"inner": 0.0, "middle": 0.5, "outer": 1.0}
_REGION = 3.0  # mm around the template's cortex
_REACH = 1.5  # FWHMs beyond which the Gaussian adds nothing that matters

Ribbons = dict[str, Floats]  # by part, (40962, 6): white, then pial

_DISTANCES = "of the distances dᵢ and dₒ to the white and pial surfaces, with ρ² = 3 mm²"
# By model: whether it rises as the cortex thickens, and its definition.
_MODELS = {
    "distance": (False, f"exp(−((dᵢ + dₒ)/2)² / 2ρ²) {_DISTANCES}"),
    "product": (False, f"exp(−(dᵢ² + dₒ²) / 2ρ²) {_DISTANCES}"),
    "fraction": (True, "the share of each voxel that lies between the white and pial surfaces"),
}


@dataclass(frozen=True)
class Density(Measure):
    """Gray matter density on a voxel grid in the common space, at several registration scales.

    Parameters
    ----------
    model
        "distance" and "product" fall with the distance to the two surfaces, and so fall as the
        cortex thickens. "fraction" is the share of a voxel that is cortex, as in SPM and CAT12.
    scales
        From 0 (affine registration) to 1 (every scan on the template, so nothing can be tested).
    fwhm, voxel_size
        Of the Gaussian smoothing and the grid, in mm.
    """

    model: str = "distance"
    scales: Sequence[float] = SCALES
    fwhm: float | None = 10.0
    voxel_size: float = 2.0
    _shortcuts: ClassVar[dict[str, dict[str, Any]]] = {"density": {}}
    _is_quick = False
    _brief = "gray matter density"

    def __post_init__(self) -> None:
        require_choice("density model", self.model, _MODELS)
        self._check_length("fwhm")
        self._check_length("voxel_size", optional=False)
        scales = np.atleast_1d(np.asarray(self.scales, dtype=object)).tolist()
        if not scales or not all(isinstance(s, Real) and 0 <= float(s) <= 1 for s in scales):
            raise InputError(f"scales is {self.scales!r}; give numbers from 0 to 1.")
        self._set("scales", tuple(sorted({round(float(scale), 12) for scale in scales})))
        if self.voxel_size < 0.25:
            raise InputError(f"{option('voxel_size')} is {self.voxel_size}; give 0.25 mm or more.")

    @property
    def label(self) -> str:
        return f"gray matter density ({self.model} model)"

    @property
    def _methods(self) -> str:
        scales = [f"{scale:g}" for scale in self.scales]
        return (
            f"Gray matter density ({self.model} model) was {_MODELS[self.model][1]}, on a "
            f"{self.voxel_size:g} mm grid{self._smoothed}. It was measured at the registration "
            f"scale{'s' * (len(scales) > 1)} {joined(scales)}, on a line from each scan's affine "
            "registration (0) to the template (1)."
        )

    @property
    def _rises(self) -> bool:
        return _MODELS[self.model][0]

    @property
    def _caveat(self) -> str:
        return f"This density {'rises' if self._rises else 'falls'} as the cortex thickens."

    @property
    def _scales(self) -> tuple[float | None, ...]:
        return tuple(self.scales)

    def _smoothing(self, series: float) -> float:
        return self.fwhm or 0.0

    def _grid(self, ribbons: Ribbons) -> Grid:
        margin = _REGION + _REACH * (self.fwhm or 0) + self.voxel_size
        points = np.vstack([each.reshape(-1, 3) for each in ribbons.values()])
        return Grid.enclosing(points, self.voxel_size, margin)

    def _volume(self, frame: Frame, grid: Grid, ribbons: Ribbons) -> Floats:
        from morpho.volume.density import distance_density
        from morpho.volume.fraction import tissue_fraction
        from morpho.volume.smoothing import smooth

        if self.model == "fraction":
            faces, cortex = icosphere()[1], frame.template.cortex
            parts = [(r[:, :3], r[:, 3:], faces, cortex[part]) for part, r in ribbons.items()]
            volume = tissue_fraction(grid, parts)
        else:
            points = _cortical(frame, ribbons)
            volume = distance_density(grid, points[:, :3], points[:, 3:], self.model)
        return smooth(volume, grid.voxel_size, self.fwhm) if self.fwhm else volume

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        from morpho.volume.distance import near

        frame.require_ribbon("Density")
        template = _template_ribbons(frame)
        grid = self._grid(template)
        region = near(grid, _cortical(frame, template).reshape(-1, 3), _REGION)
        support = Support(
            Space(frame.template.space, {}, grid.shape, grid.affine, {"volume": region})
        )
        own_scales = [scale for scale in self.scales if scale < 1]

        def compute(row: Row) -> Floats:
            own = _scan_ribbons(frame, row)
            volumes = (self._volume(frame, grid, _between(own, template, s)) for s in own_scales)
            return np.array([volume[region] for volume in volumes])[:, None]

        stage = Stage(
            frame.archive,
            f"Measuring {self.label}",
            digest(self._spec(), frame.fingerprint()),
            compute,
            len(own_scales) * support.n_points,
        )
        coinciding = self._volume(frame, grid, template)[region][None] if 1 in self.scales else None

        def read(row: Row, scale: int) -> Floats:
            if coinciding is not None and scale == len(own_scales):
                return coinciding
            return stage.read(row, scale)

        return Reader(support, read, (stage,) if own_scales else ())


@dataclass(frozen=True)
class SampledDensity(Measure):
    """Density at one scale, read off each scan's own "inner", "middle" or "outer" surface."""

    density: Density
    surface: str = "middle"

    def __post_init__(self) -> None:
        require_choice("surface", self.surface, DEPTHS)

    @property
    def name(self) -> str:
        return f"{self.surface}-{self.density.model}-density"

    @property
    def label(self) -> str:
        return f"{self.density.label} on the {self.surface} surface"

    @property
    def _methods(self) -> str:
        return f"Density was read off each scan's own {self.surface} surface."

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        from morpho.volume.sampling import sample as read_off

        frame.require_ribbon("Density")
        support, scale = frame.support, self.density.scales[0]
        template = _template_ribbons(frame)
        at_points = {
            part: np.hstack(list(mesh.anatomy.values()))
            for part, mesh in support.space.spheres.items()
        }

        def compute(row: Row) -> Floats:
            own = _scan_ribbons(frame, row)
            ribbons = _between(own, template, scale)
            grid = self.density._grid(ribbons)
            volume = self.density._volume(frame, grid, ribbons)
            if frame.sphere != STANDARD_LEVEL:
                series = frame.common_surfaces(row)
                own = {p: frame.evaluate(series[p], frame.spheres[p].points) for p in series}
            places = support.take({p: r.T for p, r in _between(own, at_points, scale).items()}).T
            depths = [(1 - d) * places[:, :3] + d * places[:, 3:] for d in DEPTHS.values()]
            return np.array([[read_off(volume, grid.affine, points) for points in depths]])

        fingerprint = digest("sampled", self.density._spec(), frame.fingerprint())
        description = f"Measuring {self.density.label} on surfaces"
        stage = Stage(frame.archive, description, fingerprint, compute, 3 * support.n_points)
        depth = list(DEPTHS).index(self.surface)
        return Reader(support, lambda row, _: stage.read(row, 0)[depth : depth + 1], (stage,))


def _template_ribbons(frame: Frame) -> Ribbons:
    """Distances are always taken to the standard icosphere's points: fewer would bias them."""
    surfaces = {part: frame.template_surfaces(part, icosphere()[0]) for part in frame.parts}
    return {part: np.hstack(list(each.values())) for part, each in surfaces.items()}


def _scan_ribbons(frame: Frame, row: Row) -> Ribbons:
    series = frame.common_surfaces(row)
    return {part: frame.evaluate(each, icosphere()[0]) for part, each in series.items()}


def _between(own: Ribbons, template: Ribbons, scale: float) -> Ribbons:
    return {part: (1 - scale) * own[part] + scale * template[part] for part in own}


def _cortical(frame: Frame, ribbons: Ribbons) -> Floats:
    return np.vstack([each[frame.template.cortex[part]] for part, each in ribbons.items()])
