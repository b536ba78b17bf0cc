"""What the catalog says of each type of result. See docs/store-format.md.

A field that is added later needs a default, which stands for the results stored before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import msgspec

from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.keys import plain
from morpho.schema.settings import Definition
from morpho_store import Entry, Item

HOTELLING = "Hotelling's T² test"  # a `family`, for measures with several components
PUBLISHED = "published"  # the recipe of a comparison whose question names none


class ResultRecord(msgspec.Struct, frozen=True, kw_only=True, tag_field="type"):
    """What every result holds: its question, its inputs, and what queries ask for."""

    study: str
    definition: dict[str, Any]
    question: dict[str, Any]  # a "method" of `analysis.rerun`, and its arguments
    request: dict[str, Any]
    roster: str
    dropped: str  # also a roster
    n_scans: int
    n_subjects: int
    frame: dict[str, Any]
    method_version: int
    software: dict[str, str]
    measure: str
    contrast: str
    own_contrast: bool  # whether that is the study's, rather than a correlation
    space: str
    scale: float | None  # the optimal one
    p: float | None = None  # the least, corrected
    peaks: list[list[Any]] = msgspec.field(default_factory=list)
    freeze: str | None = None  # the name or the time of the freeze that it was made on
    unselected: Sequence[int] = ()  # the scans, and the whole subjects, that its selection left out
    plan: str | None = None  # the id of its battery's plan,
    battery: Sequence[str] = ()  # and of all the results that were corrected together

    @property
    def settings(self) -> Definition:
        return Definition.from_json(self.definition)


class MapRecord(ResultRecord, frozen=True, kw_only=True, tag="map"):
    """One measure, tested at every point and scale."""

    spec: dict[str, Any]
    label: str
    units: str
    effect_units: str
    direction: str
    family: str
    variable: str | None
    levels: Sequence[str] | None
    averaged: bool
    statistic: str
    df_numerator: int
    method: str
    details: dict[str, Any]
    warnings: list[str]
    scales: Sequence[float | None]
    trajectory: list[tuple[str, list[Any]]]  # columns, each as its name and values
    statistics: list[str]  # a key for each scale
    support: str
    masks: Sequence[str] = ()
    claims: Sequence[str] = ()  # what a positive value means, and then a negative one
    adjusted_for: Sequence[str] = ()  # the columns that were removed from a correlation
    widths: Sequence[float] = ()  # of smoothing, if several were searched
    searched: Sequence[str] = ()  # then a key for each scale and width, which `statistics` merge


class Explained(msgspec.Struct, frozen=True, kw_only=True):
    """A significant cluster, and its difference in gray matter by cause."""

    measure: str
    result: str
    cluster: int
    part: str
    place: list[float]  # of its peak
    size: float
    scale: float  # of the registration at which position counts
    shared: bool  # whether the other side of the comparison is significant there
    gray_matter: float  # mm³, in the mean scan
    effects: list[float]  # mm³: thickness, area, position, and their sum
    margins: list[float]  # half of each one's 95 % interval
    causes: list[str]  # those that are sure, the surest first


class ComparisonRecord(ResultRecord, frozen=True, kw_only=True, tag="comparison"):
    """Two map results, by their ids, and their overlap."""

    thickness: str
    vbm: str
    affine: list[list[float]]
    spins: int
    overlap: dict[str, list[Any]]  # "columns" and "rows"
    caution: str | None = None
    notes: Sequence[str] = ()
    # The ids of the further results of the recommended recipe; `adjusted` is a comparison.
    mean: str | None = None
    adjusted: str | None = None
    volume: str | None = None
    explanation: Sequence[Explained] | None = None
    unexplained: str | None = None  # why there can be no explanation

    @property
    def recipe(self) -> str:
        return self.question.get("recipe", PUBLISHED)


class CorrelationRecord(ResultRecord, frozen=True, kw_only=True, tag="correlation"):
    """Density with thickness: a roster of r within scans, and map results across them."""

    within: str
    across: list[list[str]]  # model, surface and id
    warnings: list[str]


def record_of(entry: Entry) -> ResultRecord:
    """The record of a result's entry. It is made once, and shared: do not change it."""
    if "record" not in vars(entry):
        try:
            typed = msgspec.convert(entry.meta, MapRecord | ComparisonRecord | CorrelationRecord)
        except msgspec.ValidationError as error:
            raise StoreError(f"Result {entry.key} is too new; upgrade morpho. ({error})") from error
        vars(entry)["record"] = typed
    return vars(entry)["record"]


def stored_results(archive: Archive) -> list[tuple[Entry, ResultRecord]]:
    """Oldest first."""
    return [(entry, record_of(entry)) for entry in archive.entries("result")]


def own_results(archive: Archive) -> list[tuple[Entry, ResultRecord]]:
    """Without those that were made on another freeze; for today's cohort, on any."""
    own = None, archive.frozen_as
    return [(entry, record) for entry, record in stored_results(archive) if record.freeze in own]


def result_item(
    key: str, record: ResultRecord, arrays: dict[str, Any], depends: Sequence[str]
) -> Item:
    meta = {"type": record.__struct_config__.tag, **msgspec.structs.asdict(record)}
    if meta.get("explanation"):
        meta["explanation"] = msgspec.to_builtins(meta["explanation"])
    return Item(key, "result", plain(meta), arrays, depends=tuple(depends))
