"""One question put to a study: its scans, its key in the store, and the saving of its answer."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

from morpho.analysis.masks import within
from morpho.cohort_data.sample import (
    ANOTHER_VISIT,
    FLAGGED,
    Request,
    Sample,
    data_digest,
    gather,
    missing_column,
)
from morpho.cohort_data.summary import unselected
from morpho.cohort_data.table import studied_table
from morpho.common_space.frame import Frame, space_caution
from morpho.common_space.quality import flags_of, warn_of_doubts
from morpho.errors import DesignError, MorphoWarning, listing
from morpho.measures.base import Measure
from morpho.measures.reader import Reader
from morpho.schema.connection import Archive
from morpho.schema.keys import METHOD_VERSION, digest, software
from morpho.schema.ledger import label
from morpho.schema.results import ResultRecord, result_item
from morpho.schema.rosters import roster_item
from morpho.schema.settings import Definition
from morpho.schema.studies import definition_items
from morpho_store import Item


@dataclass(frozen=True)
class Context:
    """A study, as its analyses see it."""

    archive: Archive
    name: str
    definition: Definition

    def variables(self) -> list[str]:
        """The columns that the definition needs."""
        from morpho.stats.formula import formula_variables

        ledger = self.archive.ledger()
        columns = list(studied_table(ledger).columns)
        names = formula_variables(self.definition.formula, [*columns, "years"])
        names += [self.definition.blocks] if self.definition.blocks else []
        for name in names:
            if name not in columns:
                raise DesignError(missing_column(ledger, name, columns))
        return names

    def sample(self, measures: Sequence[Measure], columns: Sequence[str] = ()) -> Sample:
        ledger, definition = self.archive.ledger(), self.definition
        no_scans = DesignError(f"{self.archive.path} holds no scans yet. Add some first.")
        if not ledger.rows and not ledger.covariates:
            raise no_scans
        needed = tuple(dict.fromkeys([*self.variables(), *columns]))
        request = Request(definition.conditions, needed, parts=definition.parts)
        for measure in measures:
            request = measure._request(ledger, request)
        if not ledger.rows and request.surfaces:
            raise no_scans
        sample = gather(ledger, request)
        if definition.flagged == "drop" and sample.rows:
            flags = zip(
                sample.rows, flags_of(self.frame(sample), sample.rows, request.maps), strict=True
            )
            flagged = tuple(data_digest(request, row) for row, reasons in flags if reasons)
            sample = gather(ledger, replace(request, flagged=flagged))
        if not sample.rows:
            causes = [f"{why} ({n})" for why, n in Counter(sample.dropped["reason"]).most_common()]
            raise DesignError(
                f"No scan is left to analyse: {listing(causes) or 'none meets the selection'}."
            )
        return sample

    def warn_of_dropped(self, sample: Sample) -> None:
        unasked = [
            f"{label(subject, visit)} ({why})"
            for subject, visit, why in zip(*sample.dropped.values(), strict=True)
            if (subject, visit) not in sample.excluded and why not in (ANOTHER_VISIT, FLAGGED)
        ]
        if unasked:
            message = f"Left out of {self.name!r}: {listing(unasked)}."
            warnings.warn(message, MorphoWarning, stacklevel=2)

    def frame(self, sample: Sample) -> Frame:
        it = self.definition
        settings = it.bandwidth, it.degree, it.space, it.sphere, it.coverage
        return Frame.of(self.archive, sample, *settings)


class Run:
    """The key depends on the question, the definition and the scans, so it needs no computing."""

    def __init__(
        self,
        context: Context,
        question: dict[str, Any],
        measures: Sequence[Measure],
        columns: Sequence[str] = (),
    ) -> None:
        self.context, self.question = context, question
        self.archive, self.definition = context.archive, context.definition
        self.sample = context.sample(measures, columns)
        self.roster = roster_item(self.sample.roster())
        self.dropped = roster_item(self.sample.dropped)
        # A user's measure without a version is never taken from the store.
        self.nonce = None if all(measure._repeatable for measure in measures) else uuid4().hex
        inputs = [self.roster.key, self.dropped.key, self.sample.parts, self.nonce]
        self.inputs_key = digest(
            "result", METHOD_VERSION, context.name, self.definition.to_json(), question, inputs
        )[:16]
        self.key = self.archive.filed(self.inputs_key)

    @property
    def subjects(self) -> set[str]:
        return {row.subject for row in self.sample.rows} | set(self.sample.dropped["subject"])

    @cached_property
    def frame(self) -> Frame:
        return self.context.frame(self.sample)

    def reader(self, measure: Measure) -> Reader:
        """The measure's values in the points that are searched."""
        return within(measure._reader(self.frame, self.sample), self.frame, self.definition.mask)

    def is_done(self) -> bool:
        """Whether the answer is stored. If so, this becomes the study's definition again."""
        if self.key not in self.archive:
            self.archive.require_writable()
            return False
        if not self.archive.store.read_only:
            self.archive.put(definition_items(self.archive, self.context.name, self.definition))
        return True

    def cautions(self) -> list[str]:
        """What is wrong with the scans, said before the long work starts."""
        self.context.warn_of_dropped(self.sample)
        rows, request = self.sample.rows, self.sample.request
        of_space = request.surfaces and space_caution(rows, self.definition.space)
        cautions = [of_space] if of_space else []
        if flagged := warn_of_doubts(self.frame, rows, request.maps, "in this study"):
            cautions.append(f"Scans flagged by quality control were analysed: {listing(flagged)}.")
        return cautions

    def inputs(self) -> dict[str, Any]:
        """The fields of a `ResultRecord` that say what was asked, and of which scans."""
        return {
            "study": self.context.name,
            "definition": self.definition.to_json(),
            "question": self.question,
            "request": self.sample.request.to_json(),
            "roster": self.roster.key,
            "dropped": self.dropped.key,
            "n_scans": len(self.sample.rows),
            "n_subjects": len({row.subject for row in self.sample.rows}),
            "frame": self.frame.to_json(),
            "method_version": METHOD_VERSION,
            "software": software(),
            "freeze": self.archive.frozen_as,
            "unselected": unselected(self.archive.ledger(), self.definition.conditions),
        }

    def save(
        self,
        record: ResultRecord,
        arrays: dict[str, Any] | None = None,
        beside: Sequence[Item] = (),
        depends: Sequence[str] = (),
    ) -> None:
        """Commit the answer together with its inputs and the study's definition."""
        items = self.items(self.key, record, arrays or {}, beside, depends)
        defined = definition_items(self.archive, self.context.name, self.definition)
        self.archive.put([*defined, *items], self.subjects)

    def items(
        self,
        key: str,
        record: ResultRecord,
        arrays: dict[str, Any],
        beside: Sequence[Item],
        depends: Sequence[str],
    ) -> list[Item]:
        data = [row.maps[name].key for row in self.sample.rows for name in self.sample.request.maps]
        template = [self.frame.template_key] if self.frame.template_key else []
        needs = (self.roster.key, self.dropped.key, *(i.key for i in beside), *template, *data)
        result = result_item(key, record, arrays, (*needs, *depends))
        return [self.roster, self.dropped, *beside, result]
