"""Measures that have a value at each point of the sphere."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Bools, Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.own_mask import lift_of, standard_points, without_rim
from morpho.errors import InputError, require_choice
from morpho.harmonics.alignment import moved
from morpho.harmonics.kernel import weighted
from morpho.measures.base import BUILT_IN, Measure
from morpho.measures.fingerprint import attributes_digest
from morpho.measures.reader import Reader, Stage, Widths, smoothed
from morpho.representation import WFSRepresentation
from morpho.schema.keys import digest
from morpho.schema.ledger import Row, label
from morpho.schema.scans import surface_names

SPACES = {"native": "each scan's own space", "common": "the common space"}
SURFACES = ("white", "middle", "pial")


class ScanPart:
    """One hemisphere or structure of one scan, as a measure sees it."""

    def __init__(
        self, frame: Frame, row: Row, part: str, points: Floats, shared: dict[Any, Any]
    ) -> None:
        self._frame, self._row, self._part, self._points = frame, row, part, points
        self._stored, self._shared = frame.stored(row), shared

    @property
    def subject(self) -> str:
        return self._row.subject

    @property
    def visit(self) -> str:
        return self._row.visit

    @property
    def part(self) -> str:
        return self._part

    @property
    def points(self) -> Floats:
        """(n, 3) points of the sphere at which values are wanted."""
        return self._points

    def wfs(self, surface: str | None = None, space: str = "native") -> WFSRepresentation:
        """A surface at the study's bandwidth and degree, in the scan's or the "common" space.

        Where the scan has no cortex, the pial surface goes on at the thickness around it.
        """
        return self._view(self._coefficients(surface, space))

    def template(self, surface: str | None = None) -> WFSRepresentation:
        """The same surface of the study's template, in the common space."""
        return self._view(self._of_template(surface))

    def _view(self, coefficients: Floats) -> WFSRepresentation:
        return WFSRepresentation(coefficients, self._frame.bandwidth, self._frame.degree)

    def _coefficients(self, surface: str | None, space: str) -> Floats:
        require_choice("space", space, SPACES)
        coefficients = self._stored.coefficients(self._part, surface or "middle")
        if share := self._pial_share(surface):
            coefficients = coefficients + share * self._lift
        return moved(coefficients, self._affine) if space == "common" else coefficients

    def _of_template(self, surface: str | None) -> Floats:
        template, part = self._frame.template, self._part
        coefficients = template.coefficients(part, surface)
        if share := self._pial_share(surface):
            coefficients = coefficients + share * self._once("lift", lambda: template.lift(part))
        return coefficients

    def _pial_share(self, surface: str | None) -> float:
        """How much of the pial surface's lift this surface gets."""
        names = surface_names(self._stored.entry.parts[self._part], surface)
        return 0.0 if self._frame.coverage is None else names.count("pial") / len(names)

    @cached_property
    def _lift(self) -> Floats:
        return lift_of(self._stored, self._part)

    @cached_property
    def _cortex(self) -> Bools:
        """The scan's own, on the standard icosphere."""
        return self._frame.own_cortex(self._row, self._part)

    def _has(self, rim: bool = True) -> Bools:
        """(n,) which of the points are cortex in this scan, with its rim or without."""
        cortex = self._cortex if rim else without_rim(self._cortex, self._stored)
        return cortex[self._once("standard points", lambda: standard_points(self._points))]

    def _series(self, surface: str, space: str | None) -> Floats:
        """Weighted coefficients of the scan in a space, or with None, of the template."""
        frame = self._frame
        if space is None:
            coefficients = self._of_template(surface)
        else:
            coefficients = self._coefficients(surface, space)
        return weighted(coefficients, frame.bandwidth, frame.degree)

    def _once(self, name: str, compute: Any) -> Any:
        """A value that is the same for every scan, such as the template's geometry."""
        if (name, self._part) not in self._shared:
            self._shared[name, self._part] = compute()
        return self._shared[name, self._part]

    @cached_property
    def _affine(self) -> Floats:
        return self._frame.template.affine(self._stored)


@dataclass(frozen=True)
class SurfaceMeasure(Measure):
    """A value at each point of each scan. Subclass it and define `evaluate`.

    Parameters
    ----------
    fwhm
        Smooth the values within the cortex, by this full width at half maximum in mm.
        Several widths are searched, under one correction.

    Notes
    -----
    A subclass may set ``name`` and ``units``. Its results are computed anew every time, because
    its code may have changed, unless it sets ``version`` and changes that with the code. Its
    fields, attributes and closures tell its results apart; global variables and files do not.
    """

    fwhm: Widths = field(default=None, kw_only=True)
    version: ClassVar[str | int | None] = None

    def __post_init__(self) -> None:
        self._check_widths()

    def evaluate(self, scan: ScanPart) -> ArrayLike:
        """(n,) values at ``scan.points``; or (n, components).

        NaN means that the scan has no value there, as it has none outside its own cortex.
        """
        raise InputError(f"{type(self).__name__} must define evaluate(self, scan).")

    @property
    def _is_built_in(self) -> bool:
        return BUILT_IN.get(type(self).__name__) is type(self)

    @property
    def _repeatable(self) -> bool:
        return self._is_built_in or (
            self.version is not None and attributes_digest(self) is not None
        )

    def _smoothing(self, series: float) -> float:
        return float(np.hypot(np.min(self.fwhm or 0), series))

    @property
    def _uses_template(self) -> bool:
        """If not, cached values serve other cohorts that hold the same scan."""
        return True

    @property
    def _holds_at_rim(self) -> bool:
        """False if it rests on the series' thickness, which fails beside the edge of the cortex."""
        return True

    def _spec(self) -> dict[str, Any]:
        if self._is_built_in:
            return super()._spec()
        own = {"version": self.version, "name": self.name, "_attributes": attributes_digest(self)}
        return super()._spec() | own

    def _stage(self, frame: Frame, points: dict[str, Floats] | None = None) -> Stage:
        """Values of all parts, end to end, at the frame's spheres or at other points."""
        shared: dict[Any, Any] = {}

        def compute(row: Row) -> Floats:
            at = points or {part: mesh.points for part, mesh in frame.spheres.items()}
            values = [self._checked(ScanPart(frame, row, p, at[p], shared)) for p in frame.parts]
            return np.concatenate(values).T[None]

        fingerprint = digest(
            self._spec() | {"fwhm": None},
            frame.fingerprint(self._uses_template or not self._is_built_in),
            points,
            None if self._repeatable else uuid4().hex,
        )
        size = self.components * sum(len(mesh.points) for mesh in frame.spheres.values())
        return Stage(frame.archive, f"Measuring {self.label}", fingerprint, compute, size)

    def _checked(self, scan: ScanPart) -> Floats:
        values = np.asarray(self.evaluate(scan), dtype=np.float64)
        wanted = (len(scan.points), self.components)
        if values.shape != wanted and (*values.shape, 1) != wanted:
            raise InputError(
                f"{label(scan.subject, scan.visit)}: {type(self).__name__}.evaluate gave shape "
                f"{values.shape}; it must give {self.components} per point of scan.points."
            )
        return np.where(scan._has(self._holds_at_rim)[:, None], values.reshape(wanted), np.nan)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        stage = self._stage(frame)
        inside = np.flatnonzero(np.concatenate(list(frame.support.masks.values())))

        def read(row: Row, scale: int) -> Floats:
            return stage.read(row, scale).take(inside, axis=1)

        return smoothed(Reader(frame.support, read, (stage,)), self.fwhm)
