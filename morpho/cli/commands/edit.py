"""Commands by which a cohort's keeper changes it. Each change goes into its history."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import morpho
from morpho.cli.options import Flag, Store
from morpho.cli.output import printable, say, suggest
from morpho.cli.values import number_or_word
from morpho.errors import InputError, counted, listing

Subject = Annotated[str, Parameter(help="The subject's ID.")]
Visit = Annotated[str | None, Parameter(help="Only this visit, rather than the whole subject.")]
Reason = Annotated[str, Parameter(help="Why; it is kept in the history.", show_default=False)]
DECLINED = 1
_OF_A_CHANGE = ["subject", "visit", "column", "old", "new"]


def correct(
    store: Store, subject: Subject, /, *values: str, visit: Visit = None, reason: Reason = ""
) -> None:
    """Correct a subject's covariates: `morpho correct STORE sub-07 age=34.5 --reason typo`

    Parameters
    ----------
    values
        COLUMN=VALUE. With nothing after the =, the value becomes missing.
    """
    if not values or not all("=" in value for value in values):
        raise InputError("Give each correction as COLUMN=VALUE, such as age=34.5.")
    with _changing(store) as cohort:
        stored = cohort._archive.ledger().covariates.values()
        texts = {name for row in stored for name, value in row.items() if isinstance(value, str)}
        pairs = [value.split("=", 1) for value in values]
        typed = {name.strip(): _typed(text, name.strip() in texts) for name, text in pairs}
        before = len(cohort.history(subject))
        cohort.correct(subject, typed, visit=visit, reason=reason)
        changes = cohort.history(subject).iloc[before:]
        for who, when, column, old, new in changes[_OF_A_CHANGE].to_numpy():
            say(f"{f'{who} {when}'.strip()}: {column} was {_shown(old)}, and is {_shown(new)}.")
        if changes.empty:
            say("Nothing was changed: those are the stored values.")


def _typed(text: str, is_text: bool) -> Any:
    """A value for a column. In a column of text, 007 stays text."""
    if not text.strip():
        return None
    return text if is_text else number_or_word(text, _number)


def _number(text: str) -> float:
    if not re.fullmatch(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s*", text, re.IGNORECASE):
        raise ValueError(text)  # float() would also take "nan" and "3_4"
    return float(text)


def _shown(value: Any) -> str:
    return "missing" if value is None else f"{value:.12g}" if isinstance(value, float) else value


def exclude(store: Store, subject: Subject, /, *, visit: Visit = None, reason: Reason) -> None:
    """Leave a scan, or all of a subject's, out of every study. The data stay."""
    with _changing(store) as cohort:
        before = len(cohort.table)
        cohort.exclude(subject, visit, reason=reason)
        count, name = before - len(cohort.table), cohort[subject].id
        say(f"Excluded {counted(count, 'scan')} of {name}." if count else "Excluded already.")


def include(store: Store, subject: Subject, /, *, visit: Visit = None, reason: Reason = "") -> None:
    """Undo an exclusion."""
    with _changing(store) as cohort:
        before = len(cohort.table)
        cohort.include(subject, visit, reason=reason)
        count, name = len(cohort.table) - before, cohort[subject].id
        say(f"Included {counted(count, 'scan')} of {name} again." if count else "Not excluded.")


