"""Corrected p-values over all points, tails and scales, and an account of how they were made."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.stats.corrections import CORRECTIONS
from morpho.stats.domain import Domain
from morpho.stats.field import Field
from morpho.stats.permutation import permutation_p
from morpho.stats.random_field import RandomField
from morpho.stats.tails import count_tails, toward, upper_tail

Settings = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Corrected:
    """The outcome of a correction.

    Attributes
    ----------
    p_corrected
        (n_points,) per field, corrected over all fields. Cluster corrections give each point its
        cluster's p, and 1 outside clusters. Untested points are NaN.
    p_within_scale
        The same, as if each scale were the only one. Picking the best of these is not a valid test.
    method
        A sentence that says what was done.
    warnings
        Sentences on what may make the p-values misleading.
    details
        The figures behind `method`, as JSON values. "resels" and "fwhm" have an entry per field.
    """

    p_corrected: list[Floats]
    p_within_scale: list[Floats]
    method: str
    warnings: list[str]
    details: dict[str, Any]


def apply(fields: Sequence[Field], domain: Domain, settings: Settings) -> Corrected:
    """Correct fields that were all analysed with these settings, and "widths" to a scale."""
    correction = CORRECTIONS[settings["correction"]]
    adjust = _by_permutation if correction.resampled else correction
    joint, widths = adjust(fields, settings), settings["widths"]
    scales = [fields[first : first + widths] for first in range(0, len(fields), widths)]
    within = joint if len(scales) == 1 else [p for each in scales for p in adjust(each, settings)]
    method, warnings, details = _ACCOUNTS[correction.family](fields, domain, settings)
    warnings = [*filter(None, [correction.warning]), *warnings]
    if (df := fields[0].notes["tail_df"]) and correction.corrects and not correction.resampled:
        method += f" The z map was referred to a t of equal kurtosis ({df:.0f} degrees of freedom)."
    ratio = min(field.notes.get("tail_ratio", 1) for field in fields)
    if ratio < 0.995 and correction.corrects and not correction.resampled:
        method += f" For the scans' own variances, the degrees of freedom were cut to {ratio:.0%}."
    if not any(field.n_tested for field in fields):
        warnings = ["No point could be tested: all are constant, missing or fitted exactly."]
    elif settings.get("whole_blocks"):
        warnings.append(
            "Standard errors and uncorrected p-values take no account of the blocks, and may be "
            "too small. Only p-values corrected by permutation allow for them."
        )
    elif "blocks" in settings and not correction.resampled:
        warnings.append(
            f"The correction {correction.name!r} does not use exchangeability blocks. If scans in "
            "a block are dependent, put the blocks in the model, or correct by permutation."
        )
    return Corrected(
        joint,
        within,
        method,
        warnings,
        {"correction": correction.name, "tail": settings["tail"]} | details,
    )


def _by_permutation(fields: Sequence[Field], settings: Settings) -> list[Floats]:
    units, nulls = joint_nulls(fields, settings["widths"])
    return [
        np.max([permutation_p(_present(field.evidence) / unit, null) for null in nulls], axis=0)
        for field, unit in zip(fields, units, strict=True)
    ]


def joint_nulls(fields: Sequence[Field], widths: int) -> tuple[Floats, list[Floats]]:
    """Each field's unit of evidence, and in those units the largest over all fields in each draw.

    Rough maps have higher peaks by chance, and smooth ones larger clusters. So that no width takes
    the whole error rate, the unit of each is its own critical value. That is found with the
    observed labelling among the others, which keeps the test exact.
    """
    if len({len(_present(field.null)) for field in fields}) > 1:
        raise InputError("The scales have different relabellings; analyse all with one model.")
    nulls = [np.array([field.null for field in fields])]
    if fields[0].wild_null is not None:
        nulls.append(np.array([field.wild_null for field in fields]))
    units = np.ones(len(fields))
    for width in range(widths if widths > 1 else 0):
        observed = max(np.nanmax(_present(f.evidence), initial=0) for f in fields[width::widths])
        largest = np.r_[observed, nulls[0][width::widths].max(axis=0)]
        least = largest[largest > 0].min() if largest.any() else 1  # most draws may have no cluster
        units[width::widths] = max(np.quantile(largest, 0.95), least)
    return units, [(null / units[:, None]).max(axis=0) for null in nulls]


def peak_chance(fields: Sequence[Field], settings: Settings) -> Callable[[Floats], Floats]:
    """Bonferroni over fields and tails, of each one's own chance of a peak with so small a p."""
    theories = [_theory(field) for field in fields if field.n_tested]
    tails = count_tails(fields[0].kind, settings["tail"])

    def chance(p: Floats) -> Floats:
        total = np.zeros(len(p))
        for theory in theories:
            total += tails * theory.peak_p(p / tails)
        return np.minimum(total, 1)

    return chance


