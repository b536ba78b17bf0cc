"""The errors and warnings that morpho raises on purpose."""

from collections.abc import Iterable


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


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def unknown(what: str, name: object, known: Iterable[object]) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    from difflib import get_close_matches

    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), list(folded), n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"There are: {listing(names)}." if names else "There are none yet."
    return f"There is no {what} {name!r}.{hint} {choices}"


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of a few."""
    if value not in (choices := list(choices)):
        raise InputError(unknown(what, value, choices))
