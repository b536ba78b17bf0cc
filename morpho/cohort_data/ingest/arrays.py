"""Scans that a script hands over as Surfaces, checked as they are given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.cohort_data.ingest.fit import Incoming, Meshes
from morpho.cohort_data.updates import checked_values
from morpho.errors import InputError, require_choice
from morpho.io.files import error_in, reason_for
from morpho.schema.keys import digest
from morpho.schema.ledger import label
from morpho.surface import Surface

PARTS = ("left", "right", "whole")


@dataclass(frozen=True)
class Refused:
    """A scan that cannot be taken, among others that can."""

    name: str
    reason: str


def identifier(value: object, what: str) -> str:
    """A subject's, visit's or study's name as text."""
    text = str(value).strip() if isinstance(value, str | Integral) else ""
    if not text or not text.isprintable():
        raise InputError(f"The {what} is {value!r}; give a name, as text on one line.")
    return text


def visit_name(visit: object) -> str:
    return "" if visit is None or visit == "" else identifier(visit, "visit")


def given_scan(
    subject: object,
    visit: object,
    parts: Mapping[str, Any],
    cortex: Mapping[str, Any] | None,
    affine: Any,
    covariates: Mapping[str, Any] | None,
    space: str,
    template: str | None,
) -> Incoming:
    subject, visit = identifier(subject, "subject"), visit_name(visit)
    space = identifier(space, "space")
    template = None if template is None else identifier(template, "template")
    try:
        for part in parts:
            require_choice("part", part, PARTS)
        parts = {part: parts[part] for part in PARTS if parts.get(part) is not None}
        if not parts or ("whole" in parts and len(parts) > 1):
            raise InputError("give left=, right= or both, or else whole=, as (white, pial).")
        if cortex is not None and not isinstance(cortex, Mapping):
            raise InputError("give the cortex masks by part, as cortex={'left': mask}.")
        for part in cortex or ():
            require_choice("part", part, parts)
        meshes = {
            part: _meshes(part, surfaces, (cortex or {}).get(part))
            for part, surfaces in parts.items()
        }
        matrix = None if affine is None else checked_affine(affine)
    except InputError as error:
        raise error_in(label(subject, visit), str(error)) from error
    content = {
        part: [[(s.vertices, s.faces, s.sphere) for s in each.surfaces.values()], each.cortex]
        for part, each in meshes.items()
    }
    source = digest(content, matrix, None if matrix is None else space)
    values = checked_values(covariates, label(subject, visit))
    return Incoming(subject, visit, meshes, source, matrix, space, template, covariates=values)


def described_scan(scan: Any, space: str, template: str | None) -> Incoming | Refused:
    """From any object with the attributes of a simulated scan."""
    if not (hasattr(scan, "subject") and isinstance(getattr(scan, "parts", None), Mapping)):
        raise InputError(f"{scan!r:.60} is no scan: it needs a subject, and its parts as a dict.")
    visit, cortex, affine, covariates = (
        getattr(scan, name, None) for name in ("visit", "cortex", "affine", "covariates")
    )
    try:
        found = given_scan(
            scan.subject, visit, scan.parts, cortex, affine, covariates, space, template
        )
    except InputError as error:
        name = label(str(scan.subject).strip(), visit)
        return Refused(name, reason_for(name, error))
    return replace(found, provenance={"simulated": bool(getattr(scan, "simulated", False))})


def checked_affine(affine: Any) -> Floats:
    """A (4, 4) matrix, from one or from a transform file."""
    if isinstance(affine, str) or hasattr(affine, "__fspath__"):
        from morpho.io.affines import read_affine

        affine = read_affine(affine)
    try:
        matrix = np.array(affine, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or not np.allclose(matrix[3], [0, 0, 0, 1])
        or np.linalg.matrix_rank(matrix) < 4
    ):
        raise InputError("the affine must be a finite, invertible 4 × 4 matrix ending in 0 0 0 1.")
    return matrix


def checked_mask(mask: Any, shape: tuple[int, ...], what: str) -> Bools:
    array = np.asarray(mask)
    if array.shape != shape or not np.isin(array, (0, 1)).all():
        raise InputError(
            f"{what} has shape {array.shape}; give True or False for each point, shape {shape}."
        )
    return array.astype(bool)


def _meshes(part: str, given: Any, cortex: Any) -> Meshes:
    surfaces = list(given) if isinstance(given, list | tuple) else [given]
    if len(surfaces) not in (1, 2) or not all(isinstance(each, Surface) for each in surfaces):
        raise InputError(
            f"{part} must be (white, pial) or one surface, each a morpho.Surface. "
            "Read files with Surface.load(path, sphere=path)."
        )
    if cortex is not None:
        cortex = checked_mask(cortex, (len(surfaces[0].vertices),), f"the {part} cortex mask")
    if len(surfaces) == 1:
        return Meshes({"surface": surfaces[0]}, cortex)
    white, pial = surfaces
    if len(white.vertices) != len(pial.vertices):
        raise InputError(
            f"{part} white has {len(white.vertices):,} vertices but pial has "
            f"{len(pial.vertices):,}. They come from different runs; give surfaces of one run."
        )
    if white.faces is not pial.faces and not _same_triangles(white, pial):
        raise InputError(
            f"{part} white and pial have different triangles, so their vertices do not "
            "correspond. Give surfaces of one run."
        )
    if white.sphere is None and pial.sphere is not None:
        white = pial._with_vertices(white.vertices)
    if (
        white.sphere is not None
        and pial.sphere is not None
        and white.sphere is not pial.sphere
        and np.abs(white.sphere - pial.sphere).max() > 1e-5
    ):
        raise InputError(
            f"{part} white and pial have different spheres. Give both the same registered one."
        )
    return Meshes({"white": white, "pial": pial}, cortex)


def _same_triangles(first: Surface, second: Surface) -> bool:
    if np.array_equal(first.faces, second.faces):
        return True
    ours, theirs = (np.unique(np.sort(each.faces, axis=1), axis=0) for each in (first, second))
    return np.array_equal(ours, theirs)
