"""Check a study's settings when it is built, so that no long run ends in a typing error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any

from morpho.analysis.masks import stored_mask
from morpho.analysis.run import Context
from morpho.arrays import Ints
from morpho.cohort_data.ingest.arrays import PARTS
from morpho.cohort_data.sample import Request, gather
from morpho.cohort_data.spheres import FSAVERAGE5, sphere_mesh, spheres_by_part
from morpho.errors import DesignError, InputError, option, require_choice
from morpho.harmonics.view import View
from morpho.schema.connection import Archive
from morpho.schema.settings import SETTINGS, Definition
from morpho.schema.spaces import Space, SphereMesh, space_item
from morpho.stats.inference import Inference

_PLAIN: dict[Any, type] = {
    bool: object,
    int: Integral,
    float: Real,
}  # and what may be given for them


def checked_definition(archive: Archive, given: Definition) -> Definition:
    """The definition with plain values, so that equal settings have equal keys."""
    if not isinstance(given.formula, str) or not isinstance(given.contrast, str | None):
        raise DesignError("Give the formula and contrast as text, as 'group + age' and 'age'.")
    if given.degree is None:
        raise InputError("degree is None; give 'auto' or a whole number.")
    view = View(given.bandwidth, given.degree)
    if not isinstance(given.smoothness, Real):
        require_choice("smoothness", given.smoothness, ("residuals", "kernel"))
    inference = inference_of(given)
    for name, each in SETTINGS.items():
        if each.metadata["choices"]:
            require_choice(name, getattr(given, name), each.metadata["choices"])
    if not isinstance(given.blocks, str | None) or (given.whole_blocks and not given.blocks):
        raise InputError(
            f"Give blocks as the name of a column, such as {option('blocks', 'site')}."
        )
    parts = [given.parts] if isinstance(given.parts, str) else list(given.parts or ())
    for part in parts:
        require_choice("part", part, PARTS)
    return replace(
        given,
        formula=given.formula.strip(),
        **{
            name: _plain(name, getattr(given, name))
            for name in SETTINGS
            if SETTINGS[name].type in _PLAIN
        },
        degree="auto" if view.fixed_degree is None else view.fixed_degree,
        smoothness=inference.fwhm or given.smoothness,
        sphere=_stored_sphere(archive, given.sphere),
        mask=stored_mask(archive, given.mask),
        parts=tuple(sorted(set(parts))) or None,
    )


def _plain(name: str, value: Any) -> Any:
    kind: Any = SETTINGS[name].type
    if not isinstance(value, _PLAIN[kind]):
        raise InputError(f"{option(name)} is {value!r}; give a {'whole ' * (kind is int)}number.")
    return kind(value)


def inference_of(definition: Definition, blocks: Ints | None = None) -> Inference:
    """`Inference` takes every setting that it has a field for; blocks come as numbers."""
    shared = {f.name: getattr(definition, f.name) for f in fields(Inference) if f.name in SETTINGS}
    shared |= {"blocks": blocks, "whole_blocks": blocks is not None and definition.whole_blocks}
    smoothness = definition.smoothness
    return Inference(**shared, fwhm=None if isinstance(smoothness, str) else float(smoothness))


def _stored_sphere(archive: Archive, sphere: Any) -> int | str:
    """A sphere of the user's own is kept in the store, so that the definition stays data."""
    if isinstance(sphere, str) and (sphere == FSAVERAGE5 or sphere in archive):
        return sphere
    if isinstance(sphere, int):
        sphere_mesh(sphere, "left")
        return sphere
    meshes = spheres_by_part(sphere, list(sphere) if isinstance(sphere, Mapping) else PARTS)
    item = space_item(Space(None, {p: SphereMesh(m.points, m.faces) for p, m in meshes.items()}))
    archive.put([item])
    return item.key


def rehearse(context: Context) -> None:
    """Refuse an unknown column or level, or a contrast that the cohort cannot estimate."""
    from morpho.stats.contrast import parse_contrast
    from morpho.stats.design import build_design

    ledger, definition = context.archive.ledger(), context.definition
    if not ledger.rows:
        return
    table = gather(ledger, Request(definition.conditions, tuple(context.variables()))).table
    if len(table) > 1 and definition.contrast is not None:
        parse_contrast(build_design(table, definition.formula), definition.contrast)
