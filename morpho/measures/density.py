"""Gray matter density: the measure of voxel-based morphometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.own_mask import standard_points
from morpho.common_space.support import Support
from morpho.common_space.template import SCALES
from morpho.errors import InputError, joined, option, require_choice
from morpho.measures.base import Measure, added
from morpho.measures.reader import Reader, Stage, Widths, widths_on
from morpho.measures.thickness import Thickness
from morpho.measures.tissue import Ribbons, Tissue, between, cortical, middle_of, template_ribbons
from morpho.mesh.icosphere import icosphere
from morpho.runtime.limits import MAX_SEARCHED, require_at_most
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho.schema.scans import STANDARD_LEVEL
from morpho.schema.spaces import Space
from morpho.volume.grid import Grid

DEPTHS = {"inner": 0.0, "middle": 0.5, "outer": 1.0}
_REACH = 1.5  # FWHMs beyond which the Gaussian adds nothing that matters

_DISTANCES = "of the distances dᵢ and dₒ to the white and pial surfaces, with ρ² = 3 mm²"
# By model: whether it rises as the cortex thickens, and its definition.
_MODELS = {
    "distance": (False, f"exp(−((dᵢ + dₒ)/2)² / 2ρ²) {_DISTANCES}"),
    "product": (False, f"exp(−(dᵢ² + dₒ²) / 2ρ²) {_DISTANCES}"),
    "fraction": (True, "the share of each voxel that lies between the white and pial surfaces"),
}
# By what is preserved: its label, and the tissue that is laid at each point.
_PRESERVED = {
    "volume": ("modulated", "the scan's own local volume"),
    "thickness": ("keeping thickness", "the scan's own thickness times the area there"),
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
        From 0 (affine registration) to 1 (every scan on the template). Without ``preserve``, the
        scans are all the same at 1, and nothing can be tested there.
    fwhm, voxel_size
        Of the Gaussian smoothing and the grid, in mm. Several widths are searched.
    preserve
        With "fraction", registration moves each scan's tissue and keeps its "volume" (modulated
        VBM: how much gray matter is here?) or its "thickness" (how thick is it here?).
    margin
        The voxels within this many mm of the template's cortex are tested.

    Examples
    --------
    >>> study.test(morpho.Density("fraction", scales=[1], preserve="volume"))
    """

    model: str = "distance"
    scales: Sequence[float] = SCALES
    fwhm: Widths = 10.0
    voxel_size: float = 2.0
    preserve: str | None = added(None)
    margin: float = added(3.0)
    _shortcuts: ClassVar[dict[str, dict[str, Any]]] = {
        "modulated-density": {"model": "fraction", "preserve": "volume"},
        "thickness-density": {"model": "fraction", "preserve": "thickness"},
        "fraction-density": {"model": "fraction"},
        "product-density": {"model": "product"},
        "density": {},
    }
    _is_quick = False
    _brief = "gray matter density"

    def __post_init__(self) -> None:
        require_choice("density model", self.model, _MODELS)
        if self.preserve is not None:
            require_choice("tissue to preserve", self.preserve, _PRESERVED)
            if self.model != "fraction":
                raise InputError(
                    f"The {self.model} model is made of distances to the surfaces, and holds no "
                    f"tissue to preserve. Give {option('model', 'fraction')} with it."
                )
        self._check_widths()
        self._check_length("margin", optional=False)
        if self.margin > 40:
            raise InputError(f"margin is {self.margin}; give 40 mm or less.")
        self._check_length("voxel_size", optional=False)
        scales = np.atleast_1d(np.asarray(self.scales, dtype=object)).tolist()
        if not scales or not all(isinstance(s, Real) and 0 <= float(s) <= 1 for s in scales):
            raise InputError(f"scales is {self.scales!r}; give numbers from 0 to 1.")
        self._set("scales", tuple(sorted({round(float(scale), 12) for scale in scales})))
        require_at_most("scales", len(self.scales), MAX_SEARCHED, " scales")
        if self.voxel_size < 0.25:
            raise InputError(f"{option('voxel_size')} is {self.voxel_size}; give 0.25 mm or more.")

    @property
    def label(self) -> str:
        kind = _PRESERVED[self.preserve][0] if self.preserve else f"{self.model} model"
        return f"gray matter density ({kind})"

    @property
    def _methods(self) -> str:
        scales = [f"{scale:g}" for scale in self.scales]
        defined = _MODELS[self.model][1]
        if self.preserve:
            defined = f"{_PRESERVED[self.preserve][1]}, laid around its registered middle surface"
        return (
            f"G{self.label[1:]} was {defined}, on a "
            f"{self.voxel_size:g} mm grid{self._smoothed}. It was measured at the registration "
            f"scale{'s' * (len(scales) > 1)} {joined(scales)}, on a line from each scan's affine "
            "registration (0) to the template (1)."
        )

    @property
    def _rises(self) -> bool:
        return _MODELS[self.model][0]

    @property
    def _caveat(self) -> str:
        sign = f"This density {'rises' if self._rises else 'falls'} as the cortex thickens."
        if self.preserve == "volume":
            return f"{sign} It also rises with area, and so with head size."
        return (
            sign
            if self.preserve
            else f"{sign} Taken after the affine, it changes with head size too."
        )

    @property
    def _scales(self) -> tuple[float | None, ...]:
        return tuple(self.scales)

    @property
    def _overall(self) -> Measure:
        return Thickness("paired") if self.preserve == "thickness" else self

    def _smoothing(self, series: float) -> float:
        return float(np.min(self.fwhm or 0.0))

    def _grid(self, ribbons: Ribbons) -> Grid:
        margin = self.margin + _REACH * np.max(self.fwhm or 0) + self.voxel_size
        points = np.vstack([each.reshape(-1, 3) for each in ribbons.values()])
        return Grid.enclosing(points, self.voxel_size, margin)

    def _volumes(self, frame: Frame, grid: Grid, ribbons: Ribbons, scan: Tissue) -> list[Floats]:
        """At each width, the density of a scan whose surfaces have been moved to `ribbons`."""
        from morpho.volume.density import distance_density
        from morpho.volume.fraction import tissue_fraction
        from morpho.volume.smoothing import smooth
        from morpho.volume.tissue import deposit

        if self.preserve == "volume":
            points = scan.own_rows(ribbons)
            volume = deposit(grid, middle_of(points), points[:, 3:] - points[:, :3], scan.volume)
        elif self.preserve:
            points, amounts = cortical(frame, ribbons), scan.thickness * scan.areas_of(ribbons)
            links = points[:, 3:] - points[:, :3]
            lengths = np.sqrt(np.einsum("ij,ij->i", links, links))
            links *= (scan.thickness / np.maximum(lengths, 1e-6))[:, None]
            volume = deposit(grid, middle_of(points), links, amounts)
        elif self.model == "fraction":
            faces, cortex = icosphere()[1], frame.template.cortex
            parts = [(r[:, :3], r[:, 3:], faces, cortex[part]) for part, r in ribbons.items()]
            volume = tissue_fraction(grid, parts)
        else:
            points = cortical(frame, ribbons)
            volume = distance_density(grid, points[:, :3], points[:, 3:], self.model)
        widths = np.atleast_1d(self.fwhm or 0)
        return [smooth(volume, grid.voxel_size, width) if width else volume for width in widths]

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        from morpho.volume.distance import near

        frame.require_ribbon("Density")
        template = template_ribbons(frame)
        grid = self._grid(template)
        region = near(grid, cortical(frame, template).reshape(-1, 3), self.margin)
        support = Support(
            Space(frame.template.space, {}, grid.shape, grid.affine, {"volume": region})
        )
        own_scales = [scale for scale in self.scales if scale < 1 or self.preserve]
        own_levels = len(own_scales) * len(widths_on(support, self.fwhm))
        shared: dict[Any, Any] = {}

        def nearest_cortex() -> Ints:
            """For each voxel, the point of the template's cortex that it belongs to."""
            from scipy.spatial import KDTree

            if "nearest" not in shared:
                tree = KDTree(middle_of(cortical(frame, template)))
                shared["nearest"] = tree.query(support.coordinates)[1]
            return shared["nearest"]

        def compute(row: Row, scales: Sequence[float] = own_scales) -> Floats:
            scan = Tissue(frame, row, template, shared)
            volumes = (self._volumes(frame, grid, scan.ribbons(scale), scan) for scale in scales)
            values = np.array([volume[region] for each in volumes for volume in each])
            if (self.preserve or scales[0] < 1) and scan.lacking.any():
                values[:, scan.lacking[nearest_cortex()]] = np.nan
            return values[:, None]

        stage = Stage(
            frame.archive,
            f"Measuring {self.label}",
            digest(self._spec(), frame.fingerprint()),
            compute,
            own_levels * support.n_points,
        )
        coinciding = (
            np.empty(0) if self.preserve or 1 not in self.scales else compute(sample.rows[0], [1])
        )

        def read(row: Row, level: int) -> Floats:
            return stage.read(row, level) if level < own_levels else coinciding[level - own_levels]

        return Reader(support, read, (stage,) if own_scales else ())