def regroup(
    store: Store,
    subject: str | None = None,
    /,
    *,
    visit: Visit = None,
    to: str | None = None,
    to_visit: str | None = None,
    swap: Flag = False,
    by: str | None = None,
    dry_run: Flag = False,
    reason: Reason = "",
) -> None:
    """Move scans under the right subject and visit. Nothing is fitted again.

    Subjects with names such as sub-01_ses-2 become visits: `morpho regroup STORE`

    One scan: `morpho regroup STORE sub-31 --to sub-07 --to-visit ses-2`

    Parameters
    ----------
    subject
        Whose scans are to move.
    to
        The subject that they belong to.
    to_visit
        The scan's new visit. By default it keeps its own.
    swap
        Move the scan that is there the other way.
    by
        Instead, a covariate that names each scan's person.
    dry_run
        Show the moves, and change nothing.
    """
    named = to is not None or to_visit is not None
    if (subject is not None) != named or (by and named) or (not named and (swap or visit)):
        raise InputError("Give a subject with --to or --to-visit; or --by COLUMN; or neither.")
    here, there = (subject, visit), (to or subject, visit if to_visit is None else to_visit)
    scans = {here: there} | ({there: here} if swap else {}) if named else None
    with _changing(store) as cohort:
        moves = cohort.regroup(scans, by=by, reason=reason, dry_run=dry_run)
        verb = "would be" if dry_run else "is now"
        for move in moves.to_numpy():
            say(f"{' '.join(move[:2]).strip()} {verb} {' '.join(move[2:]).strip()}")
        if moves.empty:
            hint = "" if named or by else " No names look like visits; try --by or --to."
            say(f"Nothing was moved.{hint}")
        elif dry_run:
            say("This was a dry run: nothing was changed.")
        else:
            scans_now = counted(len(cohort.table), "scan")
            say(f"{store} has {scans_now} of {counted(len(cohort), 'subject')}.")


def withdraw(store: Store, subject: Subject, /, *, reason: Reason = "", yes: Flag = False) -> int:
    """Delete a subject's scans, maps, covariates and cached values from the store, for good.

    Results that used them are marked. Their ID stays, so that no later import brings them back.

    Parameters
    ----------
    yes
        Do not ask first.
    """
    with _changing(store) as cohort:
        name = cohort[subject].id if _has_scans(cohort, subject) else subject
        if not (yes or _agreed(f"Delete all data of {name} from {store}? This cannot be undone.")):
            say("Nothing was deleted.")
            return DECLINED
        freezes = cohort.withdraw(name, reason=reason)
        say(f"{name} is withdrawn, and their data have left {store}.")
        if freezes:
            say(f"That changed these freezes: {listing(freezes, len(freezes))}.")
        say("Source files, backups, packed copies, reports and exports are yours to clear.")
    return 0


def _has_scans(cohort: morpho.Cohort, subject: str) -> bool:
    """A subject may also be known by a row of a table alone."""
    try:
        return bool(cohort[subject].scans)
    except morpho.NotFoundError:
        return False


def _agreed(question: str) -> bool:
    sys.stderr.write(f"{printable(question)} [y/N] ")
    sys.stderr.flush()
    if not (answer := sys.stdin.readline()):
        sys.stderr.write("\n")
        raise InputError("No answer came, so nothing was deleted. In a script, give --yes.")
    return answer.strip().lower() in ("y", "yes")


def readmit(store: Store, subject: Subject, /, *, reason: Reason = "") -> None:
    """Allow a withdrawn subject's data to be added again."""
    morpho.Cohort.open(store).readmit(subject, reason=reason)
    say(f"{subject} is readmitted. 'morpho add' will take their scans again.")


def set_time(
    store: Store, column: str, /, *, unit: Literal["years", "months", "weeks", "days"] | None = None
) -> None:
    """Derive the covariate years, the time since each subject's baseline, from a column.

    Parameters
    ----------
    column
        Of dates, ages or times.
    unit
        Of a column of numbers.
    """
    with _changing(store) as cohort:
        cohort.set_time(column, unit)
        table = cohort.table
        span = f", and runs from 0 to {table['years'].max():.3g}" if "years" in table else ""
        say(f"years now comes from {column}{span}.")


@contextmanager
def _changing(store: Path) -> Iterator[morpho.Cohort]:
    """After a change, say which results it has made stale."""
    cohort = morpho.Cohort.open(store)
    current = set(cohort.results(stale=False)["id"])
    yield cohort
    if stale := current & set(cohort.results(stale=True)["id"]):
        say(f"This leaves {counted(len(stale), 'result')} out of date. To repeat the studies:")
        suggest("rerun", store)
