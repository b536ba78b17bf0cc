"""A cohort of subjects, kept in a store."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from morpho.cohort_data import edits, freezes, history, maintenance, queries
from morpho.cohort_data.ids import find_anyone
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.queries import Names
from morpho.cohort_data.sample import Request, gather
from morpho.cohort_data.selection import satisfied
from morpho.cohort_data.subjects import has_subject, subject_ids, subject_of
from morpho.cohort_data.summary import visit_summary
from morpho.cohort_data.table import included, selected, studied_table
from morpho.cohort_data.view import View
from morpho.errors import InputError, NotFoundError, spelled, unknown
from morpho.runtime.resources import Resources
from morpho.schema.connection import Archive
from morpho.schema.plans import latest_plans
from morpho.schema.results import stored_results
from morpho.schema.studies import latest_definitions

if TYPE_CHECKING:
    from morpho.atlas import Atlas
    from morpho.battery import Battery
    from morpho.cohort_model import CohortModel
    from morpho.results import Comparison, Correlation, Result
    from morpho.study import Study
    from morpho.subject import Subject
    from morpho.surface import Surface

    Surfaces = tuple[Surface, Surface] | Surface

PathLike = str | os.PathLike[str]


class Cohort(View):
    """Subjects, their scans and covariates, and every result made from them. Use `Cohort.open`.

    A cohort always shows the store as it is now, whichever process changed it.
    """

    @classmethod
    def open(
        cls,
        path: PathLike,
        create: bool = False,
        *,
        workers: int | None = None,
        memory: int | str | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> Cohort:
        """Open a store's folder, or a packed file. Only the catalog is read.

        Parameters
        ----------
        workers
            Threads to use; by default, every core that the process may run on.
        memory
            Such as "4GB"; 2 GB by default. Larger data spill to the store.
        executor
            A ``dask.distributed.Client`` whose workers see the store at the same path.
        progress
            Draw progress bars on long work.
        """
        limits = Resources.parse(workers, memory, executor)
        return cls(Archive(path, create), limits, progress)

    @classmethod
    def rebuild(cls, path: PathLike, *, accept_loss: bool = False) -> Cohort:
        """Restore a lost or damaged catalog from the records, and open the store."""
        maintenance.rebuild(path, accept_loss)
        return cls.open(path)

    # Adding

    def add(
        self,
        source: PathLike,
        table: PathLike | pd.DataFrame | None = None,
        *,
        layout: str | None = None,
        replace: bool = False,
        reason: str = "",
        register: bool = False,
        sphere: Any = None,
        max_degree: int | None = None,
        table_options: Mapping[str, Any] | None = None,
        dry_run: bool = False,
    ) -> ImportReport:
        """Add a pipeline's folder. Only new scans are fitted; a bad one is reported and left out.

        Parameters
        ----------
        table, table_options
            Covariates, and keywords for `add_table`. By default, a BIDS folder's own tables.
        layout
            The pipeline's name, such as "freesurfer", "bids" or "cat12"; detected by default.
        replace
            Fit again the scans whose files have changed; the old ones stay, for old results. Also
            those whose records are damaged, or that are stored to another ``max_degree``.
        reason
            Why scans are replaced, for `history`. The other methods that add take it too.
        register
            Compute a registered sphere for scans that lack one.
        sphere
            Another of the pipeline's registrations by name, or the files of a shared sphere.
        max_degree
            Store series to this degree, rather than to 120 or the most that the mesh allows.
        dry_run
            Report what would be done, and change nothing.
        """
        from morpho.cohort_data.ingest.fit import FitOptions
        from morpho.cohort_data.ingest.folders import add_folder

        options = FitOptions(replace, register, max_degree, reason)
        with self._running():
            return add_folder(
                self._archive, source, layout, table, table_options, sphere, options, dry_run
            )._warn()

    def add_freesurfer(self, source: PathLike, table: Any = None, **options: Any) -> ImportReport:
        """`add` a FreeSurfer subjects folder, cross-sectional or longitudinal."""
        return self.add(source, table, layout="freesurfer", **options)

    def add_bids(self, source: PathLike, table: Any = None, **options: Any) -> ImportReport:
        """`add` sMRIPrep's or fMRIPrep's derivatives."""
        return self.add(source, table, layout="bids", **options)

    def add_hcp(self, source: PathLike, table: Any = None, **options: Any) -> ImportReport:
        """`add` a folder of HCP subjects."""
        return self.add(source, table, layout="hcp", **options)

    def add_civet(self, source: PathLike, table: Any = None, **options: Any) -> ImportReport:
        """`add` CIVET's output."""
        return self.add(source, table, layout="civet", **options)

    def add_scan(
        self,
        subject: str,
        visit: str | None = None,
        *,
        left: Surfaces | None = None,
        right: Surfaces | None = None,
        whole: Surfaces | None = None,
        covariates: Mapping[str, Any] | None = None,
        cortex: Mapping[str, Any] | None = None,
        affine: Any = None,
        space: str = "MNI305",
        template: str | None = None,
        replace: bool = False,
        reason: str = "",
        register: bool = False,
        max_degree: int | None = None,
    ) -> ImportReport:
        """Add one scan. Each part is (white, pial), or one Surface for a structure without both.

        Parameters
        ----------
        cortex
            By part, which vertices are cortex. By default, all but the largest patch where the
            surfaces touch.
        affine, space
            A (4, 4) matrix or transform file from scanner RAS to a common space, and its name.
        template
            What the spheres are registered to, such as "fsaverage". A cohort never mixes two.
        """
        from morpho.cohort_data.ingest.arrays import given_scan
        from morpho.cohort_data.ingest.fit import FitOptions
        from morpho.cohort_data.ingest.scans import import_given

        parts = {"left": left, "right": right, "whole": whole}
        scan = given_scan(subject, visit, parts, cortex, affine, covariates, space, template)
        with self._running():
            report = import_given(
                self._archive, [scan], 1, FitOptions(replace, register, max_degree, reason)
            )
        if report.changed:
            raise InputError(
                f"{report.changed[0]} is stored with other surfaces. Give this scan a visit of its "
                "own, or pass replace=True."
            )
        for name, reason in (report.failed | report.skipped).items():
            raise InputError(f"{name}: {reason}")
        return report._warn()

    def add_scans(
        self,
        scans: Iterable[Any],
        *,
        space: str = "MNI305",
        template: str | None = None,
        replace: bool = False,
        reason: str = "",
        register: bool = False,
        max_degree: int | None = None,
    ) -> ImportReport:
        """Add many scans in parallel, such as ``Simulation.scans()``; they may come lazily.

        Each has a ``subject`` and ``parts`` (by part, as for `add_scan`), and perhaps a ``visit``,
        ``cortex``, ``affine`` and ``covariates``.
        """
        from morpho.cohort_data.ingest.arrays import described_scan
        from morpho.cohort_data.ingest.fit import FitOptions
        from morpho.cohort_data.ingest.scans import import_given

        given = (described_scan(scan, space, template) for scan in scans)
        total = len(scans) if isinstance(scans, Sized) else None
        options = FitOptions(replace, register, max_degree, reason)
        with self._running():
            return import_given(self._archive, given, total, options)._warn()

    def add_table(
        self, table: PathLike | pd.DataFrame, *, wide: bool | Sequence[str] = False, **options: Any
    ) -> ImportReport:
        """Add covariates from CSV, TSV, xlsx, qdec, FSGD or a DataFrame.

        A table without visits describes subjects. ``wide`` turns columns such as ``CES-D_1`` and
        ``CES-D_2`` into visits; it may list other endings, as ``["pre", "post"]``. Where a file is
        ambiguous, the options ``id_column``, ``visit_column``, ``encoding``, ``decimal``,
        ``day_first``, ``sheet``, ``missing`` and ``text`` settle it.
        """
        from morpho.cohort_data.ingest.table_files import named_table
        from morpho.cohort_data.ingest.tables import add_tables

        report = ImportReport()
        with self._archive.exclusive() as ledger:  # how a table is read depends on the cohort
            read = named_table(table, {"wide": wide, **options}, ledger)
            add_tables(self._archive, [[read]], report)
        return report._warn()

    def add_maps(
        self,
        name: str,
        maps: Mapping[Any, Any],
        sphere: Any = None,
        *,
        mask: Any = None,
        space: str | None = None,
        replace: bool = False,
        reason: str = "",
        amount: bool | None = None,
    ) -> ImportReport:
        """Add maps made elsewhere, as a measure of this name.

        Parameters
        ----------
        maps
            By subject or (subject, visit): a volume (file or nibabel image), or by part the values
            at each vertex (file or array), or one file or array with both hemispheres' values.
        sphere
            For values by vertex: "fsaverage5"; by part, a sphere's file or a Surface; "own" for the
            sphere that each scan was added with; or, keyed like ``maps``, each scan's spheres.
            For CIVET's maps, any of its resampled surfaces serves.
        mask
            The points that may be tested: a volume, or by part a label file or booleans.
        space
            The name of the volumes' space, such as "MNI152".
        amount
            Whether the values are an amount per vertex, whose sum is kept when it is resampled from
            each scan's own sphere. By default, those in ``lh.area``, ``lh.volume`` and the like.
        """
        from morpho.cohort_data.ingest.maps import add_maps

        with self._running():
            report = add_maps(
                self._archive, name, maps, sphere, mask, space, replace, amount, reason
            )
        return report._warn()

    # Keeping

    def correct(
        self, subject: str, values: Mapping[str, Any], *, visit: str | None = None, reason: str = ""
    ) -> None:
        """Correct covariates of a subject, or of one visit. ``None`` makes a value missing."""
        edits.correct(self._archive, subject, visit, values, reason)

    def exclude(self, subject: str, visit: str | None = None, *, reason: str) -> None:
        """Leave a scan, or all of a subject's, out of every study. The data stay."""
        edits.set_excluded(self._archive, subject, visit, reason, True)

    def include(self, subject: str, visit: str | None = None, *, reason: str = "") -> None:
        """Undo an exclusion."""
        edits.set_excluded(self._archive, subject, visit, reason, False)

    def withdraw(self, subject: str, *, reason: str = "") -> list[str]:
        """Delete a subject's scans, maps, covariates and cached values from the disk, for good.

        Results that used them are marked. Their ID stays, so that no later import brings them back.
        They leave every freeze too; this returns the names of those that it changed.
        """
        from morpho.cohort_data.withdrawal import withdraw

        return withdraw(self._archive, subject, str(reason))

    def readmit(self, subject: str, *, reason: str = "") -> None:
        """Allow a withdrawn subject's data to be added again."""
        edits.readmit(self._archive, subject, reason)

    def regroup(
        self,
        scans: Mapping[Any, Any] | None = None,
        *,
        by: str | None = None,
        reason: str = "",
        dry_run: bool = False,
    ) -> pd.DataFrame:
        """Move scans under the right subject and visit. Nothing is fitted again.

        By default, subjects with names such as ``sub-01_ses-2`` or ``ann_tp2`` become visits.

        Parameters
        ----------
        scans
            The new subject, or (subject, visit), by the old. All move at once, so two can swap.
        by
            A covariate that names each scan's person.
        dry_run
            Only list the moves.

        Returns
        -------
        DataFrame
            A row per move: ``subject``, ``visit``, ``new_subject`` and ``new_visit``.

        Examples
        --------
        >>> cohort.regroup({"sub-31": ("sub-07", "ses-2")}, reason="enrolled twice")
        """
        from morpho.cohort_data.regrouping import regroup

        return regroup(self._archive, scans, by, str(reason), dry_run)

    def set_time(self, column: str, unit: str | None = None) -> None:
        """Derive ``years`` since baseline from this column of dates, ages or times.

        ``unit`` is "years", "months", "weeks" or "days". Without this call, a cohort with repeated
        visits takes a column whose name says that it is a time, a date or an age.
        """
        edits.set_time(self._archive, column, unit)

    def history(self, subject: str | None = None) -> pd.DataFrame:
        """Every addition, correction, exclusion and withdrawal, oldest first."""
        if subject is not None:
            subject = find_anyone(self._archive.ledger(), subject)
        return history.history(self._archive, subject)

    # Freezes

    def freeze(self, name: str, *, note: str = "", columns: Sequence[str] = ()) -> Cohort:
        """Name the cohort as it is, results too, and return it as `at` does. It copies nothing.

        On a freeze or a date, this names that state. ``columns`` then adds covariates that it
        lacks, with their values of today. A selection is no part of a freeze.

        Examples
        --------
        >>> paper = cohort.freeze("paper-2026", note="as submitted")
        >>> review = paper.freeze("review", columns=["education"])
        """
        if self._conditions:
            raise InputError("A freeze is of the whole cohort. Freeze that, and then select.")
        return self._view((), freezes.freeze(self._archive, name, note, columns))

    def at(self, when: str | date) -> Cohort:
        """The cohort as it was at a freeze, or at the end of a date such as "2026-03-31" (UTC).

        Only a withdrawal changes it. Studies can run on it, and their results stay current.
        """
        return self._view(self._conditions, freezes.at(self._archive, when))

    @property
    def freezes(self) -> pd.DataFrame:
        """A row per freeze: its name, time and size, who has withdrawn from it, and its note."""
        return freezes.freezes_table(self._archive)

    # Looking

    @property
    def path(self) -> Path:
        return self._archive.path

    @property
    def excluded(self) -> pd.DataFrame:
        """The excluded scans, with the reasons."""
        ledger = self._archive.ledger()
        rows = [(*row.id, ledger.exclusion(row)) for row in selected(ledger, self._conditions)[0]]
        return pd.DataFrame(
            [r for r in rows if r[2] is not None], columns=["subject", "visit", "reason"]
        )

    @property
    def subjects(self) -> list[str]:
        """IDs of the subjects in `table`."""
        return list(subject_ids(self._archive.ledger(), self._conditions))

    @property
    def maps(self) -> list[str]:
        """Names of the imported maps."""
        return list(self._archive.ledger().map_spaces)

    def select(self, condition: str) -> Cohort:
        """A view of the scans that meet a condition, such as ``"age >= 18 and sex == 'F'"``."""
        if not isinstance(condition, str):
            raise InputError(f"condition is {condition!r:.60}; give text, such as 'age >= 18'.")
        satisfied(studied_table(self._archive.ledger()), condition, check_levels=True)
        return self._view((*self._conditions, condition))

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """Scans and missing visits by visit and a column, by default ``group`` if there is one."""
        return visit_summary(self._archive.ledger(), self._conditions, by)

    def model(
        self, bandwidth: float = 1e-4, degree: int | str = "auto", *, space: str = "auto"
    ) -> CohortModel:
        """The template, the variance around it and each scan's trajectory. See `Study`."""
        from morpho.cohort_model import CohortModel
        from morpho.common_space.frame import Frame

        sample = gather(self._archive.ledger(), Request(self._conditions, surfaces=True))
        with self._running():
            return CohortModel(Frame.of(self._archive, sample, bandwidth, degree, space), sample)

    def quality(self, bandwidth: float = 1e-4, *, space: str = "auto") -> pd.DataFrame:
        """A row per scan: fit error, degree, distance from the template, thickness and flags.

        A cohort without surfaces has only the flags that its names, tables and maps give.
        """
        from morpho.common_space.quality import quality_table, with_other_flags

        rows, table = included(self._archive.ledger(), self._conditions)[0], None
        if not rows or any(row.scan for row in rows):
            model = self.model(bandwidth, space=space)
            with self._running():
                table = quality_table(model._frame, model._sample.rows, model._sample.dropped)
        return with_other_flags(self._archive, rows, table)

    def drift(self, by: str | Sequence[str] | None = None, *, space: str = "auto") -> pd.DataFrame:
        """Mean thickness (mm) at each visit: of all scans, and by the levels of some columns.

        By default those are ``group`` and any that names a scanner, site, protocol or version.
        ``change`` is the mean percentage by which a scan differs from its subject's previous one.
        """
        from morpho.cohort_data.acquisition import thickness_by_wave

        return thickness_by_wave(self._archive.ledger(), self.quality(space=space), by)

    def add_summaries(
        self, names: Sequence[str] | None = None, *, bandwidth: float = 0.0
    ) -> pd.DataFrame:
        """Measure numbers such as each scan's ``total_area``, add them to `table`, return them.

        A number belongs to its scan: when that is replaced, it is missing until this is run again.
        """
        from morpho.common_space.summaries import add_summaries

        rows = included(self._archive.ledger(), self._conditions)[0]
        with self._running():
            return add_summaries(self._archive, rows, names, bandwidth)

    # Querying

    def results(
        self,
        study: Names = None,
        measure: Names = None,
        *,
        contrast: Names = None,
        max_p: float | None = None,
        since: Any = None,
        until: Any = None,
        stale: bool | None = None,
        near: tuple[float, float, float] | None = None,
        radius: float = 10.0,
        space: Names = None,
    ) -> pd.DataFrame:
        """Stored results, oldest first, with their ``status`` and the ``reason`` for it.

        ``max_p`` limits the least corrected p; ``since`` and ``until`` the date (UTC);
        ``stale=False`` keeps the current ones; ``near`` those with a significant peak within
        ``radius`` mm. A filter by name takes one, or a list.
        """
        wanted = queries.Filter(
            study, measure, contrast, max_p, since, until, stale, near, radius, space
        )
        return queries.results_table(self._archive, wanted)

    def peaks(
        self,
        study: Names = None,
        measure: Names = None,
        *,
        contrast: Names = None,
        max_p: float | None = None,
        since: Any = None,
        until: Any = None,
        stale: bool | None = None,
        near: tuple[float, float, float] | None = None,
        radius: float = 10.0,
        space: Names = None,
    ) -> pd.DataFrame:
        """The peaks of stored results, current and significant first. Filters as for `results`."""
        wanted = queries.Filter(
            study, measure, contrast, max_p, since, until, stale, near, radius, space
        )
        return queries.peaks_table(self._archive, wanted)

    def effects(
        self,
        study: Names = None,
        measure: Names = None,
        *,
        near: tuple[float, float, float] | None = None,
        radius: float = 10.0,
        region: Any = None,
        atlas: Atlas | None = None,
        contrast: Names = None,
        since: Any = None,
        until: Any = None,
        stale: bool | None = None,
        space: Names = None,
    ) -> pd.DataFrame:
        """One place in every stored map, null results too. `morpho.forest_plot` draws it.

        Parameters
        ----------
        near, radius
            Take the tested point nearest to (x, y, z), if it is within this many mm.
        region, atlas
            Or fit each result's model to the scans' means over a `Mask`, or over an atlas's
            region: a name, (part, name), or a list of those.

        Returns
        -------
        A row per result, filtered as by `results`: ``effect``, the ends ``low`` and ``high`` of
        its 95 % interval, ``n`` scans, the uncorrected ``p``, and a ``note`` if there is no effect.
        """
        from morpho.analysis.effects import effects_table

        wanted = queries.Filter(
            study, measure, contrast, None, since, until, stale, near, radius, space
        )
        with self._running():
            return effects_table(self._archive, wanted, region, atlas)

    def result(self, result_id: str) -> Result | Comparison | Correlation:
        """A stored result, by its id or the start of it."""
        from morpho.results import open_result

        return open_result(self._archive, result_id)

    @property
    def studies(self) -> list[str]:
        """Names of the stored studies."""
        self._archive.refresh()
        return list(latest_definitions(self._archive))

    def study(self, name: str) -> Study[Cohort]:
        """A stored study, with the definition that it was last run with."""
        from morpho.study import Study

        if name not in self.studies:
            raise NotFoundError(unknown("study", name, self.studies) + self._elsewhere(name))
        return Study._stored(self, name, latest_definitions(self._archive)[name])

    @property
    def batteries(self) -> list[str]:
        """Names of the stored batteries."""
        self._archive.refresh()
        return list(latest_plans(self._archive))

    def battery(self, name: str) -> Battery:
        """A stored battery, with its latest plan."""
        from morpho.battery import Battery

        if name not in self.batteries:
            raise NotFoundError(unknown("battery", name, self.batteries) + self._elsewhere(name))
        return Battery._stored(self, latest_plans(self._archive)[name])

    def _elsewhere(self, name: str) -> str:
        """Where results of this name are, for a message."""
        records = (record for _, record in stored_results(self._archive.today))
        for record in (record for record in records if record.study == name):
            kind = "battery" if record.battery else "study"
            if record.freeze:
                at = spelled(f"cohort.at({record.freeze!r})", f"--at {record.freeze!r}")
                return f" It is a {kind} of a freeze; use {at}."
            return f" It is a {kind} of today's cohort."
        return ""

    # The store

    def verify(self) -> pd.DataFrame:
        """Check every hash. A row per damaged record, with the results that depend on it."""
        return maintenance.verify(self._archive)

    def gc(self) -> dict[str, int]:
        """Delete cached maps and leftovers, and merge small records. Others may keep working."""
        return maintenance.collect(self._archive)

    def pack(self, file: PathLike) -> Path:
        """Write the whole store as one HDF5 file, which `open` reads."""
        return maintenance.pack(self._archive, file)

    def unpack(self, folder: PathLike) -> Cohort:
        """Copy a pack or any store to a new, writable folder, with its history; and open that."""
        return self._view(self._conditions, maintenance.unpack(self._archive, folder))

    def __getitem__(self, subject: str) -> Subject:
        """A subject with their scans, excluded ones too."""
        return subject_of(self._archive, self._conditions, subject)

    def __contains__(self, subject: object) -> bool:
        return has_subject(self._archive.ledger(), self._conditions, subject)

    def __iter__(self) -> Iterator[Subject]:
        return (self[subject] for subject in self.subjects)

    def __len__(self) -> int:
        """The number of subjects."""
        return len(self.subjects)

    def __repr__(self) -> str:
        where = f" at {self._archive.frozen_as}" if self._archive.freeze else ""
        where += "".join(f" where {condition}" for condition in self._conditions)
        return f"<Cohort {self.path.name}{where}: {len(self)} subjects, {len(self.table)} scans>"

    def _repr_html_(self) -> str:
        from html import escape

        return f"<p>{escape(repr(self)[1:-1])}</p>{self.table.to_html(max_rows=20)}"
