"""Why a cluster is there: its difference in gray matter, split into thickness, area and position.

A scan's gray matter at a cluster is Σ thickness × area × weight over its cortex, where the weight
is the share of a point's tissue that registration and smoothing bring into the cluster. Each scan's
departure from the cohort's mean is split among those three, and the study's model is fitted to
each part. docs/method.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from morpho.analysis import hypotheses
from morpho.analysis.mass_univariate import posed
from morpho.analysis.run import Run
from morpho.arrays import Floats, Ints
from morpho.cohort_data.queries import LEVEL
from morpho.measures.base import Measure
from morpho.measures.density import Density
from morpho.measures.mean import Adjusted
from morpho.measures.reader import finest_width
from morpho.measures.tissue import Tissue, cortical, middle_of, template_ribbons
from morpho.result_data.maps import MapData
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row
from morpho.schema.results import Explained
from morpho.stats.causes import CAUSES, leading_causes, split_product
from morpho.stats.domain import Domain
from morpho.stats.inference import Field, Inference, analyse
from morpho.stats.models.base import Model
from morpho.stats.power import margin
from morpho.stats.tables import describe_clusters
from morpho.volume.distance import near
from morpho.volume.grid import Grid
from morpho.volume.sampling import sample
from morpho.volume.smoothing import smooth

_DEPTH = 3.0  # mm on either side of the middle surface that a surface's cluster takes in
_STRAY = 15.0  # mm from the template beyond which a scan's point is not looked for


def _density(measure: Measure) -> Density | None:
    inner = measure.measure if isinstance(measure, Adjusted) else measure
    return inner if isinstance(inner, Density) else None


def obstacle(vbm: Measure, statistic: str) -> str | None:
    """Why a comparison can have no explanation, if it cannot."""
    if not isinstance(vbm._innermost, Density):
        return (
            f"The {vbm._innermost.label} volumes were imported, so morpho does not know how their "
            "registration moved each scan's tissue. Compare with a density that it computes, such "
            "as 'modulated-density'."
        )
    if _density(vbm) is None:
        return f"It splits each scan's gray matter, and this comparison is of {vbm.label}."
    if statistic == "F":
        return "An F test has no one difference to split. Test a single difference or slope."
    return None


@dataclass(frozen=True)
class _Region:
    """A cluster as a smooth weight in space, and the points of the cortex that can reach it."""

    described: dict[str, Any]
    model: Model
    robust: bool
    scale: float
    kept: float  # of a scan's own thickness and area: the published trajectory shrinks them
    grid: Grid
    weight: Floats
    points: Ints

    def factors(self, scan: Tissue, middle: Floats) -> Floats:
        """(3, n_points) in the order of `CAUSES`."""
        weights = np.nan_to_num(sample(self.weight, self.grid.affine, middle[self.points]))
        return np.array([scan.thickness[self.points], scan.area[self.points], weights])


def explain(run: Run, tested: Sequence[tuple[MapData, Measure]]) -> list[Explained]:
    """The significant clusters of each result: thickness, VBM, and any further volumes."""
    frame, rows, vbm = run.frame, run.sample.rows, tested[1]
    shared: dict[Any, Any] = {}
    template = template_ribbons(frame)
    cortex = middle_of(cortical(frame, template))
    regions = [
        region
        for each in tested
        for region in _regions(
            run, *each, vbm, vbm[0] if each is tested[0] else tested[0][0], cortex
        )
    ]
    if not regions:
        return []

    def factors(row: Row) -> list[Floats]:
        scan = Tissue(frame, row, template, shared)
        scales = {region.scale for region in regions}
        middles = {scale: middle_of(cortical(frame, scan.ribbons(scale))) for scale in scales}
        return [region.factors(scan, middles[region.scale]) for region in regions]

    def each_scan() -> Iterator[list[Floats]]:
        return track(thread_map(factors, rows), "Explaining the clusters", len(rows))

    usual = [np.zeros((3, len(region.points))) for region in regions]
    for own in each_scan():
        for mean, each in zip(usual, own, strict=True):
            mean += np.nan_to_num(each) / len(rows)
    parts = np.array([list(map(_parts, regions, own, usual)) for own in each_scan()])
    return [_explained(region, parts[:, i], usual[i]) for i, region in enumerate(regions)]


def _parts(region: _Region, own: Floats, usual: Floats) -> Floats:
    own = usual + np.array([[region.kept], [region.kept], [1]]) * np.nan_to_num(own - usual)
    return np.round(split_product(own, usual), 4)  # what is left of no change is exactly 0


def _regions(
    run: Run,
    result: MapData,
    measure: Measure,
    vbm: tuple[MapData, Measure],
    other: MapData,
    cortex: Floats,
) -> Iterator[_Region]:
    """The clusters at the optimal scale, and those that only other scales find."""
    if not (scales := _by_scale(result)):
        return
    model = model_of(run, measure)
    density = _density(measure) or _density(vbm[1])
    assert density is not None
    support, seen = result.support, np.zeros(result.support.n_points, bool)
    theirs = KDTree(other.support.coordinates[_ever_significant(other)])
    on_surface = support.kind == "surface"
    reach = max(_DEPTH, finest_width(support)) if on_surface else 0.1
    for at in scales:
        labels = at.labels()
        found = describe_clusters(at.field.stat, labels, result.domain)
        for number, (peak, size) in enumerate(zip(found.peak, found.size, strict=True), start=1):
            if seen[labels == number].any():
                continue
            places = support.coordinates[labels == number]
            searched = at.record.widths and not on_surface
            fwhm = max(at.fwhm[peak] if searched else density._smoothing(0.0), density.voxel_size)
            grid = Grid.enclosing(places, density.voxel_size, reach + 1.5 * fwhm)
            inside = near(grid, places, max(reach, on_surface * density.voxel_size))
            distance = KDTree(places).query(cortex, distance_upper_bound=reach + fwhm + _STRAY)[0]
            scale = float((vbm[0] if on_surface else at).scale or 0)
            described = {
                "measure": result.record.measure,
                "result": result.id,
                "cluster": number,
                "part": str(support.parts[peak]),
                "place": support.coordinates[peak].tolist(),
                "size": float(size),
                "scale": scale,
                "shared": bool(theirs.query(places)[0].min() <= max(_DEPTH, density.voxel_size)),
            }
            yield _Region(
                described,
                model,
                bool(at.field.notes.get("robust")),
                scale,
                1.0 if on_surface or density.preserve else 1 - scale,
                grid,
                smooth(inside.astype(np.float32), grid.voxel_size, fwhm),
                np.flatnonzero(np.isfinite(distance)),
            )
        seen |= labels > 0


def _by_scale(result: MapData) -> list[MapData]:
    """The result at its significant scales, the optimal one first."""
    if not result.scales:
        return [result] if np.any(result.p_corrected <= LEVEL) else []
    p = result.trajectory["p"].astype(float)
    scales = sorted(p.index[p <= LEVEL], key=lambda scale: abs(scale - result.scale))
    return [result.at_scale(scale) for scale in scales]


def _ever_significant(result: MapData) -> Any:
    found = np.zeros(result.support.n_points, bool)
    for at in _by_scale(result):
        found |= at.p_corrected <= LEVEL
    return found


def model_of(run: Run, measure: Measure) -> Model:
    """The model that tests the study's contrast on a measure."""
    return posed(run, measure, hypotheses.contrast_test).model


def fit_columns(model: Model, values: Floats, robust: bool = False) -> Field:
    """The model's test of each column of (n_scans, k) values."""
    domain = Domain.lattice(np.ones((values.shape[1], 1, 1), bool), np.ones(3))
    return analyse(model, values, domain, Inference("none", variance="unequal" if robust else None))


def _explained(region: _Region, parts: Floats, usual: Floats) -> Explained:
    fit = fit_columns(region.model, np.c_[parts, parts.sum(axis=1)], region.robust)
    df = np.broadcast_to(fit.df, fit.se.shape)
    causes = leading_causes(fit.effect[:3], fit.se[:3], df[:3])
    return Explained(
        **region.described,
        gray_matter=float(usual.prod(axis=0).sum()),
        effects=np.nan_to_num(fit.effect).tolist(),
        margins=np.nan_to_num(margin(fit.se, df)).tolist(),
        causes=[CAUSES[index] for index in causes],
    )
