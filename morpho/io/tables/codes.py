"""Numbers that stand for a missing value: those that a user declares, and those that look it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from morpho.errors import option
from morpho.io.tables.cells import as_text, column_named, name_key, warn

Missing = Iterable[object] | Mapping[str, object]

# SPSS's and NACC's habits, ABCD's 555 to 999, ADNI's -1 and -4, and UK Biobank's negative codes.
_HIGH = {9, 77, 88, 97, 98, 99, 555, 666, 777, 888, 995, 996, 997, 998, 999}
_HIGH |= {7777, 8888, 9998, 9999, 99999, 999999}
_LOW = {*range(-11, 0), -13, -17, -21, -23, -27, -121, -313, -818, *(-code for code in _HIGH)}
_FEWEST = 4  # different values, to know where a column's range ends


def declared(missing: Missing, columns: Collection[str]) -> dict[str, list[str]]:
    """By column, the words that mean "no value". "mmse=99" holds for that column alone."""
    found: dict[str, list[str]] = {name: [] for name in columns}
    if isinstance(missing, Mapping):
        for name, words in missing.items():
            found[column_named(columns, name)] += _several(words)
        return found
    keys = set(map(name_key, columns))
    for word in _several(missing):
        name, equals, own = word.partition("=")
        if equals and name_key(name) and (name_key(name) in keys or own.lstrip("-").isdigit()):
            found[column_named(columns, name)].append(own)
        else:
            for each in found.values():
                each.append(word)
    return found


def _several(words: object) -> list[str]:
    single = isinstance(words, str) or not isinstance(words, Iterable)
    return [str(word) for word in ([words] if single else words)]  # type: ignore[attr-defined]


def suspects(values: Collection[float]) -> list[float]:
    """Those of a column's different values that are usual codes, and lie apart from the rest."""
    rest = [value for value in values if value not in _LOW and (value not in _HIGH or value == 9)]
    if not rest:
        return []
    low, high = min(rest), max(rest)
    size = max(-low, high)
    found = {v for v in values if (v in _LOW or v in _HIGH) and abs(v) > max(5 * size, 98)}
    negative = sorted(value for value in values if value in _LOW)
    # A score of change, or a scale centred on 0, runs through zero without a gap.
    runs = low == 0 and negative == list(range(-len(negative), 0))
    if low >= 0 and len(negative) <= _FEWEST and not runs and negative != [-high]:
        found.update(negative)
    ordinary = sorted(value for value in values if value not in _LOW)
    for count in range(len(ordinary) - 1, 1, -1):  # codes, if any, are the last few
        code, last = ordinary[count], ordinary[count - 1]
        if code not in _HIGH:
            break
        scale = all(value in range(6) for value in ordinary[:count])
        gap = code - last > max(last - ordinary[0], last / 2)
        if scale or (gap and count >= _FEWEST and code != 9):
            found.update(ordinary[count:] if code > 9 or last < 4 else ordinary[count + 1 :])
    return sorted(found)


def warn_of_codes(
    suspected: Mapping[str, Sequence[float]], columns: Mapping[str, Sequence[object]]
) -> None:
    """One warning for a table. A code that is a true value elsewhere is declared by column."""
    if not suspected:
        return
    codes = {code for each in suspected.values() for code in each}
    true = {
        code
        for name, column in columns.items()
        for code in codes.intersection(column)
        if code not in suspected.get(name, ())
    }
    words = dict.fromkeys(
        f"{name}={as_text(code)}" if code in true else int(code)
        for name, each in suspected.items()
        for code in each
    )
    where = [f"{name!r} has {' and '.join(map(as_text, each))}" for name, each in suspected.items()]
    more = f"; and so have {len(where) - 12:,} more columns" * (len(where) > 12)
    warn(
        f"The table may have codes for missing values, which were read as numbers: "
        f"{'; '.join(where[:12])}{more}. If they are codes, add it again with "
        f"{option('missing', list(words)[:30])}."
    )
