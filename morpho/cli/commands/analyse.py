"""Commands that put a question to a cohort."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008, PT028

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import morpho
from morpho.cli.commands.export import write_report
from morpho.cli.findings import present
from morpho.cli.measuring import MeasureName, Measuring
from morpho.cli.options import (
    At,
    Computing,
    Expression,
    Filing,
    Flag,
    Inference,
    Printing,
    Regions,
    Select,
    Series,
    Several,
    Store,
    selected,
)
from morpho.cli.output import say
from morpho.cli.tables import emit
from morpho.errors import InputError, counted

Formula = Annotated[
    Expression,
    Parameter(help='Such as "group + age", or "group * years + (1 + years | subject)".'),
]
Contrast = Annotated[
    Expression,
    Parameter(help='Such as "group: patient - control", "age", "group" or "group:years".'),
]


def compare(
    store: Store,
    /,
    *,
    formula: Formula,
    contrast: Contrast,
    recipe: Literal["published", "recommended"] = "published",
    vbm: str = "density",
    model: Literal["distance", "product", "fraction"] | None = None,
    scales: Several = None,
    preserve: Literal["volume", "thickness"] | None = None,
    fwhm: str | None = None,
    voxel_size: float | None = None,
    threshold: float | None = None,
    affine: str | None = None,
    thickness: str = "thickness",
    thickness_fwhm: str | None = None,
    no_correlations: Flag = False,
    filing: Filing = Filing(),
    inference: Inference = Inference(),
    series: Series = Series(),
    labels: Regions = Regions(),
    computing: Computing = Computing(),
) -> None:
    """Test a contrast on cortical thickness, and by VBM at every registration scale. Then
    measure how the findings overlap, explain each cluster, and correlate density with thickness.

    What the store already holds is not computed again.

    Parameters
    ----------
    recipe
        The papers' analysis, or the one that finds most in real brains. The defaults below are
        the published recipe's.
    vbm
        density, or the name of imported gray matter volumes.
    model
        Of density; distance by default.
    scales
        Registration scales, from 0 (affine) to 1 (full). By default 0, 0.1, ..., 1.
    preserve
        With --model fraction: what registration keeps of each scan's tissue.
    fwhm
        Smoothing of the VBM side in mm; several widths are searched. By default 10 for density,
        and none for imported volumes.
    voxel_size
        Of density, in mm; 2 by default.
    threshold
        Of imported volumes: leave out voxels whose mean is below this.
    affine
        Of imported volumes: their space, such as MNI152, or a transform file that leads there from
        the cohort's common space.
    thickness
        thickness, paired-thickness, closest-thickness, or the name of imported maps.
    thickness_fwhm
        Smooth the thickness maps by this width in mm, or search several.
    no_correlations
        Do not correlate density with thickness.
    """
    atlas = labels.load()
    with computing.open(store, at=filing.at) as cohort:
        study = filing.study(
            cohort, formula, contrast, atlas, **inference.settings(), **series.settings()
        )
        volumes = Measuring(
            fwhm, model, scales, voxel_size, threshold=threshold, affine=affine, preserve=preserve
        )
        sides = (
            volumes.of(vbm, cohort, recipe),
            Measuring(thickness_fwhm).of(thickness, cohort, recipe),
        )
        with _filed(study, filing, atlas):
            comparison = study.compare_vbm_thickness(*sides, recipe=recipe)
            present(comparison._data, atlas)
            if not no_correlations:
                present(_correlation(study, *sides)._data, atlas, design=False)


def _correlation(
    study: morpho.Study, vbm: morpho.Measure, thickness: morpho.Measure
) -> morpho.Result | morpho.Correlation:
    vbm, thickness = _at_one_width(vbm), _at_one_width(thickness)
    if not isinstance(vbm, morpho.Density):
        return study.correlate(thickness, vbm)
    models = list(dict.fromkeys(["distance", "fraction", vbm.model]))
    width = vbm._smoothing(0.0) or None
    return study.correlate_density_thickness(models, fwhm=width, thickness=thickness)


def _at_one_width(measure: Any) -> Any:
    """A correlation of two measures searches no widths, so it takes the narrowest."""
    if measure._inner:
        return replace(measure, measure=_at_one_width(measure.measure))
    return replace(measure, fwhm=measure._widths[0]) if measure._widths else measure


def test(
    store: Store,
    measure: MeasureName,
    /,
    *,
    formula: Formula,
    contrast: Contrast,
    joint_with: Several = None,
    variance_floor: float = 0.0,
    filing: Filing = Filing(),
    measuring: Measuring = Measuring(),
    inference: Inference = Inference(),
    series: Series = Series(),
    labels: Regions = Regions(),
    computing: Computing = Computing(),
) -> None:
    """Test a contrast at every point of one measure.

    Parameters
    ----------
    joint_with
        Further measures, to test together with the first by Hotelling's T².
    variance_floor
        The share of the map's median variance that is added to each point's, such as 0.25.
    """
    atlas = labels.load()
    with computing.open(store, at=filing.at) as cohort:
        study = filing.study(
            cohort, formula, contrast, atlas, **inference.settings(), **series.settings()
        )
        first = measuring.of(measure, cohort, atlas=atlas)
        others = [Measuring().of(name, cohort) for name in joint_with or ()]
        with _filed(study, filing, atlas):
            tested = morpho.Joint(first, *others) if others else first
            present(study.test(tested, variance_floor=variance_floor)._data, atlas)


def correlate(
    store: Store,
    measure: MeasureName,
    other: str,
    /,
    *,
    formula: Expression = "1",
    between: str | None = None,
    filing: Filing = Filing(),
    measuring: Measuring = Measuring(),
    inference: Inference = Inference(),
    series: Series = Series(),
    labels: Regions = Regions(),
    computing: Computing = Computing(),
) -> None:
    """Correlate a measure across subjects, at every point, with a score or a second measure.

    Parameters
    ----------
    other
        A numeric column of the table, or a second measure. The measure's flags are for the first.
    formula
        What to remove before correlating, such as "age + sex".
    between
        Test the difference between two groups' correlations: "group: patient - control".
    """
    atlas = labels.load()
    with computing.open(store, at=filing.at) as cohort:
        study = filing.study(
            cohort, formula, None, atlas, **inference.settings(), **series.settings()
        )
        second = other if other in cohort._columns else Measuring().of(other, cohort)
        first = measuring.of(measure, cohort, atlas=atlas)
        with _filed(study, filing, atlas):
            present(study.correlate(first, second, between=between)._data, atlas)


def regions(
    store: Store,
    measure: MeasureName = "thickness",
    /,
    *,
    scale: float | None = None,
    select: Select = None,
    at: At = None,
    format: Printing = "table",
    labels: Regions = Regions(),
    measuring: Measuring = Measuring(),
    series: Series = Series(),
    computing: Computing = Computing(),
) -> None:
    """Print a row per scan, with a measure's mean in each region of --atlas.

    Parameters
    ----------
    scale
        Of density: the registration scale.
    """
    if (atlas := labels.load()) is None:
        raise InputError("Give an atlas, as --atlas lh.aparc.annot rh.aparc.annot.")
    if measuring.harmonize and not (measuring.keep or measuring.fit):
        raise InputError('Say which effects --harmonize must keep, as --keep "group + age".')
    with computing.open(store, at=at) as cohort:
        study = morpho.Study(selected(cohort, select), "regions", **series.settings())
        table = study.regions(measuring.of(measure, cohort, atlas=atlas), atlas, scale)
    if format == "table" and not table["visit"].astype(bool).any():
        table = table.drop(columns="visit")
    emit(table, format, keys=1 + ("visit" in table))


@contextmanager
def _filed(study: morpho.Study, filing: Filing, atlas: morpho.Atlas | None) -> Iterator[None]:
    """After the work in the block, say what became of it, and write the report."""
    before = study.results()
    yield
    after = study.results()
    where = f"as the study {study.name} in {study.cohort.path.name}"
    where += f" at {filing.at}" if filing.at else ""
    new = len(after) > len(before)
    say(f"\nStored {where}." if new else f"\nNothing was computed: this is stored {where}.")
    superseded = [set(each["id"][each["status"] == "superseded"]) for each in (before, after)]
    if lost := superseded[1] - superseded[0]:
        say(f"It supersedes {counted(len(lost), 'earlier result')} of that study, kept there too.")
    if filing.report is not None:
        write_report(study, filing.report, atlas)
