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
from morpho.simulation import realistic
from morpho.simulation.anatomy import FSAVERAGE5, Hemisphere, load_anatomy
from morpho.simulation.effect import Patch
from morpho.simulation.folder import write_folder
from morpho.simulation.settings import checked_settings
from morpho.simulation.variation import Fields, Person, site_bias
from morpho.surface import Surface

_INFERIOR_FRONTAL = {"left": (-50.0, 22.0, 12.0), "right": (50.0, 22.0, 12.0)}
_THINNEST = 0.2  # mm; no effect or chance thins the cortex further
_SCORE_PER_MM = 15.0  # points lost with each mm of planted thinning
_README = """\
These data are simulated. No person was scanned: each scan is one anatomy, deformed at random.

In the group {one.affected!r}, within {one.radius:g} mm of ({0:.1f}, {1:.1f}, {2:.1f}) in MNI305,
these effects are planted: thinning by {one.thinning:g} mm, atrophy of {one.atrophy:g} mm a year,
and a relative change in area of {one.expansion:g}.

participants.tsv has the covariates. simulation.json has the settings that make the data again.
"""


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
    site: int
    subject: str
    visit: str
    covariates: dict[str, Any]


@dataclass(frozen=True)
class Simulation:
    """The definition of a simulated cohort, with effects planted at a known place.

    Subjects differ in head size and shape, by a smooth warp, and in thickness, which falls with
    age. Each visit adds a pose and measurement noise. None of that depends on the group, so
    with nothing planted the groups are exchangeable.

    Parameters
    ----------
    groups : mapping of str to int
        Subjects in each group.
    variation : "slight" or "realistic"
        Slight variation gives near-copies of the anatomy, 1.4 mm from their template. Realistic
        people differ in shape, folds and thickness as real adults do, and are registered
        imperfectly. Estimate power on those.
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
    folding : float
        Relative gain in the depth of the folds at the place, with its area and thickness kept.
    displacement : float
        The mm by which the place moves outward as a whole.
    sites : int
        Scanners. With more than one, the table has a column "site".
    site_effect : float
        The standard deviation of the scanners' offsets in thickness, in mm.
    site_imbalance : float
        The chance that a subject is sent to their group's own half of the sites.
    sd_ratio : float
        Multiplies the chance variation of thickness in the affected group.
    noisy : float
        The chance that a scan has large errors in thickness. The column "noisy" says which do.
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
    variation: str = "slight"
    affected: str | None = None
    thinning: float = 0.7
    centre: Sequence[float] | None = None
    radius: float = 25.0
    expansion: float = 0.0
    folding: float = 0.0
    displacement: float = 0.0
    sites: int = 1
    site_effect: float = 0.1
    site_imbalance: float = 0.0
    sd_ratio: float = 1.0
    noisy: float = 0.0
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
        made = {part: self._hemisphere(part, appointment, pose, warp) for part in self.parts}
        return SimulatedScan(
            appointment.subject,
            appointment.visit,
            {part: surfaces for part, (surfaces, _) in made.items()},
            {part: cortex for part, (_, cortex) in made.items()},
            self._patch.hemisphere.affine @ np.linalg.inv(pose),
            dict(appointment.covariates),
        )

    def write_freesurfer(self, folder: str | os.PathLike[str]) -> Path:
        """Write the scans as a FreeSurfer subjects folder; return the path of its table.

        The folder must be new, empty, or one that a simulation wrote, whose scans are replaced.
        """
        readme = _README.format(*self.place, one=self)
        return write_folder(Path(folder), self.scans(), self.table, self._settings(), readme)

    def _settings(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    def _hemisphere(
        self, part: str, appointment: _Appointment, pose: Floats, warp: Floats
    ) -> tuple[tuple[Surface, Surface], Bools]:
        """White and pial, and the cortex. Thickness is laid on in scanner space, so it is exact."""
        source, waves = self._anatomy[part], self._fields[part].warp(warp)
        planted = part == self._patch.part and appointment.covariates["group"] == self.affected
        change = self._chance(part, appointment)
        loss = appointment.loss * self._patch.shares if planted else 0.0
        if self.variation == "realistic":
            middle, usual, cortex = realistic.individual(
                appointment.person, appointment.order, part, self._whole[part], source.sphere
            )
            middle = middle + waves
            if planted:
                middle += self._reshaping(middle)
            links = realistic.outward(middle, source.faces)
            # Thinning moves the pial surface alone, so the white one is placed before it.
            depth = np.maximum(usual + cortex * change, 0) / np.cbrt(np.linalg.det(pose))
            white = middle - links * depth[:, None] / 2
        else:
            usual, cortex, links = source.thickness, source.cortex, source.pial - source.white
            white = source.white + waves + (self._shared_reshaping if planted else 0.0)
        thickness = np.maximum(usual + cortex * (change - loss), np.minimum(usual, _THINNEST))
        white, links = white @ pose[:3, :3].T + pose[:3, 3], links @ pose[:3, :3].T
        lengths = np.sqrt(np.einsum("ij,ij->i", links, links))
        pial = white + links * (thickness / np.maximum(lengths, 1e-12))[:, None]
        return (source.surface(white), source.surface(pial)), cortex

    def _chance(self, part: str, appointment: _Appointment) -> Floats:
        """(n,) mm of thickness that the person, the scanner and the scan add to the anatomy's."""
        person, order, smooth = appointment.person, appointment.order, self._fields[part]
        change = person.thickening(order, appointment.years, part, smooth)
        if self.variation == "realistic":
            change += realistic.thickening(person, order, part, self._anatomy[part])
        if appointment.covariates["group"] == self.affected and self.sd_ratio != 1:
            ageing = person.ageing(appointment.years)
            change = ageing + self.sd_ratio * (change - ageing)
        if self.sites > 1:
            change += self.site_effect * site_bias(self.seed, appointment.site, part, smooth)
        if appointment.covariates.get("noisy"):
            change += person.artefacts(order, part, smooth)
        return change

    def _reshaping(self, middle: Floats) -> Floats:
        return self._patch.reshaping(middle, self.expansion, self.folding, self.displacement)

    @cached_property
    def _appointments(self) -> list[_Appointment]:
        labels = [group for group, size in self.groups.items() for _ in range(size)]
        digits = max(3, len(str(len(labels))))
        appointments = []
        for number, group in enumerate(labels, start=1):
            person, subject = Person.draw(self.seed, number), f"sub-{number:0{digits}}"
            site = person.site(self.sites, self.site_imbalance, group == self.affected)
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
                if self.sites > 1:
                    covariates["site"] = f"site-{site + 1}"
                if self.noisy:
                    covariates["noisy"] = person.moved(order, self.noisy)
                visit = ""
                if self.visits > 1:
                    visit, covariates["years"] = f"ses-{order + 1}", years
                appointments.append(
                    _Appointment(person, order, years, loss, site, subject, visit, covariates)
                )
        return appointments

    @cached_property
    def _anatomy(self) -> dict[str, Hemisphere]:
        return load_anatomy(self.anatomy, self.parts, self.resolution)

    @cached_property
    def _whole(self) -> dict[str, Hemisphere]:
        """The anatomy on its own mesh, from which realistic people are sampled."""
        coarse = self.resolution is not None
        return load_anatomy(self.anatomy, self.parts, None) if coarse else self._anatomy

    @cached_property
    def _fields(self) -> dict[str, Fields]:
        return {part: Fields.over(hemisphere) for part, hemisphere in self._anatomy.items()}

    @cached_property
    def _patch(self) -> Patch:
        centre = self.centre or _INFERIOR_FRONTAL[self.parts[0]]
        return Patch.around(centre, self.radius, self._anatomy)

    @cached_property
    def _shared_reshaping(self) -> Floats:
        return self._reshaping(self._patch.hemisphere.middle)
