"""The command that repeats stored studies."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import morpho
from morpho.cli.options import At, Computing, Store
from morpho.cli.output import NO_RESULTS, SHORT_ID, complain, heading, say
from morpho.cli.tables import draw

if TYPE_CHECKING:
    import pandas as pd

    from morpho.results import Stored

SOME_FAILED = 1


def rerun(
    store: Store, /, *, study: str | None = None, at: At = None, computing: Computing = Computing()
) -> int:
    """Repeat stored studies and batteries on today's cohort, and print what changed.

    What is unchanged is not computed again, and the earlier results stay. If one of several
    studies cannot be run, the others are, and the exit code is 1.

    Parameters
    ----------
    study
        Or battery. By default, every study, and every battery that has been run.
    """
    failed = False
    with computing.open(store, at=at) as cohort:
        begun = [name for name in cohort.batteries if len(_own_results(cohort, name))]
        names = [*cohort.studies, *begun] if study is None else [study]
        if not names:
            say(NO_RESULTS)
        for name in names:
            try:
                _repeat(cohort, name, first=name == names[0])
            except morpho.MorphoError as error:
                if len(names) == 1:
                    raise
                complain("Error", f"The study {name} could not be repeated. {error}")
                failed = True
    return SOME_FAILED if failed else 0


def _own_results(cohort: morpho.Cohort, name: str) -> pd.DataFrame:
    table = cohort.results(name)
    return table[table["freeze"].isin(["", cohort._archive.frozen_as])]


def _repeat(cohort: morpho.Cohort, name: str, first: bool) -> None:
    import pandas as pd

    planned = name in cohort.batteries
    repeat = cohort.battery(name).run if planned else cohort.study(name).rerun
    before = _own_results(cohort, name)
    latest = before[before["status"] != "superseded"]
    earlier = [cohort.result(key) for key in latest["id"]]
    results = repeat()
    heading(f"{'Battery' if planned else 'Study'} {name}", first)
    if not results:
        say("Nothing could be repeated.")
        return
    if {result.id for result in results} <= set(latest["id"]):
        say("It is up to date; nothing was computed.")
        return
    for reason in latest["reason"][latest["stale"]].unique():
        say(f"Since the last run: {reason}")
    rows, changes = [], []
    correlations = [each for each in results if isinstance(each, morpho.Correlation)]
    inside = {member.id for each in correlations for member in each.across.values()}
    for new in (each for each in results if each.id not in inside):
        same = ["question", "definition"] if planned else ["question"]
        alike = (e for e in earlier if all(e.provenance[k] == new.provenance[k] for k in same))
        old, what = next(alike, None), f"{new.measure}, {new.contrast}" if planned else new.measure
        if old is not None and old.id != new.id:
            rows += [(what, "old", *_figures(old)), ("", "new", *_figures(new))]
            if isinstance(old, morpho.Result) and isinstance(new, morpho.Result):
                with suppress(morpho.InputError):  # the study now lies on another grid
                    changes.append(f"{what}: {' '.join(old.compare(new)._findings())}")
        else:
            rows.append((what, "new" if old is None else "same", *_figures(new)))
    if changes:
        say("\n".join([*changes, "'morpho diff STORE OLD NEW' prints all that changed.", ""]))
    draw(pd.DataFrame(rows, columns=["measure", "run", "id", "scans", "finding"]))


def _figures(result: Stored) -> tuple[Any, ...]:
    return result.id[:SHORT_ID], result.provenance["n_scans"], _headline(result)


def _headline(result: Stored) -> str:
    if isinstance(result, morpho.Comparison):
        middle = result.overlap.loc["middle"]
        dice = f"Dice {middle['dice']:.2f}, " if middle.notna()["dice"] else ""
        return f"{dice}r = {middle['r']:.2f}"
    if isinstance(result, morpho.Correlation):
        middle = result.within.query("surface == 'middle'")
        means = middle.groupby("model", sort=False)["r"].mean()
        return ", ".join(f"{model} r = {r:.2f}" for model, r in means.items())
    assert isinstance(result, morpho.Result)
    if (peaks := result.peaks()).empty:
        return "no effect in the tested direction"
    peak = peaks.iloc[0]
    text = f"{result.statistic} = {peak['stat']:.2f}, p = {peak['p_corrected']:.2g}"
    if peak["part"] != "scan":
        text += f" at ({', '.join(str(round(peak[axis])) for axis in 'xyz')})"
    return text + (f", scale {result.scale:g}" if len(result.scales) > 1 else "")
