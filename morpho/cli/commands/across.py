"""Commands that look across results: what changed, one place in all, and a replication."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morpho
from morpho.cli.findings import present
from morpho.cli.options import (
    At,
    Computing,
    Expression,
    Printing,
    Regions,
    Select,
    Several,
    Store,
    opened,
    region_names,
)
from morpho.cli.output import SHORT_ID, heading, say
from morpho.cli.tables import draw, emit, emit_json, without_blanks
from morpho.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

Changed = Literal["scans", "covariates", "settings", "peaks", "clusters"]
_TABLES: tuple[Changed, ...] = ("scans", "covariates", "settings", "peaks", "clusters")
_MOST_ROWS = 10


def diff(
    store: Store,
    earlier: str,
    later: str,
    /,
    *,
    other_store: Path | None = None,
    listed: Annotated[Changed | None, Parameter(name="--list")] = None,
    format: Printing = "table",
) -> None:
    """Print what changed from one result to another: scans, covariates, settings, the effect at
    each earlier peak, and the clusters gained and lost.

    Parameters
    ----------
    earlier
        A result's id, or the start of it.
    later
        Another's.
    other_store
        The store that holds the later result, as after a replication.
    listed
        Print this whole table instead.
    """
    cohorts = morpho.Cohort.open(store), morpho.Cohort.open(other_store or store)
    then, now = map(_one_map, cohorts, (earlier, later))
    change = then.compare(now)
    if listed is not None:
        emit(getattr(change, listed), format, exact=listed in ("covariates", "settings"))
    elif format == "json":
        emit_json({name: getattr(change, name) for name in ("then", "now", *_TABLES)})
    elif format == "csv":
        raise InputError("--format csv prints one table; choose it, as with --list peaks.")
    else:
        heading(f"From {then.id} ({then.study}) to {now.id} ({now.study})", first=True)
        say(change.summary())
        peaks = change.peaks.drop(columns=["se_then", "se_now", "stat_then", "stat_now"])
        _some("The earlier peaks", "peaks", peaks)
        _some("Clusters, each with its peak", "clusters", change.clusters)


def _one_map(cohort: morpho.Cohort, key: str) -> morpho.Result:
    result = cohort.result(key)
    if not isinstance(result, morpho.Result):
        maps = listing(each.id for each in result._data.maps)
        raise InputError(f"{result.id} is made of several maps. Give one of them: {maps}.")
    return result


def _some(title: str, name: str, table: pd.DataFrame) -> None:
    if len(table):
        say(f"\n{title}:")
        headers = {each: each.replace("_corrected", "").replace("_", " ") for each in table}
        draw(without_blanks(table.head(_MOST_ROWS)), headers=headers)
    if len(table) > _MOST_ROWS:
        say(f"... and {len(table) - _MOST_ROWS:,} more, which --list {name} has.")


def effects(
    store: Store,
    /,
    *,
    near: tuple[float, float, float] | None = None,
    radius: float = 10.0,
    region: Several = None,
    study: Several = None,
    measure: Several = None,
    contrast: Several = None,
    stale: Annotated[bool | None, Parameter(negative="--current")] = None,
    space: str | None = None,
    at: At = None,
    plot: Path | None = None,
    format: Printing = "table",
    labels: Regions = Regions(),
) -> None:
    """Print one place's effect, interval, n and p in every stored map, null results too.

    Parameters
    ----------
    near
        Take the tested point nearest to X Y Z, in mm.
    radius
        How far that may be, in mm.
    region
        Or take each scan's mean over these regions of --atlas, such as left:precentral.
    study
        Of these studies.
    measure
        Of these measures.
    contrast
        Of these contrasts.
    stale
        Only those that are stale or superseded; with --current, only the others.
    space
        With coordinates in this space, such as MNI305.
    plot
        Also draw a forest plot in this .png, .pdf or .svg file.
    """
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot is {plot}; give a .png, .pdf or .svg file.")
    place: dict[str, Any] = {"near": near, "radius": radius, "atlas": labels.load()}
    place["region"] = region_names(region) if region else None
    table = opened(store, at, progress=True).effects(
        study, measure, contrast=contrast, stale=stale, space=space, **place
    )
    if plot is not None:
        morpho.forest_plot(table).savefig(plot)
    if format != "table":
        emit(table, format)
        return
    if table.empty:
        say("No stored map matches. 'morpho query' lists the results.")
        return
    table["id"] = table["id"].str[:SHORT_ID]
    wanted = ["id", "study", "freeze", "measure", "contrast", "effect", "low", "high", "units"]
    shown = table[[*wanted, "n", "p", *["distance"] * (near is not None), "status"]]
    draw(without_blanks(shown.astype({"n": object})))
    say("\nlow and high end the 95 % interval, and p is uncorrected.")
    for note, some in table[table["note"] != ""].groupby("note", sort=False):
        say(f"{listing(some['id'])}: {note}")


def replicate(
    store: Store,
    study: str,
    target: Path | None = None,
    /,
    *,
    name: str | None = None,
    source_at: str | None = None,
    at: At = None,
    formula: Expression | None = None,
    contrast: Expression | None = None,
    select: Select = None,
    mask: str | None = None,
    flagged: Literal["keep", "drop"] | None = None,
    labels: Regions = Regions(),
    computing: Computing = Computing(),
) -> None:
    """Put a stored study's questions to another cohort, to a freeze, or with a change.

    Parameters
    ----------
    study
        Its name.
    target
        The store to run it on, and that --at refers to. By default the same one.
    name
        File the results under this name rather than the study's.
    source_at
        The freeze on which the study was made, if it was made on one.
    formula
        In place of the study's.
    contrast
        In place of the study's.
    mask
        Search only the clusters of a result in STORE, as ID or ID:1,2; or a volume's file.
    flagged
        Whether to keep or drop the scans that quality control flags.
    """
    given = {"formula": formula, "contrast": contrast, "select": select}
    given |= {"mask": mask, "flagged": flagged}
    changes = {key: value for key, value in given.items() if value is not None}
    atlas, original = labels.load(), opened(store, source_at).study(study)
    with computing.open(target or store, at=at) as cohort:
        results = original.replicate(cohort, name, **changes)
        composites = [each for each in results if not isinstance(each, morpho.Result)]
        inside = {member.id for each in composites for member in each._data.maps}
        for number, result in enumerate(each for each in results if each.id not in inside):
            present(result._data, atlas, design=not number)
    say(f"\nStored as the study {name or study} in {cohort.path.name}.")
