"""What discovery finds in a folder, and what loading a scan gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from morpho.arrays import Bools, Floats, Ints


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
