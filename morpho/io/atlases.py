"""Atlases on a surface: FreeSurfer's annotations, label GIFTI and CIFTI's dense labels."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict

import numpy as np

from morpho.arrays import Ints
from morpho.errors import InputError, MorphoWarning, listing
from morpho.io.files import PathLike, about, read_bytes
from morpho.io.formats import freesurfer, gifti, nifti
from morpho.io.formats.numbers import whole_numbers
from morpho.io.maps import OPPOSITE, gifti_arrays, of_part, side_in_name
from morpho.runtime.paths import as_path

# What atlases call the vertices of no region, once their names are bare of the words around it.
_AFFIXES = {"l", "r", "lh", "rh", "left", "right", "ctx", "roi", "label", "region", "area"}
_NO_REGION = re.compile(
    r"|unknown|none|no|null|nan|na|clear|background|outside|(?:un|not?)(?:label+ed|assigned|defined)"
    r"|(?:non|not?)cort(?:ex|ical)|midline|.*medialwall.*|0+"
)


def read_atlas(path: PathLike, part: str | None = None) -> tuple[Ints, list[str]]:
    """Read a ``.annot``, label GIFTI or ``.dlabel.nii`` file.

    Parameters
    ----------
    part
        The hemisphere that is wanted. A file that claims the other one draws a warning.

    Returns
    -------
    labels : (n,) int32
        An index into `names`; -1 for a vertex with no label, or one such as "unknown", "???" or
        "Medial_wall".
    names
        The regions that have vertices, each once, in the file's order. Those that the file cannot
        tell apart are one, named "a+b", and draw a warning.
    """
    path = as_path(path)
    with about(path):
        data = read_bytes(path)
        maps: dict[str, np.ndarray] = {}
        regions: list[tuple[int, str]] = []
        if gifti.is_xml(data):
            file = gifti.Gifti.parse(data, path.parent)
            regions = file.regions()
            maps = gifti_arrays(file) if regions else {}
        elif nifti.is_cifti(data):
            maps, regions = nifti.parse_cifti(data)
        elif freesurfer.is_annotation(data):
            maps[""], regions = freesurfer.parse_annotation(data)
        values = of_part(maps, part).ravel() if regions else np.empty(0)
        codes = whole_numbers(np.nan_to_num(values, nan=-1), "labels")
        distinct, inverse = np.unique(codes, return_inverse=True)
        named, shared = _names(regions, set(distinct.tolist()))
        if not named:
            raise InputError("it names no regions. Give a .annot, .label.gii or .dlabel.nii atlas.")
    if shared:
        warnings.warn(
            f"{path}: regions share a colour or key, so the file cannot tell them apart: "
            f"{listing(shared)}. Each such set is taken as one. Give each region its own.",
            MorphoWarning,
            stacklevel=4,
        )
    claim = part if part in maps else next(iter(maps)) or side_in_name(path)
    if part in OPPOSITE and claim == OPPOSITE[part]:
        message = f"{path} is of the {claim} hemisphere, but is given as the {part} atlas."
        warnings.warn(f"{message} Check the sides.", MorphoWarning, stacklevel=4)
    index = {name: i for i, name in enumerate(dict.fromkeys(named.values()))}
    lookup = [index[named[code]] if code in named else -1 for code in distinct.tolist()]
    return np.array(lookup, dtype=np.int32)[inverse], list(index)


def _names(regions: list[tuple[int, str]], used: set[int]) -> tuple[dict[int, str], list[str]]:
    """The name of each used code that is a region's, and the sets of names that share a code."""
    by_code: dict[int, dict[str, bool]] = defaultdict(dict)
    for code, name in regions:
        if code in used:
            by_code[code][name] = is_region(name)
    named = {code: "+".join(names) for code, names in by_code.items() if all(names.values())}
    shared = [
        " and ".join(names) for names in by_code.values() if len(names) > 1 and any(names.values())
    ]
    return named, shared


def is_region(name: str) -> bool:
    """False for a label that stands for no region, however the atlas spells it."""
    words = re.findall(r"[^\W_]+", name.casefold())
    bare = "".join(word for word in words if word not in _AFFIXES)
    # "left" alone is a name; "L_???" is none.
    return not _NO_REGION.fullmatch(bare) or (bool(words) and not bare and "?" not in name)
