"""Results, as a researcher reads them at a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import morpho
from morpho.cli.output import heading, say
from morpho.cli.spelling import in_commands
from morpho.cli.tables import draw

if TYPE_CHECKING:
    import pandas as pd

    from morpho.result_data.stored import Stored

_MOST_ROWS = 10
_FEW_ROWS = 3  # of peaks, where none is significant


def present(result: Stored, atlas: morpho.Atlas | None = None, design: bool = True) -> None:
    if design:
        _design(result)
    if isinstance(result, morpho.Comparison):
        _map(result.thickness, atlas)
        _map(result.vbm, atlas, told=result.thickness.warnings)
        _overlap(result)
    elif isinstance(result, morpho.Correlation):
        _correlation(result)
    else:
        assert isinstance(result, morpho.Result)
        _map(result, atlas)


def _design(result: Stored) -> None:
    provenance = result.provenance
    definition = provenance["definition"]
    heading(f"Study {result.study}")
    say(f"Formula:   {definition['formula']}")
    if definition["contrast"]:
        say(f"Contrast:  {definition['contrast']}")
    for condition in definition["conditions"]:
        say(f"Selection: {condition}")
    if provenance["degree"] is not None:
        say(f"Series:    degree {provenance['degree']}, bandwidth {provenance['bandwidth']:g}")
    say(result._included())


def _map(result: morpho.Result, atlas: morpho.Atlas | None, told: Sequence[str] = ()) -> None:
    from morpho.result_data import sentences

    label = sentences.capitalised(result._meta["label"])
    title = label if result._meta["own_contrast"] else f"Correlation {result.measure}"
    heading(f"{title} (result {result.id})")
    say(result.direction)
    finding = sentences.finding(result).removeprefix(f"{label}: ")
    say(finding if result._support.kind == "scalar" else sentences.capitalised(finding))
    say(result.method)
    for warning in result.warnings:
        if warning not in told:
            say(f"Note: {in_commands(warning)}")
    if result._support.kind != "scalar":
        _places(result, atlas)
    if len(result.scales) > 1:
        say("\n" + "\n".join(sentences.of_scales(result)) + "\n")
        name = result.statistic
        headers = {"max_t": f"max {name}", "min_t": f"min {name}", "p": p_name(result)}
        headers |= {"variability": "variability (mm²)", "p_within_scale": "p within scale"}
        draw(result.trajectory.reset_index(), headers=headers)


def p_name(result: morpho.Result) -> str:
    return "uncorrected p" if result.correction == "none" else "corrected p"


def _places(result: morpho.Result, atlas: morpho.Atlas | None) -> None:
    peaks, table = result._places(atlas)
    headers = {"stat": result.statistic, "p_corrected": p_name(result)}
    if table.empty:
        table, title = peaks.head(_FEW_ROWS), "The strongest peaks"
    else:
        headers["size"], title = table["unit"].iloc[0], "Clusters, each with its peak"
    if table.empty:
        return
    wanted = ["part", "x", "y", "z", "size", "stat", "effect", "p_corrected", "region"]
    shown = [name for name in wanted if name in table and table[name].notna().any()]
    if result._support.kind == "volume":
        shown.remove("part")
    if result.statistic == "F" and "effect" in shown:  # several estimates, and no sign
        shown.remove("effect")
    units = f"; effect: {result.units}" if result.units and "effect" in shown else ""
    say(f"\n{title} (mm in {result.space} space{units}):")
    draw(table[shown].head(_MOST_ROWS), headers=headers)
    if len(table) > _MOST_ROWS:
        say(f"... and {len(table) - _MOST_ROWS:,} more, which 'morpho show --list clusters' has.")


def _overlap(comparison: morpho.Comparison) -> None:
    from morpho.result_data import sentences

    heading(f"Overlap of thickness and VBM (result {comparison.id})")
    say(sentences.of_overlap(comparison) + "\n")
    headers = {"dice": "Dice", "dice_agreeing": "same sign", "dice_opposing": "opposite"}
    headers |= {"r": "r", "p_spin": "spin p", "thickness_area": "thickness mm²"}
    headers |= {"vbm_area": "VBM mm²"}
    draw(comparison.overlap[list(headers)].reset_index(), headers=headers)


def _correlation(correlation: morpho.Correlation) -> None:
    heading(f"Correlation of density with thickness (result {correlation.id})")
    for sentence in correlation._findings():
        say(in_commands(sentence))
    for result in list(correlation.across.values())[:1]:
        if terms := result.direction.partition(", adjusted for ")[2].partition(". ")[0]:
            say(f"The correlations across subjects are adjusted for {terms.rstrip('.')}.")
        for warning in result.warnings:
            if warning not in correlation.warnings:
                say(f"Note: {in_commands(warning)}")
    say("\nr within scans:")
    by_model = correlation.within.groupby(["model", "surface"], sort=False)["r"]
    table: pd.DataFrame = by_model.agg(["mean", "std", "min", "max"]).reset_index()
    draw(table, headers={"model": "density", "std": "SD"}, decimals=2)
