"""Stored answers, as users see them. Each wraps its data, which is read as it is touched."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats, Ints
from morpho.atlas import Atlas
from morpho.cohort_data.masks import Mask
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.support import middle
from morpho.errors import InputError, NotFoundError, command, listing, spelled, unknown
from morpho.result_data import explanation, precision, sentences
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData, read_result
from morpho.result_data.difference import Difference, difference
from morpho.result_data.maps import MapData
from morpho.result_data.peaks import SPACING
from morpho.result_data.regions import region_table
from morpho.result_data.spin import SpinTest, spin_results
from morpho.schema.connection import Archive
from morpho.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

D = TypeVar("D", bound=AnyResult)


def _fact(path: str, doc: str) -> Any:
    """A read-only attribute, which is a copy of that of the data."""
    return property(lambda self: deepcopy(attrgetter(path)(self._data)), doc=doc)


def _map(path: str, doc: str) -> Any:
    """The same, for values at the tested points, which become whole maps by part."""
    return property(lambda self: self._data.support.spread(attrgetter(path)(self._data)), doc=doc)


class Stored(Generic[D]):
    """The part that `Result`, `Comparison` and `Correlation` share."""

    id: str = _fact(
        "id", "A hash of the inputs and parameters; `Cohort.result` finds the result by it."
    )
    study: str = _fact("record.study", "The study's name.")
    measure: str = _fact("record.measure", "The measure's name.")
    contrast: str = _fact("record.contrast", "As it was tested, direction included.")
    space: str = _fact("record.space", "The name of the space that coordinates are in.")

    def __init__(self, data: D) -> None:
        self._data = data

    @property
    def scans(self) -> pd.DataFrame:
        """The scans, their covariates as they were, and digests of their data.

        A withdrawn subject's values are blank.
        """
        return self._data.scans

    @property
    def dropped(self) -> pd.DataFrame:
        """The selected scans that were left out, each with the reason."""
        return self._data.dropped

    @property
    def status(self) -> str:
        """One of "current", "stale" (the cohort has changed) and "superseded" (by a rerun)."""
        return self._data.status[0]

    @property
    def stale_reason(self) -> str:
        """Why the result is not current; empty if it is."""
        return self._data.status[1]

    @property
    def provenance(self) -> dict[str, Any]:
        """The study's definition, the question, the degree used, software versions and the time."""
        return self._data.provenance

    def summary(self) -> str:
        """The findings in plain sentences."""
        return sentences.summary(self._data)

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str = "gifti",
        sphere: Any = None,
        atlas: Atlas | None = None,
    ) -> list[Path]:
        """Write maps, template surfaces, tables and a JSON sidecar, and return their paths.

        Surface maps are "gifti" or "mgh", on their own sphere or resampled to ``sphere``
        ("fsaverage5", or by part a file or a Surface). Volumes are NIfTI. An ``atlas`` names the
        regions in the tables. File names carry the result's id, so results can share a folder.
        """
        from morpho.export.files import export

        return export(self._data, folder, format, sphere, atlas)

    def report(self, path: str | os.PathLike[str], *, atlas: Atlas | None = None) -> Path:
        """Write this result alone as an HTML report, whether or not it is still current."""
        from morpho.report.html import write_report

        return write_report(self._data.archive, self.study, path, atlas, [self.id])

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_data"].id == self.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        what = f"{self.measure}, {self.contrast}, {self._data.record.n_scans} scans"
        return f"<{type(self).__name__} {self.id}: {what}>"

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from html import escape

        sentences = "".join(f"<p>{escape(line)}</p>" for line in self.summary().splitlines())
        return sentences + self._table().to_html(max_rows=12, float_format="{:.4g}".format)


