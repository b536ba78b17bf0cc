"""The design, the methods and the provenance of the report, from what the results recorded."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from morpho.harmonics.kernel import kernel_fwhm
from morpho.keeping.queries import LEVEL
from morpho.modelling.template import PROCRUSTES
from morpho.report.page_blocks import Table, counted, grouped, joined, table
from morpho.report.page_cohort import Block
from morpho.report.page_results import Answer
from morpho.report.style import TIE
from morpho.results.composite import Comparison, Correlation
from morpho.results.result import Result
from morpho.results.sentences import capitalised
from morpho.stats.corrections import RANDOM_FIELD, RESAMPLED

_THICKNESS = {
    "wfs": "the distance between the white and pial series at the same point of the sphere",
    "paired": "the distance between matching vertices of the white and pial meshes",
    "closest": "the mean of the two least distances between the white and pial meshes",
}
_DISTANCES = "of the distances dᵢ and dₒ to the white and pial surfaces, with ρ² = 3 mm²"
_DENSITY = {
    "distance": f"exp(−((dᵢ + dₒ)/2)² / 2ρ²) {_DISTANCES}",
    "product": f"exp(−(dᵢ² + dₒ²) / 2ρ²) {_DISTANCES}",
    "fraction": "the share of each voxel that lies between the white and pial surfaces",
}
_CHANGE = {
    "rate": "the least-squares slope over {time}",
    "percent": "100 times the least-squares slope over {time}, divided by the subject's mean",
    "log": "100 times the least-squares slope of the logarithm over {time}",
    "difference": "the second visit less the first",
}
_SPACES = {"native": "each scan's own space", "common": "the common space"}


def designs(answers: Sequence[Answer]) -> list[Block]:
    """The settings that bear on the results, once for each definition of the study."""
    keys = [json.dumps(answer._meta["definition"], sort_keys=True) for answer in answers]
    blocks = []
    for name, members in grouped(keys):
        it = answers[members[0]]._meta["definition"]
        correction = it["correction"]
        rows = {"formula": it["formula"], "contrast": it["contrast"], "tail": it["tail"]}
        rows |= {"selection": " and ".join(it["conditions"]), "correction": correction}
        if correction in RESAMPLED:
            rows["permutations"] = f"{it['permutations']:,} (seed {it['seed']})"
        if "cluster" in correction:
            rows["clusters formed at"] = f"uncorrected p < {it['cluster_threshold']:g}"
        if correction in RANDOM_FIELD:
            width = it["smoothness"]
            rows["smoothness"] = f"from the {width}" if isinstance(width, str) else f"{width:g} mm"
        if it["blocks"]:
            how = "exchanged as units" if it["whole_blocks"] else "scans are exchanged within them"
            rows["blocks"] = f"{it['blocks']} ({how})"
        listed = [[setting, value] for setting, value in rows.items() if value]
        blocks.append(Block(name, "", [Table("", [], listed, [False, False])]))
    return blocks


def methods(answers: Sequence[Answer]) -> list[Block]:
    """A paragraph on the surfaces, and one for each result."""
    texts = [_surfaces(answer) for answer in answers]
    blocks = [Block(name, texts[members[0]] or "") for name, members in grouped(texts)]
    for number, answer in enumerate(answers, 1):
        if isinstance(answer, Comparison):
            lines = _comparison(answer)
        else:
            lines = _correlation(answer) if isinstance(answer, Correlation) else _result(answer)
        blocks.append(Block(f"Result {number}", " ".join(dict.fromkeys(lines))))
    return blocks


def _surfaces(answer: Answer) -> str | None:
    frame, meta = answer._frame, answer._meta
    if frame.template_key is None:
        return None
    template = frame.template
    chosen = ", the median of the surfaces' own by an F test"
    aligned = (
        "by generalised affine Procrustes analysis"
        if template.space == PROCRUSTES
        else f"to {template.space} space by their pipeline's affine transforms"
    )
    return (
        f"Surfaces were analysed with morpho {meta['software'].get('morpho-wfs', '')}. Each was "
        "represented by a weighted Fourier series: spherical harmonics fitted by area-weighted "
        f"least squares, and smoothed by the heat kernel at bandwidth {frame.bandwidth:g}. The "
        f"series was cut at degree {frame.degree}{chosen * (meta['definition']['degree'] == 'auto')}"
        f" (kernel FWHM {kernel_fwhm(frame.bandwidth, frame.degree):.3g} radians). Scans were "
        f"aligned {aligned}. The template is the mean of {counted(template.n_subjects, 'subject')}"
        ", each counted once and without regard to group."
    )


def _result(result: Result) -> Iterator[str]:
    meta, support = result._meta, result._support
    yield from _measure(meta["spec"], meta["label"])
    place = ""
    if support.kind == "volume":
        place = f" at each of {support.n_points:,} voxels"
    elif support.kind == "surface":
        sides = [part for part in support.masks if part != "whole"]
        where = f" of the {joined(sides)} side{'s' * (len(sides) > 1)}" if sides else ""
        place = f" at each of {support.n_points:,} points{where}"
    formula, family = meta["definition"]["formula"], meta["family"]
    if meta["own_contrast"]:
        tail = "" if result.statistic == "F" else f", {_tail(result.tail)}"
        yield (
            f"The contrast “{result.contrast}” of the model “{formula}” was tested{place} by "
            f"{'' if family.startswith('Hotelling') else 'a '}{family}{tail}."
        )
    else:
        yield (
            f"The {result.contrast} was tested{place} by a {family}, {_tail(result.tail)}, with "
            f"the terms of “{formula}” removed."
        )
    if meta["averaged"]:
        yield "Each subject's visits were averaged first."
    yield result.method


def _tail(tail: str) -> str:
    return tail if tail == "two-sided" else f"one-sided ({tail})"


def _measure(spec: dict[str, Any], label: str = "") -> Iterator[str]:
    """Sentences that define a measure, after those of the measures inside it."""
    for value in spec.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from _measure(inner)
    kind, fwhm = spec.get("type"), spec.get("fwhm")
    smoothed = f", smoothed to {fwhm:g} mm FWHM" if fwhm else ""
    if kind == "Thickness":
        yield f"Thickness was {_THICKNESS[spec['method']]}, in {_SPACES[spec['space']]}{smoothed}."
    elif kind == "Density":
        scales = [f"{scale:g}" for scale in spec["scales"]]
        yield (
            f"Gray matter density ({spec['model']} model) was {_DENSITY[spec['model']]}, on a "
            f"{spec['voxel_size']:g} mm grid{smoothed}. It was measured at the registration "
            f"scale{'s' * (len(scales) > 1)} {joined(scales)}, on a line from each scan's affine "
            "registration (0) to the template (1)."
        )
    elif kind == "SampledDensity":
        yield f"Density was read off each scan's own {spec['surface']} surface."
    elif kind == "Change":
        visits = f" (visits {joined(spec['visits'])})" if spec["visits"] else ""
        yield f"Each subject's change was {_CHANGE[spec['kind']].format(time=spec['time'])}{visits}."
    elif kind == "Asymmetry":
        index = "(left − right)/(left + right)" if spec["kind"] == "index" else "left − right"
        yield f"Asymmetry was {index}, at mirrored points."
    elif kind == "Maps":
        floor = spec["threshold"]
        least = "" if floor is None else f", and tested where their mean is at least {floor:g}"
        yield f"The maps “{spec['maps']}” were made elsewhere and imported{smoothed}{least}."
    elif kind == "Outcome":
        yield f"The outcome was the column “{spec['column']}” of the cohort's table."
    elif kind != "Joint":
        fields = {k: v for k, v in spec.items() if k not in ("type", "custom") and v is not None}
        settings = ", ".join(f"{name}={value!r}" for name, value in fields.items())
        code = f"morpho.{kind}({settings})" if kind else f"the user's {spec['custom']}({settings})"
        yield f"{capitalised(label or 'this')} was measured by {code}."


def _comparison(comparison: Comparison) -> Iterator[str]:
    scale = comparison.optimal_scale
    at = "" if scale is None else f" at the optimal scale, {scale:g},"
    yield (
        f"The VBM statistic{at} was read off the template's inner, middle and outer surfaces by "
        f"trilinear interpolation. The regions significant at {LEVEL} were compared by Dice's "
        "coefficient, weighted by area. The two statistic maps were correlated, and the "
        f"correlation was tested against {comparison._meta['spins']:,} random rotations."
    )


def _correlation(correlation: Correlation) -> Iterator[str]:
    question = correlation._meta["question"]
    for spec in (question["thickness"], *question["densities"]):
        yield from _measure(spec)
    yield (
        "Density was read off each scan's own inner, middle and outer surface, and correlated "
        "with thickness over the points of its cortex, weighted by area."
    )
    if correlation.across:
        yield (
            "The two were also correlated across subjects at each point, with the terms of "
            f"“{correlation._meta['definition']['formula']}” removed; each such map was corrected "
            f"on its own. {next(iter(correlation.across.values())).method}"
        )


def provenance(answers: Sequence[Answer], stored: pd.DataFrame) -> list[Table]:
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
    versions = [tuple(answer._meta["software"].items()) for answer in answers]
    for name, members in grouped(versions):
        libraries, numbered = zip(*versions[members[0]], strict=True)
        caption = f"Software of {name.lower()}" if name else "Software"
        tables.append(Table(caption, list(libraries), [list(numbered)], [False] * len(libraries)))
    return tables
