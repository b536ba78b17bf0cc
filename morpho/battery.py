"""A battery: tests that are planned together, run together and corrected together."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd

from morpho.analysis.battery import run_battery
from morpho.analysis.plans import measure_of, measure_text, planned_tests, read_plan
from morpho.analysis.settings import rehearse
from morpho.atlas import Atlas
from morpho.cohort_data.ingest.arrays import identifier
from morpho.cohort_data.table import studied
from morpho.cohort_data.view import View
from morpho.errors import InputError, MorphoError, MorphoWarning, counted, unknown
from morpho.measures.base import Measure
from morpho.result_data import batteries
from morpho.result_data.maps import MapData
from morpho.results import Result
from morpho.schema.plans import Plan, Planned, plan_items, versions
from morpho.schema.settings import SETTINGS
from morpho.schema.studies import latest_definitions
from morpho.study import Study


class Battery:
    """A plan of several tests. Making one stores it, with the date; `run` computes it.

    Parameters
    ----------
    name
        Results are filed under it. Other tests under the same name amend the plan, and its summary
        and report say so.
    formula, contrasts, measures
        Each contrast is tested on each measure. A measure is a name, an object such as
        ``Thickness(fwhm=10)``, or a dict such as ``{"name": "thickness", "fwhm": 10}``.
    tests
        Further tests, each a dict with a ``measure`` and a ``contrast``, and perhaps its own
        ``formula``, ``select``, ``tail`` or ``mask``.
    select
        A condition on the scans, as for `Cohort.select`. Its columns need not exist yet.
    note
        Kept with the plan, such as where it was registered.
    **settings
        As for `Study`.

    Examples
    --------
    >>> battery = morpho.Battery(cohort, "plan", "group + age", ["group", "age"], ["thickness"])
    >>> results = battery.run()
    """

    def __init__(
        self,
        cohort: View,
        name: str,
        formula: str | None = None,
        contrasts: str | Sequence[str] = (),
        measures: Any = (),
        *,
        tests: Sequence[Mapping[str, Any]] = (),
        select: str | None = None,
        note: str = "",
        **settings: Any,
    ) -> None:
        if not isinstance(cohort, View):
            raise InputError(f"cohort is {cohort!r:.60}; give one from Cohort.open(path).")
        for keyword in settings.keys() - SETTINGS.keys():
            raise TypeError(unknown("setting", keyword, SETTINGS))
        archive, name = cohort._archive, identifier(name, "battery's name")
        archive.refresh()
        if name in latest_definitions(archive):
            raise InputError(f"{name!r} names a study. Give the battery another name.")
        common = {"formula": formula, "select": select}
        planned = planned_tests(
            archive, cohort._conditions, common, measures, contrasts, tests, settings
        )
        self._cohort, self._plan = cohort, Plan(name, planned, str(note))
        earlier = versions(archive, name)
        if items := plan_items(archive, self._plan):
            archive.put(items)
            self._warn_if_it_cannot_run()
        if earlier and self._plan.id not in earlier and self._seen_results():
            message = f"This amends the plan {name!r} after its results were seen; reports say so."
            warnings.warn(message, MorphoWarning, stacklevel=2)

    @classmethod
    def read(cls, cohort: View, file: str | os.PathLike[str]) -> Self:
        """Store the plan in a TOML file, whose keys are the arguments above.

        The settings stand under ``[settings]``, and the name is by default the file's.
        """
        return cls(cohort, **read_plan(file))

    @classmethod
    def _stored(cls, cohort: View, plan: Plan) -> Self:
        battery = cls.__new__(cls)
        battery._cohort, battery._plan = cohort, plan
        return battery

    @property
    def name(self) -> str:
        return self._plan.name

    @property
    def planned(self) -> pd.Timestamp:
        """When these very tests were first stored, by the clock of the machine that did it."""
        return pd.Timestamp(versions(self._cohort._archive, self.name)[self._plan.id])

    @property
    def tests(self) -> pd.DataFrame:
        """The plan: a row per test, with its measure, formula, contrast, selection and tail."""
        rows = [
            (measure_text(measure), d.formula, d.contrast, " and ".join(d.conditions), d.tail)
            for measure, d in self._plan.tests
        ]
        return pd.DataFrame(rows, columns=["measure", "formula", "contrast", "select", "tail"])

    def run(self) -> list[Result]:
        """A result for each of `tests`, with ``p_corrected`` allowing for them all.

        After the cohort has changed, this runs the whole again; what is unchanged is looked up.
        """
        archive = self._cohort._archive
        archive.refresh()
        measures = [self._measure(test) for test in self._plan.tests]
        with self._cohort._running():
            keys = run_battery(archive, self._plan, measures)
        return [Result(MapData(archive, key)) for key in keys]

    def table(self) -> pd.DataFrame:
        """The latest run: a row per test, with its strongest peak and its number of clusters.

        ``p_corrected`` allows for the whole battery, and ``p_alone`` for the one test's points.
        """
        return batteries.overview(self._results())

    def summary(self) -> str:
        """The plan's history and the latest run's findings, in plain sentences."""
        return batteries.summary(self._results())

    def report(self, path: str | os.PathLike[str], *, atlas: Atlas | None = None) -> Path:
        """Write the latest run as one HTML file that works offline."""
        from morpho.report.html import write_report

        ids = [result.id for result in self._results()]
        with self._cohort._running():
            return write_report(self._cohort._archive, self.name, path, atlas, ids)

    def _results(self) -> list[MapData]:
        return batteries.latest_run(self._cohort._archive, self.name)

    def _seen_results(self) -> bool:
        return batteries.first_run(self._cohort._archive, self.name) is not None

    def _measure(self, test: Planned) -> Measure:
        study = Study._stored(self._cohort, self.name, test.definition)
        if "type" not in test.measure:  # a study refuses a name that could mean two things
            study._measure(test.measure["name"])
        return study._measure(measure_of(self._cohort._archive, test.measure))

    def _warn_if_it_cannot_run(self) -> None:
        """The data may be yet to come, so this is no error."""
        try:
            for test in self._plan.tests if studied(self._cohort._archive.ledger()).rows else ():
                context = Study._stored(self._cohort, self.name, test.definition)._context
                rehearse(context)
                context.sample([self._measure(test)])
        except MorphoError as error:
            message = (
                f"The plan {self.name!r} is stored, but cannot run on this cohort yet. {error}"
            )
            warnings.warn(message, MorphoWarning, stacklevel=3)

    def __repr__(self) -> str:
        tests = counted(len(self._plan.tests), "test")
        return f"<Battery {self.name}: {tests}, planned on {self.planned:%Y-%m-%d}>"
