"""A section of the report for each result: its sentences, figures and tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from morpho.atlas import Atlas
from morpho.cohort_data.queries import LEVEL
from morpho.errors import joined
from morpho.measures.registry import from_spec
from morpho.report.blocks import Picture, Table, cell, picture, table
from morpho.report.figures.composite import comparison_figure, correlation_figure
from morpho.report.figures.maps import result_figure
from morpho.report.figures.paint import effect_name, heading, level_text, statistic_name
from morpho.result_data import sentences
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
from morpho.result_data.explanation import AMOUNTS, table_of
from morpho.result_data.maps import MapData
from morpho.result_data.regions import parcels, strongest_first
from morpho.result_data.sentences import p_name

_FIGURES: dict[type, Any] = {
    MapData: result_figure,
    ComparisonData: comparison_figure,
    CorrelationData: correlation_figure,
}
_MOST_ROWS = 30
_MOST_REGIONS = 200
_MOST_SCANS = 1000  # whose maps are evaluated again, for the figure of their values


@dataclass
class Section:
    """The report opens with ``claims`` in words, ``findings`` in numbers, and ``remarks``."""

    number: int
    status: str
    reason: str
    title: str = ""
    claims: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    @property
    def heading(self) -> str:
        state = "" if self.status == "current" else f" ({self.status})"
        return f"{self.number}. {self.title}{state}"

    def draw(self, answer: AnyResult, kind: str, text: str) -> None:
        code = f'cohort.result("{answer.id}").plot("{kind}")'
        self.pictures.append(picture(partial(_FIGURES[type(answer)], answer, kind), text, code))


def section(
    answer: AnyResult, numbers: Mapping[str, int], status: str, reason: str, atlas: Atlas | None
) -> Section:
    """``numbers`` are those of all sections, by their result's id."""
    made = Section(numbers[answer.id], status, reason)
    if isinstance(answer, ComparisonData):
        _comparison(made, answer, numbers)
    elif isinstance(answer, CorrelationData):
        _correlation(made, answer)
    else:
        _result(made, answer, atlas)
    return made


def _result(made: Section, result: MapData, atlas: Atlas | None) -> None:
    kind, record = result.support.kind, result.record
    made.title, made.warnings = heading(result), result.record.warnings
    made.claims, made.findings = (
        sentences.claims(result),
        [sentences.capitalised(sentences.finding(result))],
    )
    made.remarks = [result.record.direction, *sentences.of_scales(result)]
    made.findings += sentences.of_power(result)
    if kind == "scalar":
        made.findings = [f"{sentences.title(result)}: {sentences.finding(result)}"]
        made.findings += sentences.of_power(result)
        made.draw(result, "values", "Each scan's value.")
        made.tables.append(table("The test", result.peaks(), _point_columns(result)))
        return

    if kind == "regions":
        _regions(made, result)
        return

    peaks, clusters = result.places(atlas)
    if "region" in peaks and len(peaks) and peaks["region"].iloc[0]:
        made.findings.append(f"That point lies in the atlas's region {peaks['region'].iloc[0]}.")
    made.draw(result, "stat", f"The {result.record.statistic} map.")
    if kind == "volume":
        made.draw(result, "mean", "The mean over the scans.")
    if len(result.scales) > 1:
        made.draw(result, "scales", "Variability, the statistic and p by registration scale.")
    if len(peaks) and record.n_scans <= _MOST_SCANS and result.measure(to_describe=True)._is_quick:
        made.draw(result, "values", "Each scan's value at the strongest peak.")

    columns, where = (
        _point_columns(result),
        f"Coordinates are in mm, in {result.record.space} space.",
    )
    if len(clusters):
        size = f"size ({clusters['unit'].iloc[0]})"
        front = {"cluster": ("cluster", "d"), "size": (size, ",.0f")}
        caption = f"Clusters at {level_text(result, LEVEL)}, each with its peak"
        note = " ".join([where, *sentences.of_sizes(result)])
        made.tables.append(table(caption, clusters, front | columns, _MOST_ROWS, note))
    if len(peaks):
        found = peaks["p_corrected"] <= LEVEL
        caption = (
            "Peaks of those clusters" if found.any() else "The strongest peaks; none is significant"
        )
        listed = peaks[found] if found.any() else peaks
        made.tables.append(table(caption, listed, columns, _MOST_ROWS, where))


def _regions(made: Section, result: MapData) -> None:
    made.draw(result, "forest", "Each region's effect.")
    if parcels(result).spheres:
        made.draw(result, "stat", f"Each region's {result.record.statistic}.")
    if len(result.scales) > 1:
        made.draw(result, "scales", "Variability, the statistic and p by registration scale.")
    if result.record.n_scans <= _MOST_SCANS and result.measure(to_describe=True)._is_quick:
        made.draw(result, "values", "Each scan's value in the strongest region.")
    columns = _point_columns(result)
    tests: dict[str, tuple[str, str]] = {
        name: columns.pop(name) for name in ("p", "p_corrected") if name in columns
    }
    if "effect" in columns:
        columns |= {"low": ("95 % from", "#.3g"), "high": ("to", "#.3g")}
    columns |= {"effect_size": ("effect size", ".2f"), **tests}
    made.tables.append(
        table("Regions, strongest first", strongest_first(result), columns, _MOST_REGIONS)
    )


