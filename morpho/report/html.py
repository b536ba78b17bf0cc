"""A study's stored results as one HTML file that works offline. No test is computed."""

from __future__ import annotations

import os
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from morpho.atlas import Atlas
from morpho.cohort_data.queries import Filter, results_table
from morpho.errors import InputError, NotFoundError
from morpho.io.writers import write_bytes
from morpho.report import battery, cohort, methods
from morpho.report.results import section
from morpho.report.viewer import niivue_source, viewer_data
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData, read_result
from morpho.result_data.maps import MapData
from morpho.runtime.paths import as_path
from morpho.schema.connection import Archive
from morpho.schema.keys import software


def write_report(
    archive: Archive,
    study: str,
    path: str | os.PathLike[str],
    atlas: Atlas | None,
    ids: list[str] | None = None,
) -> Path:
    """The results with these ids; by default, those of the study that are not superseded."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; give the report a file name, such as study.html.")
    if not isinstance(atlas, Atlas | None):
        raise InputError(f"atlas is {atlas!r:.60}; give morpho.Atlas({{'left': file}}, sphere).")
    html = _filled(_contents(archive, study, atlas, ids))
    try:
        write_bytes(target, html.encode(errors="replace"))
    except OSError as error:
        raise InputError(
            f"{target} cannot be written ({error.strerror}); choose another place."
        ) from error
    return target


def _answers(archive: Archive, ids: list[str]) -> list[AnyResult]:
    """What gets a section. A comparison follows its two maps; a correlation holds its own."""
    answers = [read_result(archive, key) for key in ids]
    held = {r.id for each in answers if isinstance(each, CorrelationData) for r in each.maps}
    ordered: dict[str, AnyResult] = {}
    for answer in answers:
        members = answer.maps if isinstance(answer, ComparisonData) else []
        ordered |= {each.id: each for each in [*members, answer] if each.id not in ordered}
    for answer in ordered.values():
        if isinstance(answer, ComparisonData):  # so that each map is read once
            vars(answer).update(
                {n: ordered[getattr(answer.record, n)] for n in ("thickness", "vbm")}
            )
    return [answer for key, answer in ordered.items() if key not in held]


def _contents(
    archive: Archive, study: str, atlas: Atlas | None, ids: list[str] | None
) -> dict[str, Any]:
    stored = results_table(archive, Filter(study, own=True))
    if stored.empty:
        raise NotFoundError(
            f"The study {study!r} has no stored result to report. Run a test first, such as "
            "study.test('thickness')."
        )
    answers = _answers(archive, ids or list(stored["id"][stored["status"] != "superseded"]))
    numbers = {answer.id: number for number, answer in enumerate(answers, 1)}
    states = stored.set_index("id")
    sections = [
        section(each, numbers, states["status"][each.id], states["reason"][each.id], atlas)
        for each in answers
    ]
    maps = [
        (s.heading, a) for s, a in zip(sections, answers, strict=True) if isinstance(a, MapData)
    ]
    maps += [
        (f"{own.heading}, across subjects: {model} model, middle surface", result)
        for own, answer in zip(sections, answers, strict=True)
        if isinstance(answer, CorrelationData)
        for (model, surface), result in answer.across.items()
        if surface == "middle"
    ]
    viewer = viewer_data(maps)
    return {
        "name": study,
        "store": archive.path.name,
        "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "version": software()["morpho-wfs"],
        "simulated": cohort.simulated(answers),
        "freeze": archive.frozen_as,
        "battery": battery.overview(answers),
        "sections": sections,
        "samples": cohort.samples(answers),
        "quality": cohort.quality(answers),
        "designs": methods.designs(answers),
        "methods": methods.methods(answers),
        "provenance": methods.provenance(answers, stored),
        "viewer": viewer,
        "niivue": niivue_source() if viewer else None,
    }


def _filled(contents: dict[str, Any]) -> str:
    assets = resources.files("morpho.report") / "assets"
    template, style, script = (
        (assets / name).read_text("utf-8") for name in ("page.html", "page.css", "viewer.js")
    )
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(contents, style=style, script=script)
