"""The most that a request may ask for. Each limit lies far above real use, and catches a slip."""

from morpho.errors import InputError, option

MAX_PERMUTATIONS = 10_000_000
MAX_WORKERS = 1024
MAX_LENGTH = 1000  # mm, of a smoothing kernel or a voxel
MAX_SEARCHED = 128  # scales, or widths of smoothing
MAX_SIMULATED_SCANS = 1_000_000


def require_at_most(name: str, value: float, most: int, unit: str = "") -> None:
    """Refuse an option's value before any work is done on it."""
    if value > most:
        given = f"{value:,}" if value < 1e12 else "over a trillion"
        raise InputError(
            f"{option(name)} asks for {given}{unit}; the most that morpho takes is {most:,}{unit}."
        )