class Result(Stored[MapData]):
    """The test of one measure. It is read from the store as its attributes are touched.

    Maps are dicts by "left", "right", "whole" or "volume", with NaN outside the search region.
    A measure with several scales shows its optimal one; `at_scale` shows another.
    """

    statistic: str = _fact("record.statistic", '"t", "F" or "z".')
    direction: str = _fact("record.direction", "A sentence that says what a positive value means.")
    tail: str = _fact("settings.tail", '"two-sided", "greater" or "less".')
    correction: str = _fact("correction.name", "Its name, as `Study` takes it.")
    method: str = _fact("record.method", "A sentence that says how the p-values were corrected.")
    warnings: list[str] = _fact("record.warnings", "What a reader of this result should know.")
    units: str = _fact("record.effect_units", "Of `effect` and `se`.")
    df_numerator: int = _fact("record.df_numerator", "Of an F statistic; 1 otherwise.")
    scales: tuple[float, ...] = _fact(
        "scales", "The registration scales that were searched; empty if the measure has none."
    )
    scale: float | None = _fact("scale", "The scale that the maps show.")
    optimal_scale: float | None = _fact(
        "record.scale", "The scale with the most extreme statistic."
    )
    effect: dict[str, Floats] = _map(
        "field.effect", "The contrast's estimate; for a correlation, r."
    )
    se: dict[str, Floats] = _map("field.se", "The effect's standard error.")
    effect_size: dict[str, Floats] = _map("field.effect_size", "The standardised effect.")
    p: dict[str, Floats] = _map("field.p", "Uncorrected, in the result's `tail`.")
    p_corrected: dict[str, Floats] = _map(
        "p_corrected", "Corrected over all points, parts, scales and widths."
    )

    @property
    def details(self) -> dict[str, Any]:
        """Figures of the correction: the number of relabellings, or the resels and FWHM.

        Under "variance" are those of the check of variances.
        """
        return deepcopy(self._data.record.details)

    @property
    def stat(self) -> dict[str, Floats]:
        return self._data.stat

    @property
    def df(self) -> float | dict[str, Floats]:
        """Degrees of freedom: one number, or a map where they differ by point."""
        df = self._data.field.df
        return self._data.support.spread(df) if isinstance(df, np.ndarray) else df

    @property
    def n(self) -> dict[str, Ints]:
        """How many scans have a value at each point; subjects, where visits count as one."""
        return self._data.support.spread(self._data.counts, 0)

    @property
    def variance(self) -> str:
        """What the test took the scans' variances to be: "equal" or "unequal". See `method`."""
        return "unequal" if self._data.field.notes.get("robust") else "equal"

    @property
    def converged(self) -> dict[str, Bools]:
        """Where the model was fitted. Only a mixed model can fail inside the search region."""
        field = self._data.field
        fitted = np.isfinite(field.stat) if field.converged is None else field.converged
        return self._data.support.spread(fitted, False)

    @property
    def mean(self) -> dict[str, Floats]:
        """The measure's mean over the scans; of its first component, if it has several."""
        return self._data.mean

    def significant(self, max_p: float = LEVEL) -> dict[str, Bools]:
        """Where the corrected p is at most ``max_p``."""
        return self._data.significant(max_p)

    def confidence_interval(
        self, level: float = 0.95
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The lower and upper ends of each point's interval for `effect`, as two maps.

        Each holds for a point chosen beforehand. At a peak the effect is overstated.

        Examples
        --------
        >>> low, high = result.confidence_interval()
        """
        low, high = precision.interval(self._data, level)
        return self._data.support.spread(low), self._data.support.spread(high)

    def detectable(self, power: float = 0.8, fwhm: float | None = None) -> dict[str, Floats]:
        """The smallest effect at each point that would reach a corrected p of 0.05 with this power.

        It is in `units`, and is an effect in the smoothed measure: a narrow one must be larger to
        begin with. Of several widths it takes the least, unless ``fwhm`` names one.
        Under a cluster correction or TFCE it is
        what a point needs to join a cluster.
        """
        by_width = precision.detectable(self._data, power)
        if fwhm is not None:
            if fwhm not in self.widths:
                raise InputError(unknown("searched width", fwhm, self.widths))
            by_width = by_width[[self.widths.index(fwhm)]]
        return self._data.support.spread(np.fmin.reduce(by_width))

    def power(
        self, effect: float | Sequence[float], subjects: int | Sequence[int] | None = None
    ) -> pd.DataFrame:
        """The power of a new study with this design, this noise and this correction.

        Parameters
        ----------
        effect
            In `units`, after smoothing; or several.
        subjects
            In all groups together, in this study's proportions; or several. By default, this
            study's number and then the fewest that give 80 %.

        Returns
        -------
        DataFrame
            A row for each ``effect`` and number of ``subjects``. ``power`` is the chance that the
            effect is found at the median point; ``power_low`` and ``power_high`` are that at the
            10th and 90th percentile of the points. A search has these rows for each ``fwhm``:
            believe those of a width that your effect is broad enough to survive.

        Examples
        --------
        >>> result.power(effect=0.3, subjects=[40, 80])
        """
        return precision.power_table(self._data, effect, subjects)

    @property
    def widths(self) -> tuple[float, ...]:
        """The widths of smoothing that were searched, in mm; empty unless there were several."""
        return tuple(self._data.record.widths)

    @property
    def preferred_fwhm(self) -> dict[str, Floats]:
        """Which of the `widths` each point prefers. The other maps show each point at that one."""
        return self._data.support.spread(self._data.fwhm)

    @property
    def sphere(self) -> dict[str, Floats]:
        """By part, the (n, 3) unit points of a surface map; empty for a volume."""
        return {part: mesh.points for part, mesh in self._data.support.space.spheres.items()}

    @property
    def affine(self) -> Floats | None:
        """From a volume's voxel indices to mm; ``None`` for a surface map."""
        return self._data.support.space.affine

    def surface(self, part: str, surface: str = "middle") -> Surface:
        """The "white", "middle" or "pial" template surface, with a vertex for each map value."""
        meshes = self._data.support.space.spheres or self._data.frame.support.space.spheres
        if part not in meshes:
            raise InputError(unknown("part", part, meshes))
        mesh = meshes[part]
        if surface not in ("white", "middle", "pial"):
            raise InputError(unknown("surface", surface, ("white", "middle", "pial")))
        return Surface(mesh.anatomy.get(surface, middle(mesh)), mesh.faces, mesh.points)

    @property
    def trajectory(self) -> pd.DataFrame:
        """By scale: ``variability`` (mm²), ``max_t``, ``min_t`` and the least corrected ``p``.

        ``p`` allows for the search over scales. ``p_within_scale`` does not, as in the papers.
        At scale 1 the statistics are NaN, unless the density preserves tissue.
        """
        return self._data.trajectory

    def at_scale(self, scale: float) -> Result:
        """The same result, showing the maps of another scale."""
        return Result(self._data.at_scale(scale))

    def peaks(
        self, max_p: float | None = None, *, atlas: Atlas | None = None, spacing: float = SPACING
    ) -> pd.DataFrame:
        """Local extremes of both signs at least ``spacing`` mm apart, strongest first.

        By default, those with a corrected p of at most 0.05, followed by the five strongest
        others of each sign. ``point`` is the vertex, or the voxel's index in the flat volume.
        After a search over widths, ``fwhm`` is the one that the peak prefers.
        """
        return self._data.peaks(max_p, atlas, spacing)

    def regions(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each region of a test of `Regions`.

        Parameters
        ----------
        level
            Of the interval from ``low`` to ``high``, which is for each region alone.

        Returns
        -------
        ``part``, ``region``, ``n``, ``mean``, ``effect`` and ``se`` (in `units`), ``low``,
        ``high``, ``effect_size``, ``stat``, ``df``, ``p``, ``p_corrected``, and any known ``size``.
        """
        return region_table(self._data, level)

    def clusters(self, max_p: float = LEVEL, *, atlas: Atlas | None = None) -> pd.DataFrame:
        """Connected significant points of one sign, largest first, each with its peak.

        ``size`` is in mm² of the template's middle surface, or in mm³.
        """
        return self._data.clusters(max_p, atlas)

    def cluster_map(self, max_p: float = LEVEL) -> dict[str, Ints]:
        """Each point's number in `clusters`, or 0."""
        return self._data.support.spread(self._data.labels(max_p), 0)

    def values(
        self,
        peak: int | None = None,
        *,
        cluster: int | None = None,
        near: tuple[float, float, float] | None = None,
        mask: Mapping[str, Any] | None = None,
        region: tuple[str, str] | None = None,
        atlas: Atlas | None = None,
    ) -> pd.DataFrame:
        """Each scan's ``value`` at one place, beside its covariates as they were.

        The place is a row of `peaks` (by default the first) or the point ``near`` (x, y, z). Over
        a ``cluster``, a ``mask`` by part or an atlas's ``region`` (part, name), the value is the
        mean weighted by area. Values at a place that this result chose overstate its effect.
        """
        from morpho.result_data.values import values_at

        return values_at(self._data, peak, cluster, near, mask, region, atlas)

    def plot(
        self,
        kind: str | None = None,
        *,
        max_p: float = LEVEL,
        threshold: bool = True,
        limit: float | None = None,
        surface: str | None = None,
        views: Sequence[str] | None = None,
        by: str | None = None,
        **place: Any,
    ) -> Figure:
        """A figure for print.

        Parameters
        ----------
        kind
            A map, on surfaces or in slices: "stat" (the default), "effect", "p" or "mean".
            "scales": variability, the extreme statistic and p by scale. "values": each scan's
            value at a place, over time where visits repeat; the default for a column of the table.
            "forest": each region's effect and interval; the default for `Regions`.
        max_p, threshold
            Colour the points whose corrected p is at most ``max_p``. With ``threshold=False``, or
            if there is none, the whole map is drawn and those points are outlined.
        limit
            Where the colour bar ends.
        surface, views
            "inflated", "white", "middle" or "pial"; and such as ``["lateral", "dorsal"]``.
        by, **place
            For "values", the column along the axis, and the place as for `values`.
            For slices, ``near=(x, y, z)`` is where they meet.
        """
        from morpho.report.figures.maps import result_figure

        return result_figure(self._data, kind, max_p, threshold, limit, surface, views, by, **place)

    def to_nibabel(self, map: str = "stat", *, sphere: Any = None) -> dict[str, Any]:
        """By part, one map as a ``GiftiImage``, or for "volume" as a ``Nifti1Image``.

        ``map`` is "stat", "stat_significant", "effect", "se", "effect_size", "p", "p_corrected",
        "signed_log_p", "mean", "clusters" or "mask"; where they vary, "n", "df" or "converged".
        A t has "ci_low", "ci_high" and "detectable", and a search over widths "fwhm".
        ``sphere`` is as for `export`.
        """
        from morpho.export.images import to_nibabel

        return to_nibabel(self._data, map, sphere)

    def to_nilearn(self, map: str = "stat", *, surface: str = "middle", sphere: Any = None) -> Any:
        """One map as nilearn takes it: a ``SurfaceImage``, or for a volume a ``Nifti1Image``.

        The mesh is the template's "white", "middle" or "pial" surface. See `to_nibabel`.
        """
        from morpho.export.images import to_nilearn

        return to_nilearn(self._data, map, surface, sphere)

    def compare(self, other: Result, max_p: float = LEVEL) -> Difference:
        """What changed from this result to a later one, which may be of another cohort.

        Both must lie on the same points. Clusters and peaks are those within ``max_p``. If the
        other has this one's scale, it is read there.

        Examples
        --------
        >>> print(result.compare(study.rerun()[0]).summary())
        """
        if not isinstance(other, Result):
            raise InputError(f"other is {other!r:.60}; give the Result of one map.")
        return difference(self._data, other._data, max_p)

    def mask(self, *clusters: int, max_p: float = LEVEL) -> Mask:
        """A search mask of some `clusters`, by their numbers; by default of all."""
        from morpho.analysis.masks import mask_of

        return mask_of(self._data, clusters, max_p)

    def spin_test(self, other: Result, permutations: int = 1000, seed: int = 0) -> SpinTest:
        """The correlation of two surface statistic maps, and its p under rotations of this one.

        The answer is ``(r, p)``, and also has ``spun``, ``fixed``, ``permutations`` and ``seed``.
        """
        return spin_results(self._data, other._data, permutations, seed)

    def _table(self) -> pd.DataFrame:
        return self.regions() if self._data.support.kind == "regions" else self.peaks()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and (other.id, other.scale) == (self.id, self.scale)

    __hash__ = Stored.__hash__


class Comparison(Stored[ComparisonData]):
    """The same contrast tested on thickness and by VBM, and how the two findings overlap."""

    recipe: str = _fact("record.recipe", "The recipe that was followed.")
    optimal_scale: float | None = _fact(
        "record.scale",
        "The scale of the most extreme VBM statistic; ``None`` for imported volumes.",
    )

    @cached_property
    def thickness(self) -> Result:
        return Result(self._data.thickness)

    @cached_property
    def vbm(self) -> Result:
        return Result(self._data.vbm)

    @cached_property
    def mean(self) -> Result | None:
        """Does the cortex differ as a whole? The test of each scan's mean thickness.

        This, `adjusted` and `volume` are ``None`` unless the recipe is "recommended".
        """
        return Result(self._data.mean) if self._data.mean else None

    @cached_property
    def adjusted(self) -> Comparison | None:
        """Where does it differ between scans of the same mean? Both tests, given that mean."""
        return Comparison(self._data.adjusted) if self._data.adjusted else None

    @cached_property
    def volume(self) -> Result | None:
        """Where does the share of gray matter differ? Modulated VBM, with each scan's total in the
        model. It sees a change of area, which the other tests do not."""
        return Result(self._data.volume) if self._data.volume else None

    def explain(self) -> pd.DataFrame:
        """How much of each significant cluster's gray matter difference has which cause.

        Returns
        -------
        DataFrame
            A row for each cluster of every test, with its ``measure``, peak and ``size``.
            ``thickness``, ``area`` and ``position`` (misregistration or folding) are in mm³ and add
            up to ``difference``; each has a 95 % interval, as ``area_low`` and ``area_high``.
            ``gray_matter`` is the mean scan's amount there. ``cause`` names the surest part, or is
            "unclear". ``shared`` says whether the other measure is significant there too, and
            ``sentence`` says it all in words.

        Examples
        --------
        >>> comparison.explain()[["measure", "cause", "sentence"]]
        """
        from morpho.analysis.comparison import explanation_of

        return explanation.table_of(explanation_of(self._data))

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
        return self._data.overlap

    def vbm_on_surface(self, surface: str = "middle") -> dict[str, Floats]:
        """The VBM statistic at the points of the thickness maps."""
        return self._data.vbm_on_surface(surface)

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
        on its own surface unless one is named, such as "inflated". "causes" draws `explain`.
        """
        if kind == "causes":
            from morpho.analysis.comparison import explanation_of
            from morpho.report.figures.causes import causes_figure

            return causes_figure(explanation_of(self._data), self.contrast)
        from morpho.report.figures.composite import comparison_figure

        return comparison_figure(self._data, kind, threshold, surface, views)

    def _table(self) -> pd.DataFrame:
        return self.overlap


class Correlation(Stored[CorrelationData]):
    """How gray matter density correlates with thickness."""

    warnings: list[str] = _fact("record.warnings", "What a reader of this result should know.")

    @property
    def within(self) -> pd.DataFrame:
        """``r`` over the cortex of each scan, by density ``model`` and ``surface``."""
        return self._data.within

    @cached_property
    def across(self) -> dict[tuple[str, str], Result]:
        """By (model, surface), the correlation across subjects at each point; ``effect`` is r.

        Each is corrected over its own points.
        """
        return {key: Result(data) for key, data in self._data.across.items()}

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

        return correlation_figure(self._data, kind, surface, subject, visit)

    def _table(self) -> pd.DataFrame:
        return self.within.groupby(["model", "surface"])["r"].describe()


def open_result(archive: Archive, result_id: str) -> Result | Comparison | Correlation:
    """The result whose id is this, or starts so."""
    archive.refresh()
    entries = [e for e in archive.entries("result") if e.key.startswith(str(result_id))]
    if not entries:
        lister = spelled("cohort.results()", command("query"))
        where = f" at {archive.frozen_as!r}" if archive.freeze else ""
        raise NotFoundError(f"There is no result {result_id!r}{where}; {lister} lists the ids.")
    if len(entries) > 1:
        raise InputError(
            f"{result_id!r} starts the ids {listing(e.key for e in entries)}; give one."
        )
    data = read_result(archive, entries[0].key)
    if isinstance(data, MapData):
        return Result(data)
    return Comparison(data) if isinstance(data, ComparisonData) else Correlation(data)
