"""The statistical model of a cohort's surfaces: template, variance, trajectories and modes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space import coefficients
from morpho.common_space.frame import Frame
from morpho.common_space.modes import principal_components
from morpho.common_space.quality import warn_of_doubts
from morpho.common_space.template import SCALES
from morpho.errors import InputError, NotFoundError, require_choice
from morpho.harmonics.alignment import moved
from morpho.representation import WFSRepresentation
from morpho.runtime.resources import Resources, memory, workers
from morpho.runtime.threads import running
from morpho.schema.ledger import Row, label
from morpho.schema.scans import surface_names
from morpho.subject import Scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CohortModel:
    """Coefficients in a common space, as Gaussian around a template. Get one by `Cohort.model`.

    Each subject counts once, however many visits they have, and no covariate plays a part.
    ``surface`` is "white", "pial" or "middle" throughout.
    """

    def __init__(self, frame: Frame, sample: Sample) -> None:
        self._frame, self._sample = frame, sample
        self._rows = {row.id: row for row in sample.rows}
        self._limits = Resources(workers(), memory())
        self._statistics: dict[tuple[str, ...], pd.DataFrame] = {}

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
        """The total variance in mm² at a scale, summed over axes and averaged over surfaces.

        It is an integral over the unit sphere: 4π times the mean at a point.
        """
        if not (isinstance(scale, Real) and 0 <= float(scale) <= 1):
            raise InputError(f"scale is {scale!r}; give a number from 0 to 1.")
        return self._frame.template.variability(self.bandwidth, self.degree, float(scale))

    def statistics(self, part: str, surface: str = "pial") -> pd.DataFrame:
        """Each coefficient over the subjects, by degree, order and axis.

        ``mean`` and ``std`` are in mm, before the kernel's weights. ``jarque_bera`` and ``p`` test
        its normality. ``correlation`` is its mean absolute one with the others of its axis. The
        last three are NaN where it does not vary.
        """
        require_choice("part", part, self.parts)
        key = (part, *surface_names(self._frame.template.surfaces[part], surface))
        self._require_subjects(3, "Statistics of the coefficients")
        if key not in self._statistics:
            with running(self._limits):
                table = coefficients.coefficient_table(
                    self._frame, self._sample.rows, (part, surface)
                )
            self._statistics[key] = table
        return self._statistics[key].copy()

    def checks(self) -> pd.DataFrame:
        """By part and surface, whether the coefficients look Gaussian and independent.

        ``not_normal`` is the share with a Jarque–Bera p under 0.05. ``correlation`` is their mean
        absolute one, and ``chance_correlation`` what independent ones give with this many subjects.
        """
        named = self._named(None, None)
        tables = [self.statistics(*each) for each in named]
        columns = {
            "not_normal": [(table["p"].dropna() < 0.05).mean() for table in tables],
            "correlation": [table["correlation"].mean() for table in tables],
            "chance_correlation": coefficients.chance_correlation(self._frame.template.n_subjects),
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(named, names=["part", "surface"]))

    def features(
        self, parts: Sequence[str] | None = None, surface: str | None = None
    ) -> pd.DataFrame:
        """The smoothed coefficients in the common space, with a row for each (subject, visit).

        Columns are by part, surface, degree, order and axis; by default of every part, and of
        white and pial. The distance between two rows is the RMS distance of the surfaces in mm.
        """
        named, rows = self._named(parts, surface), self._sample.rows
        with running(self._limits):
            warn_of_doubts(self._frame, rows)
            values = coefficients.deviations(self._frame, rows, named)
        values += coefficients.template_shape(self._frame, named)
        values *= coefficients.distance_weights(self._frame, len(named))
        labels = coefficients.coefficient_labels(self.degree)
        columns = pd.concat(pd.DataFrame({"part": p, "surface": s, **labels}) for p, s in named)
        return pd.DataFrame(
            values.reshape(len(rows), -1),
            pd.MultiIndex.from_tuples(self._rows, names=["subject", "visit"]),
            pd.MultiIndex.from_frame(columns),
            copy=False,
        )

    def modes(
        self, count: int = 10, parts: Sequence[str] | None = None, surface: str | None = None
    ) -> Modes:
        """The first principal components of `features`: at most one fewer than the subjects."""
        self._require_subjects(2, "Modes")
        with running(self._limits):
            warn_of_doubts(self._frame, self._sample.rows)
            return Modes(self._frame, self._sample.rows, self._named(parts, surface), count)

    def plot(
        self,
        kind: str = "std",
        part: str | None = None,
        surface: str = "pial",
        *,
        scan: Scan | None = None,
        scales: Sequence[float] | None = None,
    ) -> Figure:
        """A figure for print, by default of the first part.

        Parameters
        ----------
        kind
            "mean", "std", "normality" or "correlation": a triangle of `statistics` by degree and
            order. "variance": by degree. "trajectory": a ``scan`` at several ``scales``.
        """
        from morpho.plotting import model, series

        require_choice("kind of figure", kind, (*model.TRIANGLES, "variance", "trajectory"))
        part = part or self.parts[0]
        require_choice("part", part, self.parts)
        if kind == "trajectory":
            if scan is None:
                raise InputError("A trajectory needs scan=, such as cohort['sub-01'].scans[0].")
            self._row(scan)
            shown = self._named([part], surface)[0][1]
            ends = self.aligned(scan, part, shown).evaluate(), self.template(part, shown).evaluate()
            return series.trajectory_figure(
                *ends, label(scan.subject, scan.visit), part, shown, scales
            )
        if scan is not None or scales is not None:
            raise InputError(f"scan and scales are for a trajectory, not for {kind!r}.")
        table, count = self.statistics(part, surface), self._frame.template.n_subjects
        name = f"{part} {surface}" if len(self._frame.template.surfaces[part]) > 1 else part
        where = f"{name.capitalize()} surface; {count} subjects, {self.space} space."
        if kind == "variance":
            return model.variance_figure(table, self.template(part, surface).kernel_weights, where)
        return model.triangle_figure(table, kind, where, coefficients.chance_correlation(count))

    def _named(self, parts: Sequence[str] | None, surface: str | None) -> list[tuple[str, str]]:
        """(part, surface) pairs: of one surface, or of all that are stored."""
        named = []
        for part in dict.fromkeys([parts] if isinstance(parts, str) else parts or self.parts):
            require_choice("part", part, self.parts)
            stored = self._frame.template.surfaces[part]
            names = surface_names(stored, surface)
            named += [(part, n) for n in (["middle"] if surface and len(names) > 1 else names)]
        return named

    def _require_subjects(self, fewest: int, what: str) -> None:
        if (count := self._frame.template.n_subjects) < fewest:
            raise InputError(f"{what} need {fewest} subjects, and there are {count}. Add more.")

    def _view(self, series: Floats) -> WFSRepresentation:
        return WFSRepresentation(series, self.bandwidth, self.degree)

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


class Modes:
    """The main ways in which subjects differ from the template. Get them by `CohortModel.modes`.

    They are numbered from 1, and move all the surfaces that they were made from together.
    """

    def __init__(
        self, frame: Frame, rows: Sequence[Row], surfaces: Sequence[tuple[str, str]], count: int
    ) -> None:
        self._frame, self._surfaces, self._ids = frame, list(surfaces), [row.id for row in rows]
        found = principal_components(frame, rows, surfaces, count)
        self._steps, self._scores, self._variances, self._total = found

    @property
    def table(self) -> pd.DataFrame:
        """By mode, ``std``, the RMS mm that one standard deviation moves, and its ``share`` of
        the variance."""
        columns = {"std": np.sqrt(self._variances), "share": self._variances / self._total}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self) + 1, name="mode"))

    @property
    def scores(self) -> pd.DataFrame:
        """A row per scan: subject, visit, and ``mode_1`` and so on in standard deviations."""
        table = pd.DataFrame(self._scores, columns=[f"mode_{i + 1}" for i in range(len(self))])
        return pd.concat([pd.DataFrame(self._ids, columns=["subject", "visit"]), table], axis=1)

    def surface(
        self, mode: int, score: float, part: str, surface: str | None = None
    ) -> WFSRepresentation:
        """The template moved ``score`` standard deviations along a mode.

        ``surface`` is by default the outermost that the modes were made from.
        """
        if not (isinstance(mode, Integral) and 1 <= mode <= len(self)):
            raise InputError(f"mode is {mode!r}; give a whole number from 1 to {len(self)}.")
        if not (isinstance(score, Real) and np.isfinite(float(score))):
            raise InputError(f"score is {score!r}; give standard deviations, such as -2 or 2.")
        require_choice("part", part, dict(self._surfaces))
        held = [name for own, name in self._surfaces if own == part]
        names = [surface or held[-1]]
        if names[0] not in held:
            names = surface_names(self._frame.template.surfaces[part], surface)
        if not set(names) <= set(held):
            raise InputError(f"These modes are of the {held[0]} surface. Ask for that one.")
        named = [(part, name) for name in names]
        step = self._steps[mode - 1, [self._surfaces.index(each) for each in named]]
        shape = (coefficients.template_shape(self._frame, named) + score * step).mean(axis=0)
        return WFSRepresentation(shape, self._frame.bandwidth, self._frame.degree)

    def plot(
        self,
        modes: Sequence[int] | None = None,
        part: str | None = None,
        *,
        score: float = 3.0,
        view: str = "lateral",
    ) -> Figure:
        """Modes (by default the first three) at ``score`` standard deviations to either side."""
        from morpho.plotting.model import modes_figure

        chosen = range(1, min(len(self), 3) + 1) if modes is None else np.ravel(modes).tolist()
        if not chosen:
            raise InputError("modes is empty; give their numbers, such as [1, 2].")
        part, space = part or self._surfaces[0][0], self._frame.template.space
        template = self.surface(1, 0, part)
        middle, normals = template.evaluate(), template.geometry().normals
        moves = [self.surface(mode, score, part).evaluate() - middle for mode in chosen]
        shares = [(mode, self.table["share"][mode]) for mode in chosen]
        return modes_figure(middle, normals, moves, shares, part, space, score, view)

    def __len__(self) -> int:
        return len(self._variances)

    def __repr__(self) -> str:
        return f"<Modes: {len(self)}, with {self.table['share'].sum():.0%} of the variance>"

    def _repr_html_(self) -> str:
        return self.table.to_html()
