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
    """

    name: str
    title: str
    example: str
    coordinates: Literal["scanner", "tkRAS", "stereotaxic"]
    holds_scan: Callable[[Path], bool]
    find: Callable[[Path, SphereOption], Discovery]
    spheres: str = ""
    read_part: Callable[[ScanFiles, str], PartData] | None = None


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
        without a footer.
    aliases
        Other IDs by which a table may name this scan.
    template
        What the spheres are registered to. Scans of different templates do not correspond.
    common_space
        Where the affine leads; None if there is no affine.
    notes
        Choices made for this scan that its owner should know of.
    """

    subject: str
    visit: str
    files: dict[str, Path] = field(hash=False)
    aliases: tuple[str, ...] = ()
    template: str = "fsaverage"
    common_space: str | None = None
    notes: tuple[str, ...] = ()
    layout: str = "freesurfer"

    @property
    def name(self) -> str:
        """The scan as messages call it."""
        return f"{self.subject} {self.visit}".strip()

    @property
    def parts(self) -> list[str]:
        """The parts that have surfaces."""
        return [role.partition("/")[0] for role in self.files if role.endswith("/white")]


@dataclass
class Discovery:
    """What a folder holds.

    Attributes
    ----------
    skipped
        Name and reason of each folder that is no scan.
    broken
        Name and reason of each scan that cannot be taken as it is.
    tables
        The tables of covariates that belong to the layout.
    """

    layout: str
    scans: list[ScanFiles] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    broken: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class PartData:
    """One hemisphere: (n, 3) points in scanner RAS, their faces, and (n,) cortex flags."""

    white: Floats
    pial: Floats
    faces: Ints
    sphere: Floats | None
    cortex: Bools | None


@dataclass(frozen=True, eq=False)
class ScanData:
    """A scan's parts, and the (4, 4) affine from its own space to the common one."""

    parts: dict[str, PartData]
    affine: Floats | None
