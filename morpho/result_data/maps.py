"""A statistic map with its corrected p-values."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats, Ints
from morpho.atlas import Atlas
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.regions import can_name, region_names
from morpho.common_space.support import Support, middle
from morpho.errors import InputError, unknown
from morpho.result_data import sentences
from morpho.result_data.peaks import SPACING, peak_points, point_table
from morpho.result_data.stored import Stored
from morpho.schema.connection import Archive
from morpho.schema.rosters import to_frame
from morpho.schema.spaces import read_space
from morpho.stats.field import Field
from morpho.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from morpho.measures.base import Measure
    from morpho.stats.domain import Domain


class Result(Stored):
    """The test of one measure. It is read from the store as its attributes are touched.

    Maps are dicts by "left", "right", "whole" or "volume", with NaN outside the search region.
    A measure with several scales shows its optimal one; `at_scale` shows another.
    """

    def __init__(self, archive: Archive, key: str, measure: Measure | None = None) -> None:
        super().__init__(archive, key)
        self._measure = measure  # kept where it is a user's, which the store cannot rebuild
        self._index = self._meta["scales"].index(self._meta["scale"])

    @property
    def statistic(self) -> str:
        """ "t", "F" or "z"."""
        return self._meta["statistic"]

    @property
    def direction(self) -> str:
        """A sentence that says what a positive value means."""
        return self._meta["direction"]

    @property
    def tail(self) -> str:
        return self._meta["definition"]["tail"]

    @property
    def correction(self) -> str:
        return self._meta["definition"]["correction"]

    @property
    def method(self) -> str:
        """A sentence that says how the p-values were corrected."""
        return self._meta["method"]

    @property
    def details(self) -> dict[str, Any]:
        """Figures of the correction: the number of relabellings, or the resels and FWHM."""
        return copy.deepcopy(self._meta["details"])

    @property
    def warnings(self) -> list[str]:
        """What a reader of this result should know."""
        return list(self._meta["warnings"])

    @property
    def units(self) -> str:
        """Of `effect` and `se`."""
        return self._meta["effect_units"]

    @property
    def stat(self) -> dict[str, Floats]:
        return self._support.spread(self._field.stat)

    @property
    def effect(self) -> dict[str, Floats]:
        """The contrast's estimate; for a correlation, r."""
        return self._support.spread(self._field.effect)

    @property
    def se(self) -> dict[str, Floats]:
        return self._support.spread(self._field.se)

    @property
    def effect_size(self) -> dict[str, Floats]:
        """The standardised effect."""
        return self._support.spread(self._field.effect_size)

    @property
    def p(self) -> dict[str, Floats]:
        """Uncorrected, in the result's `tail`."""
        return self._support.spread(self._field.p)

    @property
    def p_corrected(self) -> dict[str, Floats]:
        """Corrected over all points, parts and scales."""
        return self._support.spread(self._p_corrected)

    @property
    def df(self) -> float | dict[str, Floats]:
        """Residual degrees of freedom: one number, or for a mixed model, a map."""
        df = self._field.df
        return self._support.spread(df) if isinstance(df, np.ndarray) else df

    @property
    def df_numerator(self) -> int:
        return self._meta["df_numerator"]

    @property
    def converged(self) -> dict[str, Bools]:
        """Where the model was fitted. Only a mixed model can fail inside the search region."""
        field = self._field
        fitted = np.isfinite(field.stat) if field.converged is None else field.converged
        return self._support.spread(fitted, False)

    @property
    def mean(self) -> dict[str, Floats]:
        """The measure's mean over the scans; of its first component, if it has several."""
        key = self._meta["statistics"][self._index]
        return self._support.spread(self._archive.read(key, ["mean"])["mean"][0])

    def significant(self, max_p: float = LEVEL) -> dict[str, Bools]:
        """Where the corrected p is at most ``max_p``."""
        return self._support.spread(self._p_corrected <= max_p, False)

    @property
    def sphere(self) -> dict[str, Floats]:
        """By part, the (n, 3) unit points of a surface map; empty for a volume."""
        return {part: mesh.points for part, mesh in self._support.space.spheres.items()}

    @property
    def affine(self) -> Floats | None:
        """From a volume's voxel indices to mm; ``None`` for a surface map."""
        return self._support.space.affine

    def surface(self, part: str, surface: str = "middle") -> Surface:
        """The "white", "middle" or "pial" template surface, with a vertex for each map value."""
        meshes = self._support.space.spheres or self._frame.support.space.spheres
        if part not in meshes:
            raise InputError(unknown("part", part, meshes))
        mesh = meshes[part]
        if surface not in ("white", "middle", "pial"):
            raise InputError(unknown("surface", surface, ("white", "middle", "pial")))
        return Surface(mesh.anatomy.get(surface, middle(mesh)), mesh.faces, mesh.points)

    @property
    def scales(self) -> tuple[float, ...]:
        """The registration scales that were searched; empty if the measure has none."""
        return tuple(scale for scale in self._meta["scales"] if scale is not None)

    @property
    def scale(self) -> float | None:
        """The scale that the maps show."""
        return self._meta["scales"][self._index]

    @property
    def optimal_scale(self) -> float | None:
        """The scale with the most extreme statistic."""
        return self._meta["scale"]

    @property
    def trajectory(self) -> pd.DataFrame:
        """By scale: ``variability`` (mm²), ``max_t``, ``min_t`` and the least corrected ``p``.

        ``p`` allows for the search over scales. ``p_within_scale`` does not, as in the papers.
        At scale 1 all scans coincide, and the statistics are NaN.
        """
        return to_frame(dict(self._meta["trajectory"])).set_index("scale")

    def at_scale(self, scale: float) -> Result:
        """The same result, showing the maps of another scale."""
        matches = [i for i, each in enumerate(self.scales) if abs(each - scale) < 1e-9]
        if not matches:
            raise InputError(unknown("scale", scale, self.scales))
        other = Result(self._archive, self.id, self._measure)
        other._index, other.__dict__["_support"] = matches[0], self._support
        return other

    def peaks(
        self, max_p: float | None = None, *, atlas: Atlas | None = None, spacing: float = SPACING
    ) -> pd.DataFrame:
        """Local extremes of both signs at least ``spacing`` mm apart, strongest first.

        By default, those with a corrected p of at most 0.05, followed by the five strongest
        others of each sign. ``point`` is the vertex, or the voxel's index in the flat volume.
        """
        return self._points_table(self._peak_points(max_p, spacing), atlas)

    def clusters(self, max_p: float = LEVEL, *, atlas: Atlas | None = None) -> pd.DataFrame:
        """Connected significant points of one sign, largest first, each with its peak.

        ``size`` is in mm² of the template's middle surface, or in mm³.
        """
        from morpho.stats.tables import describe_clusters

        found = describe_clusters(self._field.stat, self._labels(max_p), self._domain)
        table = self._points_table(found.peak, atlas)
        table.insert(0, "cluster", np.arange(1, len(table) + 1))
        table.insert(1, "size", found.size)
        table.insert(2, "unit", "mm³" if self._support.kind == "volume" else "mm²")
        return table.assign(points=found.n_points)

    def cluster_map(self, max_p: float = LEVEL) -> dict[str, Ints]:
        """Each point's number in `clusters`, or 0."""
        return self._support.spread(self._labels(max_p), 0)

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
        from morpho.result_data.values import chosen_points, values_at

        return values_at(self, chosen_points(self, peak, cluster, near, mask, region, atlas))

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

        return result_figure(self, kind, max_p, threshold, limit, surface, views, by, place)

    def to_nibabel(self, map: str = "stat", *, sphere: Any = None) -> dict[str, Any]:
        """By part, one map as a ``GiftiImage``, or for "volume" as a ``Nifti1Image``.

        ``map`` is "stat", "stat_significant", "effect", "se", "effect_size", "p", "p_corrected",
        "signed_log_p", "mean", "clusters" or "mask"; for a mixed model also "df" or "converged".
        ``sphere`` is as for `export`.
        """
        from morpho.export.images import to_nibabel

        return to_nibabel(self, map, sphere)

    def to_nilearn(self, map: str = "stat", *, surface: str = "middle", sphere: Any = None) -> Any:
        """One map as nilearn takes it: a ``SurfaceImage``, or for a volume a ``Nifti1Image``.

        The mesh is the template's "white", "middle" or "pial" surface. See `to_nibabel`.
        """
        from morpho.export.images import to_nilearn

        return to_nilearn(self, map, surface, sphere)

    def spin_test(
        self, other: Result, permutations: int = 1000, seed: int = 0
    ) -> tuple[float, float]:
        """The correlation of two surface statistic maps, and its p under random rotations."""
        from morpho.mesh.resample import interpolation_matrix, resample
        from morpho.stats.spin import spin_test

        ours, theirs = self._support.space.spheres, other._support.space.spheres
        if not ours or not ours.keys() <= theirs.keys():
            raise InputError("A spin test needs two surface results with the same parts.")
        second = {
            part: resample(
                other.stat[part], interpolation_matrix(m.points, m.faces, ours[part].points)
            )
            for part, m in theirs.items()
            if part in ours
        }
        sizes = self._support.spread(self._domain.sizes, 0)
        return spin_test(self.stat, second, self.sphere, sizes, permutations, seed)

    @cached_property
    def _support(self) -> Support:
        return Support(read_space(self._archive, self._meta["support"]))

    @cached_property
    def _domain(self) -> Domain:
        return self._support.domain()

    @cached_property
    def _field(self) -> Field:
        return Field.from_arrays(self._archive.read(self._meta["statistics"][self._index]))

    @cached_property
    def _p_corrected(self) -> Floats:
        name = f"p_corrected/{self._index}"
        return self._archive.read(self.id, [name])[name]

    def _peak_points(self, max_p: float | None = None, spacing: float = SPACING) -> Ints:
        maps = self._field, self._p_corrected
        return peak_points(self._support, self._domain, *maps, self.tail, max_p, spacing)

    def _labels(self, max_p: float) -> Ints:
        from morpho.stats.tables import find_clusters

        # Points below the cluster-forming threshold have p = 1, and belong to no cluster.
        chosen = (self._p_corrected <= max_p) & (self._p_corrected < 1)
        return find_clusters(self._field.stat, chosen, self._domain)

    def _places(self, atlas: Atlas | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Peaks and clusters, with regions unless they lie where the atlas cannot reach."""
        atlas = atlas if can_name(self._support, self._frame) else None
        return self.peaks(atlas=atlas), self.clusters(atlas=atlas)

    def _points_table(self, points: Ints, atlas: Atlas | None) -> pd.DataFrame:
        table = point_table(self._support, self._field, self._p_corrected, self.scale, points)
        if atlas is not None:
            table["region"] = region_names(self._support, atlas, self._frame)[1][points]
        return table

    @property
    def _maps(self) -> list[Result]:
        return [self]

    def _findings(self) -> list[str]:
        return sentences.of_map(self)

    def _table(self) -> pd.DataFrame:
        return self.peaks()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and (other.id, other.scale) == (self.id, self.scale)

    __hash__ = Stored.__hash__
