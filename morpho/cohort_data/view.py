"""A store as a study needs it: the connection, the selected scans and the limits on work."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Self

import pandas as pd

from morpho.cohort_data.table import included, studied_table
from morpho.runtime.progress import show_progress
from morpho.runtime.resources import Resources, using
from morpho.runtime.threads import running
from morpho.schema.connection import Archive


class View:
    """The part of `Cohort` that `Study` uses."""

    def __init__(self, archive: Archive, limits: Resources, progress: bool) -> None:
        self._archive, self._limits, self._progress = archive, limits, progress
        self._conditions: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """A row per scan that is not excluded: subject, visit and covariates. It is a copy."""
        return included(self._archive.ledger(), self._conditions)[1].copy()

    @property
    def _columns(self) -> list[str]:
        """The covariates that a study can use, also where the cohort has tables and no scans."""
        return list(studied_table(self._archive.ledger()).columns[2:])

    def _view(self, conditions: tuple[str, ...], archive: Archive | None = None) -> Self:
        view = copy.copy(self)
        view._conditions, view._archive = conditions, archive or self._archive
        return view

    @contextmanager
    def _running(self, limits: Resources | None = None) -> Iterator[None]:
        bars = show_progress() if self._progress else nullcontext()
        with using(self._limits), running(limits or Resources()), bars:
            yield
