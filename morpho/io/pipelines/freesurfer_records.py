"""What FreeSurfer and its relatives record of a run: version, head size and topology."""

from __future__ import annotations

import csv
import os
import re
from pathlib import Path

from morpho.io.pipelines.folders import read_record, stated_mean, stated_number
from morpho.io.pipelines.records import Run

_RELEASE = re.compile(r"freesurfer\S*?-v?(\d+\.\d+\.\d+)")
_BUILD = re.compile(r"freesurfer\S*?-((?:dev|stable)\S*)")


def read_subject_run(folder: Path) -> Run:
    """From a subject's folder of recon-all, recon-all-clinical or FastSurfer."""
    statistics = read_record(folder / "stats" / "aseg.stats")
    # Counted from the end, the value is in one place even where a line lacks a comma.
    measures = dict(re.findall(r"^# Measure (\w+),.*, *([^,]+),[^,\n]*$", statistics, re.M))
    icv = stated_number(measures.get("EstimatedTotalIntraCranialVol")) or _synthseg_icv(folder)
    holes = stated_mean(measures.get(f"{side}SurfaceHoles") for side in ("lh", "rh"))
    euler = _uncorrected_euler(folder) if holes is None else 2 - 2 * holes
    return Run(_version(folder / "scripts", statistics), icv, euler)


def is_fastsurfer(folder: Path) -> bool:
    """Whether FastSurfer's network has segmented this subject."""
    marks = ("scripts/deep-seg.log", "scripts/recon-surf.log", "mri/aparc.DKTatlas+aseg.deep.mgz")
    return any(os.path.lexists(folder / mark) for mark in marks)


def _version(scripts: Path, statistics: str) -> str | None:
    if is_fastsurfer(scripts.parent):
        found = re.search(r"^Version: *v?(\d[\w.-]*)", read_record(scripts / "deep-seg.log"), re.M)
        return f"FastSurfer {found[1]}" if found else "FastSurfer"
    clinical = read_record(scripts / "recon-all-clinical.log")
    stamp = clinical or read_record(scripts / "build-stamp.txt")
    found = (
        _RELEASE.search(stamp)
        or _BUILD.search(stamp)
        or re.search(r"^# cvs_version (\d[\d.]+)", statistics, re.M)
    )
    if clinical:
        return f"recon-all-clinical {found[1] if found else ''}".strip()
    return f"FreeSurfer {found[1]}" if found else None


def _synthseg_icv(folder: Path) -> float | None:
    lines = read_record(folder / "stats" / "synthseg.vol.csv").splitlines()
    try:
        return stated_number(next(csv.DictReader(lines), {}).get("total intracranial"))
    except csv.Error:
        return None


def _uncorrected_euler(folder: Path) -> float | None:
    paths = [folder / "surf" / f"{side}.orig.nofix" for side in ("lh", "rh")]
    if not (paths := [path for path in paths if os.path.isfile(path)]):
        return None
    from morpho.io.formats.freesurfer import euler_number

    return stated_mean(map(euler_number, paths))
