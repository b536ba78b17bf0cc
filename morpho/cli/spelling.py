"""The library's remedies name Python calls. These are the same remedies at the command line."""

from __future__ import annotations

import re

_KEYWORDS = (
    "affine|blocks|contrast|correction|decimal|encoding|id_column|max_degree|missing|scales|sheet|"
    "smoothness|space|sphere|text|visit_column|voxel_size|whole_blocks|zeros"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_CALLS = {
    r"cohort\.results\(\)": "'morpho query'",
    r"cohort\.(quality|history|verify|gc)\(\)": r"'morpho \1'",
    r"\b(?:cohort\.)?add_table\b": "'morpho table'",
    r"\b(?:cohort\.)?add_maps\b": "'morpho add-maps'",
    r"\b(?:cohort\.)?set_time\b(?:\(\w*\))?": "'morpho set-time'",
    r"\bcohort\.(readmit|exclude|include|correct)\b(?:\(\w*\))?": r"'morpho \1'",
    r"\bcohort\.select\b": "--select",
    r"\bregister=True \(--register\)": "--register",
    r"\b(replace|register|wide)=True": r"--\1",
    r"\(ask to replace them\)": "(--replace takes them)",
    r"rebuild accepting the loss": "give --accept-loss",
    r"\bwhole_blocks=True": "--whole-blocks",
    r"\bday_first=True or False": "--day-first or --month-first",
    r"\bday_first=": "--day-first",
    r"\bvisit_column=False": "--no-visits",
    r"\bvisits=\('ses-1', 'ses-2'\)": "--visits ses-1 ses-2",
    r"\bnear=\(x, y, z\)": "--near X Y Z",
    r"\bMaps\(\.\.\., (zeros='data')\)": r"\1",
    r"\bmorpho\.Change of it": "change in it, as in rate:thickness,",
    r"^(workers|memory|permutations|seed|bandwidth|degree|fwhm) is ": r"--\1 is ",
    r"^(max|voxel|cluster)_(p|degree|size|threshold) is ": r"--\1-\2 is ",
}


def in_commands(message: str) -> str:
    """A message with flags for keywords: ``text=['site']`` becomes ``--text 'site'``."""
    for pattern, spelling in _CALLS.items():
        message = re.sub(pattern, spelling, message)
    value = rf"\[((?:{_QUOTED}|[^\]])*)\]|({_QUOTED})|(?=[ ,.]|$)"
    return re.sub(rf"(?<![^\s(])({_KEYWORDS})=(?:{value})", _as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')} {match[2] or match[3] or ''}".rstrip()
