"""The statistical model of a cohort's surfaces: template, variance and trajectories."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from morpho.archive.ledger import Row, label
from morpho.arrays import Bools, Floats
from morpho.errors import InputError, NotFoundError, require_choice
from morpho.harmonics.alignment import moved
from morpho.keeping.sample import Sample
from morpho.modelling.frame import Frame
from morpho.modelling.template import SCALES
from morpho.representation import WFSRepresentation
from morpho.subject import Scan


class CohortModel:
    """Coefficients in a common space, as Gaussian around a template. Get one by `Cohort.model`.

    Each subject counts once, however many visits they have, and no covariate plays a part.
    ``surface`` is "white", "pial" or "middle" throughout.
    """

    def __init__(self, frame: Frame, sample: Sample) -> None:
        self._frame, self._sample = frame, sample
        self._rows = {row.id: row for row in sample.rows}

    @property
    def space(self) -> str:
        """The pipeline's common space, such as "MNI305", or "Procrustes"."""
        return self._frame.template.space

    @property
    def bandwidth(self) -> float:
        return self._frame.bandwidth

    @property
    def degree(self) -> int:
        return self._frame.degree

    @property
    def parts(self) -> tuple[str, ...]:
        return self._frame.parts

    @property
    def scans(self) -> pd.DataFrame:
        """The subject and visit of each scan in the model."""
        return self._sample.table.copy()

    def template(self, part: str, surface: str = "pial") -> WFSRepresentation:
        """The mean surface."""
        require_choice("part", part, self.parts)
        return self._view(self._frame.template.coefficients(part, surface))

    def cortex(self, part: str) -> Bools:
        """Which of the 40,962 standard points are cortex in at least 90 % of the scans."""
        require_choice("part", part, self.parts)
        return self._frame.template.cortex[part].copy()

    def affine(self, scan: Scan) -> Floats:
        """The (4, 4) map from a scan's own space to the common one."""
        return self._frame.template.affine(self._frame.stored(self._row(scan)))

    def aligned(self, scan: Scan, part: str, surface: str = "pial") -> WFSRepresentation:
        """A scan's surface in the common space."""
        require_choice("part", part, self.parts)
        own = self._frame.stored(self._row(scan)).coefficients(part, surface)
        return self._view(moved(own, self.affine(scan)))

    def displacement(self, scan: Scan, part: str, surface: str = "pial") -> WFSRepresentation:
        """The vector field from the template to a scan."""
        return self.aligned(scan, part, surface) - self.template(part, surface)

    def trajectory(
        self,
        scan: Scan,
        part: str,
        surface: str = "pial",
        scales: Sequence[float] = SCALES,
    ) -> dict[float, WFSRepresentation]:
        """By scale, a scan on its way from affine registration (0) to the template (1)."""
        start, end = self.aligned(scan, part, surface), self.template(part, surface)
        return {scale: start.blend(end, scale) for scale in scales}

    @property
    def variance(self) -> pd.DataFrame:
        """By degree, the variance pooled over its orders, for each part, surface and axis."""
        template = self._frame.template
        columns = [
            (part, surface, axis)
            for part, surfaces in template.surfaces.items()
            for surface in surfaces
            for axis in "xyz"
        ]
        names = pd.MultiIndex.from_tuples(columns, names=["part", "surface", "axis"])
        values = np.hstack([*template.variance[:, : self.degree + 1]])
        return pd.DataFrame(values, columns=names).rename_axis("degree")

    def variability(self, scale: float = 0.0) -> float:
        """The total variance in mm², summed over axes and averaged over surfaces, at a scale."""
        return self._frame.template.variability(self.bandwidth, self.degree, scale)

    def _view(self, coefficients: Floats) -> WFSRepresentation:
        return WFSRepresentation(coefficients, self.bandwidth, self.degree)

    def _row(self, scan: Scan) -> Row:
        if not isinstance(scan, Scan):
            raise InputError(f"scan is {scan!r:.60}; give one such as cohort['sub-01'].scans[0].")
        if (scan.subject, scan.visit) not in self._rows:
            raise NotFoundError(
                f"{label(scan.subject, scan.visit)} is not one of the model's scans."
            )
        return self._rows[scan.subject, scan.visit]

    def __repr__(self) -> str:
        subjects = self._frame.template.n_subjects
        return f"<CohortModel: {subjects} subjects in {self.space} space, degree {self.degree}>"
