"""Commands that bring scans, tables and maps into a store."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import morpho
from morpho.cli.map_files import files_by_scan, mask_of, spheres_of
from morpho.cli.options import (
    At,
    Computing,
    Flag,
    Printing,
    Reading,
    Select,
    Several,
    Store,
    opened,
    selected,
)
from morpho.cli.output import complain, say, suggest
from morpho.cli.tables import emit
from morpho.cli.values import sphere_of
from morpho.errors import InputError, MorphoError, counted, listing
from morpho.io.pipelines.registry import PIPELINES
from morpho.runtime.paths import as_path

NewStore = Annotated[
    Path, Parameter(help="The store's folder, such as study.morpho. It may be new.")
]
_LAYOUTS = "".join(f"\n- {p.name}: {p.title}, with `{p.example}`" for p in PIPELINES.values())
_SPHERES = "".join(f"\n- {p.name}: {p.spheres}" for p in PIPELINES.values() if p.spheres)
Layout = Annotated[str | None, Parameter(help=f"By default it is detected.\n{_LAYOUTS}")]
Registration = Annotated[
    Several, Parameter(help=f"Another registration than the pipeline's usual one.\n{_SPHERES}")
]
SOME_FAILED = 1
Reason = Annotated[str, Parameter(help="With --replace: why, for the history.", show_default=False)]


def add(
    store: NewStore,
    source: Path,
    /,
    *,
    table: Path | None = None,
    layout: Layout = None,
    dry_run: Flag = False,
    replace: Flag = False,
    reason: Reason = "",
    register: Flag = False,
    max_degree: int | None = None,
    sphere: Registration = None,
    reading: Reading = Reading(),
    computing: Computing = Computing(),
) -> int:
    """Fit the scans of a pipeline's folder, and add them to a store. Only new scans are fitted.

    A bad scan is reported and left out; the others are added, and the exit code is 1.

    Parameters
    ----------
    source
        A pipeline's output: a folder of subjects, or one subject's folder.
    table
        Covariates: CSV, TSV, xlsx, qdec or FSGD. By default, a BIDS folder's own tables.
    dry_run
        Show what would be taken and skipped, and change nothing.
    replace
        Fit again the scans whose files have changed. The old ones stay, for old results.
    register
        Compute a registered sphere for scans that lack one.
    max_degree
        Store series to this degree, rather than to 120 or the most that the mesh allows.
    """
    from morpho.cohort_data.ingest.fit import FitOptions
    from morpho.cohort_data.ingest.folders import add_folder

    if table is None and reading != Reading():
        raise InputError("The flags for reading a table go with --table FILE; give that too.")
    spheres = sphere_of(sphere, "--sphere") if sphere else None
    if dry_run and _is_new(store):
        fitting = FitOptions(replace, register, max_degree)
        plan = add_folder(None, source, layout, table, reading.settings(), spheres, fitting, True)
        return _account(plan, store)
    with _filling(store, computing, create=not dry_run) as cohort:
        report = _quietly(
            lambda: cohort.add(
                source,
                table,
                layout=layout,
                replace=replace,
                reason=reason,
                register=register,
                sphere=spheres,
                max_degree=max_degree,
                table_options=reading.settings(),
                dry_run=dry_run,
            )
        )
        return _account(report, store, cohort)


def table(
    store: Store,
    file: Path | None = None,
    /,
    *,
    select: Select = None,
    at: At = None,
    format: Printing = "table",
    reading: Reading = Reading(),
) -> int:
    """Add a table of covariates to a store, new or not. Without a file, print its table.

    Parameters
    ----------
    file
        CSV, TSV, xlsx, qdec or FSGD, with a row per subject or per visit.
    """
    if file is None:
        if reading != Reading():
            raise InputError("The flags for reading a table need a file; give it after the store.")
        frame = selected(opened(store, at), select).table
        if format == "table" and not frame["visit"].astype(bool).any():
            frame = frame.drop(columns="visit")
        emit(frame, format, keys=1 + ("visit" in frame), exact=True)
        return 0
    if select is not None or at is not None or format != "table":
        raise InputError("--select, --at and --format are for printing; leave out the file.")
    with _filling(store, Computing()) as cohort:
        report = _quietly(lambda: cohort.add_table(file, **reading.settings()))
    return _account(report, store, cohort)


def add_maps(
    store: NewStore,
    name: str,
    /,
    *patterns: str,
    sphere: Several = None,
    mask: Several = None,
    space: str | None = None,
    replace: Flag = False,
    reason: Reason = "",
    amount: Annotated[bool | None, Parameter(negative="--no-amount")] = None,
    computing: Computing = Computing(),
) -> int:
    """Add maps that were made elsewhere, as a measure that can be tested.

    Volumes: `morpho add-maps S gm "vbm/{subject}_gm.nii.gz" --space MNI152`

    Surfaces: `morpho add-maps S ct "maps/{subject}_{hemi}.mgh" --sphere fsaverage5`

    Parameters
    ----------
    name
        What the measure will be called.
    patterns
        Paths in which {subject} stands for the ID, {visit} for the visit, {hemi} for lh and rh
        (or L and R, or left and right), and * for anything. left=PATTERN names the part outright.
        A file without a side, such as CIFTI, holds both hemispheres.
    sphere
        For values by vertex: fsaverage5; a sphere's file for each hemisphere; own, for the sphere
        that each scan was added with; or a pattern for each scan's spheres. For CIVET's maps, any
        of its resampled surfaces serves.
    mask
        The points that may be tested: a volume, or a label file for each hemisphere.
    space
        The name of the volumes' space, such as MNI152.
    replace
        Take the maps that have changed since they were added.
    amount
        The values are an amount per vertex, whose sum is kept when it is resampled from each
        scan's own sphere. By default, those in lh.area, lh.volume and the like.
    """
    maps = files_by_scan(patterns, on_surface=bool(sphere))
    spheres, masks = spheres_of(sphere), mask_of(mask, on_surface=bool(sphere))
    with _filling(store, computing) as cohort:
        options: dict[str, Any] = {
            "mask": masks,
            "space": space,
            "replace": replace,
            "amount": amount,
        }
        report = _quietly(lambda: cohort.add_maps(name, maps, spheres, reason=reason, **options))
        return _account(report, store, cohort)


@contextmanager
def _filling(store: Path, computing: Computing, create: bool = True) -> Iterator[morpho.Cohort]:
    """Open a store. If it is new and the import is refused, no empty store is left behind."""
    path = as_path(store)
    new_folders = [each for each in (path, *path.parents) if not each.exists()]
    is_new = _is_new(store)
    with computing.open(store, create=create) as cohort:
        created = _contents(path) if is_new else None
        try:
            yield cohort
        except MorphoError:
            # Another process may have begun to fill it, and then it stays.
            if created is not None and _contents(path) == created:
                with suppress(OSError):
                    for each in sorted(created, reverse=True):
                        each.rmdir() if each.is_dir() else each.unlink()
                    for each in new_folders:
                        each.rmdir()
            raise


def _contents(folder: Path) -> set[Path]:
    return set(folder.rglob("*"))


def _is_new(store: Path) -> bool:
    store = as_path(store)
    return not store.exists() or (store.is_dir() and not any(store.iterdir()))


def _quietly(adding: Callable[[], morpho.ImportReport]) -> morpho.ImportReport:
    """Hold back the warnings that only repeat the report."""
    from morpho.cohort_data.ingest.report import ReportWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReportWarning)
        return adding()


def _account(report: morpho.ImportReport, store: Path, cohort: morpho.Cohort | None = None) -> int:
    from morpho.cohort_data.ingest.runs import RUN_COLUMNS

    if report.layout:
        say(f"Layout: {report.layout}")
    say(str(report))
    if report.dry_run or cohort is None:
        say("This was a dry run: nothing was changed, and no mesh was read.")
    else:
        size = f"{counted(len(cohort.table), 'scan')} of {counted(len(cohort), 'subject')}"
        say(f"{store} has {size}.")
        if not len(cohort) and cohort._columns:
            say("Until it has scans, 'morpho test' takes its tables' rows for them.")
        if report.layout and (own := [name for name in RUN_COLUMNS if name in cohort.table]):
            say(f"The pipeline's records gave the columns {listing(own)}.")
        if len(cohort.table) and set(cohort.table.columns) <= {"subject", "visit", *RUN_COLUMNS}:
            say("It has no covariates yet. To add them:")
            suggest("table", store, "YOUR_TABLE.csv")
    if report.failed_tables:
        complain("Error", f"{counted(len(report.failed_tables), 'table')} could not be read.")
    if not report.failed:
        return SOME_FAILED if report.failed_tables else 0
    others = "The others would be added." if report.dry_run else "The others are in the store."
    complain("Error", f"{counted(len(report.failed), 'scan')} could not be added. {others}")
    return SOME_FAILED
