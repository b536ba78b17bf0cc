"""Looking through folders, as every layout does."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from morpho.errors import InputError
from morpho.io.pipelines.records import SphereOption
from morpho.runtime.paths import as_path

_RECORD_BYTES = 2**20


def names_in(folder: Path) -> list[str]:
    """The sorted names in a folder, without hidden ones; none if it cannot be listed."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError:
        return []


def subfolders(folder: Path) -> list[Path]:
    """The folders in a folder, sorted."""
    return [folder / name for name in names_in(folder) if os.path.isdir(folder / name)]


def first_file(*candidates: Path) -> Path | None:
    """The first of these that is a file."""
    return next((path for path in candidates if os.path.isfile(path)), None)


def why_empty(folder: Path, wanted: str) -> str:
    """Why nothing was found in a folder."""
    if not os.access(folder, os.R_OK | os.X_OK):
        return "the folder may not be read. Check its permissions."
    return f"it has no {wanted}."


def missing(names: list[str]) -> str:
    """The reason for a scan that lacks these files."""
    return (
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} missing. Finish or rerun the "
        "surface pipeline for this scan, or copy or fetch its files again."
    )


def one_sided(files: Mapping[str, Path]) -> list[str]:
    """A note if the scan has only one hemisphere."""
    parts = [part for part in ("left", "right") if f"{part}/white" in files]
    return [f"only the {parts[0]} hemisphere is there"] if len(parts) == 1 else []


def given_spheres(sphere: SphereOption) -> dict[str, Path]:
    """A user's sphere files by part. One path serves both sides."""
    if sphere is None:
        return {}
    by_part = sphere if isinstance(sphere, Mapping) else {"left": sphere, "right": sphere}
    paths = {part: as_path(path).absolute() for part, path in by_part.items()}
    for part, path in paths.items():
        if part not in ("left", "right"):
            raise InputError(f'A sphere was given for {part!r}. Give "left" and "right".')
        if not os.path.isfile(path):
            raise InputError(f"{path}: there is no such sphere file. Check the path.")
    return paths


def read_record(path: Path) -> str:
    """The beginning of a log or a table of statistics; "" if it cannot be read."""
    try:
        if not os.path.isfile(path):
            return ""
        with open(path, "rb") as stream:
            return stream.read(_RECORD_BYTES).decode(errors="replace")
    except OSError:
        return ""


def stated_number(value: object, factor: float = 1.0) -> float | None:
    """A recorded value as a finite number, if it is one."""
    try:
        number = float(str(value)) * factor
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def stated_mean(values: Iterable[object]) -> float | None:
    """The mean of those recorded values that are numbers."""
    numbers = [number for value in values if (number := stated_number(value)) is not None]
    return sum(numbers) / len(numbers) if numbers else None
