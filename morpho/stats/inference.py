"""Inference on maps: `analyse` each scale, then `correct` them together."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints, Matrix
from morpho.errors import DesignError, InputError, option
from morpho.runtime.limits import MAX_PERMUTATIONS, require_at_most
from morpho.runtime.resources import Resources
from morpho.runtime.threads import running
from morpho.stats.adjustment import Corrected, apply
from morpho.stats.corrections import CORRECTIONS, COVERAGE, VARIANCES, Correction
from morpho.stats.domain import Domain
from morpho.stats.field import Field
from morpho.stats.fitting import fit_field
from morpho.stats.gaps import Filling, on_common_df
from morpho.stats.models.base import Model, Resampler
from morpho.stats.permutation import PermutationTest
from morpho.stats.random_field import ROUGHNESS
from morpho.stats.relabelling import Plan
from morpho.stats.streaming import Stream
from morpho.stats.tails import check_tail, count_tails
from morpho.stats.variance import Survey, Verdict, judge, survey

__all__ = [
    "CORRECTIONS",
    "Corrected",
    "Field",
    "Inference",
    "analyse",
    "check",
    "correct",
    "verdict",
]


@dataclass(frozen=True, eq=False)
class Inference:
    """How to test a map.

    Parameters
    ----------
    correction
        One of `CORRECTIONS`, by name.
    permutations
        Random relabellings. If no more than this exist, all are used and p is exact.
    tail
        "two-sided", "greater" or "less".
    cluster_threshold
        The uncorrected p, in that tail, below which points form clusters.
    blocks : (n_scans,) int, optional
        Scans are exchanged only within a block...
    whole_blocks
        ...or blocks are exchanged as units, among those of equal size.
    fwhm
        A fixed smoothness in mm for random field theory, in place of the residuals' own.
    variance
        "unequal" uses the model's robust form, "equal" its plain one, and "auto" the plain one if
        the map passes the check of variances. None is "equal" without that check.
    coverage
        The least share of the scans that must have a value at a point for it to be tested.
    variance_floor
        This share of the map's median variance is added to each point's, so that no point stands
        out for its low variance alone. It applies where a linear model's t is resampled.
    """

    correction: str = "permutation"
    permutations: int = 5000
    seed: int = 0
    tail: str = "two-sided"
    cluster_threshold: float = 0.001
    blocks: Ints | None = None
    whole_blocks: bool = False
    fwhm: float | None = None
    variance: str | None = None
    coverage: float = COVERAGE
    variance_floor: float = 0.0

    def __post_init__(self) -> None:
        check_tail(self.tail)
        if self.correction not in list(CORRECTIONS):
            self._refuse("correction", f"one of {', '.join(map(repr, CORRECTIONS))}")
        for name, least in [("permutations", 1), ("seed", 0)]:
            value = getattr(self, name)
            if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
                self._refuse(name, f"a whole number, {least} or more")
            object.__setattr__(self, name, int(value))
        require_at_most("permutations", self.permutations, MAX_PERMUTATIONS)
        if not _between(self.cluster_threshold, 0, 0.5):
            self._refuse("cluster_threshold", "a p-value between 0 and 0.5, such as 0.001")
        if self.fwhm is not None and not _between(self.fwhm, 0, np.inf):
            self._refuse("fwhm", "a positive width in mm, or None to estimate it")
        if self.variance is not None and self.variance not in VARIANCES:
            self._refuse("variance", f"one of {', '.join(map(repr, VARIANCES))}")
        if isinstance(self.coverage, bool) or not _between(self.coverage, 0.5 - 1e-12, 1 + 1e-12):
            self._refuse("coverage", "a share of the scans from 0.5 to 1")
        if not _between(self.variance_floor, -1e-12, 1 + 1e-12):
            self._refuse(
                "variance_floor", "a share of the median variance from 0 to 1, such as 0.25"
            )
        if self.blocks is not None:
            blocks = np.array(self.blocks)
            if blocks.ndim != 1 or blocks.dtype.kind not in "iub":
                raise InputError(
                    f"blocks is {blocks.dtype}, shaped {blocks.shape}; give one integer per scan."
                )
            object.__setattr__(self, "blocks", blocks.astype(np.int64))
        elif self.whole_blocks:
            raise InputError(
                "whole_blocks is set, but there are no blocks; say which scans form one."
            )

    @property
    def method(self) -> Correction:
        return CORRECTIONS[self.correction]

    @property
    def plan(self) -> Plan:
        return Plan(self.permutations, self.seed, self.blocks, self.whole_blocks)

    def _refuse(self, name: str, needed: str) -> None:
        raise InputError(f"{option(name)} is {getattr(self, name)!r}; give {needed}.")

    def settings(self) -> dict[str, Any]:
        """The choices that affect this correction's results, as plain JSON values."""
        chosen: dict[str, Any] = {"correction": self.correction, "tail": self.tail}
        if self.method.clusters:
            chosen["cluster_threshold"] = float(self.cluster_threshold)
        if self.method.random_field and self.fwhm is not None:
            chosen["fwhm"] = float(self.fwhm)
        if self.method.resampled:
            chosen |= {"permutations": self.permutations, "seed": self.seed}
        if self.blocks is not None:
            digest = hashlib.sha256(self.blocks.astype("<i8").tobytes()).hexdigest()
            chosen |= {"blocks": digest[:16], "whole_blocks": bool(self.whole_blocks)}
        if self.variance is not None:
            chosen["variance"] = self.variance
        if self.coverage != COVERAGE:
            chosen["coverage"] = float(self.coverage)
        if self.variance_floor and self.method.resampled:
            chosen["variance_floor"] = float(self.variance_floor)
        return chosen