def by_peak_theory(fields: Sequence[Field], settings: Settings) -> list[Floats]:
    chance = peak_chance(fields, settings)
    # Nearly all points get 1, so find where that begins, and work out only the others.
    levels = 0.5 ** np.arange(24)
    cutoff = levels[chance(levels) == 1].min(initial=1)
    p = np.array([_tail_p(field, settings) for field in fields])
    live = p < cutoff
    adjusted = np.where(np.isnan(p), np.nan, 1.0)
    adjusted[live] = chance(p[live])
    return list(adjusted)


def by_cluster_theory(fields: Sequence[Field], settings: Settings) -> list[Floats]:
    theories = [_theory(field) for field in fields if field.n_tested]
    adjusted = []
    for field in fields:
        tails, sizes = count_tails(field.kind, settings["tail"]), _present(field.evidence)
        inside, level = ~np.isnan(sizes), settings["cluster_threshold"] / tails
        expected = sum(theory.clusters_above(sizes[inside], level) for theory in theories)
        p = np.where(np.isnan(field.p), np.nan, 1.0)
        p[inside] = -np.expm1(-tails * expected)
        adjusted.append(p)
    return adjusted


def by_false_discovery(fields: Sequence[Field], settings: Settings) -> list[Floats]:
    from statsmodels.stats.multitest import fdrcorrection

    p = np.array([_tail_p(field, settings) for field in fields])
    tested = ~np.isnan(p)
    if tested.any():
        p[tested] = fdrcorrection(p[tested])[1]
    return list(p)


def unchanged(fields: Sequence[Field], settings: Settings) -> list[Floats]:
    return [field.p.copy() for field in fields]


def _tail_p(field: Field, settings: Settings) -> Floats:
    """The uncorrected p, made accurate in the far tail, where an approximation gives too little."""
    if field.notes.get("tail_ratio", 1) < 1:
        df, rows = _far_df(field), field.df_numerator
        # Wald's statistic is scaled to an F by its degrees of freedom; for one row the scale is 1.
        stat = field.stat * df / (df + rows - 1) * (field.df + rows - 1) / field.df
        tails = count_tails(field.kind, settings["tail"])
        return tails * upper_tail(toward(stat, settings["tail"]), field.kind, df, rows)
    if not (df := field.notes["tail_df"]):
        return field.p
    t = toward(field.stat, settings["tail"]) * np.sqrt(df / (df - 2))
    return count_tails("t", settings["tail"]) * upper_tail(t, "t", df)


def _far_df(field: Field) -> float | Floats:
    """A robust test's degrees of freedom at the scans' own variances, not at equal ones."""
    return field.df * field.notes.get("tail_ratio", 1)


def _theory(field: Field) -> RandomField:
    return RandomField(
        "t" if field.notes["tail_df"] else field.kind,
        field.notes["tail_df"] or float(np.nanmedian(_far_df(field))),
        tuple(_present(field.resels)),
        field.n_tested,
        field.df_numerator,
        field.directions,
    )


def _present(values: Floats | None) -> Floats:
    assert values is not None
    return values


Account = tuple[str, list[str], dict[str, Any]]  # method, warnings, details


def _scope(fields: Sequence[Field], domain: Domain, settings: Settings) -> str:
    points = max(field.n_tested for field in fields)
    widths = settings["widths"]
    scales = sum(field.n_tested > 0 for field in fields[::widths])
    text = f"{points:,} {domain.points_name}"
    if widths > 1:
        text += f"{',' if scales > 1 else ' and'} {widths} widths of smoothing"
    if scales > 1:
        text += f" and {scales} scales"
    if fields[0].kind == "F":
        return f"{text} (F test)"
    sides = {"greater": "one-sided, positive effects", "less": "one-sided, negative effects"}
    return f"{text} ({sides.get(settings['tail'], 'two-sided')})"


