"""What every stored answer knows of itself: its study, its inputs and whether it is current."""

from __future__ import annotations

import os
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from morpho.atlas import Atlas
from morpho.cohort_data.queries import statuses
from morpho.cohort_data.sample import MAPS, SURFACES
from morpho.common_space.frame import Frame
from morpho.errors import listing
from morpho.schema.connection import Archive
from morpho.schema.ledger import label
from morpho.schema.rosters import read_roster, to_frame

if TYPE_CHECKING:
    from morpho.result_data.maps import Result


class Stored:
    """The part that `Result`, `Comparison` and `Correlation` share."""

    def __init__(self, archive: Archive, key: str) -> None:
        self._archive, self._entry = archive, archive.entry(key)
        self._meta = self._entry.meta
        self._frame = Frame.from_json(archive, self._meta["frame"])

    @property
    def id(self) -> str:
        """A hash of the inputs and parameters; `Cohort.result` finds the result by it."""
        return self._entry.key

    @property
    def study(self) -> str:
        return self._meta["study"]

    @property
    def measure(self) -> str:
        return self._meta["measure"]

    @property
    def contrast(self) -> str:
        return self._meta["contrast"]

    @property
    def space(self) -> str:
        """The name of the space that coordinates are in."""
        return self._meta["space"]

    @property
    def scans(self) -> pd.DataFrame:
        """The scans, their covariates as they were, and digests of their data.

        A withdrawn subject's values are blank.
        """
        columns = read_roster(self._archive, self._meta["roster"])
        names = {name: f"{name.removeprefix(MAPS)}_digest" for name in columns if name[0] == "@"}
        return to_frame(columns).rename(columns=names | {SURFACES: "scan_digest"})

    @property
    def dropped(self) -> pd.DataFrame:
        """The selected scans that were left out, each with the reason."""
        return to_frame(read_roster(self._archive, self._meta["dropped"]))

    @property
    def status(self) -> str:
        """One of "current", "stale" (the cohort has changed) and "superseded" (by a rerun)."""
        return statuses(self._archive, {self.study})[self.id][0]

    @property
    def stale_reason(self) -> str:
        """Why the result is not current; empty if it is."""
        return statuses(self._archive, {self.study})[self.id][1]

    @property
    def provenance(self) -> dict[str, Any]:
        """The study's definition, the question, the degree used, software versions and the time."""
        meta, frame = self._meta, self._frame
        return deepcopy(
            {
                "id": self.id,
                "created": self._entry.time,
                **{name: meta[name] for name in ("study", "definition", "question", "space")},
                "bandwidth": frame.bandwidth if frame.template_key else None,
                "degree": frame.degree if frame.template_key else None,
                "template": frame.template_key,
                **{name: meta[name] for name in ("n_subjects", "n_scans", "software")},
            }
        )

    def summary(self) -> str:
        """The findings in plain sentences."""
        return "\n".join([self._included(), *self._findings()])

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str = "gifti",
        sphere: Any = None,
        atlas: Atlas | None = None,
    ) -> list[Path]:
        """Write maps, template surfaces, tables and a JSON sidecar, and return their paths.

        Surface maps are "gifti" or "mgh", on their own sphere or resampled to ``sphere``
        ("fsaverage5", or by part a file or a Surface). Volumes are NIfTI. An ``atlas`` names the
        regions in the tables. File names carry the result's id, so results can share a folder.
        """
        from morpho.export.files import export

        return export(self, folder, format, sphere, atlas)

    @property
    def _maps(self) -> list[Result]:
        """The statistic maps that it is made of."""
        raise NotImplementedError

    def _findings(self) -> list[str]:
        raise NotImplementedError

    def _included(self) -> str:
        meta, scans, dropped = self._meta, self.scans, self.dropped
        text = f"{meta['n_scans']:,} scans of {meta['n_subjects']:,} subjects were included"
        factors = [n for n in meta["request"]["columns"] if n not in ("subject", "visit")]
        for name in factors:
            if scans[name].dtype == object and scans[name].nunique() <= 6:
                counts = scans.groupby(name)["subject"].nunique()
                text += f"; {name}: " + ", ".join(f"{n} {level}" for level, n in counts.items())
        left_out = [
            f"{label(s, v)} ({why or 'withdrawn'})" for s, v, why in dropped.fillna("").to_numpy()
        ]
        text += f". Left out: {listing(left_out)}." if left_out else ". None was left out."
        status, reason = statuses(self._archive, {self.study})[self.id]
        return text if status == "current" else f"{text} This result is {status} ({reason})."

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_entry"].key == self.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        what = f"{self.measure}, {self.contrast}, {self._meta['n_scans']} scans"
        return f"<{type(self).__name__} {self.id}: {what}>"

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from html import escape

        sentences = "".join(f"<p>{escape(line)}</p>" for line in self.summary().splitlines())
        return sentences + self._table().to_html(max_rows=12, float_format="{:.4g}".format)
