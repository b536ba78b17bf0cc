"""The mean surfaces of a set of scans in a common space, with the variance around them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.common_space.own_mask import estimated_lift, lift_of
from morpho.common_space.survey import survey
from morpho.errors import InputError, listing, option
from morpho.harmonics.alignment import best_affine, moved, procrustes_target
from morpho.harmonics.basis import degree_of, degrees
from morpho.harmonics.kernel import heat_weights
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.connection import Archive
from morpho.schema.derived import TemplateRecord
from morpho.schema.keys import METHOD_VERSION, digest
from morpho.schema.ledger import Row, ScanEntry, label
from morpho.schema.rosters import Columns, roster_item
from morpho.schema.scans import StoredScan, surface_names
from morpho.stats.corrections import COVERAGE, enough

SCALES = tuple(step / 10 for step in range(11))
PROCRUSTES = "Procrustes"
_ALIGNMENT_DEGREE = 40  # finer detail does not move an affine map


@dataclass(frozen=True)
class Template:
    """Built from surfaces alone: it never sees a covariate."""

    key: str
    space: str
    surfaces: dict[str, list[str]]  # by part, in the order of the arrays' first axis
    mean: Floats  # (n_surfaces, K, 3)
    variance: Floats  # (n_surfaces, degree + 1, 3), pooled over orders; NaN for one subject
    cortex: dict[str, Bools]  # on the standard icosphere
    target: Floats | None  # what Procrustes aligns to
    n_subjects: int
    lifts: Floats | None = None  # (n_parts, K, 3) the mean of the scans' lifts, if it was kept

    @property
    def degree(self) -> int:
        return degree_of(self.mean.shape[1])

    def position(self, part: str, surface: str | None) -> list[int]:
        """Rows of the arrays whose mean is the named surface."""
        order = [(name, each) for name, names in self.surfaces.items() for each in names]
        return [order.index((part, name)) for name in surface_names(self.surfaces[part], surface)]

    def coefficients(self, part: str, surface: str | None) -> Floats:
        return self.mean[self.position(part, surface)].mean(axis=0)

    def lift(self, part: str) -> Floats:
        """(K, 3) what carries the pial surface over the medial wall, as the scans' own are."""
        if self.lifts is not None:
            return self.lifts[list(self.surfaces).index(part)]
        gap = self.coefficients(part, "pial") - self.coefficients(part, "white")
        return estimated_lift(gap, self.cortex[part])

    def affine(self, scan: StoredScan) -> Floats:
        """From a scan's own space to the common one."""
        return _affine(scan, list(self.surfaces), self.target)

    def survey(self, archive: Archive, rows: Sequence[Row]) -> Columns:
        """Each scan's quality figures beside this template."""
        return survey(archive, rows, self.surfaces, self.mean, self.affine)

    def variability(self, bandwidth: float, degree: int, scale: float = 0.0) -> float:
        """The model's total variance in mm², averaged over surfaces, along the trajectory."""
        weights = (2 * np.arange(degree + 1) + 1) * heat_weights(bandwidth, degree) ** 2
        total = (self.variance[:, : degree + 1].sum(axis=2) @ weights).mean()
        n = self.n_subjects
        return float(total * ((n - 1) * scale**2 / n**2 + (1 - (n - 1) * scale / n) ** 2))


def entry_of(row: Row) -> ScanEntry:
    assert row.scan is not None, "only scans with surfaces are gathered for a template"
    return row.scan


def _affine(scan: StoredScan, parts: Sequence[str], target: Floats | None) -> Floats:
    if target is not None:
        return best_affine(scan.stacked(parts, degree_of(target.shape[1])), target)
    affine = scan.affine()
    if affine is None:
        raise InputError("This scan has no affine to the template's space.")
    return affine


def load_template(archive: Archive, key: str) -> Template:
    (space, surfaces, subjects, _), arrays = (
        TemplateRecord.of(archive.entry(key)),
        archive.read(key),
    )
    cortex = {part: arrays[f"{part}/cortex"] for part in surfaces}
    mean, variance, target = arrays["mean"], arrays["variance"], arrays.get("target")
    return Template(
        key, space, surfaces, mean, variance, cortex, target, subjects, arrays.get("lifts")
    )


def template_of(
    archive: Archive, rows: Sequence[Row], parts: Sequence[str], space: str
) -> Template:
    """Look the template up, or build it in a few passes over the scans and store it."""
    name = _space_name(rows, space)
    key = digest("template", METHOD_VERSION, sorted(map(_named_digest, rows)), parts, name)
    if key in archive:
        return load_template(archive, key)
    template = _build(archive, key, rows, parts, name)
    if not archive.store.read_only:
        _save(archive, template, rows)
    return template


