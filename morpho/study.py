"""A study: a definition whose methods compute what the store lacks, save it and return it."""

from __future__ import annotations

import inspect
import os
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from morpho.analysis import comparison, density_thickness, extraction, questions, rerun
from morpho.analysis.masks import named_mask
from morpho.analysis.recipes import recipe_of
from morpho.analysis.run import Context
from morpho.analysis.settings import checked_definition, rehearse
from morpho.arrays import Floats
from morpho.atlas import Atlas
from morpho.cohort_data.ingest.arrays import identifier
from morpho.cohort_data.queries import Filter, results_table
from morpho.cohort_data.view import View
from morpho.errors import InputError, MorphoWarning, unknown
from morpho.measures.base import Binding, Measure
from morpho.measures.change import Derived
from morpho.measures.density import Density
from morpho.measures.imported import Maps, Outcome
from morpho.measures.joint import Joint
from morpho.measures.registry import as_measure, is_custom, shortcuts
from morpho.result_data.composite import ComparisonData, CorrelationData
from morpho.result_data.maps import MapData
from morpho.results import Comparison, Correlation, Result, open_result
from morpho.runtime.resources import Resources
from morpho.schema.keys import digest
from morpho.schema.plans import latest_plans
from morpho.schema.results import ResultRecord, own_results
from morpho.schema.settings import SETTINGS, Definition
from morpho.schema.studies import copy_spaces

C = TypeVar("C", bound=View)


