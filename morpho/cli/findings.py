"""Results, as a researcher reads them at a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import morpho
from morpho.cli.output import heading, say
from morpho.cli.tables import draw
from morpho.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
    from morpho.result_data.maps import MapData

_MOST_ROWS = 10
_FEW_ROWS = 3  # of peaks, where none is significant


def present(result: AnyResult, atlas: morpho.Atlas | None = None, design: bool = True) -> None:
    from morpho.result_data.composite import ComparisonData, CorrelationData

    if design:
        _design(result)
    if isinstance(result, ComparisonData):
        _comparison(result, atlas)
    elif isinstance(result, CorrelationData):
        _correlation(result)
    else:
        _map(result, atlas)


def _design(result: AnyResult) -> None:
    from morpho.result_data import sentences

    definition, frame = result.settings, result.frame
    heading(f"Study {result.record.study}")
    say(f"Formula:   {definition.formula}")
    if definition.contrast:
        say(f"Contrast:  {definition.contrast}")
    for condition in definition.conditions:
        say(f"Selection: {condition}")
    if frame.template_key:
        say(f"Series:    degree {frame.degree}, bandwidth {frame.bandwidth:g}")
    say(sentences.included(result))


def _map(result: MapData, atlas: morpho.Atlas | None, told: Sequence[str] = ()) -> None:
    from morpho.result_data import sentences

    title = (
        sentences.title(result)
        if result.record.own_contrast
        else f"Correlation {result.record.measure}"
    )
    heading(f"{title} (result {result.id})")
    say(result.record.direction)
    finding = sentences.finding(result)
    say(finding if result.support.kind == "scalar" else sentences.capitalised(finding))
    for sentence in [
        *sentences.of_sizes(result),
        *sentences.of_power(result),
        result.record.method,
    ]:
        say(sentence)
    for warning in result.record.warnings:
        if warning not in told:
            say(f"Note: {warning}")
    if result.support.kind == "regions":
        _regions(result)
    elif result.support.is_map:
        _places(result, atlas)
    if len(result.scales) > 1:
        say("\n" + "\n".join(sentences.of_scales(result)) + "\n")
        name = result.record.statistic
        headers = {"max_t": f"max {name}", "min_t": f"min {name}", "p": sentences.p_name(result)}
        headers |= {"variability": "variability (mm²)", "p_within_scale": "p within scale"}
        draw(result.trajectory.reset_index(), headers=headers)


def _regions(result: MapData) -> None:
    from morpho.cohort_data.queries import LEVEL
    from morpho.result_data import sentences
    from morpho.result_data.regions import strongest_first

    table = strongest_first(result)
    found = table[table["p_corrected"] <= LEVEL]
    wanted = ["part", "region", "effect", "low", "high", "effect_size", "stat", "p_corrected"]
    shown = [name for name in wanted if table[name].notna().any()]
    headers = {"stat": result.record.statistic, "p_corrected": sentences.p_name(result)}
    title = "Significant regions" if len(found) else "The strongest regions"
    units = f"; effect: {units}" if (units := result.record.effect_units) else ""
    say(f"\n{title}{f' (95 % intervals{units})' if 'low' in shown else ''}:")
    listed = found.head(_MOST_ROWS) if len(found) else table.head(_FEW_ROWS)
    draw(listed[shown], headers=headers | {"effect_size": "effect size"})
    if len(table) > len(listed):
        say(f"'morpho export' writes all {len(table):,} regions.")


def _places(result: MapData, atlas: morpho.Atlas | None) -> None:
    from morpho.result_data import sentences

    peaks, table = result.places(atlas)
    headers = {"stat": result.record.statistic, "p_corrected": sentences.p_name(result)}
    if table.empty:
        table, title = peaks.head(_FEW_ROWS), "The strongest peaks"
    else:
        headers["size"], title = table["unit"].iloc[0], "Clusters, each with its peak"
    if table.empty:
        return
    wanted = ["part", "x", "y", "z", "size", "stat", "effect", "p_corrected", "fwhm", "region"]
    shown = [name for name in wanted if name in table and table[name].notna().any()]
    if result.support.kind == "volume":
        shown.remove("part")
    if result.record.statistic == "F" and "effect" in shown:  # several estimates, and no sign
        shown.remove("effect")
    units = (
        f"; effect: {result.record.effect_units}"
        if result.record.effect_units and "effect" in shown
        else ""
    )
    say(f"\n{title} (mm in {result.record.space} space{units}):")
    draw(table[shown].head(_MOST_ROWS), headers=headers)
    if len(table) > _MOST_ROWS:
        say(f"... and {len(table) - _MOST_ROWS:,} more, which 'morpho show --list clusters' has.")


def _comparison(comparison: ComparisonData, atlas: morpho.Atlas | None) -> None:
    from morpho.result_data import sentences

    told: list[str] = []
    for question, results, pair in sentences.questions(comparison):
        if question:
            heading(question)
        for result in results:
            _map(result, atlas, told)
            told += result.record.warnings
        if pair:
            _overlap(pair)
    if causes := sentences.of_causes(comparison):
        heading("What lies behind the clusters")
        say("\n".join(causes))
    if lines := sentences.of_recipe(comparison):
        say("\n" + "\n".join(lines))


def _overlap(comparison: ComparisonData) -> None:
    from morpho.result_data import sentences

    heading(f"Overlap of thickness and VBM (result {comparison.id})")
    say(sentences.of_overlap(comparison) + "\n")
    headers = {"dice": "Dice", "dice_agreeing": "same sign", "dice_opposing": "opposite"}
    headers |= {"r": "r", "p_spin": "spin p", "thickness_area": "thickness mm²"}
    headers |= {"vbm_area": "VBM mm²"}
    draw(comparison.overlap[list(headers)].reset_index(), headers=headers)


def _correlation(correlation: CorrelationData) -> None:
    from morpho.result_data import sentences

    heading(f"Correlation of density with thickness (result {correlation.id})")
    say("\n".join(sentences.of_correlation(correlation)))
    notes = list(correlation.record.warnings)
    for result in correlation.maps[:1]:
        if terms := listing(result.record.adjusted_for):
            say(f"The correlations across subjects are adjusted for {terms}.")
        notes += result.record.warnings
    for note in dict.fromkeys(notes):
        say(f"Note: {note}")
    say("\nr within scans:")
    by_model = correlation.within.groupby(["model", "surface"], sort=False)["r"]
    table: pd.DataFrame = by_model.agg(["mean", "std", "min", "max"]).reset_index()
    draw(table, headers={"model": "density", "std": "SD"}, decimals=2)
