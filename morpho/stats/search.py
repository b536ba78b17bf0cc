"""A search over widths of smoothing: one map from several, and the height that each must reach."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.stats.adjustment import joint_nulls, peak_chance
from morpho.stats.corrections import CORRECTIONS
from morpho.stats.field import Field
from morpho.stats.tails import count_tails, critical_value, toward

_LEVEL = 0.05
_BROAD = 0.001  # the uncorrected p that stands in for TFCE's threshold, which depends on extent
_BY_POINT = ("stat", "effect", "se", "effect_size", "p", "df", "converged", "n")


def strongest(
    fields: Sequence[Field], p_corrected: Sequence[Floats], tail: str
) -> tuple[Field, Floats, Ints]:
    """One scale's widths as one field, with its corrected p and the index of each point's width.

    A point prefers the width of its largest statistic, among those that are significant if any is.
    Its corrected p is the least of any width, and its uncorrected p is Bonferroni's over widths.
    """
    p = np.array(p_corrected)
    heights = np.nan_to_num([toward(field.stat, tail) for field in fields], nan=-np.inf)
    eligible = (p <= _LEVEL) | ~(p <= _LEVEL).any(axis=0)
    chosen = np.where(eligible, heights, -np.inf).argmax(axis=0)
    maps = {}
    for name in _BY_POINT:
        values = [getattr(field, name) for field in fields]
        if all(each is not None for each in values) and any(map(np.ndim, values)):
            maps[name] = np.array(np.broadcast_arrays(*values))[chosen, np.arange(len(chosen))]
    maps["p"] = np.minimum(len(fields) * maps["p"], 1)
    merged = replace(fields[0], **maps, evidence=None, null=None, wild_null=None, resels=None)
    return merged, np.fmin.reduce(p), chosen


def critical_heights(
    fields: Sequence[Field], widths: int = 1, level: float = _LEVEL
) -> list[float]:
    """For each t or z field, the ``effect / sqrt(se² + floor)`` that has this corrected p.

    It is infinite where too few relabellings exist. A cluster has no such height; it is then the
    one that forms clusters, which suffices for an effect that is broad enough.
    """
    settings = fields[0].notes["settings"]
    correction, tails = CORRECTIONS[settings["correction"]], count_tails("t", settings["tail"])
    if correction.resampled and correction.function is None:
        units, nulls = joint_nulls(fields, widths)
        return [float(unit * max(_critical(null, level) for null in nulls)) for unit in units]
    shrink = (1 + settings["variance_floor"]) ** -0.5 if "floor" in fields[0].notes else 1.0
    if correction.clusters or correction.resampled:
        p = settings.get("cluster_threshold", _BROAD)
    elif correction.random_field:
        levels = level * 0.97 ** np.arange(800)
        p = levels[peak_chance(fields, settings)(levels) <= level].max(initial=0)
    else:
        # A point is found if it joins those that are found already.
        found = sum(int(np.sum(each <= level)) for each in correction(fields, settings))
        share = max(found, 1) / sum(field.n_tested for field in fields)
        p = level * (share if correction.corrects else 1 / widths)
    dfs = [float(np.nanmedian(field.df)) if field.n_tested else np.nan for field in fields]
    return [shrink * float(critical_value(p / tails, fields[0].kind, df)) for df in dfs]


def _critical(null: Floats, level: float) -> float:
    """The evidence beyond which `permutation_p` is at most the level."""
    allowed = int(level * (len(null) + 1) + 1e-9)
    return float(np.sort(null)[-allowed]) if allowed else np.inf
