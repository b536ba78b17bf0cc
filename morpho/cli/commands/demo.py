"""The whole analysis on simulated brains, by the commands that users run."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from pathlib import Path
from typing import Any, Final

import morpho
from morpho.cli.commands.add import add
from morpho.cli.commands.analyse import compare
from morpho.cli.commands.export import write_report
from morpho.cli.options import Computing, Filing
from morpho.cli.output import heading, say, suggest

FORMULA, CONTRAST, STUDY = "group + age", "group: patient - control", "demo"
RECIPE: Final = "recommended"


def demo(directory: Path = Path("morpho-demo"), /, *, computing: Computing = Computing()) -> int:
    """Simulate 12 patients and 12 controls, add them to a store, compare VBM with thickness, and
    write a report. Nothing is downloaded, and a second run computes nothing.

    Parameters
    ----------
    directory
        Where the simulated scans, the store and the report go.
    """
    return demonstrate(morpho.Simulation(variation="realistic"), directory, computing)


def demonstrate(
    simulation: morpho.Simulation, directory: Path, computing: Computing, **settings: Any
) -> int:
    """The demo on any simulation, with further settings for `compare`."""
    from morpho.runtime.progress import show_progress

    subjects, store = directory / "subjects", directory / "demo.morpho"
    table = subjects / "participants.tsv"
    heading("1. Simulating scans", first=True)
    groups = " and ".join(f"{size} {name}s" for name, size in simulation.groups.items())
    say(
        f"These data are simulated: {groups}, each the fsaverage5 brain, deformed at random until "
        "they differ as real adults do. In "
        f"the patients, thinning of {simulation.thinning:g} mm is planted within "
        f"{simulation.radius:g} mm of {_point(simulation.place)} in MNI305 space, on the left "
        "inferior frontal gyrus."
    )
    if not (table.exists() and (subjects / "simulation.json").exists()):  # the table comes last
        with show_progress():
            simulation.write_freesurfer(subjects)

    heading("2. Adding them to a store")
    suggest("add", store, subjects, "--table", table)
    if code := add(store, subjects, table=table, computing=computing):
        return code

    heading("3. Comparing VBM with thickness")
    question = "--formula", FORMULA, "--contrast", CONTRAST
    suggest("compare", store, *question, "--recipe", RECIPE, "--name", STUDY)
    filing = Filing(STUDY)
    compare(
        store,
        formula=FORMULA,
        contrast=CONTRAST,
        recipe=RECIPE,
        filing=filing,
        computing=computing,
        **settings,
    )

    with computing.open(store) as cohort:
        study = cohort.study(STUDY)
        thickness, vbm = adjusted_results(study)
        heading("4. Was the planted thinning found?")
        say("By the tests that hold each scan's mean constant:")
        say(thickness_verdict(simulation, thickness))
        say(vbm_verdict(simulation, vbm))
        say("The data are simulated, so none of this is a finding about any real brain.")
        heading("5. Writing the report")
        write_report(study, directory / "report.html")

    heading("What to try next")
    suggest("query", store, "--measure", thickness.measure, "--peaks")
    suggest("correlate", store, "thickness", "score", "--formula", "age")
    suggest("export", store, "--out", directory / "maps")
    suggest("new")
    suggest("add", "my.morpho", flags="YOUR_SUBJECTS_FOLDER --table YOUR_TABLE.csv")
    return 0


def adjusted_results(study: morpho.Study) -> tuple[morpho.Result, morpho.Result]:
    """Thickness and VBM, of the study's comparison by the recommended recipe."""
    stored = map(study.cohort.result, study.results(stale=False)["id"])
    whole = next(each for each in stored if isinstance(each, morpho.Comparison) and each.adjusted)
    assert whole.adjusted is not None
    return whole.adjusted.thickness, whole.adjusted.vbm


def thickness_verdict(simulation: morpho.Simulation, result: morpho.Result) -> str:
    """Found, if a significant negative peak lies where thinning was planted."""
    planted = {part: simulation.planted(part, points) for part, points in result.sphere.items()}
    peaks = result.peaks(max_p=0.05).query("stat < 0")
    hits = [peak for peak in peaks.itertuples() if planted[peak.part][peak.point] > 0]
    if not hits:
        return "Thickness: not found. No significant thinning peaks in the planted patch."
    part, significant = hits[0].part, result.significant()
    core = significant[part][planted[part] > 0.99].mean()
    stray = sum(int((significant[each] & (planted[each] == 0)).sum()) for each in planted)
    total = sum(int(each.sum()) for each in significant.values())
    return (
        f"Thickness: found. A peak at {_point((hits[0].x, hits[0].y, hits[0].z))} lies in the "
        f"planted patch (corrected p = {hits[0].p_corrected:.2g}). {core:.0%} of the patch's "
        f"core is significant, and {stray / total:.0%} of the significant points lie outside it."
    )


def vbm_verdict(simulation: morpho.Simulation, result: morpho.Result) -> str:
    from math import dist

    for peak in result.peaks(max_p=0.05).itertuples():
        if (away := dist((peak.x, peak.y, peak.z), simulation.place)) <= simulation.radius:
            sign = "higher" if peak.stat > 0 else "lower"
            return (
                f"VBM: found. At scale {result.scale:g}, density is {sign} in the patients at "
                f"{_point((peak.x, peak.y, peak.z))}, {away:.0f} mm from the planted centre "
                f"(corrected p = {peak.p_corrected:.2g})."
            )
    return (
        f"VBM: not found. No significant peak lies within {simulation.radius:g} mm of the centre."
    )


def _point(place: tuple[float, float, float]) -> str:
    return f"({', '.join(str(round(value)) for value in place)})"
