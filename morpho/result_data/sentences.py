"""Findings in plain sentences, for summaries and reports."""

from __future__ import annotations

from typing import Any

import numpy as np

from morpho.cohort_data.queries import LEVEL
from morpho.common_space.support import SPHERE_RADIUS
from morpho.errors import counted, joined, listing, option, spelled
from morpho.result_data import explanation, precision
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
from morpho.result_data.maps import MapData
from morpho.schema.ledger import label
from morpho.schema.results import PUBLISHED


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def p_name(result: MapData) -> str:
    if result.support.kind == "scalar":
        return "p"
    return "corrected p" if result.correction.corrects else "uncorrected p"


def _level(result: MapData) -> str:
    return f"{p_name(result)} ≤ {LEVEL}"


def members(result: MapData) -> str:
    """The measure's label; or of measures that were taken together, their labels."""
    if result.record.spec.get("type") != "Joint":
        return result.record.label
    return " and ".join(each.label for each in result.measure(to_describe=True)._inner)


def title(result: MapData) -> str:
    """What was tested."""
    if result.of_two_measures:
        return f"The correlation of {members(result)}"
    return capitalised(result.record.label) + given_mean(result)


def given_mean(result: MapData) -> str:
    return ", given each scan's mean" if result.record.spec.get("type") == "Adjusted" else ""


def claims(result: MapData) -> list[str]:
    """What the significant points show. A result of the first release has only its direction."""
    signs, scalar = (
        np.sign(result.field.stat[result.p_corrected <= LEVEL]),
        result.support.kind == "scalar",
    )
    if not (result.correction.corrects or scalar):
        return []
    if not signs.size and not np.any(result.trajectory["p"].astype(float) <= LEVEL):
        return ["No significant effect was found. That does not show that there is none."]
    found = [c for c, sign in zip(result.record.claims, (1, -1), strict=False) if sign in signs]
    leads = [""] if scalar else ["in places, ", "elsewhere, "]
    if result.support.kind == "regions":
        leads = ["in some regions, ", "in others, "]
    return [capitalised(f"{lead}{each}.") for lead, each in zip(leads, found, strict=False)]


def region_name(row: Any) -> str:
    """Such as "left insula", from a row of a table of regions."""
    return row["region"] if row["part"] == "whole" else f"{row['part']} {row['region']}"


def _peak(result: MapData, peak: Any) -> str:
    text = f"{result.record.statistic} = {peak['stat']:.2f}"
    if result.record.effect_units in ("r", "difference in r"):
        text += f", {result.record.effect_units} = {peak['effect']:.2f}"
    elif result.record.statistic != "F" and np.isfinite(peak["effect"]):
        text += f", effect {peak['effect']:.3g} {result.record.effect_units}".rstrip()
    if precision.has_precision(result):
        point = result.peak_points()[0]
        low, high = (end[point] for end in precision.interval(result))
        kind = "" if peak["part"] == "scan" else "uncorrected "
        text += f" ({kind}95 % interval {low:.3g} to {high:.3g})"
    text += f", {p_name(result)} = {peak['p_corrected']:.2g}"
    if peak["part"] == "scan":
        return text
    if result.support.kind == "regions":
        return f"{text}, in {region_name(peak)}"
    side = "" if peak["part"] in ("volume", "whole") else f"{peak['part']} "
    width = f", and prefers {peak['fwhm']:g} mm of smoothing" if result.record.widths else ""
    place = ", ".join(str(round(peak[axis])) for axis in "xyz")
    return f"{text}, at {side}({place}) in {result.record.space} space{width}"


