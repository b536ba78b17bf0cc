"""Run a plan's tests, sharing what they have in common, and correct them as one family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from morpho.analysis import hypotheses
from morpho.analysis.doubts import said
from morpho.analysis.mass_univariate import map_result
from morpho.analysis.run import Context, Run
from morpho.analysis.settings import rehearse
from morpho.arrays import Floats
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.measures.base import Binding, Measure
from morpho.measures.reader import Reader
from morpho.result_data.peaks import catalog_peaks
from morpho.runtime.resources import memory
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho.schema.plans import Plan
from morpho.schema.results import MapRecord, ResultRecord
from morpho.stats.adjustment import joint_nulls
from morpho.stats.family import Family, Member
from morpho.stats.field import Field
from morpho_store import Item

_KEPT = 1 / 4  # of the memory setting, for one measure's values between its contrasts


class _Shared:
    """The frames of a battery's tests, and the values of the measure that is being tested."""

    def __init__(self) -> None:
        self.frames: dict[str, Frame] = {}
        self.measure: tuple[str, Reader] | None = None


class _Test(Run):
    """A run whose answer is held back, until the family's is known."""

    def __init__(self, context: Context, measure: Measure, shared: _Shared) -> None:
        measure = measure._bound(Binding(context.archive, context.definition.formula))
        super().__init__(context, {"method": "test", "measure": measure._spec()}, [measure])
        self.measure, self._shared = measure, shared

    def is_done(self) -> bool:
        return False

    @cached_property
    def frame(self) -> Frame:
        key, frames = digest(self.roster.key, self.sample.parts), self._shared.frames
        if key not in frames:
            frames[key] = self.context.frame(self.sample)
        return frames[key]

    def reader(self, measure: Measure) -> Reader:
        it = self.definition
        key = digest(measure._spec(), self.roster.key, self.sample.parts, it.formula, it.mask)
        if self._shared.measure is None or self._shared.measure[0] != key:
            self._shared.measure = key, _remembering(super().reader(measure))
        self.support: Support = self._shared.measure[1].support
        return self._shared.measure[1]

    def save(
        self,
        record: ResultRecord,
        arrays: dict[str, Any] | None = None,
        beside: Sequence[Item] = (),
        depends: Sequence[str] = (),
    ) -> None:
        assert isinstance(record, MapRecord)
        self.record, self.arrays, self.beside, self.depends = record, arrays or {}, beside, depends

    def fields(self, keys: Sequence[str]) -> list[Field]:
        unsaved = {item.key: item.arrays for item in self.beside}
        return [Field.from_arrays(unsaved.get(key) or self.archive.read(key)) for key in keys]


def _remembering(reader: Reader) -> Reader:
    kept: dict[Any, Floats] = {}

    def read(row: Row, level: int) -> Floats:
        if (values := kept.get((row.id, level))) is None:
            values = reader.read(row, level)
            if (len(kept) + 1) * values.nbytes <= _KEPT * memory():
                kept[row.id, level] = values
        return values

    return replace(reader, read=read)


def run_battery(archive: Archive, plan: Plan, measures: Sequence[Measure]) -> list[str]:
    """The ids of the results, in the plan's order. They are committed together, or not at all."""
    shared = _Shared()
    tests = [
        _Test(Context(archive, plan.name, planned.definition), measure, shared)
        for planned, measure in zip(plan.tests, measures, strict=True)
    ]
    inputs = [test.inputs_key for test in tests]
    keys = [archive.filed(digest("battery", plan.id, inputs, i)[:16]) for i in range(len(tests))]
    if all(key in archive for key in keys):
        return keys
    archive.require_writable()
    for test in tests:  # so that no long run ends in the last test's typing error
        rehearse(test.context)
    for test in tests:
        map_result(test, test.measure, hypotheses.contrast_test, test.measure.name)
    members = [_member(test) for test in tests]
    family, doubts = Family(members), said(_too_few_draws(members))
    items = []
    for key, test in zip(keys, tests, strict=True):
        record, arrays = _in_family(test, family, len(tests), doubts)
        record = msgspec.structs.replace(record, plan=plan.id, battery=keys)
        items += test.items(key, record, arrays, test.beside, test.depends)
    subjects = set().union(*(test.subjects for test in tests))
    archive.put(list({item.key: item for item in items}.values()), subjects)
    return keys


def _member(test: _Test) -> Member:
    record = test.record
    fields = test.fields(record.searched or record.statistics)
    assert record.p is not None
    if fields[0].null is None:
        return Member(record.p)
    notes, scans = fields[0].notes, [row.id for row in test.sample.rows]
    # A full list of relabellings follows the design; random ones follow the seed alone.
    listed = [test.definition.formula, record.family] if notes["exhaustive"] else None
    draws = digest(scans, test.sample.request.change, notes["scheme"], listed)
    return Member(record.p, joint_nulls(fields, len(record.widths) or 1)[1][0], draws)


def _too_few_draws(members: list[Member]) -> list[str]:
    counts = [len(each.null) + 1 for each in members if each.null is not None]
    if not counts or Family(members).level(LEVEL) >= 1 / max(counts):
        return []
    return [
        f"With {max(counts):,} relabellings for {len(members)} tests, nothing can be significant "
        f"at {LEVEL}. Plan at least {100 * len(members):,} permutations, or fewer tests."
    ]


def _in_family(
    test: _Test, family: Family, count: int, doubts: list[str]
) -> tuple[MapRecord, dict[str, Any]]:
    """The test's answer, with p-values that allow for the whole family."""
    record, names = test.record, [f"p_corrected/{i}" for i in range(len(test.record.scales))]
    corrected = [family(test.arrays[name]) for name in names]
    fields, best = test.fields(record.statistics), record.scales.index(record.scale)
    course = dict(record.trajectory)
    course["p"] = family(np.array(course["p"], float)).tolist()
    how = "by the least p in each of their shared relabellings"
    if family.n_groups == count:
        how = "by adding their chances, as in Bonferroni's bound"
    elif family.n_groups > 1:
        how += f", adding the chances of the {family.n_groups} sets that share none"
    method = f" The p-values were then corrected over the battery's {count} tests, {how}."
    tail = test.definition.tail
    answer = msgspec.structs.replace(
        record,
        p=float(np.nanmin(course["p"])),
        peaks=catalog_peaks(test.support, fields, corrected, record.scales, best, tail),
        trajectory=list(course.items()),
        method=record.method + method * (count > 1),
        details=record.details | {"p_alone": record.p, "level_alone": family.level(LEVEL)},
        warnings=[*record.warnings, *doubts],
    )
    return answer, test.arrays | dict(zip(names, corrected, strict=True))
