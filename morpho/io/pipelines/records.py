"""What a pipeline declares, what is found in its folder, and what loading a scan gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from morpho.io.files import PathLike

if TYPE_CHECKING:
    from morpho.arrays import Bools, Floats, Ints

SphereOption = PathLike | Mapping[str, PathLike] | None

_SURFACES = ("white", "pial", "central", "surface")


@dataclass(frozen=True)
class Pipeline:
    """A surface pipeline, as far as reading its output goes.

    Attributes
    ----------
    name
        What ``layout`` calls it.
    title
        What its users call it.
    example
        A typical file, as a path from the folder that is added.
    coordinates
        What its surfaces are stored in. "scanner" is taken as it is, whatever metadata remain in
        the files; "tkRAS" is moved by FreeSurfer's volume geometry; "stereotaxic" is moved back by
        the inverse of the scan's affine.
    holds_scan
        Whether a folder is one subject's, or holds scans' files itself. It lists names only.
    find
        The scans of such a folder, or of a folder of them, given the user's ``sphere``.
    spheres
        What ``sphere`` may be, for the help; "" if there is no choice.
    read_part
        Reads one part of a scan, where that is not a white, a pial and a sphere file.
    read_run
        Reads what the pipeline has recorded of a scan's run. It never fails.
    """

    name: str
    title: str
    example: str
    coordinates: Literal["scanner", "tkRAS", "stereotaxic"]
    holds_scan: Callable[[Path], bool]
    find: Callable[[Path, SphereOption], Discovery]
    spheres: str = ""
    read_part: Callable[[ScanFiles, str], PartData] | None = None
    read_run: Callable[[ScanFiles], Run] | None = None


@dataclass(frozen=True)
class Run:
    """What a pipeline has recorded of one scan. None stands for what it has not.

    Attributes
    ----------
    version
        The pipeline's name and version, as "FreeSurfer 7.4.1".
    icv
        Intracranial volume, in mm³.
    euler
        Euler number of the surface before its topology was corrected; the hemispheres' mean.
    doubts
        The pipeline's own warnings.
    """

    version: str | None = None
    icv: float | None = None
    euler: float | None = None
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class ScanFiles:
    """The files of one scan.

    Attributes
    ----------
    subject, visit
        The visit is "" where the layout has none.
    files
        Every file that loading reads, by role: ``<part>/white``, ``<part>/pial``,
        ``<part>/sphere``, ``<part>/cortex``, ``affine``, and ``geometry`` for FreeSurfer surfaces
        without a footer. ``<part>/central`` with ``<part>/thickness``, or a lone
        ``<part>/surface``, may stand for white and pial. A volume's role is ``volume``.
    aliases
        Other IDs by which a table may name this scan.
    template
        What the spheres are registered to. Scans of different templates do not correspond.
    common_space
        Where the affine leads; None if there is no affine.
    notes
        Choices made for this scan that its owner should know of.
    absent
        By role, why a file that the scan may do without is not there.
    records
        The folder or file in which the pipeline describes this scan's run.
    optional_affine
        Whether the affine is left out for a cohort whose scans have none.
    former_subject, former_template
        What the first release called these, if that differs. Its stores keep their names.
    """

    subject: str
    visit: str
    files: dict[str, Path] = field(hash=False)
    aliases: tuple[str, ...] = ()
    template: str = "fsaverage"
    common_space: str | None = None
    notes: tuple[str, ...] = ()
    layout: str = "freesurfer"
    absent: dict[str, str] = field(default_factory=dict, hash=False)
    records: Path = Path()
    optional_affine: bool = False
    former_subject: str | None = None
    former_template: str | None = None

    @property
    def name(self) -> str:
        """The scan as messages call it."""
        return f"{self.subject} ({self.visit})" if self.visit else self.subject

    @property
    def parts(self) -> list[str]:
        """The parts that have surfaces."""
        roles = [role.partition("/") for role in self.files]
        return [part for part, _, kind in roles if kind in _SURFACES and kind != "pial"]

    def surfaces(self, part: str) -> list[Path]:
        """The files of a part's anatomy, white first."""
        return [path for kind in _SURFACES if (path := self.files.get(f"{part}/{kind}"))]


@dataclass
class Discovery:
    """What a folder holds.

    Attributes
    ----------
    skipped
        Name and reason of each folder that is no scan.
    templates
        Those of the skipped folders that are a subject's template.
    broken
        Name and reason of each scan that cannot be taken as it is.
    tables
        The tables of covariates that belong to the layout.
    volumes
        By the name of the measure, each scan's volume in a common space.
    notes
        What the folder's owner should know of it as a whole.
    """

    layout: str
    scans: list[ScanFiles] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    templates: list[str] = field(default_factory=list)
    broken: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    volumes: dict[str, list[ScanFiles]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def skip_template(self, name: str, reason: str) -> None:
        """Pass over the average of a subject's visits."""
        self.skipped.append((name, reason))
        self.templates.append(name)

    @property
    def everything(self) -> list[ScanFiles]:
        """Each scan once, whether it has surfaces or only volumes."""
        with_volumes = (scan for scans in self.volumes.values() for scan in scans)
        by_name = {(scan.subject, scan.visit): scan for scan in (*with_volumes, *self.scans)}
        return list(by_name.values())


@dataclass(frozen=True, eq=False)
class PartData:
    """One hemisphere: (n, 3) points in scanner RAS, their faces, and (n,) cortex flags.

    A structure with one surface has it as both `white` and `pial`.
    """

    white: Floats
    pial: Floats
    faces: Ints
    sphere: Floats | None
    cortex: Bools | None

    @property
    def lone(self) -> bool:
        """Whether there is one surface only."""
        return self.pial is self.white


@dataclass(frozen=True, eq=False)
class ScanData:
    """A scan's parts, and the (4, 4) affine from its own space to the common one."""

    parts: dict[str, PartData]
    affine: Floats | None
