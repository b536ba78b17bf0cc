"""The recipes of a comparison: which measures stand for VBM and thickness, and how they are tested.

The recommended one was chosen by the benchmark in docs/validation.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from morpho.common_space.frame import Frame
from morpho.errors import require_choice
from morpho.measures.base import Measure
from morpho.measures.density import Density
from morpho.measures.reader import finest_width
from morpho.measures.thickness import Thickness
from morpho.schema.results import PUBLISHED


@dataclass(frozen=True)
class Recipe:
    vbm: Density
    thickness: Thickness
    variance_floor: float = 0.0
    overall: bool = False  # whether the mean is tested too, and then held constant

    def own(self, given: object, measure: Measure, **changes: Any) -> Measure:
        """The `measure` that was `given`; but "density" and "thickness" mean the recipe's own."""
        if given == "density" and isinstance(measure, Density):
            tissue: Any = (
                {} if changes.get("model", "fraction") == "fraction" else {"preserve": None}
            )
            return replace(self.vbm, **tissue | changes)
        if given == "thickness" and isinstance(measure, Thickness):
            return replace(self.thickness, **changes)
        return measure

    def on_mesh(self, thickness: Measure, frame: Frame) -> Measure:
        """The recipe's own thickness, without the widths that a coarse sphere cannot resolve."""
        if thickness != self.thickness or not thickness._widths:
            return thickness
        widths = [width for width in thickness._widths if width >= finest_width(frame.support)]
        return replace(self.thickness, fwhm=tuple(widths) or None)


_RECIPES = {
    PUBLISHED: Recipe(Density(), Thickness()),
    "recommended": Recipe(
        Density("fraction", scales=(0.5, 1), fwhm=(10, 20), preserve="thickness"),
        Thickness("paired", fwhm=(10, 20, 40)),
        variance_floor=0.25,
        overall=True,
    ),
}


def recipe_of(name: str) -> Recipe:
    require_choice("recipe", name, _RECIPES)
    return _RECIPES[name]
