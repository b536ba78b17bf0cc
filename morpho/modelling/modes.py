"""The principal modes of a cohort's shapes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from morpho.archive.ledger import Row, ScanId
from morpho.archive.scans import surface_names
from morpho.arrays import Floats
from morpho.errors import InputError, require_choice
from morpho.modelling import coefficients
from morpho.modelling.coefficients import Named
from morpho.modelling.frame import Frame
from morpho.representation import WFSRepresentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 1e-9  # of the first mode's variance
_LEAST_VARIANCE = 1e-9  # mm², the rounding of stored coefficients
_COLUMNS_AT_ONCE = 4096


class Modes:
    """The main ways in which subjects differ from the template. Get them by `CohortModel.modes`.

    They are numbered from 1, and move all the surfaces that they were made from together.
    """

    def __init__(
        self, frame: Frame, rows: Sequence[Row], surfaces: Sequence[Named], count: int
    ) -> None:
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count is {count!r}; give a whole number from 1.")
        self._frame: Frame = frame
        self._surfaces: list[Named] = list(surfaces)
        shapes = coefficients.deviations(frame, rows, surfaces)
        scans = shapes.reshape(len(rows), -1)
        people = coefficients.subject_means(scans, rows)
        weights = coefficients.distance_weights(frame, len(surfaces))
        squares = np.broadcast_to(weights**2, shapes.shape[1:]).ravel()
        blocks = [slice(i, i + _COLUMNS_AT_ONCE) for i in range(0, len(squares), _COLUMNS_AT_ONCE)]

        # There are far fewer subjects than coefficients, so their inner products are decomposed.
        products = sum((scans[:, at] * squares[at]) @ people[:, at].T for at in blocks)
        freedom = len(people) - 1
        values, vectors = np.linalg.eigh(coefficients.subject_means(np.array(products), rows))
        variances, vectors = values[::-1] / freedom, vectors[:, ::-1]
        real = int((variances > max(_NEGLIGIBLE * variances[0], _LEAST_VARIANCE)).sum())
        if not (count := min(count, real, freedom)):
            raise InputError("All subjects have one shape in the common space, so it has no modes.")
        mixes = vectors[:, :count] / np.sqrt(freedom)
        steps = np.hstack([mixes.T @ people[:, at] for at in blocks])
        # A mode's sign is arbitrary. This one does not depend on the order of the subjects.
        signs = np.sign(steps[np.arange(count), np.abs(steps * np.sqrt(squares)).argmax(axis=1)])
        self._steps = (signs[:, None] * steps).reshape(count, *shapes.shape[1:])
        self._scores: Floats = products @ (mixes * signs) / variances[:count]
        self._variances: Floats = variances[:count]
        self._total: float = variances.sum()
        self._ids: list[ScanId] = [row.id for row in rows]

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
        from morpho.report.model_figures import modes_figure

        return modes_figure(self, modes, part or self._surfaces[0][0], score, view)

    def __len__(self) -> int:
        return len(self._variances)

    def __repr__(self) -> str:
        return f"<Modes: {len(self)}, with {self.table['share'].sum():.0%} of the variance>"

    def _repr_html_(self) -> str:
        return self.table.to_html()