def _named_digest(row: Row) -> str:
    """Each subject counts once, so a scan that was regrouped makes another template."""
    scan = entry_of(row)
    return scan.digest if (scan.subject, scan.visit) == row.id else digest(scan.digest, *row.id)


def _space_name(rows: Sequence[Row], space: str) -> str:
    counts = Counter(entry_of(row).space for row in rows)
    usual = counts.most_common(1)[0][0]
    if space != "procrustes" and usual and len(counts) == 1:
        return usual
    if space == "pipeline":
        odd = [label(*row.id) for row in rows if not usual or entry_of(row).space != usual]
        raise InputError(
            f"{listing(odd)} have no affine to {usual or 'a common space'}. Exclude them, or use "
            f"{option('space', 'procrustes')}."
        )
    return PROCRUSTES


def _build(
    archive: Archive, key: str, rows: Sequence[Row], parts: Sequence[str], space: str
) -> Template:
    surfaces = {part: entry_of(rows[0]).parts[part] for part in parts}
    for row in rows:
        if any(entry_of(row).parts[part] != names for part, names in surfaces.items()):
            raise InputError(
                f"{label(*row.id)} and {label(*rows[0].id)} differ: one has a white and a pial "
                "surface, the other a single one. Keep them in separate cohorts."
            )
    degree = min(entry_of(row).degree for row in rows)
    visits = Counter(row.subject for row in rows)

    def coarse(row: Row) -> tuple[Floats, float]:
        shape = StoredScan(archive, entry_of(row)).stacked(parts, min(degree, _ALIGNMENT_DEGREE))
        return shape, 1 / visits[row.subject]

    def coarse_shapes() -> Iterator[tuple[Floats, float]]:
        return track(thread_map(coarse, rows), "Aligning scans", len(rows))

    target = procrustes_target(coarse_shapes) if space == PROCRUSTES else None

    def aligned(row: Row) -> tuple[str, Floats, Bools, Floats]:
        scan = StoredScan(archive, entry_of(row))
        affine = _affine(scan, parts, target)
        shape = moved(scan.stacked(parts, degree), affine)
        lifts = np.zeros((len(parts), *shape.shape[1:]))
        for lift, part in zip(lifts, parts, strict=True):
            if "pial" in surfaces[part]:
                lift[:] = lift_of(scan, part)[: len(lift)] @ affine[:3, :3].T
        return row.subject, shape, np.array([scan.cortex(part) for part in parts]), lifts

    # Welford's running mean and squares, over subjects: each counts once.
    mean: Floats = np.zeros(1)
    squares: Floats = np.zeros(1)
    lifts: Floats = np.zeros(1)
    in_cortex = np.zeros((len(parts), 40_962), np.int64)
    stream = track(thread_map(aligned, rows), "Building the template", len(rows))
    for count, (_, scans) in enumerate(groupby(stream, lambda each: each[0]), start=1):
        _, shapes, masks, own = zip(*scans, strict=True)
        lifts = lifts + sum(own) / len(own) / len(visits)
        in_cortex += np.sum(masks, axis=0)
        step = sum(shapes) / len(shapes) - mean
        mean = mean + step / count
        squares = squares + step**2 * (1 - 1 / count)
    starts = np.arange(degree + 1) ** 2
    pooled = np.add.reduceat(squares, starts, axis=1) / np.bincount(degrees(degree))[:, None]
    variance = pooled / (len(visits) - 1) if len(visits) > 1 else np.full_like(pooled, np.nan)
    cortex = dict(zip(parts, enough(in_cortex, len(rows), COVERAGE), strict=True))
    return Template(key, space, surfaces, mean, variance, cortex, target, len(visits), lifts)


def _save(archive: Archive, template: Template, rows: Sequence[Row]) -> None:
    roster = roster_item(template.survey(archive, rows))
    record = TemplateRecord(template.space, template.surfaces, template.n_subjects, roster.key)
    arrays: dict = {"mean": template.mean, "variance": template.variance, "lifts": template.lifts}
    arrays |= {f"{part}/cortex": mask for part, mask in template.cortex.items()}
    if template.target is not None:
        arrays["target"] = template.target
    item = record.item(template.key, arrays, [entry_of(row).key for row in rows])
    archive.put([roster, item], {row.subject for row in rows})
