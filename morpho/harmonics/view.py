"""The choices that turn stored coefficients into a weighted series, checked as they are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats
from morpho.errors import InputError, option
from morpho.harmonics.kernel import heat_weights

Kernel = ArrayLike | Callable[[Any], ArrayLike]


@dataclass(frozen=True, eq=False)
class View:
    """A kernel, and a degree or the rule that chooses one (``"auto"``; ``None`` takes all)."""

    bandwidth: float
    degree: int | str | None
    kernel: Kernel | None = None
    alpha: float = 0.01
    patience: int = 1
    n_points: int | None = None

    def __post_init__(self) -> None:
        if not _is(self.bandwidth, Real) or not 0 <= self.bandwidth < np.inf:
            raise InputError(
                f"{option('bandwidth')} is {self.bandwidth!r}; give 0 or more, such as 1e-4."
            )
        if not (self.degree is None or self.automatic or _is_whole(self.degree, 0)):
            raise InputError(
                f"{option('degree')} is {self.degree!r}; give 'auto' or a whole number from 0."
            )
        if not _is(self.alpha, Real) or not 0 < self.alpha < 1:
            raise InputError(f"alpha is {self.alpha!r}; give a level between 0 and 1, as 0.01.")
        if not _is_whole(self.patience, 1):
            raise InputError(f"patience is {self.patience!r}; give a whole number from 1.")
        if self.n_points is not None and not _is_whole(self.n_points, 5):
            raise InputError(f"n_points is {self.n_points!r}; give a whole number from 5.")

    @property
    def automatic(self) -> bool:
        return isinstance(self.degree, str) and self.degree == "auto"

    @property
    def fixed_degree(self) -> int | None:
        return None if self.degree is None or self.automatic else int(self.degree)

    def weights(self, highest: int) -> Floats:
        """The weight of each degree up to ``highest``, or as far as a listed kernel goes."""
        if self.kernel is None:
            return heat_weights(self.bandwidth, highest)
        given = self.kernel(np.arange(highest + 1)) if callable(self.kernel) else self.kernel
        try:
            weights = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.ndim != 1 or not len(weights):
            raise InputError(
                f"kernel gives {given!r:.60}; it needs one weight for each degree from 0, as a "
                "sequence or as a function of the array of degrees."
            )
        if not (abs(weights[0] - 1) < 1e-9 and (np.diff(weights, append=0) < 1e-12).all()):
            raise InputError(
                f"The kernel's weights are {np.array2string(weights, precision=3, threshold=6)}; "
                "they must start at 1, never rise and never be negative. Weights that start "
                "elsewhere would move the surface: divide them by the first."
            )
        if len(weights) <= (self.fixed_degree or 0):
            raise InputError(
                f"The kernel has {len(weights)} weights, but degree {self.degree} needs one for "
                "each degree from 0. Give more weights or a lower degree."
            )
        return weights[: highest + 1]


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_whole(value: Any, least: int) -> bool:
    return _is(value, Integral) and value >= least