def _point_columns(result: MapData) -> dict[str, tuple[str, str]]:
    sides = {"left", "right"} & result.support.masks.keys()
    corrected = result.correction.corrects and result.support.kind != "scalar"
    effect = {"effect": (effect_name(result), "#.3g"), "se": ("standard error", "#.2g")}
    return {
        **({"part": ("side", "")} if sides else {}),
        "region": ("region", ""),
        **{axis: (axis, ".0f") for axis in "xyz"},
        "fwhm": ("preferred FWHM", ".3g"),
        "stat": (statistic_name(result), ".2f"),
        **({} if result.record.statistic == "F" else effect),
        **({"p": ("uncorrected p", ".2g")} if corrected else {}),
        "p_corrected": (
            p_name(result) + " of the cluster" * (result.correction.clusters and corrected),
            ".2g",
        ),
    }


def _comparison(made: Section, comparison: ComparisonData, numbers: Mapping[str, int]) -> None:
    thickness, vbm = comparison.thickness, comparison.vbm
    made.title = f"VBM beside {thickness.record.label}{sentences.given_mean(thickness)}"
    made.findings = [
        sentences.of_overlap(comparison),
        *sentences.of_causes(comparison, nested=False),
    ]
    made.remarks = [f"This compares results {numbers[thickness.id]} and {numbers[vbm.id]}."]
    made.remarks += [
        f"{question} See result{'s' * (len(results) > 1)} {joined(numbers[r.id] for r in results)}."
        for question, results, _ in sentences.questions(comparison)
        if question
    ]
    made.remarks += sentences.of_recipe(comparison)
    made.draw(comparison, "maps", "The two statistic maps, with VBM read on three surfaces.")
    columns = {
        "surface": ("surface", ""),
        "dice": ("Dice", ".2f"),
        "dice_agreeing": ("same sign", ".2f"),
        "dice_opposing": ("opposite sign", ".2f"),
        "r": ("r of the maps", ".2f"),
        "p_spin": ("spin test p", ".2g"),
        "thickness_area": (f"{thickness.record.label} (mm²)", ",.0f"),
        "vbm_area": ("VBM (mm²)", ",.0f"),
        "shared_area": ("both (mm²)", ",.0f"),
    }
    overlap = comparison.overlap.reset_index()
    made.tables.append(table("Overlap of the significant regions", overlap, columns))
    if clusters := comparison.record.explanation:
        made.draw(comparison, "causes", "Each cluster's difference in gray matter, by cause.")
        causes = table_of(clusters)
        columns = {"measure": ("measure", ""), **{axis: (axis, ".0f") for axis in "xyz"}}
        columns |= {"cause": ("cause", ""), "gray_matter": ("mean gray matter", ",.0f")}
        for name in AMOUNTS:
            ends = [
                causes[name + end].map(partial(cell, style=".4g")) for end in ("", "_low", "_high")
            ]
            causes[name], columns[name] = (
                ends[0] + " (" + ends[1] + " to " + ends[2] + ")",
                (name, ""),
            )
        note = "In mm³, with 95 % intervals."
        made.tables.append(
            table("What lies behind the clusters", causes, columns, _MOST_ROWS, note)
        )


def _correlation(made: Section, correlation: CorrelationData) -> None:
    made.title, made.warnings = "Correlation of density with thickness", correlation.record.warnings
    made.findings = sentences.of_correlation(correlation)
    made.remarks = list(dict.fromkeys(_sign(d) for d in correlation.record.question["densities"]))
    made.draw(correlation, "scatter", "Density against thickness in one scan.")
    made.draw(correlation, "within", "The correlation within each scan.")
    if correlation.across:
        made.draw(correlation, "map", "The correlation across subjects at each point.")
    by_place = correlation.within.groupby(["model", "surface"], sort=False)["r"]
    rows = by_place.agg(["mean", "std", "min", "max"]).reset_index()
    columns = {
        "model": ("density model", ""),
        "surface": ("surface", ""),
        "mean": ("mean r", ".2f"),
    }
    columns |= {"std": ("SD", ".2f"), "min": ("least", ".2f"), "max": ("greatest", ".2f")}
    made.tables.append(table("Within scans", rows, columns))


def _sign(density: dict[str, Any]) -> str:
    verb = "rises" if from_spec(density)._rises else "falls"
    return f"By its definition, {density['model']} density {verb} as the cortex thickens."
