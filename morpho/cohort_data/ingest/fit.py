"""From one scan's meshes to its record: fit once, and keep what needs the mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.cohort_data.checks import scan_flags
from morpho.errors import InputError, option
from morpho.harmonics.degree import power_spectrum
from morpho.harmonics.fit import fit_series, highest_degree
from morpho.mesh.cortex import continued, cortex_from_gap
from morpho.mesh.distance import minimum_distance
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix, resample
from morpho.schema.keys import digest
from morpho.schema.ledger import ScanEntry, Value
from morpho.schema.scans import FittedPart, map_level, scan_item
from morpho.surface import Surface
from morpho_store import Item

_SMALLEST_HEMISPHERE = 50_000  # mm³, well under a newborn's


@dataclass(frozen=True)
class Meshes:
    """The surfaces of one part, "white" and "pial" or a lone "surface", on one mesh."""

    surfaces: dict[str, Surface]
    cortex: Bools | None = None


@dataclass(frozen=True)
class Incoming:
    """A scan that has been read and checked, but not fitted."""

    subject: str
    visit: str
    parts: dict[str, Meshes]
    source: str
    affine: Floats | None = None
    space: str | None = None
    template: str | None = None
    aliases: tuple[str, ...] = ()
    stamp: str = ""
    provenance: dict[str, Any] = field(default_factory=dict)
    covariates: dict[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class FitOptions:
    replace: bool = False
    register: bool = False
    max_degree: int | None = None
    reason: str = ""  # for replacing

    def __post_init__(self) -> None:
        degree = self.max_degree
        if degree is not None and not (isinstance(degree, int | np.integer) and degree >= 1):
            raise InputError(f"{option('max_degree')} is {degree!r}; give a whole number from 1.")


def final_template(scan: Incoming, options: FitOptions) -> str | None:
    """What the scan's spheres are registered to, once the missing ones have been computed."""
    surfaces = [each for meshes in scan.parts.values() for each in [*meshes.surfaces.values()][:1]]
    computed = options.register and any(each.sphere is None for each in surfaces)
    return "fsaverage" if computed else scan.template


def fitted_item(scan: Incoming, options: FitOptions, replaces: ScanEntry | None) -> Item:
    template = final_template(scan, options)
    if scan.template not in (None, template):
        raise InputError(
            f"a sphere is missing, and morpho would register it to {template}, whose points do "
            f"not correspond to those of {scan.template}. Finish the surface pipeline."
        )
    parts = {}
    for name, meshes in scan.parts.items():
        try:
            parts[name] = _fit(name, meshes, options)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    computed = [name for name, part in parts.items() if part.computed_sphere is not None]
    series = {name: part.coefficients for name, part in parts.items()}
    identity = {
        "subject": scan.subject,
        "visit": scan.visit,
        "digest": digest(scan.subject, scan.visit, scan.source, options.max_degree),
        "source": scan.source,
        "stamp": scan.stamp,
        "replaces": replaces.key if replaces else None,
        **({"reason": str(options.reason)} if replaces and options.reason else {}),
        "template": template,
        "space": None if scan.affine is None else scan.space,
        "aliases": list(scan.aliases),
        "flags": scan_flags(series, scan.affine, scan.space, template),
    }
    provenance = {"simulated": False, **scan.provenance, "computed_spheres": computed}
    return scan_item(identity, parts, scan.affine, provenance)


def _fit(name: str, meshes: Meshes, options: FitOptions) -> FittedPart:
    mesh = given = next(iter(meshes.surfaces.values()))
    if mesh.sphere is None:
        mesh = _registered(name, mesh, options)
    assert mesh.sphere is not None
    count = len(mesh.vertices)
    degree = min(highest_degree(count), options.max_degree or count)
    vertices = [surface.vertices for surface in meshes.surfaces.values()]
    fit = fit_series(mesh.sphere, np.hstack(vertices), degree, mesh._sphere_areas)
    columns = {surface: slice(3 * i, 3 * i + 3) for i, surface in enumerate(meshes.surfaces)}

    to_standard = interpolation_matrix(mesh.sphere, mesh.faces, icosphere(map_level(count))[0])
    cortex, thickness = meshes.cortex, {}
    if len(vertices) == 2:
        white, pial = vertices
        cortex = cortex_from_gap(white, pial, mesh.faces) if cortex is None else cortex
        thickness = {
            "paired": np.linalg.norm(pial - white, axis=1),
            "closest": minimum_distance(white, pial, mesh.faces),
        }
        for method, values in thickness.items():  # the wall is not blended into the cortex
            inside = resample(np.where(cortex, values, np.nan), to_standard)
            thickness[method] = np.where(np.isnan(inside), to_standard @ values, inside)
    elif cortex is None:
        cortex = np.ones(count, bool)
    if not cortex.any():
        raise InputError(
            "no vertex is cortex: the mask is empty, or the white and pial surfaces coincide. "
            "Check that they are two different surfaces, in mm."
        )
    lift = None
    if len(vertices) == 2 and not cortex.all():
        change = continued(pial - white, cortex, mesh.faces) - (pial - white)
        lift = fit_series(mesh.sphere, change, degree, mesh._sphere_areas).coefficients
    return FittedPart(
        {surface: fit.coefficients[:, at] for surface, at in columns.items()},
        {surface: power_spectrum(fit.coefficients[:, at]) for surface, at in columns.items()},
        {surface: float(fit.residual[at].sum()) for surface, at in columns.items()},
        count,
        to_standard @ cortex.astype(np.float64) >= 0.5,
        thickness,
        mesh.sphere if given.sphere is None else None,
        lift,
    )


def _registered(name: str, mesh: Surface, options: FitOptions) -> Surface:
    if name == "whole":
        raise InputError(
            "there is no registered sphere. Compute one with surface.register(template), using "
            "one template for the whole cohort."
        )
    if not options.register:
        raise InputError(
            "there is no registered sphere (FreeSurfer's sphere.reg). Finish the surface "
            f"pipeline, or have morpho compute one with {option('register', True)}."
        )
    if mesh._closed and mesh.volume < _SMALLEST_HEMISPHERE:
        raise InputError(
            f"the surface encloses {mesh.volume:,.0f} mm³, too little for a human hemisphere, and "
            f"{option('register', True)} matches sulci to fsaverage's. For another structure, give "
            "surface.register(template), using one template for the whole cohort."
        )
    return mesh.register(hemisphere=name)
