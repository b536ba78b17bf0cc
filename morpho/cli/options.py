"""Flags that several commands share. Their docstrings are the text of ``--help``."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from cyclopts import Group, Parameter

import morpho
from morpho.cli.cluster import connected
from morpho.cli.tables import Format
from morpho.cli.values import PARTS, by_part, number_or_word, sphere_of, words
from morpho.errors import InputError
from morpho.schema.settings import INFERENCE, SETTINGS, SURFACES

Store = Annotated[Path, Parameter(help="The store's folder, or a packed file.")]
Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]
Expression = Annotated[str, Parameter(allow_leading_hyphen=True)]
Flag = Annotated[bool, Parameter(show_default=False)]
Printing = Annotated[
    Format, Parameter(help="csv and json have every column and digit, and are for other programs.")
]
Select = Annotated[
    str | None,
    Parameter(help="""Take the scans that meet a condition: "age >= 18 and sex == 'F'"."""),
]
At = Annotated[
    str | None, Parameter(help="Take the cohort as it was at this freeze, or on this date (UTC).")
]


def opened(store: Path, at: str | None, **options: Any) -> morpho.Cohort:
    cohort = morpho.Cohort.open(store, **options)
    return cohort if at is None else cohort.at(at)


def region_names(names: list[str]) -> list[str | tuple[str, str]]:
    """From words such as insula and left:precentral."""
    split = [name.partition(":") for name in names]
    return [
        (part, rest) if part in PARTS and rest else part + colon + rest
        for part, colon, rest in split
    ]


def flags(title: str, order: int) -> Any:
    """Make a dataclass's fields into flags, listed under a title."""
    return Parameter(name="*", group=Group(title, sort_key=order))


def given(options: Any) -> dict[str, Any]:
    """The flags that were set."""
    values = {each.name: getattr(options, each.name) for each in fields(options)}
    return {name: value for name, value in values.items() if value is not None}


@flags("Computing (these change no result)", 9)
@dataclass(frozen=True)
class Computing:
    """Limits on the work.

    Parameters
    ----------
    workers
        Threads to use. By default, every core.
    memory
        Such as 4GB; 2GB by default. Larger data spill to the store.
    scheduler
        Address of a Dask scheduler whose workers see the store at the same path.
    """

    workers: int | None = None
    memory: str | None = None
    scheduler: str | None = None

    @contextmanager
    def open(self, store: Path, create: Flag = False, at: At = None) -> Iterator[morpho.Cohort]:
        with nullcontext() if self.scheduler is None else connected(self.scheduler) as client:
            yield opened(
                store,
                at,
                create=create,
                workers=self.workers,
                memory=self.memory,
                executor=client,
                progress=True,
            )


class _Settings:
    """A flag for each of a study's settings that is declared in one group."""

    def __init_subclass__(cls, group: str) -> None:
        cls.__annotations__ = {}
        for name, each in SETTINGS.items():
            if each.metadata["group"] == group:
                kind, default = _as_flag(each)
                cls.__annotations__[name] = Annotated[kind, Parameter(help=each.metadata["help"])]
                setattr(cls, name, default)
        dataclass(frozen=True)(cls)

    def settings(self) -> dict[str, Any]:
        return {name: _from_flag(SETTINGS[name], getattr(self, name)) for name in vars(self)}


def _as_flag(setting: Field[Any]) -> tuple[Any, Any]:
    """The flag's type and default."""
    if choices := setting.metadata["choices"]:
        return Literal[choices], setting.default
    if setting.name == "sphere" or tuple in [get_origin(t) for t in get_args(setting.type)]:
        return Several, None
    if str in get_args(setting.type) and setting.default is not None:  # a number or a word
        return str, str(setting.default)
    return Flag if setting.type is bool else setting.type, setting.default


def _from_flag(setting: Field[Any], value: Any) -> Any:
    if value is None:
        return setting.default
    if isinstance(value, list):
        return sphere_of(value, "--sphere") if setting.name == "sphere" else words(value)
    numbers = [kind for kind in get_args(setting.type) if kind in (int, float)]
    return number_or_word(value, numbers[0]) if numbers else value


@flags(SURFACES, 4)
class Series(_Settings, group=SURFACES):
    """How the scans are represented."""


@flags(INFERENCE, 3)
class Inference(_Settings, group=INFERENCE):
    """How p-values are found."""


