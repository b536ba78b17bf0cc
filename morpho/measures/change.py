"""One value per subject from several visits: change over time, or the mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Request, Sample
from morpho.cohort_data.table import studied, studied_table
from morpho.common_space.frame import Frame
from morpho.errors import InputError, joined, option, require_choice
from morpho.measures.base import Binding, Measure
from morpho.measures.reader import Reader, known_mean
from morpho.measures.registry import as_measure
from morpho.schema.ledger import Ledger, Row

_SLOPE = "the least-squares slope over {time}"
# By kind: the prefix of its name, that of its label, and its definition.
_KINDS = {
    "rate": ("rate", "the rate of change of", _SLOPE),
    "percent": (
        "percent-change",
        "the symmetric percent change of",
        f"100 times {_SLOPE}, divided by the subject's mean",
    ),
    "log": (
        "log-change",
        "the relative rate of change of",
        "100 times the least-squares slope of the logarithm over {time}",
    ),
    "difference": ("difference", "the change in", "the second visit less the first"),
}


@dataclass(frozen=True)
class Derived(Measure):
    """A measure that is computed from another, at that one's scales."""

    measure: Any

    def __post_init__(self) -> None:
        self._set("measure", as_measure(self.measure))
        require_unadjusted(self.measure)

    @property
    def components(self) -> int:
        return self.measure.components

    @property
    def _scales(self) -> tuple[float | None, ...]:
        return self.measure._scales

    def _bound(self, binding: Binding) -> Measure:
        inner = self.measure._bound(binding)
        return self if inner is self.measure else replace(self, measure=inner)


def require_unadjusted(measure: Measure) -> None:
    if measure._covariate is not None:
        raise InputError(
            f"{measure.name} adjusts a test, so nothing can be made from it. Adjust last, as in "
            "'adjusted:rate:thickness'."
        )


def by_subject(sample: Sample) -> list[list[int]]:
    positions = range(len(sample.rows))
    return [list(scans) for _, scans in groupby(positions, lambda i: sample.rows[i].subject)]


@dataclass(frozen=True)
class Change(Derived):
    """Each subject's change in a measure. Covariates are those of their first scan.

    Parameters
    ----------
    kind
        "rate" is the least-squares slope over time. "percent" is 100 times that over the
        subject's mean: the symmetric percent change. "log" is 100 times the slope of the
        logarithm, so that volume's is the sum of area's and thickness's. "difference" is the
        second of two ``visits`` less the first.
    visits
        The visits to use; by default all.
    time
        The column of time, by default years since baseline.
    """

    kind: str = "rate"
    visits: Sequence[str] | None = None
    time: str = "years"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of Change", self.kind, _KINDS)
        if self.visits is not None:
            given = [self.visits] if isinstance(self.visits, str) else self.visits
            self._set("visits", tuple(dict.fromkeys(map(str, given))))
        if self.kind == "difference" and len(self.visits or ()) != 2:
            example = option("visits", ("ses-1", "ses-2"))
            raise InputError(f"A difference needs two visits, as {example}.")
        inner = [self.measure]
        while inner:
            if isinstance(each := inner.pop(), Change):
                raise InputError("A change has one value per subject, so it has no change itself.")
            inner += each._inner

    @property
    def name(self) -> str:
        return f"{_KINDS[self.kind][0]}:{self.measure.name}"

    @property
    def label(self) -> str:
        span = " from {} to {}".format(*self.visits or ()) if self.kind == "difference" else ""
        return f"{_KINDS[self.kind][1]} {self.measure.label}{span}"

    @property
    def units(self) -> str:
        if self.kind == "difference":
            return self.measure.units
        amount = self.measure.units if self.kind == "rate" else "%"
        span = "year" if self.time == "years" else f"unit of {self.time}"
        return f"{amount}/{span}" if amount else f"per {span}"

    @property
    def _methods(self) -> str:
        visits = f" (visits {joined(self.visits)})" if self.visits else ""
        return f"Each subject's change was {_KINDS[self.kind][2].format(time=self.time)}{visits}."

    @property
    def _timing(self) -> Any:
        return None if self.kind == "difference" else self.time, self.visits

    def _request(self, ledger: Ledger, request: Request) -> Request:
        for visit in self.visits or ():
            require_choice("visit", visit, sorted({visit for _, visit in studied(ledger).rows}))
        return replace(
            super()._request(ledger, request),
            change=True,
            time=None if self.kind == "difference" else self.time,
            visits=None if self.visits is None else tuple(self.visits),
        )

    def _bound(self, binding: Binding) -> Measure:
        """The study's terms bear on the change, so at each scan they interact with time."""
        if not self._harmonized:
            return super()._bound(binding)
        from morpho.stats.formula import parse_formula
        from morpho.stats.formula_expressions import quote

        terms = parse_formula(binding.formula, studied_table(binding.archive.ledger()).columns)
        time = "visit" if self.kind == "difference" else quote(self.time)
        return super()._bound(replace(binding, formula=f"({terms.without([])}) * {time}"))

    def _groups(self, sample: Sample) -> list[list[int]]:
        return by_subject(sample)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        inner = self.measure._reader(frame, sample)
        series = {}
        for scans in by_subject(sample):
            times = np.array([0.0, 1.0])
            if self.kind != "difference":
                times = sample.table[self.time].to_numpy(float)[scans]
            series[sample.rows[scans[0]].subject] = [sample.rows[i] for i in scans], times

        def read(row: Row, scale: int) -> Floats:
            rows, times = series[row.subject]
            given = np.array([inner.read(each, scale) for each in rows])
            values = given.astype(np.float64)
            if self.kind in ("percent", "log") and (values < 0).any():
                raise InputError(
                    f"{row.subject}: {self.measure.label} has negative values, so its relative "
                    "change means nothing. Use kind='rate'."
                )
            with np.errstate(divide="ignore", invalid="ignore"):  # a zero has no logarithm
                path = np.log(values) if self.kind == "log" else values
                change = _slopes(times, path)
                if self.kind == "percent":
                    change /= known_mean(values)
            return (change * (100 if self.kind in ("percent", "log") else 1)).astype(given.dtype)

        return replace(inner, read=read)


def _slopes(times: Floats, values: Floats) -> Floats:
    """Slopes of (n_visits, ...) values over the visits that have each; NaN without two times."""
    centred = times - times.mean()
    slopes = np.tensordot(centred / (centred**2).sum(), values - values[0], 1)
    if (gaps := ~np.isfinite(slopes)).any():
        known, some = np.isfinite(values[:, gaps]), values[:, gaps]
        offsets = known * (times[:, None] - known_mean(np.where(known, times[:, None], np.nan)))
        spread = (offsets**2).sum(axis=0)
        products = (offsets * np.where(known, some - known_mean(some), 0)).sum(axis=0)
        slopes[gaps] = np.where(spread > 1e-12 * (centred**2).sum(), products / spread, np.nan)
    return slopes


def subject_means(reader: Reader, sample: Sample) -> Reader:
    """Each subject's mean over their visits, read at any of their scans."""
    scans = {sample.rows[g[0]].subject: [sample.rows[i] for i in g] for g in by_subject(sample)}

    def read(row: Row, scale: int) -> Floats:
        return known_mean(np.array([reader.read(each, scale) for each in scans[row.subject]]))

    return replace(reader, read=read)