def _between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) < high


def check(model: Model, inference: Inference) -> None:
    """Raise now what `analyse` would raise about this model and inference, before any long work."""
    _resampler(model, inference)
    if inference.variance == "unequal":
        _resampler(model.robust(np.ones(model.n_scans)), inference)


def _resampler(model: Model, inference: Inference) -> Resampler | None:
    if model.kind == "F" and inference.tail != "two-sided":
        raise DesignError(
            f"tail is {inference.tail!r}, but an F test has no direction. Leave the tail "
            "two-sided, or test a single difference or slope of one measure."
        )
    if inference.blocks is not None and len(inference.blocks) != model.n_scans:
        raise InputError(
            f"blocks has {len(inference.blocks)} entries for {model.n_scans} scans; give one each."
        )
    if inference.whole_blocks and inference.method.corrects and not inference.method.resampled:
        raise DesignError(
            f"The correction {inference.correction!r} treats scans as independent, but "
            "whole_blocks says that those of one block are not, so its p-values would be too "
            "small. Correct by permutation, or replace the blocks by a random intercept."
        )
    if not inference.method.resampled:
        return None
    return model.resampler(inference.plan)


def analyse(
    model: Model, data: Matrix | Sequence[Matrix], domain: Domain, inference: Inference
) -> Field:
    """Fit and test one scale. Every scale gets the same relabellings.

    `data` is (n_scans, n_points), or a list of such matrices if the model takes several measures.
    A point is tested on the scans whose values there are finite. It is left untested if they are
    too few, or if it is constant or fitted exactly.
    """
    measures = list(data) if isinstance(data, Sequence) else [data]
    model = model.for_measures(len(measures))
    for measure in measures:
        if tuple(measure.shape) != (model.n_scans, domain.n_points):
            raise InputError(
                f"The data are shaped {tuple(measure.shape)}, but the design has {model.n_scans} "
                f"scans and the search region {domain.n_points} points; give a row for each scan "
                "and a column for each point."
            )
    with running(Resources()):
        model, found, notes = _chosen(model, measures, inference)
        resampler, stream = _resampler(model, inference), Stream(measures, model.footprint)
        smooth = inference.method.random_field
        field, residuals = fit_field(
            model, stream, inference.tail, smooth and not inference.fwhm, inference.coverage
        )
        notes |= {"settings": inference.settings(), "tail_df": model.tail_df}
        field = replace(field, notes=notes | {"tail_ratio": model.tail_ratio()})
        if found is not None:
            scans = np.array([found.variances, found.shares])
            field = replace(field, check_statistics=found.statistics, check_scans=scans)
        if resampler is not None:
            return _with_null(field, model, resampler, stream, domain, inference)
        if smooth:
            return _with_resels(field, residuals, model.roughness, domain, inference)
        return field


def _chosen(
    model: Model, measures: Sequence[Matrix], inference: Inference
) -> tuple[Model, Survey | None, dict[str, Any]]:
    """The plain or the robust model, the evidence on the variances, and notes on the choice."""
    if inference.variance is None:
        return model, None, {"robust": False}
    stream = Stream(measures, model.footprint)
    found, variances = survey(model, stream, inference.plan, inference.coverage)
    failed = found is not None and judge([found]).cause is not None
    if inference.variance == "unequal":
        return model.robust(variances), found, {"robust": True}
    if inference.variance == "auto" and failed:
        with suppress(DesignError):  # the result warns that the plain test was kept
            robust = model.robust(variances)
            _resampler(robust, inference)
            return robust, found, {"robust": True}
    return model, found, {"robust": False}


