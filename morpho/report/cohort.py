"""What the report says of the scans: who they are, whether they are simulated, their quality."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from morpho.cohort_data.sample import SURFACES
from morpho.common_space.quality import quality_table, with_other_flags
from morpho.errors import MorphoError, counted, listing
from morpho.report.blocks import Table, cell, grouped, table
from morpho.report.figures.values import grouping, is_continuous
from morpho.result_data.composite import AnyResult
from morpho.schema.ledger import label, scan_entry
from morpho.schema.rosters import read_roster
from morpho.schema.scans import StoredScan
from morpho.stats.design_factors import level_label

_MOST_ROWS = 500
_MOST_LEVELS = 12
_QUALITY = {
    "subject": ("subject", ""),
    "visit": ("visit", ""),
    "fit_error": ("fit error (mm)", ".2f"),
    "degree": ("degree", ".0f"),
    "distance": ("distance from template (mm)", ".2f"),
    "fold_match": ("fold match", ".2f"),
    "affine_error": ("affine error (mm)", ".2f"),
    "mean_thickness": ("mean thickness (mm)", ".2f"),
    "thickness_outliers": ("thickness outliers", ".1%"),
    "flags": ("flags", ""),
}


@dataclass(frozen=True)
class Block:
    """Text and tables about some of the results, which ``name`` names unless it is all."""

    name: str
    text: str
    tables: list[Table] = field(default_factory=list)
    folded: list[Table] = field(default_factory=list)
    alert: bool = False


def simulated(answers: Sequence[AnyResult]) -> str:
    """A sentence, if any of the results' scans is simulated."""
    archive = answers[0].archive
    ledger, entries = archive.ledger(), {}
    for roster in {answer.record.roster for answer in answers}:
        columns = read_roster(archive, roster)
        for i, scan in enumerate(zip(columns["subject"], columns["visit"], strict=True)):
            if SURFACES in columns and columns[SURFACES][i] in ledger.keys:
                entries[scan] = scan_entry(archive.entry(ledger.keys[columns[SURFACES][i]]))
            elif scan in ledger.rows and (entry := ledger.rows[scan].scan):
                entries.setdefault(scan, entry)
    count = sum(
        bool(StoredScan(archive, e).provenance().get("simulated")) for e in entries.values()
    )
    if not count:
        return ""
    if count == len(entries):
        return "These data are simulated. Nothing here is a finding about any real brain."
    return f"Some of these data are simulated: {count:,} of {len(entries):,} scans."


def samples(answers: Sequence[AnyResult]) -> list[Block]:
    """The scans as they were analysed, once for each set of them."""
    scans = [answer.scans for answer in answers]
    keys = [
        (each[["subject", "visit"]].to_csv(), answer.record.dropped, answer.status[1])
        for answer, each in zip(answers, scans, strict=True)
    ]
    blocks = []
    for name, members in grouped(keys):
        first = answers[members[0]]
        columns = {
            column: scans[i][column]
            for i in members
            for column in ("subject", "visit", *_variables(answers[i]))
        }
        record, dropped = first.record, first.dropped
        text = f"{counted(record.n_scans, 'scan')} of {counted(record.n_subjects, 'subject')}"
        text += " were analysed" if record.n_scans > 1 else " was analysed"
        if conditions := first.request.conditions:
            text += f", selected by {' and '.join(f'“{each}”' for each in conditions)}"
        text += f". {len(dropped) or 'None'} {'were' if len(dropped) > 1 else 'was'} left out."
        present = pd.DataFrame(columns)
        if erased := first.withdrawn:
            text += f" The table leaves out {counted(len(erased), 'withdrawn subject')}."
            present = present[~present["subject"].isin(erased)]
        tables = [_described(present, getattr(record, "variable", None))] if len(present) else []
        if len(dropped):
            dropped["reason"] = dropped["reason"].fillna("withdrawn")
            tables.append(table("Scans that were left out", dropped, most=_MOST_ROWS))
        blocks.append(Block(name, text, tables))
    return blocks


