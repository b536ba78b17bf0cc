"""The public interface as lines of text. At a release: python -m tests.interface

That adds today's lines to released_interface.txt, from which no line is ever removed.
"""

import inspect
from pathlib import Path

import morpho

RELEASED = Path(__file__).with_name("released_interface.txt")


def parameters(name, function):
    """A line for each parameter, for its position if it has one, and for its default."""
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self" or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        yield f"{name}({each.name})"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name}({each.name}) at {position}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) is optional"
            if repr(each.default) != "<factory>":
                yield f"{name}({each.name}) = {each.default!r}"


def lines():
    for name in morpho.__all__:
        kind = getattr(morpho, name)
        yield name
        if not isinstance(kind, type):
            yield from parameters(name, kind)
            continue
        if issubclass(kind, Exception):
            yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-3])
            continue
        if name not in HANDED_OUT:
            yield from parameters(name, kind)
        for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if callable(function := getattr(kind, member, None)):
                    yield from parameters(f"{name}.{member}", function)


# morpho makes these itself, so their constructors are private.
HANDED_OUT = {
    *("Cohort", "Subject", "Scan", "CohortModel", "Modes", "ImportReport"),
    *("Result", "Comparison", "Correlation", "ScanPart"),
}

if __name__ == "__main__":
    earlier = RELEASED.read_text().splitlines() if RELEASED.exists() else []
    RELEASED.write_text("\n".join(sorted({*earlier, *lines()})) + "\n")