@flags("Study", 1)
@dataclass(frozen=True)
class Filing:
    """Which scans a study takes, and what it is called.

    Parameters
    ----------
    name
        Results are filed under it, and other settings under the same name supersede them. By
        default, each formula, contrast and choice of settings gets a name of its own.
    mask_regions
        Search only these regions of --atlas, such as insula or left:precentral.
    report
        Also write the study as this HTML file.
    """

    name: str | None = None
    select: Select = None
    at: At = None
    mask_regions: Several = None
    report: Path | None = None

    def study(
        self,
        cohort: morpho.Cohort,
        formula: str,
        contrast: str | None,
        atlas: morpho.Atlas | None,
        **settings: Any,
    ) -> morpho.Study:
        if self.report is not None and self.report.is_dir():
            raise InputError(f"--report {self.report} is a folder; give a file, as study.html.")
        name, searched = self.name, {}
        if self.mask_regions:
            if atlas is None or settings.pop("mask", None):
                raise InputError("--mask-regions needs --atlas, and goes without --mask.")
            settings["mask"] = atlas.mask(*region_names(self.mask_regions))
            searched = {"mask": sorted(self.mask_regions)}
        if name is None:
            name = derived_name(formula, contrast, self.select, settings | searched)
        return morpho.Study(selected(cohort, self.select), name, formula, contrast, **settings)


@flags("Atlas", 5)
@dataclass(frozen=True)
class Regions:
    """An atlas.

    Parameters
    ----------
    atlas
        A .annot or label GIFTI file for each hemisphere, to name regions.
    atlas_sphere
        The registered sphere that the atlas lies on, a file for each hemisphere. By default,
        fsaverage5.
    """

    atlas: Several = None
    atlas_sphere: Several = None

    def load(self) -> morpho.Atlas | None:
        if not self.atlas:
            if self.atlas_sphere:
                raise InputError("--atlas-sphere goes with --atlas; give the label files too.")
            return None
        sphere = sphere_of(self.atlas_sphere or ["fsaverage5"], "--atlas-sphere")
        if (
            len(self.atlas) == 1
            and self.atlas[0].endswith(".dlabel.nii")
            and "=" not in self.atlas[0]
        ):
            return morpho.Atlas(self.atlas[0], sphere)
        return morpho.Atlas(by_part(self.atlas, "--atlas"), sphere)


@flags("Reading the table (where a file is ambiguous)", 2)
@dataclass(frozen=True)
class Reading:
    """How a table is read.

    Parameters
    ----------
    wide
        Turn columns such as CES-D_1 and CES-D_2 into visits; also UK Biobank's instances.
    endings
        As --wide, for columns that end in these words, such as pre post.
    id_column
        The column of subject IDs. By default it is the one that matches the scans.
    visit_column
        The column of visits. By default it is the one that matches the scans.
    no_visits
        The table has no visits, whatever its columns are called.
    encoding
        Such as cp1252.
    decimal
        The decimal mark: a point or a comma.
    day_first
        Whether 01/02/2024 is in February (--day-first) or in January (--month-first).
    sheet
        Of an xlsx file: a name, or a number from 1.
    missing
        Further words or numbers that mean "no value", such as -999; or mmse=99 for one column.
    text
        Columns to keep as text, exactly as written.
    """

    wide: Flag = False
    endings: Several = None
    id_column: str | None = None
    visit_column: str | None = None
    no_visits: Flag = False
    encoding: str | None = None
    decimal: str | None = None
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    sheet: str | None = None
    missing: Several = None
    text: Several = None

    def settings(self) -> dict[str, Any]:
        settings = given(self)
        if settings.pop("no_visits"):
            if self.visit_column is not None:
                raise InputError("Give --visit-column or --no-visits, but not both.")
            settings["visit_column"] = False
        if endings := settings.pop("endings", None):
            settings["wide"] = endings
        if self.sheet is not None:
            settings["sheet"] = number_or_word(self.sheet, int)
        return settings


def selected(cohort: morpho.Cohort, condition: str | None) -> morpho.Cohort:
    return cohort if condition is None else cohort.select(condition)


def derived_name(
    formula: str, contrast: str | None, select: str | None, settings: dict[str, Any]
) -> str:
    """A word of the contrast, and a hash of the whole definition."""
    usual = Inference().settings() | Series().settings()  # so that a new flag renames nothing
    # Nor does asking for what studies did before a setting existed, which keeps their ids.
    earlier = {name: each.metadata["earlier"] for name, each in SETTINGS.items()}
    settings = {n: v for n, v in settings.items() if n not in earlier or v != earlier[n]}
    texts = [_without_spacing(text or "") for text in (formula, contrast, select)]
    question = [
        *texts,
        {name: value for name, value in settings.items() if value != usual.get(name)},
    ]
    first = re.search(r"\w+", contrast or "correlation")
    code = hashlib.sha256(json.dumps(question, sort_keys=True).encode()).hexdigest()[:6]
    return f"{first[0][:11] if first else 'study'}-{code}"


def _without_spacing(text: str) -> str:
    """Spaces count only inside quotes and between words."""
    return " ".join(re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|\w+|\S""", text))
