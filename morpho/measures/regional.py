"""One value for each region: a measure's means over an atlas, or columns of the table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats
from morpho.atlas import Atlas
from morpho.cohort_data.sample import Request, Sample
from morpho.cohort_data.table import studied_table
from morpho.common_space.frame import Frame
from morpho.common_space.regions import RegionMeans, parcels_of
from morpho.common_space.support import Support
from morpho.errors import InputError, listing, unknown
from morpho.measures.base import Binding, Measure
from morpho.measures.change import Derived
from morpho.measures.imported import as_given
from morpho.measures.reader import Reader
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger, Row
from morpho.schema.spaces import Parcels

_SIDE = re.compile(r"(?:(lh|left|l)|rh|right|r)[-_. ](.+)", re.IGNORECASE)


@dataclass(frozen=True)
class Columns(Measure):
    """Numeric columns of the table, each a region. `Regions` makes this from names or a pattern."""

    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        return self._ending[1:] or "columns"

    @property
    def label(self) -> str:
        return self._ending[1:] or "the value"

    @property
    def _methods(self) -> str:
        return f"The measures were these columns of the table: {listing(self.columns, 4)}."

    @property
    def _ending(self) -> str:
        """What all the names end in, such as "_thickness"."""
        first, *others = (_SIDE.sub(r"\2", name) for name in self.columns)
        endings = [first[at.start() :] for at in re.finditer(r"[-_. ](?=[^\W_])", first)]
        shared = [end for end in endings if others and all(n.endswith(end) for n in others)]
        return shared[0] if shared else ""

    def _bound(self, binding: Binding) -> Columns:
        table, names = studied_table(binding.archive.ledger()), []
        numeric = [name for name in table if pd.api.types.is_numeric_dtype(table[name])]
        for given in self.columns:
            if given in table and given not in numeric:
                raise InputError(f"The column {given!r} holds text; a region needs numbers.")
            if given in table:
                names.append(given)
            elif matches := [name for name in table.columns[2:] if fnmatchcase(name, given)]:
                names += Columns(tuple(matches))._bound(binding).columns
            else:
                raise InputError(unknown("column that matches", given, numeric))
        return Columns(tuple(dict.fromkeys(names)))

    def _request(self, ledger: Ledger, request: Request) -> Request:
        return replace(request, regions=tuple(dict.fromkeys([*request.regions, *self.columns])))

    def _places(self) -> dict[str, dict[str, str]]:
        """By part, each region's column: lh_insula_thickness is the left insula."""
        places: dict[str, dict[str, str]] = {"left": {}, "right": {}, "whole": {}}
        ending = self._ending
        for column in self.columns:
            part, name = "whole", column
            if sided := _SIDE.fullmatch(name):
                part, name = "left" if sided[1] else "right", sided[2]
            name = name.removesuffix(ending) or name
            places[part][column if name in places[part] else name] = column
        return {part: own for part, own in places.items() if own}

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        places = self._places()
        columns = [column for own in places.values() for column in own.values()]
        values = sample.table[columns].to_numpy(float)
        by_scan = {row.id: own for row, own in zip(sample.rows, values, strict=True)}
        names, unknown_size = {p: list(own) for p, own in places.items()}, np.ones(len(columns))
        parcels = Parcels(names, unknown_size, np.full((len(columns), 3), np.nan))
        return Reader(Support.of_regions(parcels, "none"), lambda row, _: by_scan[row.id][None])


