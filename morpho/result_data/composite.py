"""Answers that are made of several maps: VBM beside thickness, and their correlation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from morpho.arrays import Floats
from morpho.errors import InputError, NotFoundError, listing, require_choice
from morpho.result_data import sentences
from morpho.result_data.maps import Result
from morpho.result_data.stored import Stored
from morpho.schema.connection import Archive
from morpho.schema.rosters import read_roster, to_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Stored):
    """The same contrast tested on thickness and by VBM, and how the two findings overlap."""

    @cached_property
    def thickness(self) -> Result:
        return Result(self._archive, self._meta["thickness"])

    @cached_property
    def vbm(self) -> Result:
        return Result(self._archive, self._meta["vbm"])

    @property
    def optimal_scale(self) -> float | None:
        """The scale of the most extreme VBM statistic; ``None`` for imported volumes."""
        return self._meta["scale"]

    @property
    def trajectory(self) -> pd.DataFrame:
        return self.vbm.trajectory

    @property
    def overlap(self) -> pd.DataFrame:
        """By the surface ("inner", "middle", "outer") on which VBM is read, at the optimal scale.

        ``dice`` is the area-weighted overlap of the two significant sets, NaN if both are empty,
        and the sum of ``dice_agreeing`` and ``dice_opposing`` in sign, which an F lacks. ``r``
        correlates the two statistic maps, and ``p_spin`` tests it. Areas are in mm². All are over
        the points that both sides tested.
        """
        overlap = self._meta["overlap"]
        table = pd.DataFrame(overlap["rows"], columns=overlap["columns"])
        return table.set_index("surface").astype(float)

    def vbm_on_surface(self, surface: str = "middle") -> dict[str, Floats]:
        """The VBM statistic at the points of the thickness maps."""
        return self._on_surface("vbm", surface, float("nan"))

    def plot(
        self,
        kind: str = "maps",
        *,
        threshold: bool = False,
        surface: str | None = None,
        views: Sequence[str] | None = None,
    ) -> Figure:
        """The "maps" of thickness and of VBM on the three surfaces, or VBM's course over "scales".

        What is significant is outlined, or with ``threshold=True`` shown alone. Each row is drawn
        on its own surface unless one is named, such as "inflated".
        """
        from morpho.report.figures.composite import comparison_figure

        return comparison_figure(self, kind, threshold, surface, views)

    def _on_surface(self, what: str, surface: str, outside: object) -> dict[str, Floats]:
        require_choice("surface", surface, self.overlap.index)
        name = f"{what}/{surface}"
        return self.thickness._support.spread(self._archive.read(self.id, [name])[name], outside)

    @property
    def _maps(self) -> list[Result]:
        return [self.thickness, self.vbm]

    def _findings(self) -> list[str]:
        return sentences.of_comparison(self)

    def _table(self) -> pd.DataFrame:
        return self.overlap


class Correlation(Stored):
    """How gray matter density correlates with thickness."""

    @property
    def within(self) -> pd.DataFrame:
        """``r`` over the cortex of each scan, by density ``model`` and ``surface``."""
        wide = to_frame(read_roster(self._archive, self._meta["within"]))
        table = wide.melt(
            ["subject", "visit"], var_name="model", value_name="r", ignore_index=False
        )
        table[["model", "surface"]] = table["model"].str.split("/", expand=True)
        table = table.sort_index(kind="stable").reset_index(drop=True)
        return table[["subject", "visit", "model", "surface", "r"]]

    @cached_property
    def across(self) -> dict[tuple[str, str], Result]:
        """By (model, surface), the correlation across subjects at each point; ``effect`` is r.

        Each is corrected over its own points.
        """
        return {(m, s): Result(self._archive, key) for m, s, key in self._meta["across"]}

    @property
    def warnings(self) -> list[str]:
        return list(self._meta["warnings"])

    def plot(
        self,
        kind: str = "scatter",
        *,
        surface: str = "middle",
        subject: str | None = None,
        visit: str | None = None,
    ) -> Figure:
        """A figure for print.

        "scatter" is density against thickness over one scan's cortex: that of ``subject`` and
        ``visit``, or by default the one with the median r. "within" is each scan's r. "map" is
        the correlation across subjects, for density on the "inner", "middle" or "outer" surface.
        """
        from morpho.report.figures.composite import correlation_figure

        return correlation_figure(self, kind, surface, subject, visit)

    @property
    def _maps(self) -> list[Result]:
        return list(self.across.values())

    def _findings(self) -> list[str]:
        return sentences.of_correlation(self)

    def _table(self) -> pd.DataFrame:
        return self.within.groupby(["model", "surface"])["r"].describe()


_TYPES: dict[str, type[Result | Comparison | Correlation]] = {
    "map": Result,
    "comparison": Comparison,
    "correlation": Correlation,
}


def open_result(archive: Archive, result_id: str) -> Result | Comparison | Correlation:
    """The result whose id is this, or starts so."""
    archive.refresh()
    entries = [e for e in archive.entries("result") if e.key.startswith(str(result_id))]
    if not entries:
        raise NotFoundError(f"There is no result {result_id!r}; cohort.results() lists the ids.")
    if len(entries) > 1:
        raise InputError(
            f"{result_id!r} starts the ids {listing(e.key for e in entries)}; give one."
        )
    return _TYPES[entries[0].meta["type"]](archive, entries[0].key)
