"""What every stored result knows of itself: its inputs, and whether it is current."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import pandas as pd

from morpho.cohort_data.queries import statuses
from morpho.cohort_data.sample import MAPS, SURFACES, Request, Sample
from morpho.common_space.frame import Frame
from morpho.errors import NotFoundError
from morpho.schema.connection import Archive
from morpho.schema.ledger import Row, map_entry, scan_entry
from morpho.schema.results import ResultRecord, record_of
from morpho.schema.rosters import read_roster, to_frame, withdrawn_from
from morpho.stats.corrections import CORRECTIONS


class ResultData:
    """A result's record, joined to the store that holds the rest."""

    record: ResultRecord

    def __init__(self, archive: Archive, key: str) -> None:
        entry = archive.entry(key)
        self.archive, self.id, self.created, self.record = (
            archive,
            key,
            entry.time,
            record_of(entry),
        )
        if self.record.freeze:
            self.archive = archive = archive.at(self.record.freeze)
        self.settings, self.request = self.record.settings, Request.from_json(self.record.request)
        self.frame = Frame.from_json(archive, self.record.frame)
        self.correction = CORRECTIONS[self.settings.correction]

    @property
    def scans(self) -> pd.DataFrame:
        columns = read_roster(self.archive, self.record.roster)
        names = {name: f"{name.removeprefix(MAPS)}_digest" for name in columns if name[0] == "@"}
        return to_frame(columns).rename(columns=names | {SURFACES: "scan_digest"})

    @property
    def dropped(self) -> pd.DataFrame:
        return to_frame(read_roster(self.archive, self.record.dropped))

    @property
    def withdrawn(self) -> list[str]:
        """The subjects of this result who have withdrawn since."""
        return withdrawn_from(self.archive, self.record.roster)

    @property
    def status(self) -> tuple[str, str]:
        """ "current", "stale" or "superseded", and why."""
        return statuses(self.archive, {self.record.study})[self.id]

    @property
    def provenance(self) -> dict[str, Any]:
        record, frame = self.record, self.frame
        return deepcopy(
            {
                "id": self.id,
                "created": self.created,
                **({"freeze": record.freeze} if record.freeze else {}),
                **{n: getattr(record, n) for n in ("study", "definition", "question", "space")},
                "bandwidth": frame.bandwidth if frame.template_key else None,
                "degree": frame.degree if frame.template_key else None,
                "template": frame.template_key,
                **{n: getattr(record, n) for n in ("n_subjects", "n_scans", "software")},
            }
        )

    def sample(self) -> Sample:
        """The result's scans, replaced ones included and withdrawn ones left out."""
        archive, request, keys = self.archive, self.request, self.archive.ledger().keys
        table = to_frame(read_roster(archive, self.record.roster))
        table = table[~table["subject"].isin(self.withdrawn)].reset_index(drop=True)
        rows = [
            Row(
                record["subject"],
                record["visit"],
                scan_entry(archive.entry(keys[record[SURFACES]])) if request.surfaces else None,
                {
                    name: map_entry(archive.entry(keys[record[MAPS + name]]))
                    for name in request.maps
                },
            )
            for record in table.to_dict("records")
        ]
        if not rows:
            raise NotFoundError("Every subject of this result has withdrawn, so it has no values.")
        covariates = table[[name for name in table if not name.startswith("@")]]
        return Sample(request, rows, covariates, self.frame.parts, {})
