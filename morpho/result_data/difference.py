"""What changed from one result to another: their inputs, their peaks and their clusters."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Ints
from morpho.cohort_data.queries import LEVEL
from morpho.cohort_data.sample import MAPS, SURFACES
from morpho.errors import InputError, counted, listing
from morpho.result_data.maps import MapData
from morpho.schema.ledger import label
from morpho.schema.rosters import read_roster

_PLACE = ["part", "x", "y", "z"]
_Scans = dict[tuple[str, str], dict[str, Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Difference:
    """How two results differ. `Result.compare` gives it; "then" is the result that was asked.

    Attributes
    ----------
    then, now
        The results' ids.
    scans
        ``subject``, ``visit``, ``change`` (added, removed, replaced or withdrawn) and ``reason``.
    covariates
        ``subject``, ``visit``, ``column``, ``then`` and ``now``, in the scans that both have.
    settings
        ``setting``, ``then`` and ``now``: of the study, the measure and the series.
    peaks
        The earlier result's significant peaks, or else its strongest, with ``effect``, ``se``,
        ``stat`` and ``p_corrected`` there, each as ``_then`` and ``_now``. A peak is chosen for
        being extreme, so other data tend to give less there even if the effect is real.
    clusters
        ``change`` is "kept" where a cluster overlaps a later one of its sign, else "lost", or
        "untested" if none of its points is tested now; "gained" for a later one without such an
        overlap. Then its peak, its ``sign``, its ``size_then`` and ``size_now``, and the least
        corrected p in it, as ``p_then`` and ``p_now``.
    """

    then: str
    now: str
    scans: pd.DataFrame
    covariates: pd.DataFrame
    settings: pd.DataFrame
    peaks: pd.DataFrame
    clusters: pd.DataFrame
    _units: tuple[str, str]

    def summary(self) -> str:
        """The differences in a few sentences."""
        return "\n".join([*(self._inputs() or ["The inputs are the same."]), *self._findings()])

    def _inputs(self) -> list[str]:
        lines = [
            f"{counted(len(some), 'scan')} {change}: "
            f"{listing(map(label, some['subject'], some['visit']), 5)}."
            for change, some in self.scans.groupby("change", sort=False)
        ]
        lines += [
            f"{column} changed in {counted(len(some), 'scan')}: "
            + listing(
                (
                    f"{label(s, v)} from {_shown(a)} to {_shown(b)}"
                    for s, v, _, a, b in some.to_numpy()
                ),
                3,
            )
            + "."
            for column, some in self.covariates.groupby("column", sort=False)
        ]
        rows = self.settings.to_numpy()
        return lines + [f"{name}: {_shown(then)} became {_shown(now)}." for name, then, now in rows]

    def _findings(self) -> list[str]:
        lines = []
        for peak in self.peaks.head(1).itertuples():
            where = "The"
            if np.isfinite(peak.x):
                place = ", ".join(str(round(each)) for each in (peak.x, peak.y, peak.z))
                side = f"{peak.part} " * (peak.part in ("left", "right"))
                where = f"At the earlier peak, {side}({place}), the"
            effects = peak.effect_then, peak.effect_now
            what, values = (
                "effect",
                [f"{e:.3g} {u}".strip() for e, u in zip(effects, self._units, strict=True)],
            )
            if np.isnan(peak.effect_then):
                what, values = "statistic", [f"{peak.stat_then:.2f}", f"{peak.stat_now:.2f}"]
            now = f"{values[1]} (corrected p = {peak.p_corrected_now:.2g})"
            lines.append(
                f"{where} {what} was {values[0]} (corrected p = {peak.p_corrected_then:.2g}), and "
                f"is {'not tested now' if np.isnan(peak.stat_now) else now}."
            )
        counts = self.clusters["change"].value_counts(sort=False)
        if len(counts):
            lines.append(f"Clusters: {listing(f'{n} {change}' for change, n in counts.items())}.")
        return lines

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        inputs = f"{len(self.scans)} scans, {len(self.covariates)} values, {len(self.settings)}"
        return f"<Difference from {self.then} to {self.now}: {inputs} settings>"


def _shown(value: Any) -> str:
    return "none" if value is None else f"{value:.6g}" if isinstance(value, float) else repr(value)


def difference(then: MapData, now: MapData, max_p: float = LEVEL) -> Difference:
    """See `Result.compare`."""
    if then.scale != now.scale and then.scale in now.scales:
        assert then.scale is not None
        now = now.at_scale(then.scale)
    onward, back = _counterparts(then, now), _counterparts(now, then)
    return Difference(
        then.id,
        now.id,
        *_inputs(then, now),
        _settings(then, now),
        _peaks(then, now, onward, max_p),
        _clusters(then, now, onward, back, max_p),
        (then.record.effect_units, now.record.effect_units),
    )


def _counterparts(first: MapData, second: MapData) -> Ints:
    """For each point of the first result, its number in the second, or -1."""
    ours, theirs = first.support, second.support
    if cause := _why_apart(first, second):
        raise InputError(
            f"The results {first.id} and {second.id} lie on different grids, so no point of one "
            f"is a point of the other: {cause}"
        )
    numbers = theirs.spread(np.arange(theirs.n_points), -1)
    if ours.kind != "volume":
        return ours.take({p: numbers.get(p, np.full(m.shape, -1)) for p, m in ours.masks.items()})
    voxels = np.rint(theirs.grid.indices(ours.coordinates)).astype(int)
    inside = np.all((voxels >= 0) & (voxels < theirs.grid.shape), axis=1)
    return np.where(inside, numbers["volume"][tuple(voxels.T * inside)], -1)


def _why_apart(first: MapData, second: MapData) -> str | None:
    ours, theirs = first.support, second.support
    if ours.kind != theirs.kind:
        return f"one is of the kind {ours.kind} and the other {theirs.kind}."
    if ours.kind == "volume":
        if ours.space.name != theirs.space.name:
            return f"they are in {ours.space.name} and {theirs.space.name} space."
        corners = np.vstack([np.zeros(3), np.eye(3)]) @ ours.grid.affine[:3, :3].T
        voxels = theirs.grid.indices(corners + ours.grid.affine[:3, 3])
        sizes = [" × ".join(f"{x:g}" for x in each.grid.voxel_size) for each in (ours, theirs)]
        if sizes[0] != sizes[1] or not np.allclose(voxels, np.rint(voxels), atol=1e-3):
            return f"their voxels, of {sizes[0]} and {sizes[1]} mm, do not coincide."
        return None
    if not (parts := [part for part in ours.masks if part in theirs.masks]):
        return f"one has {listing(ours.masks)} and the other {listing(theirs.masks)}."
    templates = [each.archive.ledger().template for each in (first, second)]
    if ours.kind == "surface" and all(templates) and templates[0] != templates[1]:
        return f"their cohorts are registered to {templates[0]} and {templates[1]}."
    for part in parts:
        counts = [each.masks[part].size for each in (ours, theirs)]
        points = [each.space.spheres[part].points for each in (ours, theirs) if each.space.spheres]
        if counts[0] != counts[1] or (points and not np.allclose(points[0], points[1], atol=1e-5)):
            return (
                f"their {part} spheres differ, with {counts[0]:,} and {counts[1]:,} points. Test "
                "both on one sphere."
            )
    return None


def _by_scan(result: MapData, roster: str) -> _Scans:
    columns = read_roster(result.archive, roster)
    rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
    gone = set(result.withdrawn)
    return {(r.pop("subject"), r.pop("visit")): r for r in rows if r["subject"] not in gone}


def _inputs(then: MapData, now: MapData) -> tuple[pd.DataFrame, pd.DataFrame]:
    before, after = (_by_scan(each, each.record.roster) for each in (then, now))
    out_then, out_now = (_by_scan(each, each.record.dropped) for each in (then, now))
    shared = [scan for scan in before if scan in after]
    data = {
        scan: [
            before[scan][name] == after[scan][name]
            for name in before[scan].keys() & after[scan].keys()
            if name == SURFACES or name.startswith(MAPS)
        ]
        for scan in shared
    }
    if then.archive.path != now.archive.path and not any(map(any, data.values())):
        shared = []  # two cohorts may give their subjects the same IDs
    both, scans, values = set(shared), [], []
    for own, others, change in ((after, out_then, "added"), (before, out_now, "removed")):
        for scan in (scan for scan in own if scan not in both):
            scans.append((*scan, change, others.get(scan, {}).get("reason") or ""))
    # Of those who have withdrawn, only the number of scans is known.
    erased = [
        Counter(filter(set(r.withdrawn).__contains__, r.scans["subject"])) for r in (then, now)
    ]
    scans += [(subject, "", "withdrawn", "") for subject in (erased[0] - erased[1]).elements()]
    scans += [(subject, "", "added", "") for subject in (erased[1] - erased[0]).elements()]
    for scan in shared:
        if not all(data[scan]):
            scans.append((*scan, "replaced", ""))
        values += [
            (*scan, name, old, after[scan][name])
            for name, old in before[scan].items()
            if not name.startswith("@") and after[scan].get(name, old) != old
        ]
    return (
        pd.DataFrame(scans, columns=["subject", "visit", "change", "reason"]),
        pd.DataFrame(values, columns=["subject", "visit", "column", "then", "now"], dtype=object),
    )


def _settings(then: MapData, now: MapData) -> pd.DataFrame:
    old, new = _described(then), _described(now)
    rows = [(n, old.get(n), new.get(n)) for n in old | new if old.get(n) != new.get(n)]
    return pd.DataFrame(rows, columns=["setting", "then", "now"], dtype=object)


def _described(result: MapData) -> dict[str, Any]:
    record, settings = result.record, asdict(result.settings)
    settings["selection"] = " and ".join(settings.pop("conditions")) or None
    settings |= {"contrast": record.contrast, "measure": record.measure, "scale": result.scale}
    settings |= {"tests in the family": len(record.battery) or 1, "coordinates": record.space}
    if result.frame.template_key:
        settings["degree used"] = result.frame.degree
    spec = record.spec
    while isinstance(spec, dict):  # a derived measure, and then the one inside it
        own = {name: value for name, value in spec.items() if name not in ("type", "measure")}
        settings |= {f"measure's {name}": value for name, value in own.items()}
        spec = spec.get("measure")  # type: ignore[assignment]
    return settings | {"morpho's version": record.software.get("morpho-wfs")}


def _peaks(then: MapData, now: MapData, onward: Ints, max_p: float) -> pd.DataFrame:
    points = then.peak_points(max_p)
    points = points if len(points) else then.peak_points()[:1]
    table, later = then.points_table(points, None)[_PLACE], onward[points]
    for name in ("effect", "se", "stat", "p_corrected"):
        old, new = (
            r.p_corrected if name == "p_corrected" else getattr(r.field, name) for r in (then, now)
        )
        table[f"{name}_then"] = old[points]
        table[f"{name}_now"] = np.where(later >= 0, new[later], np.nan)
    return table


def _clusters(then: MapData, now: MapData, onward: Ints, back: Ints, max_p: float) -> pd.DataFrame:
    columns = ["change", *_PLACE, "sign", "size_then", "size_now", "p_then", "p_now"]
    rows: list[list[Any]] = []
    for later, (own, other, across) in enumerate([(then, now, onward), (now, then, back)]):
        if own.support.kind == "scalar":
            break
        labels, theirs = own.labels(max_p), other.labels(max_p)
        sizes = np.bincount(theirs, other.domain.sizes)
        for cluster in own.clusters(max_p).itertuples():
            there = across[(labels == cluster.cluster) & (across >= 0)]
            there = there[~np.isnan(other.field.stat[there])]
            alike = there[np.sign(other.field.stat[there]) == np.sign(cluster.stat)]
            met = np.setdiff1d(theirs[alike], [0])
            p = other.p_corrected[alike].min(initial=1) if len(there) else np.nan
            place = [cluster.part, cluster.x, cluster.y, cluster.z, int(np.sign(cluster.stat))]
            if not later:
                change = "kept" if len(met) else "lost" if len(there) else "untested"
                rows.append(
                    [change, *place, cluster.size, sizes[met].sum(), cluster.p_corrected, p]
                )
            elif not len(met):
                rows.append(["gained", *place, 0.0, cluster.size, p, cluster.p_corrected])
    return pd.DataFrame(rows, columns=columns)
