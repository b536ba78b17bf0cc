"""A measure with its sites' differences taken out, by ComBat."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from morpho.arrays import Floats, Ints
from morpho.cohort_data.sample import Request, Sample
from morpho.cohort_data.table import studied_table
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.errors import DesignError, InputError, listing, option, unknown
from morpho.measures.base import Binding
from morpho.measures.change import Derived
from morpho.measures.imported import as_given
from morpho.measures.matrices import fill_stages, matrices
from morpho.measures.reader import Reader
from morpho.schema.connection import Archive
from morpho.schema.harmonizations import HarmonizationRecord, harmonizations_of, read_harmonization
from morpho.schema.keys import digest, plain
from morpho.schema.ledger import Ledger, Row, label


@dataclass(frozen=True)
class Harmonized(Derived):
    """A measure whose mean and spread at each site are made those of all sites, by ComBat.

    With repeated scans each subject keeps a level of their own, as in longitudinal ComBat. The
    fit is stored. A test puts the site in its model if the formula lacks it: what ComBat leaves of
    the sites would otherwise pass for an effect.

    Parameters
    ----------
    by
        The column of sites or scanners. Numbers are taken as codes.
    keep
        The terms whose effects must survive, such as ``"group + age"``. By default, the study's
        fixed terms other than the site.
    fit
        An earlier result of this measure, or its id. Its fit is applied, and nothing is estimated
        from these scans, so a scan's values stay the same as the cohort grows.

    Examples
    --------
    >>> first = study.test(morpho.Harmonized("thickness", by="site"))  # doctest: +SKIP
    >>> scans, maps = study.values(morpho.Harmonized("thickness", fit=first))  # doctest: +SKIP
    """

    by: str = "site"
    keep: str | None = None
    fit: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("fit", getattr(self.fit, "id", self.fit))
        for name in ("by", "keep", "fit"):
            value = getattr(self, name)
            if (value is not None or name == "by") and not (isinstance(value, str) and value):
                raise InputError(f"{option(name)} is {value!r:.60}; give text.")

    @property
    def name(self) -> str:
        return f"harmonized:{self.measure.name}"

    @property
    def label(self) -> str:
        return f"harmonized {self.measure.label.removeprefix('the ')}"

    @property
    def units(self) -> str:
        return self.measure.units

    @property
    def _methods(self) -> str:
        fitted = ", as it had been fitted for an earlier result" if self.fit else ""
        return (
            f"Differences in mean and variance by {self.by} were removed by ComBat with parametric "
            f"priors, keeping the effects of “{self.keep}” and, with repeated scans, each "
            f"subject's own level{fitted}. The model still held {self.by}."
        )

    @property
    def _harmonized(self) -> list[Any]:
        return [self, *self.measure._harmonized]

    def _bound(self, binding: Binding) -> Harmonized:
        from morpho.stats.formula import parse_formula

        ledger = binding.archive.ledger()
        inner = as_given(self.measure, ledger)._bound(binding)
        if self.fit is None:
            formula = parse_formula(binding.formula, studied_table(ledger).columns)
            keep = formula.without([self.by, "subject"])
            return replace(self, measure=inner, keep=self.keep or keep)
        for key in harmonizations_of(binding.archive, self.fit):
            record = read_harmonization(binding.archive, key)
            if record.measure == plain(inner._spec()):
                return Harmonized(inner, record.by, record.keep, key)
        raise InputError(
            f"This store has no result {self.fit!r} that harmonized {inner.label} with these "
            f"settings. Give {option('fit', ...)} such a result, or leave it out to fit anew."
        )

    def _kept(self, columns: list[str]) -> list[str]:
        """The columns of the kept terms."""
        from morpho.stats.formula import parse_formula

        formula = parse_formula(self.keep or "1", columns)
        if formula.random or self.by in formula.variables:
            raise DesignError(
                f"{option('keep', self.keep)} must list fixed terms other than {self.by}. Repeated "
                "scans are allowed for without a random term."
            )
        return formula.variables

    def _request(self, ledger: Ledger, request: Request) -> Request:
        request, columns = super()._request(ledger, request), list(studied_table(ledger).columns)
        if self.by not in columns:
            raise DesignError(unknown("column", self.by, columns))
        needed = [*request.outcomes, self.by, *self._kept(columns)]
        return replace(request, outcomes=tuple(dict.fromkeys(needed)))

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        from morpho.stats.design_coding import coded_rows
        from morpho.stats.design_factors import level_label

        if self.keep is None:
            raise InputError(f"Say which effects to keep, as {option('keep', 'group + age')}.")
        inner, archive = self.measure._reader(frame, sample), frame.archive
        firsts = self._firsts(sample)
        rows, table = [sample.rows[i] for i in firsts], sample.table.iloc[firsts]
        labels = pd.Series([level_label(site) for site in table[self.by].tolist()])
        key = self.fit or self._key(frame, sample)
        stored = read_harmonization(archive, key) if key in archive else None
        matrix, coding = coded_rows(table, self.keep, stored.coding if stored else None)
        record = HarmonizationRecord(
            plain(self.measure._spec()), self.by, self.keep, sorted(set(labels)), coding,
            _points(inner.support), frame.bandwidth, frame.degree,
        )  # fmt: skip
        if stored:
            self._require_applicable(stored, record)
        sites = pd.Index((stored or record).sites).get_indexer(labels)
        harmonizer = _Harmonizer(archive, key, inner, rows, matrix, sites)
        if not stored:
            self._require_separable(table, matrix, labels, rows)
            fill_stages(archive, inner, sample.rows)
            harmonizer.fit(record, len(self._levels))
        return replace(inner, read=harmonizer.read, records=(*inner.records, key))

    def _key(self, frame: Frame, sample: Sample) -> str:
        nonce = None if self._repeatable else uuid4().hex
        return digest("harmonization", self._spec(), frame.fingerprint(), sample.data(), nonce)

    def _require_applicable(self, fitted: HarmonizationRecord, now: HarmonizationRecord) -> None:
        if new := sorted(set(now.sites) - set(fitted.sites)):
            raise DesignError(
                f"The stored fit knows no {self.by} {listing(new)}; it has "
                f"{listing(fitted.sites)}. Select those, or leave out {option('fit')} to fit anew."
            )
        if now.degree and (fitted.bandwidth, fitted.degree) != (now.bandwidth, now.degree):
            raise DesignError(
                f"The stored fit is of series at another degree or bandwidth. Give the study "
                f"{option('degree', fitted.degree)} and {option('bandwidth', fitted.bandwidth)}."
            )
        if fitted.points != now.points:
            raise DesignError(
                "The stored fit lies on another sphere, grid or set of regions than these values. "
                f"Use the earlier study's settings, or leave out {option('fit')} to fit anew."
            )

    def _require_separable(
        self, table: pd.DataFrame, matrix: Floats, labels: pd.Series, rows: list[Row]
    ) -> None:
        from morpho.stats.design_coding import coded_rows
        from morpho.stats.formula_expressions import quote
        from morpho.stats.models.partition import span

        if labels.nunique() == 1:
            raise DesignError(
                f"All these scans have the {self.by} {labels[0]}, so there is nothing to harmonize."
            )
        if len(lone := labels.drop_duplicates(keep=False)):
            names = [
                f"{site} ({label(*rows[i].id)})" for i, site in zip(lone.index, lone, strict=True)
            ]
            raise DesignError(
                f"{self.by} has only one scan at {listing(names)}, which gives no variance to "
                "harmonize. Leave such scans out, or merge their site with another."
            )
        sites = pd.get_dummies(labels).to_numpy(float)

        def coincides(terms: Floats) -> bool:
            return span(np.c_[terms, sites]).shape[1] < span(terms).shape[1] + sites.shape[1] - 1

        if coincides(matrix):
            kept = self._kept(list(table.columns))
            guilty = [name for name in kept if coincides(coded_rows(table, quote(name))[0])]
            raise DesignError(
                f"{self.by} coincides with {listing(guilty) or repr(self.keep)}, so that their "
                "effects cannot be told apart, and harmonizing would remove both. Select the sites "
                f"within which it varies, or take it out of {option('keep')} and of the formula."
            )
        if span(np.c_[matrix, sites]).shape[1] >= len(rows):
            raise DesignError(
                f"{self.by} and {self.keep!r} fit all {len(rows)} scans exactly. Keep fewer terms."
            )


def _points(support: Support) -> str:
    space = support.space
    spheres = {part: np.round(mesh.points[:50], 4) for part, mesh in space.spheres.items()}
    shapes = {part: mask.shape for part, mask in support.masks.items()}
    return digest(spheres, shapes, space.affine, space.regions and space.regions.names)


class _Harmonizer:
    """Reads a subject's scans together. A fit is kept whole, with NaN outside its own mask."""

    def __init__(
        self,
        archive: Archive,
        key: str,
        inner: Reader,
        rows: list[Row],
        matrix: Floats,
        sites: Ints,
    ) -> None:
        self._archive, self._key, self._inner = archive, key, inner
        self._rows, self._matrix, self._sites = rows, matrix, sites
        self._scans: dict[str, list[int]] = defaultdict(list)
        for i, row in enumerate(rows):
            self._scans[row.subject].append(i)
        self._unsaved: dict[str, Floats] = {}  # a read-only store cannot take the fit
        self._last: tuple[int, Floats] | None = None

    def fit(self, record: HarmonizationRecord, levels: int) -> None:
        from morpho.stats.combat import fit_combat

        subjects = pd.factorize(np.array([row.subject for row in self._rows]))[0]
        arrays: dict[str, Floats] = {}
        for level in range(levels):
            with matrices(self._archive, self._inner, self._rows, level) as (data, _):
                fits = [fit_combat(d, self._matrix, self._sites, subjects).packed() for d in data]
            maps = self._inner.support.spread(np.array(fits))
            arrays |= {f"{level}/{part}": values for part, values in maps.items()}
        if self._archive.store.read_only:
            self._unsaved = arrays
        else:
            self._archive.put([record.item(self._key, arrays)], self._scans)

    def _packed(self, level: int) -> Floats:
        if (last := self._last) is None or last[0] != level:
            support = self._inner.support
            names = {part: f"{level}/{part}" for part in support.masks}
            arrays = self._unsaved or self._archive.read(self._key, list(names.values()))
            last = self._last = level, support.take({p: arrays[n] for p, n in names.items()})
        return last[1]

    def read(self, row: Row, level: int) -> Floats:
        from morpho.stats.combat import Combat

        scans = self._scans[row.subject]
        values = np.stack([self._inner.read(self._rows[i], level) for i in scans], axis=1)
        own = [self._rows[i].visit for i in scans].index(row.visit)
        matrix, sites = self._matrix[scans], self._sites[scans]
        fits = [Combat.unpacked(each, matrix.shape[1]) for each in self._packed(level)]
        harmonized = [fit.apply(v, matrix, sites)[own] for fit, v in zip(fits, values, strict=True)]
        return np.array(harmonized, values.dtype)
