"""Measures that have a value at each point of the sphere."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.errors import InputError, require_choice
from morpho.harmonics.alignment import moved
from morpho.harmonics.kernel import weighted
from morpho.measures.base import BUILT_IN, Measure
from morpho.measures.fingerprint import attributes_digest
from morpho.measures.reader import Reader, Stage, Widths, smoothed
from morpho.representation import WFSRepresentation
from morpho.schema.keys import digest
from morpho.schema.ledger import Row, label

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
        """A surface at the study's bandwidth and degree, in the scan's or the "common" space."""
        return self._view(self._coefficients(surface, space))

    def template(self, surface: str | None = None) -> WFSRepresentation:
        """The same surface of the study's template, in the common space."""
        return self._view(self._frame.template.coefficients(self._part, surface))

    def _view(self, coefficients: Floats) -> WFSRepresentation:
        return WFSRepresentation(coefficients, self._frame.bandwidth, self._frame.degree)

    def _coefficients(self, surface: str | None, space: str) -> Floats:
        require_choice("space", space, SPACES)
        coefficients = self._stored.coefficients(self._part, surface or "middle")
        return moved(coefficients, self._affine) if space == "common" else coefficients

    def _series(self, surface: str, space: str | None) -> Floats:
        """Weighted coefficients of the scan in a space, or with None, of the template."""
        frame = self._frame
        if space is None:
            coefficients = frame.template.coefficients(self._part, surface)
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
        """(n,) values at ``scan.points``; or (n, components)."""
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
        return values.reshape(wanted)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        stage = self._stage(frame)
        inside = np.flatnonzero(np.concatenate(list(frame.support.masks.values())))

        def read(row: Row, scale: int) -> Floats:
            return stage.read(row, scale).take(inside, axis=1)

        return smoothed(Reader(frame.support, read, (stage,)), self.fwhm)
