"""Telling which pipeline made a folder, and listing its scans."""

from __future__ import annotations

import filecmp
import os
from collections import defaultdict
from itertools import combinations, islice
from pathlib import Path

from morpho.errors import InputError, option
from morpho.io.files import PathLike
from morpho.io.pipelines.folders import subfolders
from morpho.io.pipelines.records import Discovery, ScanFiles, SphereOption
from morpho.io.pipelines.registry import PIPELINES
from morpho.runtime.paths import as_path


def discover(source: PathLike, layout: str | None = None, sphere: SphereOption = None) -> Discovery:
    """List the scans of a pipeline's folder, or of one subject's. No mesh is read.

    Parameters
    ----------
    layout
        The name of one of the `PIPELINES`; by default it is detected.
    sphere
        The name of another registration, or a shared sphere as a file or a dict of files by part.
        Each pipeline says which it takes.
    """
    folder = Path(os.path.abspath(as_path(source)))
    if layout is not None and layout not in PIPELINES:
        raise InputError(f"The layout {layout!r} is unknown. Give one of {', '.join(PIPELINES)}.")
    if not os.path.isdir(folder):
        cause = "it is a file" if os.path.exists(folder) else "there is no such folder"
        raise InputError(f"{source}: {cause}. Give the folder that holds the subjects' folders.")
    present = _layouts_in(folder, [layout] if layout else list(PIPELINES))
    if len(present) > 1:
        raise InputError(
            f"{source} holds scans of several layouts ({', '.join(present)}). Name the one to take "
            f"with {option('layout', ...)}."
        )
    if not present:
        raise InputError(_nothing_found(folder, layout))
    found = PIPELINES[present[0]].find(folder, sphere)
    _refuse_repeats(found)
    return found


def _layouts_in(folder: Path, names: list[str]) -> list[str]:
    own = [name for name in names if PIPELINES[name].holds_scan(folder)]
    inner = [path for path in subfolders(folder) if not path.name.startswith("fsaverage")]
    # One pipeline's stray files must not hide a folder of another's subjects.
    needed = 2 if own else 1
    return [
        name
        for name in names
        if name in own
        or len([*islice(filter(PIPELINES[name].holds_scan, inner), needed)]) == needed
    ]


def _nothing_found(folder: Path, layout: str | None) -> str:
    pipelines = [PIPELINES[layout]] if layout else PIPELINES.values()
    wanted = ", ".join(f"{each.example} ({each.title})" for each in pipelines)
    message = f"{folder} holds no scans: nothing in it is like {wanted}."
    if not os.access(folder, os.R_OK | os.X_OK):
        return f"{folder} may not be read. Check its permissions."
    if others := _layouts_in(folder, list(PIPELINES)):
        return f"{message} Its layout is {others[0]}; give {option('layout', others[0])}."
    nearby = subfolders(folder)[:50]
    nearby += [path for name in ("derivatives", "sourcedata") for path in subfolders(folder / name)]
    nearby += [folder.parent] * (folder.name in ("surf", "anat", "surfaces", "T1w"))
    if hints := [str(path) for path in nearby if _layouts_in(path, list(PIPELINES))]:
        return f"{message} Try {' or '.join(hints[:4])}."
    return f"{message} Give the folder that holds the subjects' folders."


def _refuse_repeats(found: Discovery) -> None:
    """Move scans to `broken` if they share a name, or their surfaces with another visit."""
    by_subject = defaultdict(list)
    for scan in found.scans:
        by_subject[scan.subject].append(scan)
    reasons = {}
    for scans in by_subject.values():
        for first, second in combinations(scans, 2):
            if first.visit == second.visit:
                folders = " and ".join(str(_surfaces(scan)[0].parent) for scan in (first, second))
                reason = f"{folders} both hold a scan of this name. Keep one."
            elif _same_anatomy(first, second):
                reason = (
                    f"one surface is given for the visits {first.visit} and {second.visit}, so no "
                    "change could show. Run the pipeline on each visit by itself, or keep one."
                )
            else:
                continue
            reasons[first.name] = reasons[second.name] = reason
    found.broken += reasons.items()
    found.scans = [scan for scan in found.scans if scan.name not in reasons]


def _surfaces(scan: ScanFiles) -> list[Path]:
    return scan.surfaces(scan.parts[0])[::-1]


def _same_anatomy(first: ScanFiles, second: ScanFiles) -> bool:
    """Whether the files are copies or links. Different ones differ in their first block."""
    try:
        pairs = zip(_surfaces(first), _surfaces(second), strict=False)
        return all(filecmp.cmp(one, other, shallow=False) for one, other in pairs)
    except OSError:
        return False  # loading will say what is wrong