@dataclass(frozen=True)
class SampledDensity(Measure):
    """Density at one scale, read off each scan's own "inner", "middle" or "outer" surface."""

    density: Density
    surface: str = "middle"

    def __post_init__(self) -> None:
        require_choice("surface", self.surface, DEPTHS)
        if self.density._widths:
            raise InputError(
                f"Density is read off a surface at one width, such as {option('fwhm', 10)}."
            )

    @property
    def name(self) -> str:
        own = self.density
        return f"{self.surface}-{own.name if own.preserve else f'{own.model}-density'}"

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
        template = template_ribbons(frame)
        shared: dict[Any, Any] = {}
        standard = {part: standard_points(mesh.points) for part, mesh in frame.spheres.items()}
        at_points = {
            part: np.hstack(list(mesh.anatomy.values()))
            for part, mesh in support.space.spheres.items()
        }

        def compute(row: Row) -> Floats:
            scan = Tissue(frame, row, template, shared)
            ribbons, own = scan.ribbons(scale), scan.ribbons(0)
            grid = self.density._grid(ribbons)
            volume = self.density._volumes(frame, grid, ribbons, scan)[0]
            if frame.sphere != STANDARD_LEVEL:
                own = {
                    part: frame.evaluate(scan.series(part, "common"), mesh.points)
                    for part, mesh in frame.spheres.items()
                }
            places = support.take({p: r.T for p, r in between(own, at_points, scale).items()}).T
            depths = [(1 - d) * places[:, :3] + d * places[:, 3:] for d in DEPTHS.values()]
            values = np.array([[read_off(volume, grid.affine, points) for points in depths]])
            has = support.take({p: frame.own_cortex(row, p)[at] for p, at in standard.items()})
            return np.where(has, values, np.nan)

        fingerprint = digest("sampled", self.density._spec(), frame.fingerprint())
        description = f"Measuring {self.density.label} on surfaces"
        stage = Stage(frame.archive, description, fingerprint, compute, 3 * support.n_points)
        depth = list(DEPTHS).index(self.surface)
        return Reader(support, lambda row, _: stage.read(row, 0)[depth : depth + 1], (stage,))