def finding(result: MapData) -> str:
    """Whether anything was found, and where, as it would follow the `title` and a colon."""
    peaks = result.peaks()
    where = f" at scale {result.scale:g}" if len(result.scales) > 1 else ""
    if not result.field.n_tested:
        return f"nothing was tested{where}, since all scans have the same values."
    if peaks.empty:
        return f"no point has an effect in the tested direction{where}."
    strongest = _peak(result, peaks.iloc[0])
    if result.support.kind == "scalar":
        return f"{strongest}."
    level = _level(result)
    if result.support.kind == "regions":
        names = [region_name(row) for _, row in result.peaks(LEVEL).iterrows()]
        of = f"of {result.field.n_tested:,} regions"
        found = f"{len(names)} {of} at {level}{where} ({listing(names, 8)})"
        found = found if names else f"none {of} reaches {level}{where}"
        return f"{found}. The strongest has {strongest}."
    clusters = result.clusters()
    if clusters.empty:
        return f"no point reaches {level}{where}. The strongest has {strongest}."
    signs = [
        f"{len(some)} {sign}cluster{'s' * (len(some) > 1)} "
        f"({some['size'].sum():,.0f} {some['unit'].iloc[0]})"
        for sign, some in [
            ("" if result.record.statistic == "F" else "positive ", clusters[clusters["stat"] > 0]),
            ("negative ", clusters[clusters["stat"] < 0]),
        ]
        if len(some)
    ]
    return f"{' and '.join(signs)} at {level}{where}. The peak has {strongest}."


def of_sizes(result: MapData) -> list[str]:
    """Whose surface the clusters' areas are on, if there are any."""
    space = result.support.space
    if not space.spheres or not np.any(result.p_corrected <= LEVEL):
        return []
    anatomy = next(iter(space.spheres.values())).anatomy
    if not anatomy:
        return [f"Areas are on a sphere of radius {SPHERE_RADIUS:g} mm, not on a cortex."]
    whose = "the template's middle surface" if len(anatomy) > 1 else "the template's surface"
    return [f"Areas are on {whose}. Averaging flattens folds, so a scan's own are larger."]


def of_scales(result: MapData) -> list[str]:
    if len(result.scales) < 2:
        return []
    trajectory = result.trajectory
    text = f"The optimal scale is {result.record.scale:g}, of {len(trajectory)} from "
    text += f"{result.scales[0]:g} to {result.scales[-1]:g} (0 is affine registration, 1 is full)."
    found = [f"{scale:g}" for scale in trajectory.index[trajectory["p"] <= LEVEL]]
    heading = (
        f"Scales with {_level(result)}" if not result.correction.corrects else "Significant scales"
    )
    text += f" {heading}: {', '.join(found)}." if found else " No scale is significant."
    if 1 in result.scales and np.isnan(trajectory["max_t"].astype(float).iloc[-1]):
        text += " At scale 1 all scans coincide, so the statistic is undefined."
    return [text]


def of_power(result: MapData) -> list[str]:
    """What a result that found nothing could have found."""
    if not precision.has_precision(result) or np.any(result.trajectory["p"].astype(float) <= LEVEL):
        return []
    by_width, units = precision.detectable(result), result.record.effect_units
    smallest = np.nanmedian(np.fmin.reduce(by_width))
    if not np.isfinite(smallest):
        return []
    size = (
        f"{units} = {smallest:.2g}"
        if units in ("r", "difference in r")
        else f"{smallest:.2g} {units}"
    )
    text = f"The smallest effect that it would detect with 80 % power is {size.strip()}"
    if result.support.kind == "scalar":
        return [f"{text}."]
    text += f" at the median {'point' if result.support.is_map else 'region'}"
    if result.correction.clusters or result.correction.name == "tfce":
        text += ", if it is broad enough to form a significant cluster"
    if widths := result.record.widths:
        each = [f"{np.nanmedian(m):.2g} at {w:g} mm" for m, w in zip(by_width, widths, strict=True)]
        text += f". A narrow effect must be larger: by width of smoothing, it is {joined(each)}"
    return [f"{text}."]


def of_map(result: MapData) -> list[str]:
    notes = [f"Note: {warning}" for warning in result.record.warnings]
    return [
        result.record.direction,
        f"{title(result)}: {finding(result)}",
        *of_sizes(result),
        *of_power(result),
        *of_scales(result),
        result.record.method,
        *notes,
    ]


def of_overlap(comparison: ComparisonData) -> str:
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
    caution = comparison.record.caution
    return (
        f"{text} The two statistic maps correlate there at r = {middle['r']:.2f} "
        f"(spin test p = {middle['p_spin']:.2g}).{f' Note: {caution}' if caution else ''}"
    )


def of_comparison(comparison: ComparisonData) -> list[str]:
    lines = []
    for question, results, pair in questions(comparison):
        lines += [question] if question else []
        lines += [line for result in results for line in of_map(result)]
        lines += [of_overlap(pair)] if pair else []
    return [*dict.fromkeys(lines), *of_causes(comparison), *of_recipe(comparison)]


