"""The maps that a result hands to other programs, and what each of them means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.queries import LEVEL
from morpho.measures.density import DEPTHS
from morpho.result_data import precision
from morpho.result_data.composite import ComparisonData
from morpho.result_data.maps import MapData
from morpho.schema.results import HOTELLING

_LEAST_P = 1e-300  # stands in for a p that underflowed, whose logarithm would be infinite


@dataclass(frozen=True)
class Layer:
    """One map: whole arrays by part, and the last words of its file's name."""

    suffix: str
    meaning: str
    values: dict[str, Any]
    units: str = ""
    intent: str = "none"
    parameters: tuple[float, ...] = ()


def layers(result: MapData) -> dict[str, Layer]:
    """Every map of a result, by the name that `Result.to_nibabel` takes."""
    field, p, spread = result.field, result.p_corrected, result.support.spread
    kind, tail, units, record = (
        result.record.statistic,
        result.settings.tail,
        result.record.effect_units,
        result.record,
    )
    corrected = "corrected" if result.correction.corrects else "uncorrected"
    found = f"the {corrected} p is at most {LEVEL}"
    df = _degrees_of_freedom(result)
    log_p = -np.log10(np.maximum(p.astype(np.float64), _LEAST_P))
    effect, size = _effect_meanings(result)
    maps = {
        "stat": Layer(f"{kind}stat", f"The {kind} statistic.", result.stat, "", kind, df),
        "stat_significant": Layer(
            f"{kind}stat-significant",
            f"The {kind} statistic where {found}, and 0 elsewhere.",
            spread(np.where(p <= LEVEL, field.stat, 0), 0),
            intent=kind,
            parameters=df,
        ),
        "effect": Layer(
            "effect",
            effect,
            spread(field.effect),
            units,
            "correlation" if units == "r" else "estimate",
            df,
        ),
        "se": Layer("se", "The effect's standard error.", spread(field.se), units),
        "effect_size": Layer("effect-size", size, spread(field.effect_size)),
        "p": _p_layer("uncorrected", tail, spread(_rounded_down(field.p))),
        "p_corrected": _p_layer(corrected, tail, spread(_rounded_down(p))),
        "signed_log_p": Layer(
            f"signed-neglog10p-{corrected}-{tail}",
            f"-log10 of the {corrected} p ({tail}), with the sign of the statistic.",
            spread(np.sign(field.stat) * log_p),
        ),
        "mean": Layer(
            "mean",
            "The measure's mean over the scans; of its first component, if it has several.",
            result.mean,
            record.units,
        ),
        "clusters": Layer(
            "clusters",
            f"The number in the table of clusters where {found}, and 0 elsewhere.",
            result.support.spread(result.labels(), 0),
        ),
        "mask": Layer(
            "mask", "1 where a test was made, and 0 elsewhere.", spread(~np.isnan(field.stat), 0)
        ),
    }
    if precision.has_precision(result):
        for end, values in zip(("low", "high"), precision.interval(result), strict=True):
            meaning = f"The {end} end of the effect's 95 % confidence interval."
            maps[f"ci_{end}"] = Layer(f"ci95-{end}", meaning, spread(values), units)
        smallest = np.fmin.reduce(precision.detectable(result))
        if np.isfinite(smallest).any():
            meaning = "The smallest effect that would be found with 80 % power."
            maps["detectable"] = Layer("detectable", meaning, spread(smallest), units)
    if record.widths:
        meaning = "The width of smoothing that each point prefers."
        maps["fwhm"] = Layer("fwhm", meaning, spread(result.fwhm), "mm")
    if isinstance(field.df, np.ndarray):
        maps["df"] = Layer("df", "The residual degrees of freedom.", spread(field.df))
    if field.n is not None:
        maps["n"] = Layer("n", "How many scans have a value.", spread(field.n, 0))
    if field.converged is not None:
        maps["converged"] = Layer(
            "converged",
            "1 where the model converged, and 0 elsewhere.",
            spread(field.converged, False),
        )
    return maps


def sampled_layers(comparison: ComparisonData) -> dict[str, Layer]:
    """The VBM statistic, read off the template's surfaces at the points of the thickness maps."""
    kind = comparison.vbm.record.statistic
    return {
        surface: Layer(
            f"vbm-{kind}stat-on-{surface}",
            f"VBM's {kind} statistic, interpolated on the template's {surface} surface.",
            comparison.vbm_on_surface(surface),
            intent=kind,
            parameters=_degrees_of_freedom(comparison.vbm),
        )
        for surface in DEPTHS
    }


def _degrees_of_freedom(result: MapData) -> tuple[float, ...]:
    """As NIfTI's intents take them, with 0 for those that vary by point."""
    residual = 0.0 if isinstance(df := result.field.df, np.ndarray) else df
    return {"t": (residual,), "F": (result.record.df_numerator, residual)}.get(
        result.record.statistic, ()
    )


def _effect_meanings(result: MapData) -> tuple[str, str]:
    """Of the effect and of the effect size."""
    if result.record.effect_units == "r":
        return "The partial correlation.", "The partial correlation."
    if result.record.effect_units == "difference in r":
        return "The difference between the partial correlations.", "Cohen's q."
    if result.record.family == HOTELLING:
        return "The length of the vector of estimates.", "The Mahalanobis distance."
    if result.record.statistic == "F":
        return "The root mean square of what the tested terms add to the fit.", "Partial η²."
    return "The contrast's estimate.", "The effect over the standard deviation of the noise."


def _p_layer(kind: str, tail: str, values: dict[str, Floats]) -> Layer:
    return Layer(f"p-{kind}-{tail}", f"The {kind} p itself ({tail}).", values, intent="p")


def _rounded_down(p: Floats) -> Floats:
    """As float32. Rounded to the nearest, a p of exactly 0.05 would read back as over 0.05."""
    single = p.astype(np.float32)
    return np.where(single > p, np.nextafter(single, np.float32(0)), single)
