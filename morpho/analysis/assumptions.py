"""What a result says of its scans' variances, and of the points that some scans lack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd

from morpho.analysis.hypotheses import Hypothesis
from morpho.errors import MorphoWarning, command, counted, joined, option
from morpho.schema.ledger import label
from morpho.schema.settings import Definition
from morpho.stats.corrections import enough
from morpho.stats.design_factors import level_label
from morpho.stats.inference import Corrected, Field, verdict
from morpho.stats.variance import Verdict

_MOST_LEVELS = 6  # of a column whose levels' standard deviations are listed


def with_variances(
    corrected: Corrected, fields: Sequence[Field], hypothesis: Hypothesis, asked: str
) -> Corrected:
    """The account of a correction, with the check of variances and what followed from it."""
    found, robust = verdict(fields), fields[0].notes["robust"]
    details: dict[str, Any] = {"asked": asked, "used": "unequal" if robust else "equal"}
    scan = None if found is None or found.scan is None else _unit(hypothesis, found.scan)
    if found is not None:
        details |= {"failed": found.cause, "p": found.p, "ratio": found.ratio, "scan": scan}
    sentences, warnings = [], []
    if found is not None and found.cause is not None:
        why = _failure(found, hypothesis)
        if robust:
            sentences.append(why)
        elif asked == "equal":
            warnings.append(failed_check(found, hypothesis))
        else:
            warnings.append(
                f"{why} The groups are too small to allow for that, so the p-values may be far "
                "off. Compare fewer groups, or add scans."
            )
        if not robust:
            warn(warnings[0], MorphoWarning, stacklevel=2)
        elif scan is not None:
            warnings.append(
                f"{scan} is so noisy that the test had to allow for unequal variances, which "
                f"costs power. Look at it, and if it is faulty, use {command('exclude')}."
            )
    elif found is not None and asked == "auto":
        sentences.append("The residuals passed a check of equal variances.")
    if robust:
        kind = "robust (HC2)" if hypothesis.model.subjects is None else "cluster-robust"
        sentences.append(
            f"The test allows for unequal variances, by {kind} standard errors with "
            "small-sample degrees of freedom."
        )
    return replace(
        corrected,
        method=" ".join([corrected.method, *sentences]),
        warnings=[*corrected.warnings, *warnings],
        details=corrected.details | {"variance": details},
    )


def failed_check(found: Verdict, hypothesis: Hypothesis) -> str:
    """The warning for a study that is defined with equal variances, and does not have them."""
    return (
        f"{_failure(found, hypothesis)} The p-values assume equal ones, and may be far off. "
        f"Define the study with {option('variance', 'auto')}."
    )


def _failure(found: Verdict, hypothesis: Hypothesis) -> str:
    return f"The residuals failed the check of equal variances: {_why(found, hypothesis)}."


def _unit(hypothesis: Hypothesis, row: int) -> str:
    """A row of the data: a scan, or a subject where their visits count as one."""
    table = hypothesis.table
    subject = table["subject"].iloc[row]
    whole = table["subject"].is_unique or hypothesis.model.subjects is not None
    return subject if whole else label(subject, table["visit"].iloc[row])


def _why(found: Verdict, hypothesis: Hypothesis) -> str:
    if found.scan is not None:
        times = np.sqrt(found.variances[found.scan] / np.nanmedian(found.variances))
        return (
            f"{_unit(hypothesis, found.scan)} weighs heavily in the test, and has {times:.1f} "
            "times the usual standard deviation"
        )
    chance = f"p = {found.p:.2g}" if found.p > 0.001 else "p ≤ 0.001"
    if found.cause == "region":
        return f"in part of the map, the scans that weigh most in the test vary more ({chance})"
    if by_level := _by_level(found, hypothesis):
        return f"{by_level} ({chance})"
    if found.cause == "trend":
        return f"the variance changes with what is tested ({chance})"
    return f"the scans that weigh most in the test vary more than the others ({chance})"


def _by_level(found: Verdict, hypothesis: Hypothesis) -> str:
    """The groups' standard deviations, where the contrast compares groups that differ in them."""
    if hypothesis.variable is None or hypothesis.variable not in hypothesis.table:
        return ""
    column = hypothesis.table[hypothesis.variable]
    if not 2 <= column.nunique() <= _MOST_LEVELS:
        return ""
    means = pd.Series(found.variances).groupby(column.map(level_label).to_numpy()).mean().dropna()
    means = means[means > 0].sort_values(ascending=False)
    if len(means) < 2 or means.iloc[0] < 1.1 * means.iloc[-1]:
        return ""
    ratios = np.sqrt(means / means.iloc[-1]).iloc[:-1]
    others = joined(f"in {level} is {ratio:.2f} times" for level, ratio in ratios.items())
    return f"by {hypothesis.variable}, the standard deviation {others} that in {means.index[-1]}"


def with_gaps(corrected: Corrected, field: Field, n_units: int, it: Definition) -> Corrected:
    """The account of a correction, with the points that were tested on fewer scans or on none."""
    counts = np.full(len(field.stat), n_units) if field.n is None else field.n
    tested, covered = np.isfinite(field.stat), enough(counts, n_units, it.coverage)
    sentences, warnings = [corrected.method], list(corrected.warnings)
    if (partial := tested & (counts < n_units)).any():
        sentences.append(
            f"Each point was tested on the scans that have a value there: "
            f"{counted(int(partial.sum()), 'point')} on fewer than all, down to "
            f"{counts[partial].min():,} of {n_units:,}."
        )
    if not covered.all():
        sentences.append(
            f"The test left out {counted(int(np.sum(~covered)), 'point')} at which fewer than "
            f"{100 * it.coverage:g} % of the scans have a value."
        )
    if untested := int(np.sum(covered & ~tested)):
        warnings.append(f"{untested:,} points are constant or lack a value, and were not tested.")
    return replace(corrected, method=" ".join(sentences), warnings=warnings)
