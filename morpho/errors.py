"""The errors and warnings that morpho raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

AT_COMMAND_LINE = ContextVar("command_line", default=False)


class MorphoError(Exception):
    """Base of every error that a user can cause. The message names the cause and the remedy."""


class InputError(MorphoError, ValueError):
    """A file, array, table or argument cannot be used."""


class DesignError(MorphoError, ValueError):
    """A formula or contrast cannot be tested on these scans."""


class StoreError(MorphoError):
    """A store is missing, damaged, read-only, full or too new."""


class NotFoundError(MorphoError, KeyError):
    """No subject, scan, study or result has this name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class MorphoWarning(UserWarning):
    """The work went on, but something about it should be checked."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def joined(items: Iterable[object]) -> str:
    """Such as "a, b and c"."""
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(items: Iterable[object], most: int = 12) -> str:
    """A `listing` of users' values, each in quotes and cut to a line."""
    return listing((f"{item!r:.60}" for item in items), most)


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def unknown(what: str, name: object, known: Iterable[object], owner: str = "") -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    from difflib import get_close_matches

    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), list(folded), n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    if owner:
        choices = listing(names, 40) or "none"
        return f"{owner} has no {what} {name!r}.{hint} Its {what}s are: {choices}."
    choices = f"There are: {listing(names, 40)}." if names else "There are none yet."
    return f"There is no {what} {name!r}.{hint} {choices}"


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of a few."""
    if value not in (choices := list(choices)):
        raise InputError(unknown(what, value, choices))


def option(name: str, value: object = None) -> str:
    """An option that a message names, as the user would type it.

    ``option("space", "procrustes")`` is ``space='procrustes'`` in Python, and ``--space
    'procrustes'`` at the command line. Without a value it is the name alone; with ``...``, the
    name as it stands before a value. Call it when the message is made, never at import.
    """
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is ...:
        return spelled(name if value is None else f"{name}=", flag)
    values = [] if value is True else value if isinstance(value, list | tuple) else [value]
    return spelled(f"{name}={value!r}", " ".join([flag, *map(repr, values)]))


def command(name: str, arguments: str = "") -> str:
    """A method of `Cohort` that a message names, or the command of the same name."""
    return spelled(f"cohort.{name}({arguments})", f"'morpho {name.replace('_', '-')}'")


def spelled(in_python: str, at_command_line: str) -> str:
    """A remedy in the words of the interface that is in use."""
    return at_command_line if AT_COMMAND_LINE.get() else in_python


@contextmanager
def command_line(in_use: bool = True) -> Iterator[None]:
    """Within this, remedies name flags and commands."""
    token = AT_COMMAND_LINE.set(in_use)
    try:
        yield
    finally:
        AT_COMMAND_LINE.reset(token)
