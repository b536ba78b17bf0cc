"""Cortical morphometry with weighted Fourier series.

The names in ``__all__``, and their members without a leading underscore, are the public
interface. Each is loaded when it is first used, so that ``import morpho`` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from morpho.errors import (
    DesignError,
    InputError,
    MorphoError,
    MorphoWarning,
    NotFoundError,
    StoreError,
)
from morpho.runtime.caches import provide_caches as _provide_caches

if TYPE_CHECKING:
    from morpho.atlas import Atlas
    from morpho.battery import Battery
    from morpho.cohort import Cohort
    from morpho.cohort_data.ingest.report import ImportReport
    from morpho.cohort_data.masks import Mask
    from morpho.cohort_model import CohortModel, Modes
    from morpho.measures.asymmetry import Asymmetry
    from morpho.measures.base import Measure
    from morpho.measures.change import Change
    from morpho.measures.density import Density
    from morpho.measures.harmonized import Harmonized
    from morpho.measures.imported import Maps, Outcome
    from morpho.measures.joint import Joint
    from morpho.measures.mean import Adjusted, Mean
    from morpho.measures.on_surface import ScanPart, SurfaceMeasure
    from morpho.measures.regional import Regions
    from morpho.measures.shape import Area, Curvature, Displacement, Jacobian, LocalVolume
    from morpho.measures.thickness import Thickness
    from morpho.plotting.forest import forest_plot
    from morpho.representation import WFSRepresentation
    from morpho.result_data.difference import Difference
    from morpho.results import Comparison, Correlation, Result
    from morpho.simulation.simulator import Simulation
    from morpho.study import Study
    from morpho.subject import Scan, Subject
    from morpho.surface import Surface
    from morpho.t1.batch import reconstruct

__version__ = "0.1.0"

_provide_caches()

_HOMES = {
    "atlas": "Atlas",
    "battery": "Battery",
    "cohort": "Cohort",
    "cohort_data.masks": "Mask",
    "plotting.forest": "forest_plot",
    "result_data.difference": "Difference",
    "cohort_data.ingest.report": "ImportReport",
    "measures.asymmetry": "Asymmetry",
    "measures.base": "Measure",
    "measures.change": "Change",
    "measures.density": "Density",
    "measures.harmonized": "Harmonized",
    "measures.imported": "Maps Outcome",
    "measures.joint": "Joint",
    "measures.mean": "Adjusted Mean",
    "measures.on_surface": "ScanPart SurfaceMeasure",
    "measures.regional": "Regions",
    "measures.shape": "Area Curvature Displacement Jacobian LocalVolume",
    "measures.thickness": "Thickness",
    "cohort_model": "CohortModel Modes",
    "representation": "WFSRepresentation",
    "results": "Result Comparison Correlation",
    "simulation.simulator": "Simulation",
    "study": "Study",
    "subject": "Scan Subject",
    "surface": "Surface",
    "t1.batch": "reconstruct",
}

__all__ = [  # noqa: RUF022  (grouped by purpose)
    "Surface", "WFSRepresentation", "Atlas", "Simulation", "reconstruct",
    "Cohort", "Subject", "Scan", "CohortModel", "Modes", "ImportReport",
    "Study", "Result", "Comparison", "Correlation",
    "Battery", "Difference", "Mask", "forest_plot",
    "Thickness", "Density", "Area", "Jacobian", "LocalVolume", "Curvature", "Displacement",
    "Maps", "Outcome", "Asymmetry", "Change", "Joint", "Mean", "Adjusted",
    "Harmonized", "Regions",
    "Measure", "SurfaceMeasure", "ScanPart",
    "MorphoError", "InputError", "DesignError", "StoreError", "NotFoundError", "MorphoWarning",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"morpho.{home}"), name)
    raise AttributeError(f"module 'morpho' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
