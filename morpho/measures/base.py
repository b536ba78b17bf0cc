"""The protocol of a measure."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from morpho.cohort_data.sample import Request, Sample
from morpho.common_space.frame import Frame
from morpho.errors import InputError, joined, option
from morpho.measures.reader import Reader
from morpho.runtime.limits import MAX_LENGTH, MAX_SEARCHED, require_at_most
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger

BUILT_IN: dict[str, type[Measure]] = {}


def added(default: Any) -> Any:
    """Declare a field that the first release of a measure lacked, so that stored ids stay."""
    return field(default=default, kw_only=True, metadata={"added": True})


@dataclass(frozen=True)
class Binding:
    """What a measure may take from the study that it is given to."""

    archive: Archive
    formula: str


@dataclass(frozen=True)
class Measure:
    """Anything that a study can test. To write your own, subclass `SurfaceMeasure`."""

    # Names that stand for this measure in `Study.test` and on the command line, with its fields.
    _shortcuts: ClassVar[dict[str, dict[str, Any]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("morpho.measures."):
            BUILT_IN[cls.__name__] = cls

    @property
    def name(self) -> str:
        """What results of this measure are filed under."""
        for name, settings in self._shortcuts.items():
            if all(getattr(self, key) == value for key, value in settings.items()):
                return name
        return type(self).__name__.lower()

    @property
    def label(self) -> str:
        """The measure in a sentence."""
        return self.name.replace("-", " ")

    @property
    def units(self) -> str:
        return ""

    @property
    def components(self) -> int:
        """Numbers per point. More than one are tested together, by Hotelling's T²."""
        return 1

    @property
    def _brief(self) -> str:
        """The label without its article or details, for a colour bar."""
        return self.label.removeprefix("the ")

    @property
    def _methods(self) -> str:
        """The sentence that defines it in a paper's methods."""
        given = [f"{n}={v!r}" for n, v in self._spec().items() if n != "type" and v is not None]
        return f"The measure was morpho.{type(self).__name__}({', '.join(given)})."

    @property
    def _smoothed(self) -> str:
        """A clause for that sentence."""
        fwhm = getattr(self, "fwhm", None)
        widths = [f"{width:g}" for width in np.atleast_1d(fwhm)] if fwhm else []
        return f", smoothed to {joined(widths)} mm FWHM" if widths else ""

    @property
    def _rises(self) -> bool | None:
        """Whether it rises as the cortex thickens, if its definition decides that."""
        return next((inner._rises for inner in self._inner), None)

    @property
    def _is_quick(self) -> bool:
        """Whether a report may evaluate it again for every scan."""
        return all(inner._is_quick for inner in self._inner)

    @property
    def _caveat(self) -> str:
        """What a reader must know to interpret the sign."""
        return " ".join(dict.fromkeys(inner._caveat for inner in self._inner if inner._caveat))

    @property
    def _scales(self) -> tuple[float | None, ...]:
        return (None,)

    @property
    def _widths(self) -> tuple[float, ...]:
        """The widths of smoothing that are searched; empty unless there are several."""
        own = getattr(self, "fwhm", None)
        return own if isinstance(own, tuple) else next((i._widths for i in self._inner), ())

    @property
    def _levels(self) -> list[tuple[float | None, float | None]]:
        """Every (scale, searched width), in the order in which its reader numbers them."""
        return [(scale, width) for scale in self._scales for width in self._widths or [None]]

    @property
    def _covariate(self) -> Measure | None:
        """A measure of one number a scan, which joins the model when this one is tested."""
        return None

    @property
    def _overall(self) -> Measure:
        """The measure whose mean says how much of this one a scan has in all."""
        return self

    @property
    def _inner(self) -> list[Measure]:
        values = [getattr(self, each.name) for each in fields(self)]
        nested = [
            item for value in values for item in (value if isinstance(value, tuple) else [value])
        ]
        return [item for item in nested if isinstance(item, Measure)]

    @property
    def _innermost(self) -> Measure:
        return self._inner[0]._innermost if self._inner else self

    @property
    def _repeatable(self) -> bool:
        """Whether the same fields are known to give the same values another day."""
        return all(inner._repeatable for inner in self._inner)

    @property
    def _timing(self) -> Any:
        """Which visits and time a change is taken over; None for a value of each scan."""
        return next((inner._timing for inner in self._inner), None)

    @property
    def _harmonized(self) -> list[Any]:
        """The `Harmonized` measures that it holds, whose sites must stay in a model."""
        return [each for inner in self._inner for each in inner._harmonized]

    def _bound(self, binding: Binding) -> Measure:
        """The measure with all that it leaves to the study spelled out, as it is stored."""
        return self

    def _smoothing(self, series: float) -> float:
        """The FWHM in mm of all that morpho smoothed it by, where the series' kernel has this."""
        return min((inner._smoothing(series) for inner in self._inner), default=0.0)

    def _cautions(self, frame: Frame) -> list[str]:
        """Why its values in this frame should be read with care."""
        return [text for inner in self._inner for text in inner._cautions(frame)]

    def _request(self, ledger: Ledger, request: Request) -> Request:
        """The request, with what this measure needs of a scan added."""
        for inner in self._inner:
            request = inner._request(ledger, request)
        return request if self._inner else replace(request, surfaces=True)

    def _groups(self, sample: Sample) -> list[list[int]] | None:
        """Where one value stands for several scans, their positions; it is read at the first."""
        return next((g for inner in self._inner if (g := inner._groups(sample)) is not None), None)

    def _firsts(self, sample: Sample) -> list[int]:
        """Positions of the scans at which it is read: each group's first, or else all."""
        return [group[0] for group in self._groups(sample) or []] or list(range(len(sample.rows)))

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        raise InputError(
            f"{type(self).__name__} computes nothing. Subclass morpho.SurfaceMeasure and define "
            "evaluate(self, scan)."
        )

    def _spec(self) -> dict[str, Any]:
        """The measure as data.

        Stored results are matched by this. So a field that a later release adds is declared with
        `added`, which leaves it out while it has its default.
        """
        kind = type(self)
        built_in = BUILT_IN.get(kind.__name__) is kind
        spec = {"type": kind.__name__} if built_in else {"custom": kind.__qualname__}
        values = {each: getattr(self, each.name) for each in fields(self)}
        return spec | {
            each.name: _as_data(value)
            for each, value in values.items()
            if "added" not in each.metadata or value != each.default
        }

    def _set(self, name: str, value: Any) -> None:
        """Normalise a field while the measure is built."""
        object.__setattr__(self, name, value)

    def _check_widths(self) -> None:
        """Make ``fwhm`` None, one width, or a sorted tuple of several."""
        given = getattr(self, "fwhm", None)
        if not isinstance(given, list | tuple | range | np.ndarray):
            return self._check_length("fwhm")
        widths = np.asarray(given, dtype=object).ravel().tolist()
        if not widths or not all(isinstance(w, Real) and 0 < float(w) < np.inf for w in widths):
            raise InputError(f"{option('fwhm')} is {given!r}; give positive widths in mm.")
        several = tuple(sorted(set(map(float, widths))))
        require_at_most("fwhm", len(several), MAX_SEARCHED, " widths")
        require_at_most("fwhm", several[-1], MAX_LENGTH, " mm")
        return self._set("fwhm", several if len(several) > 1 else several[0])

    def _check_length(self, name: str, optional: bool = True) -> None:
        value = getattr(self, name)
        if optional and (value is None or value == 0):
            self._set(name, None)
        elif isinstance(value, Real) and 0 < float(value) < np.inf:
            require_at_most(name, float(value), MAX_LENGTH, " mm")
            self._set(name, float(value))
        else:
            raise InputError(f"{option(name)} is {value!r}; give a positive length in mm.")


def _as_data(value: Any) -> Any:
    if isinstance(value, Measure):
        return value._spec()
    if isinstance(value, tuple | list | np.ndarray):
        return [_as_data(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"A measure's fields are stored with its results, so they must be numbers, text or "
        f"tuples of those, not {type(value).__name__}."
    )
