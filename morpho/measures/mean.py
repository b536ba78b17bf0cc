"""A measure's mean over the whole cortex: tested itself, or held constant in a local test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.errors import InputError
from morpho.measures.change import Derived
from morpho.measures.reader import Reader
from morpho.schema.ledger import Row


@dataclass(frozen=True)
class _Overall(Derived):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.measure.components != 1:
            raise InputError(f"{self.measure.label} is a vector; a mean needs one number a point.")

    @property
    def units(self) -> str:
        return self.measure.units


@dataclass(frozen=True)
class Mean(_Overall):
    """One number for each scan: a measure's mean over its points, weighted by the template's area.

    Parameters
    ----------
    measure
        A measure or its name. One that has several scales or widths is read at the first.

    Examples
    --------
    >>> study.test(morpho.Mean("paired-thickness"))  # or "mean:paired-thickness"
    """

    @property
    def name(self) -> str:
        return f"mean:{self.measure.name}"

    @property
    def label(self) -> str:
        return f"the whole cortex's mean of {self.measure.label}"

    @property
    def _methods(self) -> str:
        return "Each scan's mean was taken over all tested points, weighted by their size."

    @property
    def _scales(self) -> tuple[float | None, ...]:
        return (None,)

    @property
    def _widths(self) -> tuple[float, ...]:
        return ()

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        inner = self.measure._reader(frame, sample)
        if inner.support.kind == "scalar":
            raise InputError(f"{self.measure.label} is one number per scan, and has no mean.")
        sizes = inner.support.domain().sizes

        def read(row: Row, level: int) -> Floats:
            values = inner.read(row, 0)
            known = np.isfinite(values)
            with np.errstate(invalid="ignore"):
                return (np.where(known, values, 0) @ sizes / (known @ sizes))[:, None]

        return replace(inner, support=Support.single(), read=read)


@dataclass(frozen=True)
class Adjusted(_Overall):
    """A measure that is tested with each scan's own `Mean` of it in the model.

    People differ most in their cortex as a whole, so this test finds far smaller local effects.
    It asks another question, though: a change of the whole cortex is taken out, and needs the
    test of the mean.

    Parameters
    ----------
    measure
        A measure or its name.

    Examples
    --------
    >>> study.test(morpho.Adjusted(morpho.Thickness("paired", fwhm=(10, 20, 40))))
    """

    @property
    def name(self) -> str:
        return f"adjusted:{self.measure.name}"

    @property
    def label(self) -> str:
        return self.measure.label

    @property
    def _methods(self) -> str:
        return f"Each scan's own mean of {self._covariate.measure.label} was a covariate."

    @property
    def _caveat(self) -> str:
        question = (
            "This compares scans of the same mean, so a change of the whole cortex is removed."
        )
        return f"{question} {self.measure._caveat}".strip()

    @property
    def _covariate(self) -> Mean:
        return Mean(self.measure._overall)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        return self.measure._reader(frame, sample)