def verdict(fields: Sequence[Field]) -> Verdict | None:
    """The check of variances over all these scales; None if none of them was checked."""
    surveys = [
        Survey(field.check_statistics, *field.check_scans)
        for field in fields
        if field.check_statistics is not None and field.check_scans is not None
    ]
    return judge(surveys) if surveys else None


def _with_null(
    field: Field,
    model: Model,
    resampler: Resampler,
    stream: Stream,
    domain: Domain,
    inference: Inference,
) -> Field:
    tail, stat, floor, shrink = inference.tail, field.stat, 0.0, 1.0
    if inference.variance_floor and resampler.takes_floor and field.n_tested:
        # The variance without the tested term, which no relabelling changes.
        variances = field.se**2 * (field.df + stat**2) / (field.df + 1)
        floor = inference.variance_floor * float(np.nanmedian(variances))
        stat, shrink = (
            field.effect / np.sqrt(field.se**2 + floor),
            (1 + inference.variance_floor) ** -0.5,
        )
        field = replace(field, stat=stat / shrink, notes=field.notes | {"floor": floor})
    gaps = field.n is not None and np.ndim(field.df) > 0
    if gaps and not model.df_varies:
        stat = on_common_df(stat, field.df, model)

    def run(resampler: Resampler) -> tuple[Floats, Floats]:
        if not field.n_tested:
            return stat, np.zeros(resampler.relabellings.count)
        resampler.floor = floor
        resampler = Filling(model, resampler, inference.plan) if gaps else resampler
        test = PermutationTest(resampler, stream, stat, tail)
        if inference.method.function is None:
            return test.peaks()
        threshold = resampler.threshold(inference.cluster_threshold / count_tails(field.kind, tail))
        return test.maps(*inference.method(domain, tail, shrink * threshold))

    def described(resampler: Resampler) -> dict[str, Any]:
        return {
            "scheme": resampler.relabellings.name,
            "procedure": resampler.procedure,
            "exhaustive": resampler.relabellings.exhaustive,
        }

    evidence, null = run(resampler)
    field = replace(field, evidence=evidence, null=null, notes=field.notes | described(resampler))
    if (wild := model.wild_bootstrap(inference.plan)) is None:
        return field
    return replace(field, wild_null=run(wild)[1], notes=field.notes | {"wild": described(wild)})


def _with_resels(
    field: Field, residuals: Floats | None, roughness: float, domain: Domain, inference: Inference
) -> Field:
    from morpho.stats.resels import count_resels, measure_region
    from morpho.stats.tables import find_clusters

    tested = ~np.isnan(field.stat)
    if residuals is None:
        assert inference.fwhm is not None
        places, scale = domain.coordinates, roughness / inference.fwhm**2
    else:
        places, scale = residuals, roughness / ROUGHNESS
    resels, shares = count_resels(domain, tested, places, scale)
    fwhm = inference.fwhm
    if fwhm is None and resels[-1] > 0:
        extent = measure_region(domain, tested)
        fwhm = (extent / resels[-1]) ** (1 / domain.dimension) * roughness**0.5
    evidence = None
    if inference.method.clusters:
        labels = find_clusters(field.stat, field.p < inference.cluster_threshold, domain)
        evidence = np.where(labels > 0, np.bincount(labels, shares)[labels], np.nan)
    notes = field.notes | {"fwhm": None if fwhm is None else float(fwhm)}
    return replace(field, resels=resels, evidence=evidence, notes=notes)


def correct(
    fields: Sequence[Field], domain: Domain, inference: Inference, widths: int = 1
) -> Corrected:
    """Correct for the search over all points, both tails if two-sided, and all the fields.

    Each scale has `widths` fields in a row, one for each width of smoothing.
    """
    if not fields:
        raise InputError("There are no maps to correct; give at least one scale.")
    for field in fields:
        if field.notes["settings"] != inference.settings() or len(field.stat) != domain.n_points:
            raise InputError(
                f"A map of {len(field.stat):,} points was analysed with {field.notes['settings']}, "
                f"and cannot be corrected on {domain.n_points:,} points with "
                f"{inference.settings()}. Analyse it again."
            )
    if len({field.notes.get("robust") for field in fields}) > 1:
        raise InputError(
            "Some of the scales passed the check of variances and others failed it. Analyse all "
            "with variance='equal', and if their joint `verdict` fails, all with 'unequal'."
        )
    return apply(fields, domain, inference.settings() | {"widths": widths})
