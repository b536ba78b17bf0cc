"""The most that a request may ask for. Each limit lies far above real use, and catches a slip."""

from morpho.errors import InputError, option

MAX_PERMUTATIONS = 10_000_000
MAX_WORKERS = 1024


def require_at_most(name: str, value: float, most: float) -> None:
    """Refuse an option's value before any work is done on it."""
    if value > most:
        raise InputError(f"{option(name)} is {value:,}; the most that morpho takes is {most:,}.")