def _method(fields: Sequence[Field], domain: Domain, settings: Settings) -> str:
    correction = CORRECTIONS[settings["correction"]]
    size, exponent = ("area", 1) if domain.dimension == 2 else ("volume", 0.5)
    scope = _scope(fields, domain, settings)
    text = correction.method.format(scope=scope, size=size, exponent=exponent)
    if correction.clusters:
        text += f" (clusters formed at uncorrected p < {settings['cluster_threshold']:g})"
    return text


def _drawn(notes: Mapping[str, Any], null: Floats, settings: Settings) -> str:
    if notes["exhaustive"]:
        return f"all {len(null) + 1:,} distinct {notes['scheme']} ({notes['procedure']})"
    return f"{len(null):,} random {notes['scheme']} ({notes['procedure']}, seed {settings['seed']})"


def _explain_permutation(fields: Sequence[Field], domain: Domain, settings: Settings) -> Account:
    notes = fields[0].notes
    null = np.max([_present(field.null) for field in fields], axis=0)
    used = len(null) + notes["exhaustive"]
    drawn = _drawn(notes, null, settings)
    if (wild := fields[0].wild_null) is not None:
        drawn += f" and in {_drawn(notes['wild'], wild, settings)}, taking the larger p"
    method = (
        f"Family-wise error was controlled over {_scope(fields, domain, settings)} by the largest "
        f"{_method(fields, domain, settings)} in {drawn}."
    )
    if "floor" in notes:
        method += (
            f" In t, {settings['variance_floor']:g} of the map's median variance was added to each "
            "point's."
        )
    # In a full list a two-sided test may meet its own mirror image, which doubles the smallest p.
    strongest = max(np.nanmax(_present(field.evidence), initial=0) for field in fields)
    ties = np.count_nonzero(np.isclose(null, strongest, rtol=1e-3)) if strongest > 0 else 0
    smallest = (1 + min(ties, 1) * notes["exhaustive"]) / (1 + len(null))
    warnings = []
    if smallest >= 0.05:
        remedy = (
            "The design and its blocks allow no more: add scans, or drop blocks whose scans "
            "are independent."
            if notes["exhaustive"]
            else "Ask for more permutations."
        )
        warnings.append(
            f"With {used} relabellings no corrected p can be below {smallest:.3g}, so nothing can "
            f"be significant at 0.05. {remedy}"
        )
    details = {"relabellings": used, "exhaustive": notes["exhaustive"], "scheme": notes["scheme"]}
    return method, warnings, details


def _explain_theory(fields: Sequence[Field], domain: Domain, settings: Settings) -> Account:
    if (
        domain.region_sizes is not None
    ):  # for points without neighbours, that is all the theory says
        scope = _scope(fields, domain, settings)
        return f"Family-wise error was controlled over {scope} by Bonferroni's bound.", [], {}
    tested = [field for field in fields if field.n_tested]
    widths = [field.notes["fwhm"] for field in tested if field.notes["fwhm"]]
    source = "as given" if "fwhm" in settings else "estimated from the residuals"
    method = (
        f"Family-wise error was controlled over {_scope(fields, domain, settings)} by random field "
        f"theory for {_method(fields, domain, settings)}"
    )
    if widths:
        counts = [_present(field.resels)[-1] for field in tested]
        method += f", with {_span(counts)} resels (FWHM {_span(widths)} mm, {source})"
    method += "; the maps' chances were added." if len(tested) > 1 else "."
    warnings = []
    if "fwhm" in settings:
        warnings.append(
            f"The smoothness was fixed at {settings['fwhm']:g} mm, not estimated. If the data are "
            "rougher than that, the corrected p-values are too small."
        )
    if not all(_theory(field).applies for field in tested):
        clusters = CORRECTIONS[settings["correction"]].clusters
        outcome = "no cluster can be significant" if clusters else "Bonferroni's bound was used"
        warnings.append(f"There are too few degrees of freedom for random field theory: {outcome}.")
    details = {
        "resels": [_present(field.resels).tolist() for field in fields],
        "fwhm": [field.notes["fwhm"] for field in fields],
    }
    return method, warnings, details


def _span(values: Sequence[float]) -> str:
    low, high = f"{min(values):,.1f}", f"{max(values):,.1f}"
    return low if low == high else f"{low} to {high}"


def _explain_pointwise(fields: Sequence[Field], domain: Domain, settings: Settings) -> Account:
    return _method(fields, domain, settings), [], {}


_ACCOUNTS = {
    "resampled": _explain_permutation,
    "random field": _explain_theory,
    "pointwise": _explain_pointwise,
}
