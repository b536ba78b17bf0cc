"""The levels of a column of text, kept from multiplying by a slip of the keyboard."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from morpho.errors import option, quoted
from morpho.io.tables.cells import warn

_WITH_UNIT = re.compile(r"[<>~$€£]? ?[-+]?\d[\d.,]* ?\D{0,10}")
_MOST_LEVELS = 30  # a column with more is free text, not a factor


def tidy_levels(name: str, texts: Sequence[str | None]) -> list[str | None]:
    """Merge levels that differ only in case or a final stop, and warn of other likely slips."""
    spelling = usual_spellings(text for text in texts if text)
    if merged := {odd: usual for odd, usual in spelling.items() if odd != usual}:
        warn(
            f"In the column {name!r}, {quoted(merged)} differ only in letter case or a final stop "
            f"from {quoted(dict.fromkeys(merged.values()))}, and were read as that. Give "
            f"{option('text', [name])} to keep them apart."
        )
    tidy = [text and spelling[text] for text in texts]
    counts = Counter(text for text in tidy if text)
    if len(counts) > 5 and all(map(_WITH_UNIT.fullmatch, counts)):
        warn(
            f"The column {name!r} has values such as {min(counts)!r}, and was read as text. "
            "Remove the units if it is to count as numbers."
        )
    elif len(counts) <= _MOST_LEVELS:
        words = [text for text in counts if len(text) < 50 and not re.search(r"\d|\b\w$", text)]
        common = [word for word in words if counts[word] > 2]
        for word in words:
            if counts[word] == 1 and (alike := get_close_matches(word, common, 1, 0.85)):
                warn(
                    f"The column {name!r} has {word!r} once, as a level of its own. Correct it if "
                    f"it means {alike[0]!r}."
                )
    return tidy


def usual_spellings(texts: Iterable[str]) -> dict[str, str]:
    """For each text, the commonest of those that differ from it only in case or a final stop."""
    counts, usual = Counter(texts), dict[str, str]()
    # A tie goes to the shorter, and then to lower case, so the order of rows does not matter.
    for text in sorted(counts, key=lambda text: (counts[text], -len(text), text)):
        usual[_folded(text)] = text
    return {text: usual[_folded(text)] for text in counts}


def _folded(text: str) -> str:
    return text.casefold().rstrip(".,;")
