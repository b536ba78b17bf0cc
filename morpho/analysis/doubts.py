"""What may mislead in a study's design, said before the long work and kept with its result."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from morpho.analysis.run import Run
from morpho.arrays import Floats
from morpho.common_space.degree import degree_caution
from morpho.common_space.template import PROCRUSTES
from morpho.errors import MorphoWarning, option
from morpho.measures.base import Measure
from morpho.measures.change import by_subject
from morpho.measures.density import Density
from morpho.measures.shape import Displacement
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row, label
from morpho.schema.settings import Definition
from morpho.stats.corrections import CORRECTIONS
from morpho.stats.design import Design
from morpho.stats.design_checks import codes_as_slopes, goes_with, misleading, omitted_blocks
from morpho.stats.formula import formula_variables, parse_formula
from morpho.stats.formula_expressions import quote
from morpho.stats.mixed.terms import nested_share
from morpho.stats.models.base import Model
from morpho.stats.models.mixed import MixedModel
from morpho.stats.models.mixed_units import TOO_FEW_UNITS

_FINER = 1.5  # times as many vertices; one pipeline's meshes of adults differ by less
_STRETCHED = 1e-3  # between two visits' affines: 0.1 mm across a brain


def said(doubts: list[str]) -> list[str]:
    for doubt in doubts:
        warnings.warn(doubt, MorphoWarning, stacklevel=2)
    return doubts


def of_contrast(
    definition: Definition, design: Design, contrast: Floats, table: pd.DataFrame, model: Model
) -> list[str]:
    scans = [label(*scan) for scan in zip(table["subject"], table["visit"], strict=True)]
    doubts = misleading(design, contrast, scans)
    if not CORRECTIONS[definition.correction].resampled:
        return said(doubts)
    if definition.blocks and not definition.whole_blocks:
        blocks = pd.factorize(table[definition.blocks])[0]
        doubts += omitted_blocks(design, contrast, blocks, definition.blocks)
    units = model.units if isinstance(model, MixedModel) else None
    if (
        units
        and 1 < units.count <= TOO_FEW_UNITS
        and nested_share(units.codes, design.subjects) < 1
    ):
        doubts.append(
            f"What is tested differs only from one {units.name} to another, so the "
            f"{units.count} {units.plural} are all that can be resampled, however many "
            f"scans they have. Use {option('correction', 'rft')} or 'fdr', which rest on the model."
        )
    return said(doubts)


def of_nuisance(design: Design) -> list[str]:
    """For a correlation, whose formula lists only what is removed."""
    return said(codes_as_slopes(design))


def with_sites(definition: Definition, measure: Measure, table: pd.DataFrame) -> Definition:
    """The definition with the sites of any ComBat in its formula.

    Harmonizing leaves an error that a site's scans share, which would otherwise pass for an effect.
    """
    for by in dict.fromkeys(each.by for each in measure._harmonized):
        formula = parse_formula(definition.formula, table.columns)
        text = not pd.api.types.is_numeric_dtype(table[by])
        terms = {each.text for each in formula.factors.values() if each.variables == [by]}
        coded = any(term.startswith("C(") for term in terms)
        fixed = coded or (by in terms and (text or table[by].nunique() == 2))
        paired = any(each.variables == ["subject"] for each in formula.factors.values())
        absorbed = paired and table.groupby("subject")[by].nunique().max() == 1
        if not (fixed or absorbed or any(term.groups == (by,) for term in formula.random)):
            term = f"+ {quote(by)}" if text else f"- {quote(by)} + C({quote(by)})"
            definition = replace(definition, formula=f"{definition.formula} {term}")
    return definition


def of_harmonizing(measure: Measure, table: pd.DataFrame, variable: str | None) -> list[str]:
    """A warning if ComBat was not told to keep the tested `variable`."""
    return said(
        [
            f"{variable} is not among the terms that harmonizing keeps ({each.keep}), so whatever "
            f"of its effect goes with {each.by} was removed. Add it to {option('keep')}."
            for each in measure._harmonized
            if variable not in (None, each.by, *formula_variables(each.keep, table.columns))
        ]
    )


def of_scans(run: Run, measure: Measure, table: pd.DataFrame, tested: Floats | None) -> list[str]:
    """How the scans' meshes and affines may pass for an effect. `table` has the model's rows."""
    sample, doubts = run.sample, []
    if not sample.request.surfaces:
        return []
    if tested is not None:
        rows = {row.id: row for row in sample.rows}
        own = [rows[scan] for scan in zip(table["subject"], table["visit"], strict=True)]
        doubts = said([*_resolution(run, own, tested), *_affines(run, measure, table, tested)])
    if isinstance(run.definition.degree, str):  # the frame has warned of this one
        coarse = degree_caution(run.archive, sample.rows, sample.parts, run.frame.bandwidth)
        doubts += [coarse] if coarse else []
    return doubts


def _resolution(run: Run, rows: list[Row], tested: Floats) -> list[str]:
    frame = run.frame
    counts = np.array(list(thread_map(lambda r: frame.stored(r).spectra(frame.parts[0])[2], rows)))
    if goes_with(tested, np.log(counts)) < np.log(_FINER):
        return []
    few, many = (
        f"{counts[at]:,} vertices ({label(*rows[at].id)})"
        for at in (np.argmin(counts), np.argmax(counts))
    )
    return [
        f"The meshes' resolution goes with what is tested: they have from {few} to {many}. A "
        "coarser mesh rounds off the folds, which can pass for an effect. Make all surfaces with "
        "one pipeline, or resample all to the coarsest mesh before adding them."
    ]


def _is_aligned(measure: Measure) -> bool:
    """Whether its values are taken after each scan's affine."""
    usual = "common" if isinstance(measure, Density | Displacement) else "native"
    return getattr(measure, "space", usual) == "common" or any(map(_is_aligned, measure._inner))


def _affines(run: Run, measure: Measure, table: pd.DataFrame, tested: Floats) -> list[str]:
    sample, frame = run.sample, run.frame
    means = pd.DataFrame(tested).groupby(table["subject"].to_numpy()).transform("mean").to_numpy()
    of_change = measure._timing is not None or np.sum((tested - means) ** 2) > 0.1
    if not of_change or not _is_aligned(measure):
        return []

    def stretched(scans: list[int]) -> bool:
        first, *later = (frame.template.affine(frame.stored(sample.rows[i]))[:3, :3] for i in scans)
        sizes = [np.linalg.svd(np.linalg.solve(first, each), compute_uv=False) for each in later]
        return any(np.abs(each - 1).max() > _STRETCHED for each in sizes)

    if frame.template.space != PROCRUSTES and not any(map(stretched, by_subject(sample))):
        return []
    return [
        "Each visit was aligned by an affine of its own, which takes up part of any change and "
        f"spreads it over the whole brain, so {measure._innermost.label} may seem to change where "
        "nothing moved. Give a person's visits one affine, as a longitudinal pipeline does, or "
        "test a measure in the scans' own space, such as thickness or area."
    ]
