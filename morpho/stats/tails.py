"""Tails of a test, and the distribution of its statistic at one point."""

from __future__ import annotations

import numpy as np
from scipy import special

from morpho.arrays import Floats
from morpho.errors import InputError

TAILS = ("two-sided", "greater", "less")
DIRECTIONS = {"two-sided": 0, "greater": 1, "less": -1}


def check_tail(tail: str) -> None:
    if tail not in TAILS:
        raise InputError(f"tail is {tail!r}; choose one of {', '.join(map(repr, TAILS))}.")


def toward(stat: Floats, tail: str) -> Floats:
    """The statistic, turned so that larger values are evidence in the tail's direction."""
    check_tail(tail)
    return np.abs(stat) if tail == "two-sided" else stat if tail == "greater" else -stat


def count_tails(kind: str, tail: str) -> int:
    """How many tails of its distribution a test uses. F takes both directions in its upper one."""
    return 2 if tail == "two-sided" and kind != "F" else 1


def upper_tail(stat: Floats, kind: str, df: float | Floats, df_numerator: int = 1) -> Floats:
    """The chance of exceeding `stat` under the null, for the kinds "t", "F" and "z"."""
    if kind == "F":
        return special.fdtrc(df_numerator, df, stat)
    return special.ndtr(-stat) if kind == "z" else special.stdtr(df, -stat)


def critical_value(p: float | Floats, kind: str, df: float, df_numerator: int = 1) -> Floats:
    """The inverse of `upper_tail`."""
    if kind == "F":
        return df / df_numerator * (1 / special.betaincinv(df / 2, df_numerator / 2, p) - 1)
    return -special.ndtri(p) if kind == "z" else -special.stdtrit(df, p)
