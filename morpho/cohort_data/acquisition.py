"""The columns that say how a scan was made, and thickness by their levels over the waves."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from morpho.cohort_data.summary import comparable_visits, visit_order
from morpho.cohort_data.table import full_table
from morpho.errors import InputError, unknown
from morpho.schema.ledger import Ledger

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_NAMES = re.compile(
    r"\b((mri?)?scanner|(mri?|scan)?site|cent(er|re)|protocol|sequence|coil|manufacturers?|vendor|"
    r"field ?strength|tesla|device|station|software|upgrade|pipeline$|"
    r"(pipeline|freesurfer|free surfer|fs|civet|recon) ?version|^version$)(id|s)?\b"
)
_COLUMNS = ["column", "level", "visit", "scans", "thickness", "sd", "change", "change_se"]


def acquisition_columns(table: pd.DataFrame) -> list[str]:
    """Those named like a scanner, site, protocol or version, with a few levels in this table."""
    named = [n for n in table if _NAMES.search(" ".join(_WORDS.findall(n)).lower())]
    return [name for name in named if 2 <= table[name].nunique() <= len(table) / 2]


def thickness_by_wave(
    ledger: Ledger, quality: pd.DataFrame, by: str | Sequence[str] | None
) -> pd.DataFrame:
    """See `Cohort.drift`. ``quality`` has each scan's ``mean_thickness``."""
    everything, scan = full_table(ledger)[1], ["subject", "visit"]
    measured = quality.set_index(scan)["mean_thickness"].dropna()
    own = measured.reindex(pd.MultiIndex.from_frame(everything[scan])).to_numpy()
    table, own = everything[pd.notna(own)].reset_index(drop=True), pd.Series(own[pd.notna(own)])
    usual = [*acquisition_columns(table), *["group"] * ("group" in table)]
    names = usual if by is None else [by] if isinstance(by, str) else list(by)
    for name in set(names) - set(table):
        raise InputError(unknown("column", name, table.columns))
    visits = comparable_visits(everything, table)
    waves = pd.Categorical(visits, visit_order(table, visits))
    change = 100 * (own / own.groupby(table["subject"]).shift() - 1)
    values, records = pd.DataFrame({"own": own, "change": change}), []
    for name in ["", *names]:
        levels = table[name].astype(object).fillna("(missing)") if name else ["all"] * len(table)
        for (level, visit), some in values.groupby([pd.Series(levels), waves], observed=True):
            spread = some["own"].mean(), some["own"].std()
            moved = some["change"].mean(), some["change"].sem()
            records.append((name, level, visit, len(some), *spread, *moved))
    return pd.DataFrame(records, columns=_COLUMNS)
