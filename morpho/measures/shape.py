"""Area, volume, curvature and displacement, from the series' analytic derivatives."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.checks import is_cortex
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.errors import MorphoWarning, require_choice
from morpho.harmonics.geometry import area_element, geometry, total_area
from morpho.harmonics.synthesis import synthesize
from morpho.measures.on_surface import SPACES, SURFACES, ScanPart, SurfaceMeasure
from morpho.measures.reader import Reader
from morpho.measures.thickness import series_thickness

Shortcuts = dict[str, dict[str, Any]]

_SETTLED = 0.002  # the least bandwidth at which a real cortex's curvature has converged


# By a measure's name, what it is; {} stands for the surface.
_DEFINITIONS = {
    "area": "the area element{}",
    "relative-area": "the area element{} divided by its total area",
    "jacobian": "the area element{} divided by the template's",
    "dilatation": "the area element{} divided by the template's, less 1",
    "log-jacobian": "the logarithm of the ratio of the area element{} to the template's",
    "mean-curvature": "the mean curvature{}",
    "gaussian-curvature": "the Gaussian curvature{}",
    "max-curvature": "the greater principal curvature{}",
    "min-curvature": "the lesser principal curvature{}",
    "displacement": "the outward displacement{} from the template's",
    "displacement-vector": "the displacement vector{} from the template's",
    "volume": "the area element{} times thickness",
    "log-volume": "the logarithm of the area element{} times thickness, over the template's",
    "volume-from-area": "the logarithm of the ratio of the area element{} to the template's",
    "volume-from-thickness": "the logarithm of the ratio of thickness to the template's",
}


@dataclass(frozen=True)
class _Shape(SurfaceMeasure):
    @property
    def _methods(self) -> str:
        what = _DEFINITIONS[self.name].format(
            f" of the {getattr(self, 'surface', 'middle')} surface"
        )
        space = SPACES[getattr(self, "space", "common")]
        return f"The measure was {what}, in {space}{self._smoothed}."


def _area(scan: ScanPart, surface: str, space: str | None) -> Floats:
    return area_element(scan._series(surface, space), scan.points)


@dataclass(frozen=True)
class _Local(_Shape):
    """A property of one surface, of which a subclass names several kinds."""

    kind: str = ""
    surface: str = "pial"
    space: str = "native"

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = [settings["kind"] for settings in self._shortcuts.values()]
        require_choice(f"kind of {type(self).__name__}", self.kind, kinds)
        require_choice("surface", self.surface, SURFACES)
        require_choice("space", self.space, SPACES)

    @property
    def _uses_template(self) -> bool:
        return self.space == "common"


@dataclass(frozen=True)
class Area(_Local):
    """The area element: mm² of surface per unit area of the sphere.

    ``kind="relative"`` divides it by the total area, so that size does not change it.
    ``surface`` is "white", "middle" or "pial", and ``space`` "native" or "common".
    """

    kind: str = "absolute"
    _shortcuts: ClassVar[Shortcuts] = {
        "area": {"kind": "absolute"},
        "relative-area": {"kind": "relative"},
    }

    @property
    def label(self) -> str:
        return "local area" if self.kind == "absolute" else "the local share of area"

    @property
    def units(self) -> str:
        return "mm²/sr" if self.kind == "absolute" else "1/sr"

    def evaluate(self, scan: ScanPart) -> Floats:
        series = scan._series(self.surface, self.space)
        total = total_area(series) if self.kind == "relative" else 1
        return area_element(series, scan.points) / total


@dataclass(frozen=True)
class Jacobian(_Local):
    """The area element over the template's: the measure of tensor-based morphometry.

    ``kind`` is "ratio", "dilatation" (the ratio less 1) or "log". In the "native" ``space`` a
    brain twice as large has four times the ratio; "common" takes its affine out first.
    """

    kind: str = "ratio"
    _shortcuts: ClassVar[Shortcuts] = {
        "jacobian": {"kind": "ratio"},
        "dilatation": {"kind": "dilatation"},
        "log-jacobian": {"kind": "log"},
    }
    _uses_template = True

    @property
    def label(self) -> str:
        names = {"ratio": "the surface Jacobian", "log": "the log Jacobian"}
        return names.get(self.kind, "area dilatation")

    def evaluate(self, scan: ScanPart) -> Floats:
        reference = scan._once("area", lambda: _area(scan, self.surface, None))
        ratio = _area(scan, self.surface, self.space) / reference
        return {"ratio": ratio, "dilatation": ratio - 1, "log": np.log(ratio)}[self.kind]


@dataclass(frozen=True)
class Curvature(_Local):
    """``kind`` is "mean", "gaussian", or the principal "max" or "min". A sphere's is positive.

    A cortex needs a study whose bandwidth is 0.002 or more.
    """

    kind: str = "mean"
    _shortcuts: ClassVar[Shortcuts] = {
        f"{kind}-curvature": {"kind": kind} for kind in ("mean", "gaussian", "max", "min")
    }

    @property
    def units(self) -> str:
        return "1/mm²" if self.kind == "gaussian" else "1/mm"

    def _cautions(self, frame: Frame) -> list[str]:
        shapes = (frame.template.coefficients(part, self.surface) for part in frame.parts)
        if frame.bandwidth >= _SETTLED or not any(map(is_cortex, shapes)):
            return []
        return [
            f"Curvature has not converged on a cortex at bandwidth {frame.bandwidth:g}: it changes "
            f"with the degree, and a few creases dominate it. Use {_SETTLED} or more."
        ]

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        for caution in self._cautions(frame):
            warnings.warn(caution, MorphoWarning, stacklevel=2)
        return super()._reader(frame, sample)

    def evaluate(self, scan: ScanPart) -> Floats:
        local = geometry(scan._series(self.surface, self.space), scan.points)
        if self.kind in ("max", "min"):
            return local.principal_curvatures[:, int(self.kind == "min")]
        return local.mean_curvature if self.kind == "mean" else local.gaussian_curvature


@dataclass(frozen=True)
class Displacement(_Shape):
    """A surface's offset from the template's in the common space, in mm.

    ``kind="normal"`` is its outward component. ``kind="vector"`` tests all three by Hotelling's T².
    """

    kind: str = "normal"
    surface: str = "pial"
    _shortcuts: ClassVar[Shortcuts] = {
        "displacement": {"kind": "normal"},
        "displacement-vector": {"kind": "vector"},
    }
    units = "mm"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of Displacement", self.kind, ("normal", "vector"))
        require_choice("surface", self.surface, SURFACES)

    @property
    def label(self) -> str:
        return "outward displacement" if self.kind == "normal" else "the displacement vector"

    @property
    def components(self) -> int:
        return 1 if self.kind == "normal" else 3

    def evaluate(self, scan: ScanPart) -> Floats:
        template = scan._series(self.surface, None)
        offset = synthesize(scan._series(self.surface, "common") - template, scan.points)
        if self.kind == "vector":
            return offset
        normals = scan._once("normals", lambda: geometry(template, scan.points).normals)
        return np.einsum("ij,ij->i", offset, normals)


@dataclass(frozen=True)
class LocalVolume(_Shape):
    """Gray matter volume per unit area of the sphere: the middle area element times thickness.

    ``kind="absolute"`` is that, in mm³. "log" is the log of its ratio to the template's, which
    is exactly the sum of "area-share" and "thickness-share"; so are their effects.
    """

    kind: str = "absolute"
    space: str = "native"
    _shortcuts: ClassVar[Shortcuts] = {
        "volume": {"kind": "absolute"},
        "log-volume": {"kind": "log"},
        "volume-from-area": {"kind": "area-share"},
        "volume-from-thickness": {"kind": "thickness-share"},
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = [settings["kind"] for settings in self._shortcuts.values()]
        require_choice("kind of LocalVolume", self.kind, kinds)
        require_choice("space", self.space, SPACES)

    @property
    def label(self) -> str:
        return "local gray matter volume" if self.kind == "absolute" else super().label

    @property
    def units(self) -> str:
        return "mm³/sr" if self.kind == "absolute" else ""

    @property
    def _uses_template(self) -> bool:
        return self.kind != "absolute" or self.space == "common"

    @property
    def _holds_at_rim(self) -> bool:
        return False

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        frame.require_ribbon("Gray matter volume")
        return super()._reader(frame, sample)

    def _factors(self, scan: ScanPart, space: str | None) -> Floats:
        area = 1.0 if self.kind == "thickness-share" else _area(scan, "middle", space)
        return np.asarray(
            area * (1 if self.kind == "area-share" else series_thickness(scan, space))
        )

    def evaluate(self, scan: ScanPart) -> Floats:
        own = self._factors(scan, self.space)
        if self.kind == "absolute":
            return own
        with np.errstate(divide="ignore", invalid="ignore"):  # the medial wall has no thickness
            return np.log(own / scan._once("reference", lambda: self._factors(scan, None)))
