"""Whether a contrast is exposed to what the published measures mistake for gray matter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from morpho.analysis.explanation import fit_columns, model_of
from morpho.analysis.run import Run
from morpho.errors import option
from morpho.measures.base import Measure
from morpho.measures.density import Density
from morpho.measures.mean import Mean
from morpho.measures.thickness import Thickness
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row

_LEVEL = 0.01  # so that few studies are told of a confound that they lack


def exposures(run: Run, vbm: Measure, thickness: Measure) -> list[str]:
    """Notes on head size and on folding, where they follow the contrast and reach a measure."""
    frame, sample = run.frame, run.sample
    confounds: list[tuple[Callable[[Row], float], Measure, str]] = []
    if isinstance(vbm, Density) and not vbm.preserve:

        def size(row: Row) -> float:
            return float(-np.linalg.slogdet(frame.template.affine(frame.stored(row)))[1])

        note = "Head size follows the contrast (p = {:.2g}), and passes for gray matter in this VBM"
        confounds.append((size, vbm, note))
    if isinstance(thickness, Thickness) and (thickness.method, thickness.space) == (
        "wfs",
        "native",
    ):
        series, paired = (Mean(Thickness(m))._reader(frame, sample) for m in ("wfs", "paired"))

        def shrinkage(row: Row) -> float:
            return float(series.read(row, 0)[0, 0] / paired.read(row, 0)[0, 0])

        note = (
            "How much the series shrinks thickness follows the contrast (p = {:.2g}), so folding "
            "may pass for thickness"
        )
        confounds.append((shrinkage, thickness, note))
    notes = []
    for value, measure, note in confounds:
        values = np.round(list(thread_map(value, sample.rows)), 6)
        if (p := fit_columns(model_of(run, measure), values[:, None]).p[0]) <= _LEVEL:
            notes.append(f"{note.format(p)}. {option('recipe', 'recommended')} is free of that.")
    return notes
