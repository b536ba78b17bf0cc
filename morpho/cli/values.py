"""From the words of a command line to the values that the library takes."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from morpho.errors import InputError

PARTS = ("left", "right", "whole")
_SIDES = {"lh": "left", "l": "left", "left": "left", "rh": "right", "r": "right", "right": "right"}


def number_or_word(text: str, kind: Callable[[str], Any]) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def words(values: Sequence[str] | None) -> list[str] | None:
    """A list that was given with spaces or with commas."""
    if values is None:
        return None
    return [word.strip() for value in values for word in value.split(",") if word.strip()]


def numbers(values: Sequence[str], flag: str, example: str = "0 0.2 0.4") -> list[float]:
    try:
        return [float(word) for word in words(values) or ()]
    except ValueError:
        raise InputError(f"{flag} is {' '.join(values)!r}; give numbers, as {example}.") from None


def widths_joined(tokens: Sequence[str]) -> list[str]:
    """The words of a command, with "--fwhm 10 20" as "--fwhm 10,20".

    Other flags of several values take every word that follows. These may be followed by a store.
    """
    joined: list[str] = []
    for token in tokens:
        follows = len(joined) > 1 and joined[-2] in ("--fwhm", "--thickness-fwhm")
        if follows and re.fullmatch(r"-?[\d.]+(,[\d.]*)*", token):
            joined[-1] += f",{token}"
        else:
            joined.append(token)
    return joined


def named_part(value: str) -> tuple[str | None, str]:
    """The part and the file of "left=FILE", or of a file whose name tells its side."""
    part, equals, file = value.partition("=")
    if equals and part in PARTS:
        return part, file
    sides = {_SIDES.get(word) for word in re.split(r"[._-]", Path(value).name.lower())} - {None}
    return sides.pop() if len(sides) == 1 else None, value


def by_part(values: Sequence[str], flag: str) -> dict[str, str]:
    files: dict[str, str] = {}
    for value in values:
        part, file = named_part(value)
        if part is None or part in files:
            cause = f"{value} does not say its side" if part is None else f"two files are {part}"
            raise InputError(f"{flag}: {cause}. Give left=FILE right=FILE, or whole=FILE.")
        files[part] = file
    return files


def sphere_of(values: Sequence[str], flag: str) -> Any:
    """An icosphere's level, a name or one file for every part, or files by part."""
    part, file = named_part(values[0])
    if len(values) == 1 and file == values[0] and not (part and Path(file).is_file()):
        return number_or_word(file, int)
    return by_part(values, flag)
