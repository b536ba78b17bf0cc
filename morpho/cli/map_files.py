"""Find each scan's maps from patterns such as ``maps/{subject}_{hemi}.mgh``."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from morpho.cli.values import by_part, named_part, sphere_of
from morpho.errors import InputError

_FIELDS = {"subject": "[^/]+?", "visit": "[^/]+?", "hemi": "(?i:lh|rh|left|right|l|r)"}


def files_by_scan(patterns: Sequence[str], on_surface: bool) -> dict[Any, Any]:
    """By subject or (subject, visit): files by part, or one file for a volume or both sides."""
    if not patterns:
        raise InputError('Give the maps\' paths as a pattern, such as "vbm/{subject}_gm.nii.gz".')
    found: dict[Any, dict[str, str]] = {}
    for text in patterns:
        part, pattern = named_part(text)
        if not on_surface and ("{hemi}" in pattern or pattern != text):
            raise InputError(f"{text} names values by vertex; give their --sphere too.")
        for file, names in _matches(pattern):
            scan = (names["subject"], names["visit"]) if "visit" in names else names["subject"]
            side = named_part(names.get("hemi", ""))[0] or part or ""
            if (first := found.setdefault(scan, {}).setdefault(side, file)) != file:
                raise InputError(
                    f"{first} and {file} are both {names['subject']}'s map. Narrow the pattern, or "
                    "put {visit} in it."
                )
    if mixed := [files[""] for files in found.values() if "" in files and len(files) > 1]:
        raise InputError(
            f"{mixed[0]} does not say its side. Put left= or right= before its pattern."
        )
    return {scan: files.get("", files) for scan, files in found.items()}


def spheres_of(values: Sequence[str] | None) -> Any:
    if not values:
        return None
    if any("{subject}" in value for value in values):
        return files_by_scan(values, on_surface=True)
    return sphere_of(_both_sides(values), "--sphere")


def mask_of(values: Sequence[str] | None, on_surface: bool) -> Any:
    if not values:
        return None
    if on_surface and not (len(values) == 1 and values[0].endswith(".dscalar.nii")):
        return by_part(_both_sides(values), "--mask")
    if len(values) > 1:
        raise InputError(f"--mask has {len(values)} files; volumes take one.")
    return values[0]


def _both_sides(values: Sequence[str]) -> list[str]:
    files = []
    for value in values:
        if "{hemi}" in value:
            files += [f"{named_part(names['hemi'])[0]}={f}" for f, names in _matches(value, False)]
        else:
            files.append(value)
    return files


def _matches(pattern: str, of_scans: bool = True) -> Iterator[tuple[str, dict[str, str]]]:
    """The files of a pattern, each with what its fields stand for."""
    if of_scans and "{subject}" not in pattern:
        raise InputError(
            f"{pattern} has no {{subject}}. Put that where the ID stands in the path, and quote "
            'the pattern: "vbm/{subject}_gm.nii.gz".'
        )
    wildcard = expression = ""
    for piece in re.split(r"(\{\w*\}|\*)", Path(os.path.expanduser(pattern)).as_posix()):
        name = piece[1:-1]
        if piece == "*":
            wildcard, expression = wildcard + "*", expression + "[^/]*"
        elif not re.fullmatch(r"\{\w*\}", piece):
            wildcard, expression = wildcard + glob.escape(piece), expression + re.escape(piece)
        elif name in _FIELDS:
            again = f"(?P<{name}>" in expression
            wildcard += "*"
            expression += f"(?P={name})" if again else f"(?P<{name}>{_FIELDS[name]})"
        else:
            raise InputError(f"{pattern} has {piece}; use {{subject}}, {{visit}} and {{hemi}}.")
    files = [Path(file).as_posix() for file in sorted(glob.glob(wildcard))]
    matches = [match for file in files if (match := re.fullmatch(expression, file))]
    if not matches:
        raise InputError(f"No file matches {pattern}. Check the folder and the ending.")
    # Absolute, because a cluster's workers have another current folder.
    return ((str(Path(match[0]).absolute()), match.groupdict()) for match in matches)
