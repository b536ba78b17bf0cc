"""A participant and their scans."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.errors import NotFoundError, unknown
from morpho.io.tables.ids import match_visits
from morpho.representation import WFSRepresentation
from morpho.schema.connection import Archive
from morpho.schema.ledger import Row, Value, label
from morpho.schema.scans import StoredScan, surface_names


class Scan:
    """One visit of one subject. Its arrays are read from the store when they are asked for."""

    def __init__(
        self, archive: Archive, row: Row, covariates: Mapping[str, Value], excluded: str | None
    ) -> None:
        self._archive, self._row = archive, row
        self._covariates, self._excluded = MappingProxyType(dict(covariates)), excluded

    @property
    def subject(self) -> str:
        return self._row.subject

    @property
    def visit(self) -> str:
        """The visit's name; empty if none was given."""
        return self._row.visit

    @property
    def covariates(self) -> Mapping[str, Value]:
        return self._covariates

    @property
    def excluded(self) -> str | None:
        """The reason why the scan is excluded, or ``None``."""
        return self._excluded

    @property
    def parts(self) -> tuple[str, ...]:
        """Which of "left", "right" and "whole" have surfaces."""
        return tuple(self._row.scan.parts) if self._row.scan else ()

    @property
    def maps(self) -> tuple[str, ...]:
        """Names of the imported maps."""
        return tuple(self._row.maps)

    @property
    def affine(self) -> Floats | None:
        """The pipeline's (4, 4) map from scanner RAS to its common space, if it gave one."""
        return self._stored().affine()

    @property
    def provenance(self) -> dict[str, Any]:
        """Source files and their hashes, notes of the import, software versions and the time."""
        stored = self._stored()
        return {**stored.provenance(), "added": self._archive.entry(stored.entry.key).time}

    def wfs(
        self,
        part: str,
        surface: str | None = None,
        bandwidth: float = 1e-4,
        degree: int | str = "auto",
    ) -> WFSRepresentation:
        """The series of the "white", "pial" or "middle" surface of a part, in scanner RAS.

        A structure with one surface needs no ``surface``.
        """
        stored = self._stored(part)
        available = stored.entry.parts[part]
        names = surface_names(available, surface)
        _, residuals, n_vertices = stored.spectra(part)
        series = [
            WFSRepresentation(
                stored.coefficients(part, name),
                bandwidth,
                degree,
                float(residuals[available.index(name)]),
                n_vertices,
            )
            for name in names
        ]
        if len(series) == 1:
            return series[0]
        common = max(each.degree for each in series)
        return series[0].smooth(degree=common).blend(series[1].smooth(degree=common), 0.5)

    def cortex(self, part: str) -> Bools:
        """Which of the 40,962 points that ``wfs.evaluate()`` uses are cortex."""
        return self._stored(part).cortex(part)

    def computed_sphere(self, part: str) -> Floats | None:
        """(n, 3) registered sphere of the scan's own mesh, if morpho had to compute it."""
        return self._stored(part).computed_sphere(part)

    def _stored(self, part: str | None = None) -> StoredScan:
        name = label(self.subject, self.visit)
        if self._row.scan is None:
            raise NotFoundError(f"{name} has imported maps but no surfaces.")
        if part is not None and part not in self.parts:
            raise NotFoundError(f"{name}: {unknown('part', part, self.parts)}")
        return StoredScan(self._archive, self._row.scan)

    def __repr__(self) -> str:
        contents = ", ".join([*self.parts, *self.maps])
        state = "" if self.excluded is None else "; excluded"
        return f"<Scan {label(self.subject, self.visit)}: {contents}{state}>"

    def _repr_html_(self) -> str:
        return Subject(self.subject, (self,))._repr_html_()


@dataclass(frozen=True, repr=False)
class Subject:
    """A participant, with their scans in time order. ``subject[visit]`` is one scan."""

    id: str
    scans: tuple[Scan, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row per scan: its visit, its covariates and why it is excluded, if it is."""
        return pd.DataFrame(
            {"subject": self.id, "visit": scan.visit, **scan.covariates, "excluded": scan.excluded}
            for scan in self.scans
        )

    def __getitem__(self, visit: str) -> Scan:
        scans = {scan.visit: scan for scan in self.scans}
        if not (found := match_visits([str(visit)], list(scans), self.id)):
            message = unknown("visit", visit, scans)
            raise NotFoundError(f"{self.id}: {message} By position, use subject.scans[0].")
        return scans[found[str(visit)]]

    def __iter__(self) -> Iterator[Scan]:
        return iter(self.scans)

    def __repr__(self) -> str:
        return f"<Subject {self.id}: {len(self.scans)} scan{'s' * (len(self.scans) != 1)}>"

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, na_rep="")
