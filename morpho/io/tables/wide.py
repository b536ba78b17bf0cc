"""Tables with a column per visit, turned to a row per visit."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from morpho.errors import InputError, option, quoted, spelled
from morpho.io.tables.levels import tidy_levels

_NUMBERED = re.compile(r"(.+?)[_. -]((?:ses-?|visit|wave|tp|[tvw])?\d+)", re.IGNORECASE)
# UK Biobank's field, instance and array: 21003-2.0, f.21003.2.0 and n_21003_2_0; p21003_i2_a0;
# and a field's title.
_BIOBANK = [
    re.compile(form)
    for form in (
        r"(?:f\.|n_|X)?(?P<field>\d+)[-._](?P<instance>\d)[._](?P<array>\d+)",
        r"(?:participant\.)?p(?P<field>\d+)_i(?P<instance>\d)(?:_a(?P<array>\d+))?",
        r"(?P<field>.+?) \| Instance (?P<instance>\d)(?: \| Array (?P<array>\d+))?",
    )
]


def wide_to_visits(
    frame: pd.DataFrame,
    columns: Iterable[str] | None = None,
    visits: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Turn ``CES-D_1``, ``CES-D_2`` into one column ``CES-D`` with the visits "1" and "2".

    Parameters
    ----------
    frame
        A table from `read_table`, with a row per subject.
    columns
        The stems to turn, such as ``["CES-D"]``. By default, each that has two or more visits.
    visits
        The endings that name visits, such as ``["pre", "post"]``. By default, numbers, or UK
        Biobank's instances.

    Returns
    -------
    DataFrame
        A row for every subject and visit. Other columns are repeated on each.
    """
    if "visit" in frame:
        raise InputError(
            "The table has a visit column already, so it is not wide. Add it as it is."
        )
    order = [str(visit) for visit in visits or ()]
    given = [name for name in frame if name != "subject"]
    stems = ({} if columns or order else _instances(given)) or _stems(given, columns, order)
    turned = {name for by_visit in stems.values() for name in by_visit.values()}
    fixed = [name for name in frame if name not in turned]
    if clashes := [stem for stem in stems if stem in (*fixed, "visit")]:
        raise InputError(
            f"The table has {quoted(clashes)} both as a column and as the stem of columns by "
            "visit. Rename one of them."
        )
    labels = sorted(
        {visit for by_visit in stems.values() for visit in by_visit},
        key=lambda label: (order.index(label) if order else int(re.sub(r"\D", "", label)), label),
    )
    long = frame[fixed].iloc[[row for row in range(len(frame)) for _ in labels]]
    long = long.reset_index(drop=True)
    long.insert(1, "visit", pd.Series(labels * len(frame), dtype=object))
    for stem, by_visit in stems.items():
        names = [by_visit.get(label) for label in labels]
        long[stem] = _stacked(frame.reindex(columns=names), stem)
    return long


def _instances(names: list[str]) -> dict[str, dict[str, str]]:
    """The column of each of UK Biobank's fields at each instance. Field 53 is called p53.

    A field that is known only from recruitment, instance 0, describes the subject.
    """
    stems: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := next(filter(None, (form.fullmatch(name) for form in _BIOBANK)), None):
            field, array = match["field"], int(match["array"] or 0)
            stem = "p" * field.isdigit() + field + f"_a{array}" * bool(array)
            _enter(stems[stem], match["instance"], name)
    return {stem: by_visit for stem, by_visit in stems.items() if list(by_visit) != ["0"]}


def _enter(by_visit: dict[str, str], visit: str, name: str) -> None:
    if (other := by_visit.setdefault(visit, name)) != name:
        raise InputError(f"{other!r} and {name!r} are the same visit. Rename one.")


def _stems(
    names: list[str], wanted: Iterable[str] | None, visits: list[str]
) -> dict[str, dict[str, str]]:
    """The column of each stem and visit."""
    endings = "|".join(map(re.escape, visits))
    pattern = re.compile(f"(.+?)[_. -]?({endings})") if endings else _NUMBERED
    stems: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := pattern.fullmatch(name):
            _enter(stems[match[1]], match[2], name)
    if wanted is None:
        chosen = [stem for stem, by_visit in stems.items() if len(by_visit) > 1]
    else:
        chosen = [wanted] if isinstance(wanted, str) else list(wanted)
    if absent := [stem for stem in chosen or ["score"] if stem not in stems or not chosen]:
        raise InputError(
            f"The table has no columns by visit, like {absent[0]}_1 and {absent[0]}_2. Its columns "
            f"are {quoted(names, 30)}. Rename them, or give their endings, as "
            + spelled("wide=['pre', 'post'].", "--endings pre post.")
        )
    return {stem: stems[stem] for stem in chosen}


def _stacked(block: pd.DataFrame, stem: str) -> pd.Series:
    filled = block.loc[:, block.notna().any()]
    numeric = {name: pd.api.types.is_numeric_dtype(kind) for name, kind in filled.dtypes.items()}
    if all(numeric.values()):
        return pd.Series(block.astype(float).to_numpy().ravel())
    if any(numeric.values()):
        raise InputError(
            f"Of the columns for {stem!r}, {quoted(n for n in numeric if not numeric[n])} hold "
            f"text and the others numbers. Correct them, or name them all in {option('text', ...)}."
        )
    cells = [None if pd.isna(cell) else str(cell) for cell in block.to_numpy(dtype=object).ravel()]
    return pd.Series(tidy_levels(stem, cells), dtype=object)
