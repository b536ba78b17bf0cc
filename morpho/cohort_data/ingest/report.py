"""What an import did with each thing that it was given."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

from morpho.errors import MorphoWarning, command, listing, option, spelled

if TYPE_CHECKING:
    import pandas as pd

_HEADINGS = {
    "added": "added",
    "replaced": "replaced",
    "unchanged": "already in the store",
    "changed": "changed on disk and left as stored ({replace} takes them)",
    "failed": "failed",
    "failed_tables": "of the folder's tables left out (mend them, or read them with {add_table})",
    "flagged": "flagged for a look",
    "skipped": "skipped",
    "updated": "with new covariates",
    "scans_without_row": "without a row in the table",
    "rows_without_scan": "in the table without a scan (their rows are kept for later)",
}
_WORRYING = ("changed", "failed", "failed_tables", "flagged", "scans_without_row")


class ReportWarning(MorphoWarning):
    """Repeats what an `ImportReport` says."""


@dataclass(repr=False)
class ImportReport:
    """What an import did. Where there is a reason, a dict maps each name to it.

    Attributes
    ----------
    added, replaced, unchanged
        Scans that are now in the store as they were given.
    changed
        Scans that differ from the stored ones, which were kept.
    failed, failed_tables
        Scans, and a BIDS folder's own tables, that could not be read.
    flagged
        Scans that were added, but look faulty.
    skipped
        Folders that are no scans, and the data of withdrawn subjects.
    updated, scans_without_row, rows_without_scan
        How a table's rows met the cohort's scans.
    notes
        Whatever was not taken exactly as it was given.
    joins
        Which columns gave the subject, the visit and the time, with a few of the joined rows.
    """

    layout: str | None = None
    dry_run: bool = False
    added: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    failed_tables: dict[str, str] = field(default_factory=dict)
    flagged: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    updated: list[str] = field(default_factory=list)
    scans_without_row: list[str] = field(default_factory=list)
    rows_without_scan: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)

    @property
    def table(self) -> pd.DataFrame:
        """A row per item: ``name``, ``outcome`` and ``reason``."""
        import pandas as pd

        records = [
            (name, outcome, names[name] if isinstance(names, dict) else "")
            for outcome in _HEADINGS
            for names in [getattr(self, outcome)]
            for name in names
        ]
        return pd.DataFrame(records, columns=["name", "outcome", "reason"])

    def __str__(self) -> str:
        lines = [*self._lines(list(_HEADINGS)), *self.notes] or ["Nothing to do."]
        return "\n".join([*lines, *self.joins])

    def __repr__(self) -> str:
        names = [each.name for each in fields(self) if each.name in _HEADINGS]
        counts = [f"{len(getattr(self, name))} {name}" for name in names if getattr(self, name)]
        return f"<ImportReport: {', '.join(counts) or 'nothing to do'}>"

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, max_rows=40)

    def _lines(self, outcomes: list[str]) -> list[str]:
        lines, remedies = [], {"replace": option("replace", True)}
        remedies["add_table"] = spelled("add_table", command("table"))
        for outcome in outcomes:
            if not (names := getattr(self, outcome)):
                continue
            wish = "would be " if self.dry_run and outcome in ("added", "replaced") else ""
            heading = f"{len(names):,} {wish}{_HEADINGS[outcome].format(**remedies)}"
            if outcome == "skipped":  # a line for each reason
                by_reason = defaultdict(list)
                for name, why in names.items():
                    by_reason[why].append(name)
                names = {listing(some): why for why, some in by_reason.items()}
            if isinstance(names, dict):
                lines.append(f"{heading}:")
                lines += [f"  {name}: {why}" for name, why in names.items()]
            else:
                lines.append(f"{heading}: {listing(names)}")
        return lines

    def _warn(self) -> ImportReport:
        if not self.dry_run and (lines := [*self._lines(list(_WORRYING)), *self.notes]):
            warnings.warn("\n".join(lines), ReportWarning, stacklevel=3)
        return self
