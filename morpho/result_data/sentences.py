"""Findings in plain sentences, for summaries and reports."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from morpho.cohort_data.queries import LEVEL

if TYPE_CHECKING:
    from morpho.result_data.composite import Comparison, Correlation
    from morpho.result_data.maps import Result


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _level(result: Result) -> str:
    return f"{'uncorrected' if result.correction == 'none' else 'corrected'} p ≤ {LEVEL}"


def _peak(result: Result, peak: Any) -> str:
    text = f"{result.statistic} = {peak['stat']:.2f}"
    if result.units in ("r", "difference in r"):
        text += f", {result.units} = {peak['effect']:.2f}"
    elif result.statistic != "F" and np.isfinite(peak["effect"]):
        text += f", effect {peak['effect']:.3g} {result.units}".rstrip()
    if peak["part"] == "scan":
        return f"{text}, p = {peak['p_corrected']:.2g}"
    kind = "uncorrected" if result.correction == "none" else "corrected"
    text += f", {kind} p = {peak['p_corrected']:.2g}"
    side = "" if peak["part"] in ("volume", "whole") else f"{peak['part']} "
    place = ", ".join(str(round(peak[axis])) for axis in "xyz")
    return f"{text}, at {side}({place}) in {result.space} space"


def finding(result: Result) -> str:
    """Whether anything was found, and where."""
    peaks, subject = result.peaks(), capitalised(result._meta["label"])
    if result._meta["question"]["method"] == "correlate_measures":
        subject = subject.replace("The combination of", "The correlation of", 1)
    where = f" at scale {result.scale:g}" if len(result.scales) > 1 else ""
    if not result._field.n_tested:
        return f"{subject}: nothing was tested{where}, since all scans have the same values."
    if peaks.empty:
        return f"{subject}: no point has an effect in the tested direction{where}."
    strongest = _peak(result, peaks.iloc[0])
    if result._support.kind == "scalar":
        return f"{subject}: {strongest}."
    level = _level(result)
    clusters = result.clusters()
    if clusters.empty:
        return f"{subject}: no point reaches {level}{where}. The strongest has {strongest}."
    signs = [
        f"{len(some)} {sign}cluster{'s' * (len(some) > 1)} "
        f"({some['size'].sum():,.0f} {some['unit'].iloc[0]})"
        for sign, some in [
            ("" if result.statistic == "F" else "positive ", clusters[clusters["stat"] > 0]),
            ("negative ", clusters[clusters["stat"] < 0]),
        ]
        if len(some)
    ]
    return f"{subject}: {' and '.join(signs)} at {level}{where}. The peak has {strongest}."


def of_scales(result: Result) -> list[str]:
    if len(result.scales) < 2:
        return []
    trajectory = result.trajectory
    text = f"The optimal scale is {result.optimal_scale:g}, of {len(trajectory)} from "
    text += f"{result.scales[0]:g} to {result.scales[-1]:g} (0 is affine registration, 1 is full)."
    found = [f"{scale:g}" for scale in trajectory.index[trajectory["p"] <= LEVEL]]
    heading = (
        f"Scales with {_level(result)}" if result.correction == "none" else "Significant scales"
    )
    text += f" {heading}: {', '.join(found)}." if found else " No scale is significant."
    if 1 in result.scales:
        text += " At scale 1 all scans coincide, so the statistic is undefined."
    return [text]


def of_map(result: Result) -> list[str]:
    notes = [f"Note: {warning}" for warning in result.warnings]
    return [result.direction, finding(result), *of_scales(result), result.method, *notes]


def of_overlap(comparison: Comparison) -> str:
    middle = comparison.overlap.loc["middle"]
    if middle["thickness_area"] and middle["vbm_area"]:
        signs = (
            f" ({middle['dice_agreeing']:.2f} in the same sign, {middle['dice_opposing']:.2f} in "
            "opposite signs)"
        )
        text = (
            f"On the middle surface the two significant regions overlap with Dice "
            f"{middle['dice']:.2f}{signs if np.isfinite(middle['dice_agreeing']) else ''}."
        )
    else:
        found = "thickness" if middle["thickness_area"] else "VBM" if middle["vbm_area"] else None
        text = f"Only {found} is" if found else "Neither is"
        text += " significant on the middle surface, so there is no overlap."
    caution = comparison._meta.get("caution")
    return (
        f"{text} The two statistic maps correlate there at r = {middle['r']:.2f} "
        f"(spin test p = {middle['p_spin']:.2g}).{f' Note: {caution}' if caution else ''}"
    )


def of_comparison(comparison: Comparison) -> list[str]:
    both = [*of_map(comparison.thickness), *of_map(comparison.vbm)]
    return [*dict.fromkeys(both), of_overlap(comparison)]


def of_correlation(correlation: Correlation) -> list[str]:
    lines = []
    for model, rows in correlation.within.groupby("model", sort=False):
        means = rows.groupby("surface", sort=False)["r"].mean()
        values = ", ".join(f"{r:+.2f} on the {surface}" for surface, r in means.items())
        lines.append(
            f"Within scans, {model} density correlates with thickness at a mean r of "
            f"{values} surface."
        )
    for (model, surface), result in correlation.across.items():
        if surface == "middle":
            r, found = result._field.effect, result._p_corrected <= LEVEL
            shares = [
                f"{sign} at {np.mean(found & side):.1%}"
                for sign, side, tail in [
                    ("positive", r > 0, "greater"),
                    ("negative", r < 0, "less"),
                ]
                if result.tail in (tail, "two-sided")
            ]
            lines.append(
                f"Across subjects, {model} density on the middle surface correlates with "
                f"thickness at a median r of {np.nanmedian(r):+.2f}. With {_level(result)}, it is "
                f"{' and '.join(shares)} of the points"
                f"{'; the other sign was not tested' if len(shares) == 1 else ''}."
            )
    return [*lines, *(f"Note: {warning}" for warning in correlation.warnings)]