def _variables(answer: AnyResult) -> list[str]:
    return [*answer.request.columns, *answer.request.outcomes]


def _described(scans: pd.DataFrame, tested: str | None) -> Table:
    """A column for each group, and a row for each of the design's variables."""
    names = [name for name in scans if name not in ("subject", "visit")]
    by = grouping(scans, sorted(names, key=lambda name: name != tested))
    groups = [(level_label(level), rows) for level, rows in scans.groupby(by)] if by else []
    groups.append(("all", scans))
    rows = [["subjects", *(cell(some["subject"].nunique()) for _, some in groups)]]
    repeated = not scans["subject"].is_unique
    if repeated:
        rows.append(["scans", *(cell(len(some)) for _, some in groups)])
    for name in names:
        if name != by:
            per_scan = (scans.groupby("subject")[name].nunique() > 1).any()
            units = [some if per_scan else some.drop_duplicates("subject") for _, some in groups]
            rows += _variable_rows(name + " (over scans)" * int(per_scan), [u[name] for u in units])
    header = [by or "", *(name for name, _ in groups)]
    note = "Numbers are counts, or the mean ± SD and the range." if len(rows) > 1 + repeated else ""
    return Table("The cohort", header, rows, [False, *[True] * len(groups)], note)


def _variable_rows(name: str, columns: list[pd.Series]) -> list[list[str]]:
    """The last of the columns is that of all groups."""
    everyone = columns[-1].dropna()
    if is_continuous(everyone):
        return [[name, *map(_spread, columns)]]
    if everyone.nunique() > _MOST_LEVELS:
        return [[name, *(counted(column.nunique(), "level") for column in columns)]]
    return [
        [f"{name}: {level_label(level)}", *(cell(int((c == level).sum())) for c in columns)]
        for level in sorted(everyone.unique())
    ]


def _spread(column: pd.Series) -> str:
    style = ",.0f" if column.abs().max() >= 1000 else ".3g"
    mean, sd, low, high = (cell(v, style) for v in column.agg(["mean", "std", "min", "max"]))
    return f"{mean} ± {sd}\n({low} to {high})"


def quality(answers: Sequence[AnyResult]) -> list[Block]:
    """`Cohort.quality`, for the scans and the template that the results used."""
    frames = [answer.frame for answer in answers]
    keys: list[Any] = [(f.template_key, f.bandwidth) if f.template_key else None for f in frames]
    return [_quality(name, answers[members[0]]) for name, members in grouped(keys)]


def _quality(name: str, answer: AnyResult) -> Block:
    try:
        scans = answer.sample().rows
        rows = with_other_flags(answer.frame.archive, scans, quality_table(answer.frame, scans))
    except MorphoError as error:
        return Block(name, f"The scans could not be checked: {error}", alert=True)
    flagged = rows[rows["flags"] != ""]
    everything = [table("Every scan", rows, _QUALITY, _MOST_ROWS, "See cohort.quality().")]
    measures = rows.select_dtypes("number").agg(["min", "median", "max"])
    spread = measures.rename(index={"min": "least", "max": "greatest"}).reset_index(names="subject")
    summary = [table("Over the scans", spread, _QUALITY | {"subject": ("", "")})]
    if flagged.empty:
        return Block(
            name, f"{counted(len(rows), 'scan')} checked; none is flagged.", summary, everything
        )
    names = listing([label(*scan) for scan in flagged[["subject", "visit"]].to_numpy()], 5)
    text = (
        f"Quality control flags {len(flagged):,} of {counted(len(rows), 'analysed scan')}: {names}."
    )
    reasons = table("Flagged scans", flagged[["subject", "visit", "flags"]], most=_MOST_ROWS)
    return Block(name, text, [reasons, *summary], everything, alert=True)
