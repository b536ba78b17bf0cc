"""The design, the methods and the provenance of the report, from what the results recorded."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

import pandas as pd

from morpho.cohort_data.queries import LEVEL
from morpho.common_space.template import PROCRUSTES
from morpho.errors import counted, joined
from morpho.harmonics.kernel import kernel_fwhm
from morpho.measures.registry import definitions, from_spec
from morpho.plotting.style import TIE
from morpho.report.blocks import Table, grouped, table
from morpho.report.cohort import Block
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
from morpho.result_data.maps import MapData
from morpho.schema.masks import read_mask
from morpho.schema.results import HOTELLING


def designs(answers: Sequence[AnyResult]) -> list[Block]:
    """The settings that bear on the results, once for each definition of the study."""
    keys = [json.dumps(answer.record.definition, sort_keys=True) for answer in answers]
    blocks = []
    for name, members in grouped(keys):
        it = answers[members[0]].settings
        correction = answers[members[0]].correction
        rows = {"formula": it.formula, "contrast": it.contrast, "tail": it.tail}
        rows |= {
            "selection": " and ".join(it.conditions),
            "correction": correction.label,
        }
        if correction.resampled:
            rows["permutations"] = f"{it.permutations:,} (seed {it.seed})"
        if correction.clusters:
            rows["clusters formed at"] = f"uncorrected p < {it.cluster_threshold:g}"
        if correction.random_field:
            width = it.smoothness
            rows["smoothness"] = f"from the {width}" if isinstance(width, str) else f"{width:g} mm"
        if it.blocks:
            how = "exchanged as units" if it.whole_blocks else "scans are exchanged within them"
            rows["blocks"] = f"{it.blocks} ({how})"
        rows |= {name.replace("_", " "): str(value) for name, value in it.additions().items()}
        if it.mask:
            rows["mask"] = read_mask(answers[members[0]].archive, it.mask).label
        listed = [[setting, value] for setting, value in rows.items() if value]
        blocks.append(Block(name, "", [Table("", [], listed, [False, False])]))
    return blocks


def methods(answers: Sequence[AnyResult]) -> list[Block]:
    """A paragraph on the surfaces, and one for each result."""
    texts = [_surfaces(answer) for answer in answers]
    blocks = [Block(name, texts[members[0]] or "") for name, members in grouped(texts)]
    for number, answer in enumerate(answers, 1):
        if isinstance(answer, ComparisonData):
            lines = _comparison(answer)
        else:
            lines = _correlation(answer) if isinstance(answer, CorrelationData) else _result(answer)
        blocks.append(Block(f"Result {number}", " ".join(dict.fromkeys(lines))))
    return blocks


def _surfaces(answer: AnyResult) -> str | None:
    frame, record = answer.frame, answer.record
    if frame.template_key is None:
        return None
    template = frame.template
    automatic = record.settings.degree == "auto"
    chosen = ", the median of the degrees that an F test chose for the surfaces" * automatic
    aligned = (
        "by generalised affine Procrustes analysis"
        if template.space == PROCRUSTES
        else f"to {template.space} space by their pipeline's affine transforms"
    )
    return (
        f"Surfaces were analysed with morpho {record.software.get('morpho-wfs', '')}. Each was "
        "represented by a weighted Fourier series: spherical harmonics fitted by area-weighted "
        f"least squares, and smoothed by the heat kernel at bandwidth {frame.bandwidth:g}. The "
        f"series was cut at degree {frame.degree}{chosen}. The kernel's FWHM was "
        f"{kernel_fwhm(frame.bandwidth, frame.degree):.3g} radians. Scans were "
        f"aligned {aligned}. The template is the mean of {counted(template.n_subjects, 'subject')}"
        ", each counted once and without regard to group."
    )


def _result(result: MapData) -> Iterator[str]:
    record, support = result.record, result.support
    yield from definitions(result.measure(to_describe=True))
    place = ""
    if support.kind == "volume":
        place = f" at each of {support.n_points:,} voxels"
    elif support.kind == "regions":
        place = f" in each of {support.n_points:,} regions"
    elif support.kind == "surface":
        sides = [part for part in support.masks if part != "whole"]
        where = f" of the {joined(sides)} side{'s' * (len(sides) > 1)}" if sides else ""
        place = f" at each of {support.n_points:,} points{where}"
    formula, family = record.settings.formula, record.family
    if record.own_contrast:
        tail = "" if result.record.statistic == "F" else f", {_tail(result.settings.tail)}"
        yield (
            f"The contrast “{result.record.contrast}” of the model “{formula}” was tested{place} "
            f"by {'' if family == HOTELLING else 'a '}{family}{tail}."
        )
    else:
        yield (
            f"The {result.record.contrast} was tested{place} by a {family}, "
            f"{_tail(result.settings.tail)}, with the terms of “{formula}” removed."
        )
    if record.averaged:
        yield "Each subject's visits were averaged first."
    yield result.record.method


def _tail(tail: str) -> str:
    return tail if tail == "two-sided" else f"one-sided ({tail})"


def _comparison(comparison: ComparisonData) -> Iterator[str]:
    scale = comparison.record.scale
    at = "" if scale is None else f" at the optimal scale, {scale:g},"
    yield (
        f"The VBM statistic{at} was read off the template's inner, middle and outer surfaces by "
        f"trilinear interpolation. The regions significant at {LEVEL} were compared by Dice's "
        "coefficient, weighted by area. The two statistic maps were correlated, and the "
        f"correlation was tested against {comparison.record.spins:,} random rotations."
    )
    if comparison.record.explanation:
        yield (
            "In each significant cluster, every scan's gray matter was split into the Shapley "
            "values of its thickness, area and position, and the same model was fitted to each."
        )


def _correlation(correlation: CorrelationData) -> Iterator[str]:
    question = correlation.record.question
    for spec in (question["thickness"], *question["densities"]):
        yield from definitions(from_spec(spec, to_describe=True))
    yield (
        "Density was read off each scan's own inner, middle and outer surface, and correlated "
        "with thickness over the points of its cortex, weighted by area."
    )
    if correlation.across:
        yield (
            "The two were also correlated across subjects at each point, with the terms of "
            f"“{correlation.settings.formula}” removed; each such map was corrected "
            f"on its own. {correlation.maps[0].record.method}"
        )


def provenance(answers: Sequence[AnyResult], stored: pd.DataFrame) -> list[Table]:
    """Every stored result of the study, superseded ones too, and the software that made them."""
    numbers = {answer.id: str(number) for number, answer in enumerate(answers, 1)}
    results = stored.assign(
        result=stored["id"].map(numbers).fillna(""),
        created=stored["created"].dt.strftime(f"%Y-%m-%d{TIE}%H:%M"),
    )
    differing = [name for name in ("formula", "correction") if stored[name].nunique() > 1]
    columns = {name: (name, "") for name in ("result", "id", "measure", *differing)}
    columns |= {"scans": ("scans", ",d"), "created": ("made (UTC)", "")}
    columns |= {"status": ("status", ""), "reason": ("reason", "")}
    note = "cohort.result(id) opens one; its provenance and scans give every setting and input."
    tables = [table("Every stored result of this study", results, columns, note=note)]
    versions = [tuple(answer.record.software.items()) for answer in answers]
    for name, members in grouped(versions):
        libraries, numbered = zip(*versions[members[0]], strict=True)
        caption = f"Software of {name.lower()}" if name else "Software"
        tables.append(Table(caption, list(libraries), [list(numbered)], [False] * len(libraries)))
    return tables
