"""Commands that write files for people and for other programs."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import morpho
from morpho.cli.options import At, Regions, Several, Store, flags, opened
from morpho.cli.output import NO_RESULTS, SHORT_ID, complain, say, working
from morpho.cli.values import number_or_word, sphere_of
from morpho.errors import InputError, counted, listing

if TYPE_CHECKING:
    from morpho.results import Stored


def report(
    store: Store,
    /,
    *,
    study: str | None = None,
    result: str | None = None,
    at: At = None,
    out: Path | None = None,
    labels: Regions = Regions(),
) -> None:
    """Write a study's stored results as one HTML file that works offline.

    Parameters
    ----------
    study
        Or battery. Needed if the store has several.
    result
        Report this one result instead, by its id, even if it is superseded.
    out
        The file. By default, the study's name with .html, in the current folder.
    """
    from morpho.io.writers import safe_name

    cohort, atlas = opened(store, at, progress=True), labels.load()
    if result is not None:
        if study is not None:
            raise InputError("Give --result or --study, but not both.")
        found = cohort.result(result)
        write_report(found, out or Path(f"{safe_name(found.study)}-{found.id}.html"), atlas)
        return
    if study is None:
        if not (names := [*cohort.studies, *cohort.batteries]):
            raise InputError(NO_RESULTS)
        if len(names) > 1:
            raise InputError(f"{store} has the studies {listing(names)}. Choose one with --study.")
        study = names[0]
    named = cohort.battery(study) if study in cohort.batteries else cohort.study(study)
    write_report(named, out or Path(f"{safe_name(study)}.html"), atlas)


def write_report(
    study: morpho.Study | morpho.Battery | Stored, file: Path, atlas: morpho.Atlas | None = None
) -> None:
    with working("Writing the report"):
        written = study.report(file, atlas=atlas)
    say(f"Wrote {written}; open it in a browser.")


@flags("Meshes, in place of results", 2)
@dataclass(frozen=True)
class Meshes:
    """Which series become meshes.

    Parameters
    ----------
    subject
        Write this subject's surfaces as GIFTI, in scanner RAS.
    bandwidth
        Of the series; larger is smoother, and 0 is unsmoothed.
    degree
        Of the series: a whole number, or auto.
    """

    subject: str | None = None
    bandwidth: float = 1e-4
    degree: str = "auto"


def export(
    store: Store,
    /,
    *results: str,
    out: Path,
    study: str | None = None,
    at: At = None,
    format: Literal["gifti", "mgh", "cifti"] = "gifti",
    sphere: Several = None,
    meshes: Meshes = Meshes(),
    labels: Regions = Regions(),
) -> None:
    """Write maps, template surfaces, tables and provenance as files for viewers.

    Parameters
    ----------
    results
        Their ids, from 'morpho query'. By default, all that are not superseded.
    out
        The folder to write in.
    study
        Only this study's results.
    format
        Of surface maps. Volumes are NIfTI.
    sphere
        Resample surface maps to fsaverage5, or to a sphere's file for each hemisphere.
    """
    cohort, atlas = opened(store, at), labels.load()
    if meshes.subject is not None:
        if results or study or sphere or atlas or format != "gifti":
            raise InputError("--subject writes GIFTI meshes. Export results in another command.")
        _write_meshes(cohort[meshes.subject], meshes, out)
        return
    if meshes != Meshes():
        raise InputError("--bandwidth and --degree are for meshes; give --subject too.")
    if results and study is not None:
        raise InputError("Give results' ids or --study, but not both.")
    target = sphere_of(sphere, "--sphere") if sphere else None
    for result in [cohort.result(each) for each in results] or _latest(cohort, study):
        with working(f"Exporting {result.measure}"):
            files = result.export(out, format=format, sphere=target, atlas=atlas)
        what = f"{result.study}, {result.measure} ({result.id[:SHORT_ID]})"
        say(f"{what}: {counted(len(files), 'file')} in {out}")
        if result.status != "current":
            complain("Warning", f"{result.id} is {result.status} ({result.stale_reason}).")


def _latest(cohort: morpho.Cohort, study: str | None) -> list[Stored]:
    whole = study is None or study in cohort.batteries
    table = cohort.results(study) if whole else cohort.study(str(study)).results()
    table = table[table["freeze"].isin(["", cohort._archive.frozen_as])]
    if table.empty:
        raise InputError(NO_RESULTS)
    results = [cohort.result(key) for key in table["id"][table["status"] != "superseded"]]
    inside = {each.id for result in results for each in result._data.maps if each.id != result.id}
    return [result for result in results if result.id not in inside]


def _write_meshes(subject: morpho.Subject, meshes: Meshes, out: Path) -> None:
    from morpho.io.surfaces import write_surface
    from morpho.io.writers import safe_name

    if not any(scan.parts for scan in subject.scans):
        raise InputError(f"{subject.id} has imported maps, but no surfaces to write.")
    degree = number_or_word(meshes.degree, int)
    for scan in subject.scans:
        stem = "_".join(safe_name(name) for name in (scan.subject, scan.visit) if name)
        for part in scan.parts:
            for surface in scan._stored(part).entry.parts[part]:
                series = scan.wfs(part, surface, meshes.bandwidth, degree)
                mesh = series.to_surface()
                file = out / f"{stem}_{part}_{surface}_bandwidth-{series.bandwidth:g}.surf.gii"
                write_surface(file, mesh.vertices, mesh.faces, part)
                say(f"Wrote {file} (degree {series.degree})")
