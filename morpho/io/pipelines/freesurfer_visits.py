"""Which folders of a FreeSurfer or FastSurfer subjects folder are scans, and whose they are."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from morpho.io.pipelines.folders import read_record, subfolders
from morpho.io.pipelines.records import Discovery
from morpho.io.pipelines.visits import names_any_visit, split_names

_FASTSURFER_LIST = "base-tps.fastsurfer"


def name_scans(folders: Sequence[Path], found: Discovery) -> dict[Path, tuple[str, str]]:
    """The subject and visit of each folder that is a scan. The others are put into `found`."""
    runs = {folder: folder.name.partition(".long.")[::2] for folder in folders}
    runs = {folder: run for folder, run in runs.items() if run[1]}
    finished, bases = {visit for visit, _ in runs.values()}, {base for _, base in runs.values()}
    listed: dict[str, str] = {}  # by a cross-sectional run's name, its base
    for folder in folders:
        if os.path.isfile(folder / "base-tps"):
            bases.add(folder.name)
            listed |= dict.fromkeys(read_record(folder / "base-tps").split(), folder.name)
    # FastSurfer's runs have free names. Its template lists them, and may lie beside a lone one.
    by_name = {folder.name: folder for folder in folders}
    for folder in subfolders(folders[0].parent) if len(folders) == 1 else folders:
        if os.path.isfile(folder / _FASTSURFER_LIST):
            bases.add(folder.name)
            for visit in read_record(folder / _FASTSURFER_LIST).split():
                if visit in by_name and visit not in finished:
                    runs[by_name[visit]] = visit, folder.name
    plain = []
    for folder in (each for each in folders if each not in runs):
        if folder.name in bases:
            found.skip_template(folder.name, "it is the base of a longitudinal run, not a scan.")
        elif folder.name in finished:
            reason = "it is the cross-sectional run of a longitudinal scan."
            found.skipped.append((folder.name, reason))
        elif runs:
            reason = (
                "it has no longitudinal run, unlike others here, and the two streams give "
                "different thicknesses. Run the longitudinal one, or add this folder by itself."
            )
            found.skipped.append((folder.name, reason))
        else:
            plain.append(folder)
    scans = _under_one_base(runs, set(by_name), found) | _by_session(plain, listed, found)
    return dict(sorted(scans.items()))


def _under_one_base(
    runs: dict[Path, tuple[str, str]], present: set[str], found: Discovery
) -> dict[Path, tuple[str, str]]:
    """A base is often built again for a new wave. The one that has every visit then stands."""
    visits_of, bases_of = defaultdict(set), defaultdict(set)
    for visit, base in runs.values():
        visits_of[base].add(visit)
        # Runs that were gathered from several subjects folders may each have a "tp1".
        if visit in present or not names_any_visit(visit):
            bases_of[visit].add(base)
    scans = {}
    for folder, (visit, base) in runs.items():
        rivals = sorted({other for each in visits_of[base] for other in bases_of[each]} | {base})
        everything = set().union(*(visits_of[other] for other in rivals))
        whole = [other for other in rivals if visits_of[other] == everything]
        if whole == [base]:
            scans[folder] = base, visit
        elif len(whole) == 1:
            reason = f"this time point was run again under {whole[0]}, which has more visits."
            found.skipped.append((folder.name, reason))
        else:
            reason = (
                f"the bases {' and '.join(rivals)} share a time point, so one person would count "
                "twice. Keep the runs of one base in the folder."
            )
            found.broken.append((folder.name, reason))
    return scans


def _by_session(
    folders: list[Path], listed: dict[str, str], found: Discovery
) -> dict[Path, tuple[str, str]]:
    names = split_names([folder.name for folder in folders])
    for name, base in listed.items():
        if name in names and not names[name][1]:
            names[name] = base, name
    with_sessions = {subject for subject, visit in names.values() if visit}
    scans = {}
    for folder in folders:
        if folder.name in with_sessions:
            reason = (
                "its sessions have folders of their own, so it is taken for their template. If it "
                f"is a visit, name it {folder.name}_ses-<label>."
            )
            found.skip_template(folder.name, reason)
        else:
            scans[folder] = names[folder.name]
    return scans