@dataclass(frozen=True)
class Regions(Derived):
    """A measure's mean in each region of an atlas, or columns of the table that hold such values.

    A test is corrected over the regions. Its `Result.regions` is a table with effect sizes and
    intervals, and it plots as a "forest" or as a painted brain.

    Parameters
    ----------
    measure
        Any measure on the cortex, whose means are weighted by area. Or a list of columns, or a
        pattern such as ``"*_thickness"``; a cohort then needs no scans.
    atlas
        It is stored with the study. Columns need one only to be painted: ``lh_insula_thickness``
        is matched to the left ``insula``.

    Examples
    --------
    >>> study.test(morpho.Regions("thickness", atlas)).regions()  # doctest: +SKIP
    >>> study.test(morpho.Regions("*_thickness")).plot("forest")  # doctest: +SKIP
    """

    atlas: Any = None  # an Atlas; in a stored measure, its key

    def __post_init__(self) -> None:
        given = self.measure
        if isinstance(given, str) and re.search(r"[*?]", given):
            given = [given]
        if isinstance(given, Sequence | pd.Index) and not isinstance(given, str):
            if not len(given) or not all(isinstance(name, str) for name in given):
                raise InputError("Give the regions' columns as a list of names, or as a pattern.")
            self._set("measure", Columns(tuple(given)))
        super().__post_init__()
        if not isinstance(self.atlas, Atlas | str | None):
            raise InputError(f"atlas is {self.atlas!r:.60}; give a morpho.Atlas.")
        if self.atlas is None and not isinstance(self.measure._innermost, Columns):
            raise InputError(
                f"The regions of {self.measure.label} need an atlas. Without one, give columns "
                "of the table, as a list or as a pattern such as '*_thickness'."
            )

    @property
    def name(self) -> str:
        return f"regions:{self.measure.name}"

    @property
    def label(self) -> str:
        return self.measure.label

    @property
    def units(self) -> str:
        return self.measure.units

    @property
    def _methods(self) -> str:
        if isinstance(self.measure._innermost, Columns):
            return ""
        return "It was averaged over each region of an atlas, weighted by the points' sizes."

    def _bound(self, binding: Binding) -> Regions:
        inner = as_given(self.measure, binding.archive.ledger())
        return replace(self, measure=inner._bound(binding))

    def _spec(self) -> dict[str, Any]:
        atlas = self.atlas._item.key if isinstance(self.atlas, Atlas) else self.atlas
        return {"type": "Regions", "measure": self.measure._spec(), "atlas": atlas}

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        inner = self.measure._reader(frame, sample)
        if self.atlas is None:
            return inner
        if inner.support.kind == "scalar":
            raise InputError(f"{self.measure.label} is one number per scan, and has no regions.")
        store_atlases(frame.archive, self)
        atlas, key = self.atlas, self._spec()["atlas"]
        if not isinstance(atlas, Atlas):
            atlas = Atlas._stored(frame.archive, key)
        inner = replace(inner, records=(*inner.records, key))
        if (given := inner.support.space.regions) is not None:
            parcels = parcels_of(given.names, atlas)
            if not any((labels >= 0).any() for labels in parcels.labels.values()):
                names = [name for own in given.names.values() for name in own]
                raise InputError(f"The atlas has none of the regions {listing(names, 5)}.")
            return replace(inner, support=Support.of_regions(parcels, "none"))
        means = RegionMeans(inner.support, atlas, frame)
        parts = inner.support.space.spheres or frame.parts
        empty = [
            f"{part} {name}"
            for part, names in atlas.regions.items()
            for name in names
            if part in parts and name not in means.names.get(part, ())
        ]
        if not means.names:
            raise InputError(f"No region of the atlas holds a point of {self.measure.label}.")
        note = (
            f"These regions hold no point that is measured, and were not tested: {listing(empty)}. "
            "They lie outside the cortex, or need a finer sphere."
        )
        parcels = parcels_of(means.names, atlas, inner.support)
        parcels = replace(parcels, sizes=means.sizes, centres=means.centres)

        def read(row: Row, level: int) -> Floats:
            values = inner.read(row, level)
            return means(values).astype(values.dtype)

        support = Support.of_regions(parcels, inner.support.space.name)
        return replace(inner, support=support, read=read, notes=inner.notes + (note,) * bool(empty))


def store_atlases(archive: Archive, measure: Measure) -> None:
    """Keep the atlases that a measure holds, since its stored form has only their keys."""
    atlas = measure.atlas if isinstance(measure, Regions) else None
    if isinstance(atlas, Atlas) and not archive.store.read_only:
        archive.put([atlas._item])
    for inner in measure._inner:
        store_atlases(archive, inner)
