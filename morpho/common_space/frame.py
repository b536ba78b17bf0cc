"""The frame in which an analysis sees its scans: one bandwidth, degree, template and sphere."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.cohort_data.sample import Sample
from morpho.cohort_data.spheres import FSAVERAGE5, sphere_mesh, spheres_by_part
from morpho.common_space.degree import common_degree, degree_caution
from morpho.common_space.own_mask import standard_points
from morpho.common_space.support import Support
from morpho.common_space.template import Template, entry_of, load_template, template_of
from morpho.errors import (
    InputError,
    MorphoWarning,
    listing,
    option,
    require_choice,
)
from morpho.harmonics.kernel import weighted
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.view import View
from morpho.schema.connection import Archive
from morpho.schema.keys import METHOD_VERSION
from morpho.schema.ledger import Row, label
from morpho.schema.scans import STANDARD_LEVEL, StoredScan
from morpho.schema.settings import SPACES
from morpho.schema.spaces import Space, SphereMesh, read_space
from morpho.stats.corrections import COVERAGE, enough


def space_caution(rows: Sequence[Row], space: str) -> str | None:
    """Says so where "auto" gives up the pipeline's space for the sake of some scans."""
    counts = Counter(entry_of(row).space for row in rows)
    if space != "auto" or len(counts) < 2:
        return None
    usual = next(name for name, _ in counts.most_common() if name)
    odd = [label(*row.id) for row in rows if entry_of(row).space != usual]
    return (
        f"{listing(odd, 5)} {'has' if len(odd) == 1 else 'have'} no affine to {usual}, so all "
        f"scans were aligned by Procrustes, and coordinates are not in {usual}. Add the affines, "
        f"exclude those scans, or ask for {option('space', 'procrustes')}."
    )


def _shared_cortex(archive: Archive, sample: Sample, coverage: float) -> dict[str, Bools]:
    scans = [StoredScan(archive, entry_of(row)) for row in sample.rows]
    counts = {part: sum(scan.cortex(part) for scan in scans) for part in sample.parts}
    return {f"cortex/{part}": enough(n, len(scans), coverage) for part, n in counts.items()}


@dataclass(frozen=True)
class Frame:
    """How an analysis sees its scans. Without surfaces it has no template, and degree 0."""

    archive: Archive
    parts: tuple[str, ...]
    bandwidth: float
    degree: int
    template_key: str | None
    sphere: int | str  # an icosphere's level, "fsaverage5", or the key of stored spheres
    # The least share of the scans that a point needs. It is None in results of the first release,
    # which read every scan as if it had all of the template's cortex.
    coverage: float | None = None
    # Masks that the scans decided. A stored result has its own, which a withdrawal must not change.
    masks: Mapping[str, Bools] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        archive: Archive,
        sample: Sample,
        bandwidth: float,
        degree: int | str,
        space: str,
        sphere: int | str = STANDARD_LEVEL,
        coverage: float = COVERAGE,
    ) -> Frame:
        View(bandwidth, degree)
        require_choice("space", space, SPACES)
        if not sample.rows:
            raise InputError("There are no scans with surfaces here. Add some, or select others.")
        if not sample.request.surfaces:
            return cls(archive, sample.parts, bandwidth, 0, None, sphere, coverage)
        if caution := space_caution(sample.rows, space):
            warnings.warn(caution, MorphoWarning, stacklevel=2)
        automatic = isinstance(degree, str)
        degree = common_degree(archive, sample.rows, sample.parts, bandwidth, degree)
        if automatic and (caution := degree_caution(archive, sample.rows, sample.parts, bandwidth)):
            warnings.warn(caution, MorphoWarning, stacklevel=2)
        template = template_of(archive, sample.rows, sample.parts, space)
        masks = {} if coverage == COVERAGE else _shared_cortex(archive, sample, coverage)
        frame = cls(archive, sample.parts, bandwidth, degree, template.key, sphere, coverage, masks)
        frame.__dict__["template"] = template  # a read-only store could not keep it
        return frame

    def to_json(self) -> dict[str, Any]:
        names = ["bandwidth", "degree", "template_key", "sphere"]
        names += [] if self.coverage is None else ["coverage"]
        return {"parts": list(self.parts), **{name: getattr(self, name) for name in names}}

    @classmethod
    def from_json(cls, archive: Archive, data: dict[str, Any]) -> Frame:
        return cls(archive, **{**data, "parts": tuple(data["parts"])})

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def fingerprint(self, template: bool = True) -> list[Any]:
        """What a scan's values depend on, besides the scan and the measure."""
        return [METHOD_VERSION, self.to_json() | ({} if template else {"template_key": None})]

    @cached_property
    def template(self) -> Template:
        if self.template_key is None:
            raise InputError("This needs the scans' surfaces, and the analysis used maps alone.")
        return load_template(self.archive, self.template_key)

    @cached_property
    def spheres(self) -> dict[str, SphereMesh]:
        """Where surface measures are evaluated."""
        if isinstance(self.sphere, int) or self.sphere == FSAVERAGE5:
            return {part: sphere_mesh(self.sphere, part) for part in self.parts}
        return spheres_by_part(read_space(self.archive, self.sphere).spheres, self.parts)

    def stored(self, row: Row) -> StoredScan:
        return StoredScan(self.archive, entry_of(row))

    def evaluate(self, coefficients: Floats, points: Floats) -> Floats:
        """A series at this frame's bandwidth and degree."""
        return synthesize(weighted(coefficients, self.bandwidth, self.degree), points)

    def template_surfaces(self, part: str, points: Floats) -> dict[str, Floats]:
        """The template's surfaces at points of the sphere."""
        names = self.template.surfaces[part]
        series = np.hstack([self.template.coefficients(part, name) for name in names])
        return dict(zip(names, np.hsplit(self.evaluate(series, points), len(names)), strict=True))

    def cortex(self, part: str, points: Floats) -> Any:
        """Which points of the sphere are cortex in enough of the scans."""
        shared = self.masks.get(f"cortex/{part}", self.template.cortex[part])
        return shared[standard_points(points)]

    def own_cortex(self, row: Row, part: str) -> Bools:
        """Which points of the standard icosphere are cortex in one scan."""
        if self.coverage is None:
            return np.ones_like(self.template.cortex[part])
        return self.stored(row).cortex(part)

    def support_on(self, spheres: dict[str, SphereMesh]) -> Support:
        """The cortex of the template, on some spheres."""
        meshes = {
            part: SphereMesh(mesh.points, mesh.faces, self.template_surfaces(part, mesh.points))
            for part, mesh in spheres.items()
        }
        masks = {part: self.cortex(part, mesh.points) for part, mesh in meshes.items()}
        return Support(Space(self.template.space, meshes, masks=masks))

    @cached_property
    def support(self) -> Support:
        return self.support_on(self.spheres)

    def require_ribbon(self, what: str) -> None:
        if any(len(names) < 2 for names in self.template.surfaces.values()):
            raise InputError(
                f"{what} needs a white and a pial surface, and these scans have one surface. "
                "Use a shape measure, such as 'jacobian' or 'displacement'."
            )