class Study(Generic[C]):
    """A design and its settings, on a cohort. The same request twice is a look-up.

    Parameters
    ----------
    name
        Results are filed under it. Running it with other settings redefines it.
    formula
        Such as ``"group + age"``, or ``"group * years + (1 + years | subject)"``.
    contrast
        Such as ``"group: autism - control"``, ``"age"``, ``"group"`` or ``"group:years"``.
    {settings}
    workers, memory, executor
        As for `Cohort.open`. They change no result.
    """

    def __init__(
        self,
        cohort: C,
        name: str,
        formula: str = "1",
        contrast: str | None = None,
        *,
        workers: int | None = None,
        memory: int | str | None = None,
        executor: Any = None,
        **settings: Any,
    ) -> None:
        if not isinstance(cohort, View):
            raise InputError(f"cohort is {cohort!r:.60}; give one from Cohort.open(path).")
        for keyword in settings.keys() - SETTINGS.keys():
            raise TypeError(unknown("setting", keyword, SETTINGS))
        given = Definition(formula, contrast, cohort._conditions, **settings)
        definition = checked_definition(cohort._archive, given)
        self._cohort, self._limits = cohort, Resources.parse(workers, memory, executor)
        self._context = Context(cohort._archive, identifier(name, "study's name"), definition)
        if self.name in latest_plans(cohort._archive):
            raise InputError(f"{self.name!r} names a battery. Give the study another name.")
        rehearse(self._context)

    @classmethod
    def _stored(cls, cohort: C, name: str, definition: Definition) -> Study[C]:
        """A stored definition opens even if today's cohort no longer suits it."""
        study = cls.__new__(cls)
        study._cohort, study._limits = cohort._view(definition.conditions), Resources()
        study._context = Context(cohort._archive, name, definition)
        return study

    @property
    def name(self) -> str:
        return self._context.name

    @property
    def cohort(self) -> C:
        return self._cohort

    @property
    def formula(self) -> str:
        return self._context.definition.formula

    @property
    def contrast(self) -> str | None:
        return self._context.definition.contrast

    @property
    def definition(self) -> dict[str, Any]:
        """Every setting, as it is stored."""
        return self._context.definition.to_json()

    def test(self, measure: Measure | str, *, variance_floor: float = 0.0) -> Result:
        """Test the contrast at every point of a measure, given as an object or by name.

        ``variance_floor``, such as 0.25, is the share of the map's median variance that is added
        to each point's, so that peaks do not drift to the points that vary least. It applies where
        a linear model's t is corrected by permutation.
        """
        measure = self._measure(measure)
        with self._running():
            key = questions.contrast_map(self._context, measure, None, variance_floor)
        return Result(MapData(self._context.archive, key, measure))

    def test_joint(self, *measures: Measure | str) -> Result:
        """Hotelling's test of several measures at once; by default of density and thickness."""
        return self.test(Joint(*map(self._measure, measures or ("density", "thickness"))))

    def compare_vbm_thickness(
        self,
        vbm: Measure | str = "density",
        thickness: Measure | str = "thickness",
        *,
        affine: Any = None,
        recipe: str = "published",
    ) -> Comparison:
        """Test thickness and VBM, measure how the findings overlap, and explain each cluster.

        Parameters
        ----------
        vbm, thickness
            "density" and "thickness" stand for the recipe's own measures. Any other name or
            measure takes that one's place; ``vbm`` may name imported volumes.
        affine
            For imported volumes, what leads from the cohort's common space to theirs: a (4, 4)
            matrix, or "MNI152" from FreeSurfer's MNI305.
        recipe
            "published" is the papers' analysis. "recommended" finds far smaller effects in real
            brains: it keeps the tissue through registration, searches several widths, and also
            tests the whole cortex's mean and then holds it constant.

        Examples
        --------
        >>> comparison = study.compare_vbm_thickness(recipe="recommended")
        >>> comparison.adjusted.thickness.peaks()
        >>> comparison.explain()
        """
        chosen = recipe_of(recipe)
        vbm, thickness = (chosen.own(given, self._measure(given)) for given in (vbm, thickness))
        if affine is not None:
            vbm = _with_affine(vbm, affine)
        with self._running():
            key = comparison.compare(self._context, vbm, thickness, recipe)
        return Comparison(ComparisonData(self._context.archive, key))

    def correlate_density_thickness(
        self,
        models: Sequence[str] = ("distance", "fraction"),
        *,
        scale: float = 0.0,
        fwhm: float | None = 10.0,
        thickness: Measure | str = "thickness",
    ) -> Correlation:
        """Correlate density with thickness within each scan, and across subjects at each point."""
        names = [models] if isinstance(models, str) else list(dict.fromkeys(models))
        densities = [Density(model, [scale], fwhm) for model in names]
        with self._running():
            key = density_thickness.correlate(self._context, densities, self._measure(thickness))
        return Correlation(CorrelationData(self._context.archive, key))

    def correlate(
        self, measure: Measure | str, other: Measure | str, *, between: str | None = None
    ) -> Result:
        """The partial correlation across subjects, with the formula's terms removed.

        ``other`` is a column of the table, or a second measure. With a column, ``between`` (such as
        ``"group: autism - control"``) tests the difference between two groups' correlations.
        """
        context = self._context
        if isinstance(other, str) and other in ("subject", "visit", *self._cohort._columns):
            other = self._column(other)
        other = self._measure(other)
        measure = self._measure(measure, other.column if isinstance(other, Outcome) else None)
        with self._running():
            if isinstance(other, Outcome):
                key = questions.correlate_score(context, measure, other.column, between)
                return Result(MapData(context.archive, key, measure))
            if between is not None:
                raise InputError("between compares correlations with a column of the table.")
            key = questions.correlate_measures(context, measure, other)
            return Result(MapData(context.archive, key, Joint(measure, other)))

    def values(
        self, measure: Measure | str, scale: float | None = None
    ) -> tuple[pd.DataFrame, dict[str, Floats]]:
        """The scans, and by part their whole maps stacked on a first axis, NaN outside the region.

        These are the very numbers that `test` uses. They are all held in memory.
        """
        with self._running():
            return extraction.whole_maps(self._context, self._measure(measure), scale)

    def regions(
        self, measure: Measure | str, atlas: Atlas, scale: float | None = None
    ) -> pd.DataFrame:
        """A row per scan, and a column such as "left_precentral" with each region's mean."""
        with self._running():
            return extraction.region_means(self._context, self._measure(measure), atlas, scale)

    def results(self, stale: bool | None = None) -> pd.DataFrame:
        """This study's rows of `Cohort.results`."""
        return results_table(self._context.archive, Filter(self.name, stale=stale, own=True))

    def rerun(self) -> list[Result | Comparison | Correlation]:
        """Put every question that was put to this study again, on today's cohort.

        What is unchanged is looked up, and the earlier results stay.
        """
        return self._ask(self._asked())

    def replicate(
        self, cohort: View, name: str | None = None, *, select: str | None = None, **changes: Any
    ) -> list[Result | Comparison | Correlation]:
        """Put every question that was put to this study to another cohort, or to a freeze.

        Parameters
        ----------
        cohort
            It may be the study's own, to see what a change does.
        name
            Of the new study; by default this one's.
        select
            A condition in place of this study's selection; "" for none.
        **changes
            Another ``formula``, ``contrast`` or setting, such as ``mask=result.mask()``.

        Examples
        --------
        >>> study.replicate(cohort.at("paper"), "review", formula="group + age + education")
        """
        if not isinstance(cohort, View):
            raise InputError(f"cohort is {cohort!r:.60}; give one from Cohort.open(path).")
        source, it, asked = self._context.archive, self._context.definition, self._asked()
        if not asked:
            raise InputError(
                f"The study {self.name!r} has no result to replicate. Run a test first."
            )
        if isinstance(changes.get("mask"), str):
            changes["mask"] = named_mask(source, changes["mask"])
        kept = {key: getattr(it, key) for key in ("formula", "contrast", *SETTINGS)}
        copy_spaces(source, cohort._archive, [kept, [record.question for record in asked]])
        own = it.conditions if select is None else filter(None, [select])
        chosen = cohort._view(tuple(dict.fromkeys([*own, *cohort._conditions])))
        return Study(chosen, self.name if name is None else name, **kept | changes)._ask(asked)

    def _asked(self) -> list[ResultRecord]:
        """A result of each question."""
        self._context.archive.refresh()
        records = (record for _, record in own_results(self._context.archive))
        return list({digest(r.question): r for r in records if r.study == self.name}.values())

    def _ask(self, asked: list[ResultRecord]) -> list[Result | Comparison | Correlation]:
        archive, keys = self._context.archive, []
        with self._running():
            for record in asked:
                if is_custom(record.question):
                    message = (
                        f"{record.measure} is your own measure; run the script that defines it."
                    )
                    warnings.warn(message, MorphoWarning, stacklevel=2)
                else:
                    keys.append(rerun.ask(self._context, record.question))
        return [open_result(archive, key) for key in dict.fromkeys(keys)]

    def report(self, path: str | os.PathLike[str], *, atlas: Atlas | None = None) -> Path:
        """Write the study's stored results as one HTML file that works offline."""
        from morpho.report.html import write_report

        with self._running():
            return write_report(self._context.archive, self.name, path, atlas)

    def _measure(self, measure: Measure | str, score: str | None = None) -> Measure:
        if isinstance(measure, Measure):
            formula = self.formula + (f" + `{score}`" if score else "")
            return measure._bound(Binding(self._context.archive, formula))
        ledger = self._context.archive.ledger()
        maps, name = ledger.map_spaces, str(measure).rpartition(":")[2]
        if (
            name in maps
            and name in shortcuts(maps)
            and any(row.scan for row in ledger.rows.values())
        ):
            raise InputError(
                f"{name!r} names both imported maps and one of morpho's measures. Give "
                f"morpho.Maps({name!r}) or morpho.{shortcuts()[name][0].__name__}()."
            )
        return as_measure(measure, maps, self._cohort._columns)

    def _column(self, name: str) -> Outcome:
        ledger = self._context.archive.ledger()
        if name in ledger.map_spaces:
            rival = f"Maps({name!r})"
        elif name in shortcuts([name]) and any(row.scan for row in ledger.rows.values()):
            rival = f"{shortcuts()[name][0].__name__}()"
        else:
            return Outcome(name)
        raise InputError(
            f"{name!r} names both a column and a measure. Give morpho.Outcome({name!r}) for the "
            f"column, or morpho.{rival}."
        )

    def _running(self) -> AbstractContextManager[None]:
        return self._cohort._running(self._limits)

    def __repr__(self) -> str:
        return f"<Study {self.name}: {self.formula}; {self.contrast or 'no contrast'}>"

    def _repr_html_(self) -> str:
        settings = pd.Series({"name": self.name, **self.definition}, name="setting").to_frame()
        return settings.to_html() + self.results().to_html(index=False, max_rows=20)


def _show_settings() -> None:
    """Put the declared settings into `Study`'s signature and docstring, as `help` shows them."""
    *own, _ = inspect.signature(Study.__init__).parameters.values()
    keywords, lines = [], []
    for name, each in SETTINGS.items():
        keywords.append(own[-1].replace(name=name, default=each.default, annotation=each.type))
        choices = ", ".join(map(repr, each.metadata["choices"]))
        lines += [f"{name} : {{{choices}}}" if choices else name]
        lines += [f"    {line}" for line in textwrap.wrap(each.metadata["help"], 88)]
    Study.__init__.__signature__ = inspect.Signature([*own, *keywords])  # type: ignore[attr-defined]
    Study.__doc__ = inspect.cleandoc(Study.__doc__ or "").format(settings="\n".join(lines))


_show_settings()


def _with_affine(vbm: Measure, affine: Any) -> Measure:
    if isinstance(vbm, Derived):
        return replace(vbm, measure=_with_affine(vbm.measure, affine))
    if not isinstance(vbm, Maps):
        raise InputError("affine is for imported volumes; give their name as vbm.")
    return replace(vbm, affine=affine)
