"""What may mislead in a study's design, said before the long work and kept with its result."""

from __future__ import annotations

import warnings

import pandas as pd

from morpho.arrays import Floats
from morpho.errors import MorphoWarning, option
from morpho.schema.ledger import label
from morpho.schema.settings import Definition
from morpho.stats.corrections import CORRECTIONS
from morpho.stats.design import Design
from morpho.stats.design_checks import codes_as_slopes, misleading, omitted_blocks
from morpho.stats.mixed.terms import nested_share
from morpho.stats.models.base import Model
from morpho.stats.models.mixed import MixedModel
from morpho.stats.models.mixed_units import TOO_FEW_UNITS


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
