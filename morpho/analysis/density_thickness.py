"""How density and thickness correlate: over the points of each scan, and across subjects."""

from __future__ import annotations

from collections.abc import Sequence

from morpho.analysis import questions
from morpho.analysis.run import Context, Run
from morpho.errors import DesignError
from morpho.measures.base import Measure
from morpho.measures.density import DEPTHS, Density, SampledDensity
from morpho.measures.joint import Joint
from morpho.measures.matrices import fill_stages
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.keys import plain
from morpho.schema.ledger import Row
from morpho.schema.results import CorrelationRecord
from morpho.schema.rosters import roster_item
from morpho.stats.overlap import weighted_correlation

_ENOUGH = 5  # subjects; with more, a design that cannot be tested is an error


def correlate(context: Context, densities: Sequence[Density], thickness: Measure) -> str:
    questions.require_numbers(thickness)
    question = {
        "method": "correlate_density",
        "densities": [density._spec() for density in densities],
        "thickness": thickness._spec(),
    }
    sampled = [SampledDensity(density, surface) for density in densities for surface in DEPTHS]
    together = Joint(thickness, *sampled)
    run = Run(context, question, [together])
    if run.is_done():
        return run.key
    cautions, rows = run.cautions(), run.sample.rows
    reader = together._reader(run.frame, run.sample)
    fill_stages(run.archive, reader, rows)
    sizes = reader.support.domain(on_sphere=True).sizes

    def within(row: Row) -> list[float]:
        own, *others = reader.read(row, 0)
        return [weighted_correlation(own, other, sizes) for other in others]

    values = track(thread_map(within, rows), "Correlating within scans", len(rows))
    table = roster_item(
        {
            "subject": [row.subject for row in rows],
            "visit": [row.visit for row in rows],
            **{
                f"{each.density.model}/{each.surface}": plain(column)
                for each, column in zip(sampled, zip(*values, strict=True), strict=True)
            },
        }
    )
    across = []
    try:
        for each in sampled:
            key = questions.correlate_measures(context, each, thickness)
            across.append([each.density.model, each.surface, key])
    except DesignError as error:
        if run.sample.table["subject"].nunique() > _ENOUGH:
            raise
        cautions.append(f"There are too few subjects to correlate across them. {error}")
    record = CorrelationRecord(
        **run.inputs(),
        measure=f"density with {thickness.name}",
        contrast="correlation",
        own_contrast=False,
        space=run.frame.template.space,
        scale=densities[0].scales[0],
        within=table.key,
        across=across,
        warnings=cautions,
    )
    run.save(record, beside=[table], depends=[key for *_, key in across])
    return run.key