def questions(comparison: ComparisonData) -> list[tuple[str, list[MapData], ComparisonData | None]]:
    """Its results under the questions that they answer, with the comparison of each pair."""
    local, mean, adjusted = (
        [comparison.thickness, comparison.vbm],
        comparison.mean,
        comparison.adjusted,
    )
    if mean is None:
        return [("", local, comparison)]
    asked = [
        ("Does the cortex differ as a whole?", [mean], None),
        ("Where does it differ?", local, comparison),
    ]
    if adjusted:
        question = "Where does it differ between scans of the same mean? This test is stronger."
        asked.append((question, adjusted.maps, adjusted))
    if comparison.volume:
        question = "Where does the share of gray matter differ, whether by thickness or by area?"
        asked.append((question, [comparison.volume], None))
    return asked


def of_causes(comparison: ComparisonData, nested: bool = True) -> list[str]:
    """The explanation of each result's largest cluster; if `nested`, of the adjusted ones too."""
    clusters = comparison.explanation if nested else comparison.record.explanation or []
    largest = {each.result: each for each in reversed(clusters)}
    lines = [explanation.sentence(each) for each in reversed(largest.values())]
    if more := len(clusters) - len(largest):
        whole = spelled("explain()", "The report")
        lines.append(f"{whole} has {counted(more, 'further cluster')}.")
    return lines


def of_recipe(comparison: ComparisonData) -> list[str]:
    lines = [f"Note: {note}" for note in comparison.record.notes]
    if comparison.mean:
        lines.append(
            f"Each of these {len(comparison.maps)} tests is corrected on its own, so choose the "
            "question before you look."
        )
    elif comparison.record.recipe == PUBLISHED:
        lines.append(
            f"This is the published recipe; {option('recipe', 'recommended')} finds much smaller "
            "effects in real brains."
        )
    return lines


def of_correlation(correlation: CorrelationData) -> list[str]:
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
            r, found = result.field.effect, result.p_corrected <= LEVEL
            shares = [
                f"{sign} at {np.mean(found & side):.1%}"
                for sign, side, tail in [
                    ("positive", r > 0, "greater"),
                    ("negative", r < 0, "less"),
                ]
                if result.settings.tail in (tail, "two-sided")
            ]
            lines.append(
                f"Across subjects, {model} density on the middle surface correlates with "
                f"thickness at a median r of {np.nanmedian(r):+.2f}. With {_level(result)}, it is "
                f"{' and '.join(shares)} of the points"
                f"{'; the other sign was not tested' if len(shares) == 1 else ''}."
            )
    return lines


def included(result: AnyResult) -> str:
    """Who was analysed and who was left out, and whether that still holds."""
    record, scans, dropped = result.record, result.scans, result.dropped
    text = f"{record.n_scans:,} scans of {record.n_subjects:,} subjects were included"
    text += f", from the cohort at {record.freeze}" if record.freeze else ""
    factors = [n for n in result.request.columns if n not in ("subject", "visit")]
    for name in factors:
        if scans[name].dtype == object and scans[name].nunique() <= 6:
            counts = scans.groupby(name)["subject"].nunique()
            text += f"; {name}: " + ", ".join(f"{n} {level}" for level, n in counts.items())
            gone = scans["subject"][scans[name].isna()].nunique()
            text += f", {gone} since withdrawn" if gone else ""
    left_out = [
        f"{label(s, v)} ({why or 'withdrawn'})" for s, v, why in dropped.fillna("").to_numpy()
    ]
    if selecting := any(record.unselected):
        others, people = record.unselected
        text += f". The selection ({' and '.join(result.request.conditions)}) left out "
        text += counted(others, "scan") + f", and so {counted(people, 'subject')}" * bool(people)
    none = ". No other was left out." if selecting else ". None was left out."
    text += (
        f". {'Also left' if selecting else 'Left'} out: {listing(left_out)}." if left_out else none
    )
    status, reason = result.status
    return text if status == "current" else f"{text} This result is {status} ({reason})."


def summary(result: AnyResult) -> str:
    if isinstance(result, CorrelationData):
        lines = [*of_correlation(result), *(f"Note: {each}" for each in result.record.warnings)]
    else:
        lines = of_map(result) if isinstance(result, MapData) else of_comparison(result)
    return "\n".join([included(result), *lines])
