"""Read a comparison of levels, such as ``(a + b)/2 - c``, into a weight per level."""

from __future__ import annotations

import re
from fractions import Fraction

import numpy as np

from morpho.arrays import Floats
from morpho.errors import DesignError, unknown

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_QUOTES = "\"'`"


def level_weights(text: str, labels: list[str], owner: str) -> Floats:
    """The weights of a difference (they sum to 0) or of an average (positive, summing to 1)."""
    try:
        weights = _Reader(text, labels, owner).read()
    except RecursionError:
        raise DesignError(f"{text[:40]!r}... has too many brackets. Simplify it.") from None
    total = weights.sum()
    is_difference = abs(total) < 1e-9 * np.abs(weights).max()
    if not (is_difference or (abs(total - 1) < 1e-9 and weights.min() >= 0)):
        raise DesignError(
            f"{text!r} is neither a difference nor an average of levels of {owner}: its weights "
            f"are {', '.join(f'{weight:g}' for weight in weights)}. Write it like 'a - b' or "
            "'(a + b)/2 - c'."
        )
    return weights


def spell_weights(weights: Floats, labels: list[str]) -> str:
    """Write weights so that `level_weights` reads them back."""
    text = ""
    for at in sorted(np.flatnonzero(weights), key=lambda at: (weights[at] < 0, labels[at])):
        label, size = labels[at], abs(float(weights[at]))
        if not re.fullmatch(r"\w[\w.]*", label):
            mark = next((mark for mark in _QUOTES if mark not in label), "")
            label = mark + label + mark
        share = Fraction(size).limit_denominator(1000)
        if abs(share - size) > 1e-12 * size:
            label = f"{np.format_float_positional(size)}*{label}"
        else:
            label = f"{share.numerator}*{label}" if share.numerator != 1 else label
            label += f"/{share.denominator}" if share.denominator != 1 else ""
        text += f" {'-' if weights[at] < 0 else '+'} {label}"
    return text.removeprefix(" + ").strip()


class _Reader:
    """Recursive descent. A number is a weight beside ``*`` or after ``/``, and else a level."""

    def __init__(self, text: str, labels: list[str], owner: str) -> None:
        self.text, self.rest = text, text.strip()
        self.labels, self.owner = labels, owner

    def read(self) -> Floats:
        weights = self._sum()
        if self.rest:
            raise self._unreadable()
        return weights

    def _unreadable(self) -> DesignError:
        place = f"at {self.rest!r}" if self.rest else "at its end"
        return DesignError(
            f"The comparison {self.text!r} cannot be read {place}. Write it like 'a - b' or "
            f"'(a + b)/2 - c', with levels of {self.owner}: {', '.join(self.labels)}."
        )

    def _take(self, pattern: str) -> re.Match[str] | None:
        if match := re.match(pattern, self.rest):
            self.rest = self.rest[match.end() :].lstrip()
        return match

    def _sum(self) -> Floats:
        total = self._product()
        while sign := self._take(r"[-+−–]"):
            total = total + (1 if sign[0] == "+" else -1) * self._product()
        return total

    def _product(self) -> Floats:
        scale = 1.0
        if leading := self._take(rf"({_NUMBER})\s*(?:/\s*({_NUMBER})\s*)?\*"):
            scale = float(leading[1]) / self._divisor(leading[2] or "1")
        weights = self._atom()
        while step := self._take(rf"([*/])\s*({_NUMBER})"):
            scale *= float(step[2]) if step[1] == "*" else 1 / self._divisor(step[2])
        return scale * weights

    def _divisor(self, number: str) -> float:
        if not float(number):
            raise DesignError(f"The comparison {self.text!r} divides by zero.")
        return float(number)

    def _atom(self) -> Floats:
        # The longest level that fits wins, so "non-smoker" needs no quotes.
        for label in sorted(self.labels, key=len, reverse=True):
            if label and self._take(re.escape(label) + r"(?=\s*(?:[-+−–*/)]|$))"):
                return self._level(label)
        if quoted := self._take(rf"([{_QUOTES}])(.*?)\1"):
            return self._level(quoted[2])
        if self._take(r"[-−–]"):
            return -self._product()
        if self._take(r"\("):
            weights = self._sum()
            if not self._take(r"\)"):
                raise self._unreadable()
            return weights
        if word := self._take(r"[^-+−–*/()]+"):
            return self._level(word[0].strip())
        raise self._unreadable()

    def _level(self, label: str) -> Floats:
        if label not in self.labels and re.fullmatch(r"\d+\.0*", label):
            label = label.split(".")[0]
        if label not in self.labels:
            problem = unknown("level", label, self.labels, self.owner)
            raise DesignError(f"Among the scans that are analysed, {problem}")
        return np.eye(len(self.labels))[self.labels.index(label)]
