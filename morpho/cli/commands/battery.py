"""Commands that store a plan of several tests, and run it."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from pathlib import Path

import morpho
from morpho.cli.commands.export import write_report
from morpho.cli.options import At, Computing, Printing, Regions, Store, opened
from morpho.cli.output import SHORT_ID, say, suggest
from morpho.cli.tables import draw, emit, without_blanks
from morpho.errors import InputError, counted


def plan(store: Store, file: Path, /, *, at: At = None) -> None:
    """Store a battery of tests with today's date, without running it. Makes the store if it is new.

    Parameters
    ----------
    file
        The plan, in TOML.
    """
    from morpho.analysis.plans import read_plan

    arguments = read_plan(file)  # first, so that a bad file makes no store
    battery = morpho.Battery(opened(store, at, create=at is None), **arguments)
    tests = battery.tests
    when = f"{battery.planned:%Y-%m-%d %H:%M} UTC"
    say(f"The battery {battery.name} has {counted(len(tests), 'test')}, planned on {when}.\n")
    draw(without_blanks(tests))
    say("\nTo run it:")
    suggest("run", store, battery.name, *(["--at", at] if at else []))


def run(
    store: Store,
    battery: str,
    /,
    *,
    at: At = None,
    report: Path | None = None,
    format: Printing = "table",
    labels: Regions = Regions(),
    computing: Computing = Computing(),
) -> None:
    """Run a battery's tests, and correct over them all.

    Parameters
    ----------
    battery
        A stored battery's name, or a plan's .toml file, which is stored first.
    report
        Also write the battery as this HTML file.
    """
    atlas = labels.load()
    if report is not None and (report.is_dir() or format != "table"):
        raise InputError("--report needs a file, such as plan.html, and goes without --format.")
    with computing.open(store, at=at) as cohort:
        is_file = battery.lower().endswith(".toml") and battery not in cohort.batteries
        planned = morpho.Battery.read(cohort, battery) if is_file else cohort.battery(battery)
        planned.run()
        table = planned.table()
        if format != "table":
            emit(table, format)
            return
        say(planned.summary() + "\n")
        shown = table[["id", "measure", "contrast", "stat", "p_alone", "p_corrected", "clusters"]]
        headers = {"p_alone": "p in its test", "p_corrected": "p in the battery"}
        draw(shown.assign(id=shown["id"].str[:SHORT_ID]), headers=headers)
        if report is not None:
            write_report(planned, report, atlas)
