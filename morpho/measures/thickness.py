"""Cortical thickness."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.own_mask import eroded
from morpho.errors import InputError, require_choice
from morpho.harmonics.synthesis import synthesize
from morpho.measures.on_surface import SPACES, ScanPart, SurfaceMeasure
from morpho.measures.reader import Reader
from morpho.mesh.icosphere import icosphere

_METHODS = {
    "wfs": "the distance between the white and pial series at the same point of the sphere",
    "paired": "the distance between matching vertices of the white and pial meshes",
    "closest": "the mean of the two least distances between the white and pial meshes",
}


def series_thickness(scan: ScanPart, space: str | None) -> Floats:
    """The distance between the white and pial series, of a scan or with None of the template."""
    gap = synthesize(scan._series("pial", space) - scan._series("white", space), scan.points)
    return np.sqrt(np.einsum("ij,ij->i", gap, gap))


@dataclass(frozen=True)
class Thickness(SurfaceMeasure):
    """The distance between the white and pial surfaces, in mm.

    Parameters
    ----------
    method
        "wfs" measures between the two series, and so shrinks as the bandwidth grows. "paired"
        (between matching vertices) and "closest" (the mean of the two minimum distances, as
        FreeSurfer's) were measured on the scan's own meshes when it was added.
    space
        "native", the scan's own, or "common", after its affine.
    fwhm
        Smooth the thickness map itself, in mm. This does not shrink it. Several are searched.
    """

    method: str = "wfs"
    space: str = "native"
    _shortcuts: ClassVar[dict[str, dict[str, Any]]] = {
        "thickness": {"method": "wfs"},
        "paired-thickness": {"method": "paired"},
        "closest-thickness": {"method": "closest"},
    }
    units = "mm"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("thickness method", self.method, _METHODS)
        require_choice("space", self.space, SPACES)
        if self.method != "wfs" and self.space != "native":
            raise InputError(f"{self.label} is measured in the scan's own space only.")

    @property
    def _methods(self) -> str:
        return f"Thickness was {_METHODS[self.method]}, in {SPACES[self.space]}{self._smoothed}."

    @property
    def _caveat(self) -> str:
        return "Deeper folds lower the series' thickness too." if self.method == "wfs" else ""

    @property
    def _overall(self) -> Thickness:
        return replace(self, fwhm=None)

    @property
    def _uses_template(self) -> bool:
        return self.space == "common"

    @property
    def _holds_at_rim(self) -> bool:
        return self.method != "wfs"

    def _smoothing(self, series: float) -> float:
        return super()._smoothing(series if self.method == "wfs" else 0.0)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        frame.require_ribbon("Thickness")
        return super()._reader(frame, sample)

    def evaluate(self, scan: ScanPart) -> Floats:
        if self.method == "wfs":
            return series_thickness(scan, self.space)
        from morpho.mesh.resample import interpolation_matrix, resample

        values, level = scan._stored.mesh_thickness(scan.part, self.method)
        resampling = scan._once(
            f"from level {level}", lambda: interpolation_matrix(*icosphere(level), scan.points)
        )
        cortex = scan._cortex[: len(values)]
        if not cortex.all() and scan._stored.lift(scan.part) is None:
            cortex = eroded(cortex, level)  # the first release blended the wall into this ring
        return resample(np.where(cortex, values, np.nan), resampling)
