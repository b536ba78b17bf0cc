"""A cohort of simulated scans, made by deforming one real anatomy."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.errors import InputError, NotFoundError
from morpho.simulation.anatomy import FSAVERAGE5, Hemisphere, load_anatomy
from morpho.simulation.effect import Patch
from morpho.simulation.folder import write_folder
from morpho.simulation.settings import checked_settings
from morpho.simulation.variation import Fields, Person
from morpho.surface import Surface

_INFERIOR_FRONTAL = {"left": (-50.0, 22.0, 12.0), "right": (50.0, 22.0, 12.0)}
_THINNEST = 0.2  # mm; no effect or chance thins the cortex further
_SCORE_PER_MM = 15.0  # points lost with each mm of planted thinning


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedScan:
    """One simulated scan, in the form that `Cohort.add_scan` takes.

    Attributes
    ----------
    subject, visit : str
        The visit is empty in a simulation of one visit.
    parts : dict of (white, pial) Surfaces
        By "left" and "right", in the scan's own scanner space.
    cortex : dict of (n,) bool arrays
    affine : (4, 4) array
        From scanner space to the common space.
    covariates : dict
    simulated : bool
        Goes into the stored scan's provenance, so that reports say so.
    """

    subject: str
    visit: str
    parts: dict[str, tuple[Surface, Surface]]
    cortex: dict[str, Bools]
    affine: Floats
    covariates: dict[str, Any]
    simulated: bool = True

    def __repr__(self) -> str:
        return f"<SimulatedScan {f'{self.subject} {self.visit}'.strip()}: {', '.join(self.parts)}>"


class _Appointment(NamedTuple):
    """All that is known of a scan before its surfaces are made."""

    person: Person
    order: int  # among the person's visits, from 0
    years: float
    loss: float  # planted mm of thickness
    subject: str
    visit: str
    covariates: dict[str, Any]


@dataclass(frozen=True)
class Simulation:
    """The definition of a simulated cohort, with effects planted at a known place.

    Subjects differ in head size and shape, by a smooth warp, and in thickness, which falls with
    age. Each visit adds a pose and measurement noise. None of that depends on the group, so
    without planted effects the groups are exchangeable.

    Parameters
    ----------
    groups : mapping of str to int
        Subjects in each group.
    affected : str, optional
        The group that has the effects. By default, the last.
    thinning : float
        Thickness lost at the place, in mm. Negative values thicken.
    centre : (x, y, z), optional
        The place is the cortical vertex nearest to this point of the common space (MNI305). By
        default (-50, 22, 12), on the left inferior frontal gyrus; mirrored if there is no left.
    radius : float
        In mm along the cortex. Effects are full to half of it and fade to nothing at it.
    expansion : float
        Relative gain in area at the place, from -0.5 to 1.
    visits : int
    interval : float
        Years between visits.
    dropout : float
        The chance that a subject leaves for good before each later visit.
    atrophy : float
        Further thickness lost at the place, in mm a year.
    anatomy : "fsaverage5" or path
        The brain to deform. A path names one subject's FreeSurfer folder.
    resolution : int, optional
        Use an icosphere of this level in place of the anatomy's mesh: 3 has 642 vertices, 4 has
        2,562.
    parts : sequence of "left" and "right"
    seed : int
    """

    groups: Mapping[str, int] = field(default_factory=lambda: {"control": 12, "patient": 12})
    _: KW_ONLY
    affected: str | None = None
    thinning: float = 0.7
    centre: Sequence[float] | None = None
    radius: float = 25.0
    expansion: float = 0.0
    visits: int = 1
    interval: float = 1.0
    dropout: float = 0.0
    atrophy: float = 0.0
    anatomy: str | os.PathLike[str] = FSAVERAGE5
    resolution: int | None = None
    parts: Sequence[str] = ("left", "right")
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in checked_settings(self._settings()).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        """The number of scans."""
        return len(self._appointments)

    def __hash__(self) -> int:
        return hash((frozenset(self.groups.items()), self.seed))

    def __getstate__(self) -> dict[str, Any]:
        return self._settings()  # the rest is large, and follows from these

    @property
    def table(self) -> pd.DataFrame:
        """A row per scan: subject, group, age, sex and score; with visits, also visit and years."""
        rows = [{"subject": a.subject, "visit": a.visit} | a.covariates for a in self._appointments]
        return pd.DataFrame(rows).drop(columns=[] if self.visits > 1 else "visit")

    @property
    def place(self) -> tuple[float, float, float]:
        """The centre of the effects: a point of the middle surface, in mm of the common space."""
        x, y, z = self._patch.hemisphere.common_middle[self._patch.vertex].tolist()
        return x, y, z

    def planted(self, part: str, sphere_points: Floats) -> Floats:
        """(n,) share of the effects, from 0 to 1, at (n, 3) points of a part's sphere."""
        if part not in self.parts:
            raise NotFoundError(f"No part {part!r} is simulated; give {' or '.join(self.parts)}.")
        points = np.asarray(sphere_points, dtype=np.float64)
        if points.shape[1:] != (3,) or not (np.isfinite(points).all() and points.any(axis=1).all()):
            raise InputError(
                f"sphere_points has shape {points.shape}; give (n, 3) finite points of a sphere."
            )
        return self._patch.profile(points) if part == self._patch.part else np.zeros(len(points))

    def scans(self) -> Iterator[SimulatedScan]:
        """The scans in the order of `table`, each made when it is asked for."""
        return map(self.scan, range(len(self)))

    def scan(self, index: int) -> SimulatedScan:
        """The scan in row `index` of `table`. It is the same whichever others have been made."""
        if not (isinstance(index, Integral) and -len(self) <= index < len(self)):
            raise NotFoundError(f"There is no scan {index!r}; give 0 to {len(self) - 1}.")
        appointment = self._appointments[index]
        pose, warp = appointment.person.head(appointment.order)
        return SimulatedScan(
            appointment.subject,
            appointment.visit,
            {part: self._surfaces(part, appointment, pose, warp) for part in self.parts},
            {part: hemisphere.cortex for part, hemisphere in self._anatomy.items()},
            self._patch.hemisphere.affine @ np.linalg.inv(pose),
            dict(appointment.covariates),
        )

    def write_freesurfer(self, folder: str | os.PathLike[str]) -> Path:
        """Write the scans as a FreeSurfer subjects folder; return the path of its table.

        The folder must be new, empty, or one that a simulation wrote, whose scans are replaced.
        """
        return write_folder(self, Path(folder))

    def _settings(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    def _surfaces(
        self, part: str, appointment: _Appointment, pose: Floats, warp: Floats
    ) -> tuple[Surface, Surface]:
        """The pial surface is set at its thickness in scanner space, so planted mm are exact."""
        source, smooth = self._anatomy[part], self._fields[part]
        change = appointment.person.thickening(appointment.order, appointment.years, part, smooth)
        white = source.white + smooth.warp(warp)
        if part == self._patch.part and appointment.covariates["group"] == self.affected:
            change -= appointment.loss * self._profile
            if self.expansion:
                white += self._stretch
        floor = np.minimum(source.thickness, _THINNEST)
        thickness = np.maximum(source.thickness + source.cortex * change, floor)
        white = white @ pose[:3, :3].T + pose[:3, 3]
        links = (source.pial - source.white) @ pose[:3, :3].T
        lengths = np.sqrt(np.einsum("ij,ij->i", links, links))
        pial = white + links * (thickness / np.maximum(lengths, 1e-12))[:, None]
        return source.surface(white), source.surface(pial)

    @cached_property
    def _appointments(self) -> list[_Appointment]:
        labels = [group for group, size in self.groups.items() for _ in range(size)]
        digits = max(3, len(str(len(labels))))
        appointments = []
        for number, group in enumerate(labels, start=1):
            person, subject = Person.draw(self.seed, number), f"sub-{number:0{digits}}"
            for order in range(self.visits):
                if person.loyalty >= (1 - self.dropout) ** order:
                    break
                years = order * self.interval
                loss = self.thinning + self.atrophy * years if group == self.affected else 0.0
                covariates = {
                    "group": group,
                    "age": round(person.age + years, 6),
                    "sex": person.sex,
                    "score": round(100 + 15 * person.ability - _SCORE_PER_MM * loss, 1),
                }
                visit = ""
                if self.visits > 1:
                    visit, covariates["years"] = f"ses-{order + 1}", years
                appointments.append(
                    _Appointment(person, order, years, loss, subject, visit, covariates)
                )
        return appointments

    @cached_property
    def _anatomy(self) -> dict[str, Hemisphere]:
        return load_anatomy(self.anatomy, self.parts, self.resolution)

    @cached_property
    def _fields(self) -> dict[str, Fields]:
        return {part: Fields.over(hemisphere) for part, hemisphere in self._anatomy.items()}

    @cached_property
    def _patch(self) -> Patch:
        centre = self.centre or _INFERIOR_FRONTAL[self.parts[0]]
        return Patch.around(centre, self.radius, self._anatomy)

    @cached_property
    def _profile(self) -> Floats:
        return self._patch.profile(self._patch.hemisphere.sphere)

    @cached_property
    def _stretch(self) -> Floats:
        return self._patch.stretch(self.expansion)
