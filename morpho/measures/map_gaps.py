"""Which values of imported maps are missing, and which points enough scans have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.errors import InputError, counted, listing, option
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row, label
from morpho.schema.spaces import Space
from morpho.stats.corrections import enough
from morpho.volume.grid import Grid

Load = Callable[[Row], dict[str, Floats]]
TISSUE = "tissue"  # beside the masks of the parts: where a volume's zeros may be missing values

_ONES = 0.01  # the share of ±1 among the nonzero values, from which whole numbers are counts


def _holds_counts(values: Floats) -> bool:
    nonzero = values[np.isfinite(values) & (values != 0)]
    ones = np.count_nonzero(np.abs(nonzero) == 1)
    return bool(ones >= _ONES * len(nonzero) and (nonzero == np.rint(nonzero)).all())


@dataclass(frozen=True)
class Gaps:
    """The maps of one name, read by `load`, under a choice for their `zeros` and a `threshold`."""

    name: str
    space: Space
    load: Load
    zeros: str
    threshold: float | None

    def marked(self, maps: dict[str, Floats], tissue: Bools | None = None) -> dict[str, Floats]:
        """A scan's maps, with NaN for the zeros that are no measurement."""
        if self.zeros == "missing" and self.space.spheres:
            return {
                part: values if _holds_counts(values) else np.where(values == 0, np.nan, values)
                for part, values in maps.items()
            }
        if tissue is not None and (missing := self._unmeasured(maps["volume"], tissue)) is not None:
            return {"volume": np.where(missing, np.nan, maps["volume"])}
        return maps

    def _unmeasured(self, volume: Floats, tissue: Bools) -> Bools | None:
        from morpho.volume.field_of_view import unmeasured

        assert self.space.affine is not None
        missing = unmeasured(volume, tissue, Grid(self.space.shape, self.space.affine).voxel_size)
        return None if missing is None or _holds_counts(volume) else missing

    def tested(self, rows: Sequence[Row], coverage: float) -> tuple[dict[str, Bools], list[str]]:
        """The masks by part, with `TISSUE` if some volume lacks a part of it; and notes."""
        sums = self._sums(rows)
        extra: dict[str, Bools] = {}
        notes: list[str] = []
        if self.zeros == "missing" and not self.space.spheres:
            extra, notes = self._short_views(rows, sums["volume"])
        masks, rare = {}, 0
        for part, (given, finite, nonzero, total) in sums.items():
            mask = self.space.masks.get(part, np.ones(finite.shape, bool)) & (given > 0)
            if self.zeros == "missing" if self.space.spheres else not self.space.masks:
                mask &= nonzero > 0
            if self.threshold is not None:
                mask &= total / np.maximum(finite, 1) >= self.threshold
            masks[part] = mask & enough(finite, len(rows), coverage)
            rare += int(np.sum(mask & ~masks[part]))
        zeros = any((given > finite).any() for given, finite, *_ in sums.values())
        remedy = f" Zeros were taken as missing; {option('zeros', 'data')} keeps them." * zeros
        lacking = (
            f"{'0 or ' * zeros}NaN in some scans, so that fewer than {100 * coverage:g} % have them"
        )
        if not any(mask.any() for mask in masks.values()):
            why = f"all are {lacking}" if rare else "all are 0, or below the threshold"
            raise InputError(f"No point of {self.name} is left to test: {why}.{remedy}")
        if rare:
            remedy *= not notes
            notes.append(
                f"{rare:,} points of {self.name} were left out: they are {lacking}.{remedy}"
            )
        return masks | extra, notes

    def _sums(self, rows: Sequence[Row]) -> dict[str, Floats]:
        """By part: how many scans give a number, have a value and a nonzero one; and their sum."""

        def terms(row: Row) -> dict[str, Floats]:
            given = self.load(row)
            own = self.marked(given)
            return {part: _terms(given[part], own[part]) for part in given}

        sums: dict[str, Any] = {}
        for each in track(thread_map(terms, rows), f"Reading {self.name}", len(rows)):
            for part, values in each.items():
                if part not in sums:
                    sums[part] = np.zeros(values.shape)
                sums[part] += values
        return sums

    def _short_views(self, rows: Sequence[Row], sums: Floats) -> tuple[dict[str, Bools], list[str]]:
        """Find the volumes that lack tissue, and take what they lack out of the `sums`."""
        from morpho.volume.field_of_view import solid_tissue

        tissue = solid_tissue(sums[3], sums[2], len(rows))
        if np.array_equal(sums[1][tissue], sums[2][tissue]):
            return {}, []

        def lost(row: Row) -> Floats | None:
            volume = self.load(row)["volume"]
            if (missing := self._unmeasured(volume, tissue)) is None:
                return None
            return _terms(volume, volume) - _terms(volume, np.where(missing, np.nan, volume))

        short = []
        found = track(thread_map(lost, rows), f"Checking {self.name}", len(rows))
        for row, terms in zip(rows, found, strict=True):
            if terms is not None:
                sums -= terms
                short.append(label(*row.id))
        if not short:
            return {}, []
        return {TISSUE: tissue}, [
            f"{self.name} is exactly 0 over a patch of tissue in {counted(len(short), 'scan')} "
            f"({listing(short, 6)}), as it is outside a field of view. Those voxels were taken as "
            f"missing; {option('zeros', 'data')} keeps them."
        ]


def _terms(given: Floats, own: Floats) -> Floats:
    finite = np.isfinite(own)
    return np.array([np.isfinite(given), finite, finite & (own != 0), np.where(finite, own, 0)])
