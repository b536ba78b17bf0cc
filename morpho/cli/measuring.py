"""A measure, from its name and flags."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import morpho
from morpho.cli.options import Expression, Flag, Several, flags, given
from morpho.cli.values import numbers, words
from morpho.errors import InputError, unknown

MeasureName = Annotated[
    str,
    Parameter(
        help="Such as thickness, paired-thickness, closest-thickness, density, "
        "fraction-density, modulated-density, thickness-density, area, "
        "relative-area, jacobian, log-jacobian, dilatation, volume, log-volume, "
        "volume-from-area, volume-from-thickness, mean-curvature, gaussian-curvature, "
        "max-curvature, min-curvature, displacement, displacement-vector, the name of imported "
        "maps, a numeric column, or regions' columns as a pattern such as '*_thickness'. "
        "Put mean:, adjusted:, "
        "asymmetry:, rate:, percent-change:, log-change: or difference: before one to derive "
        "another, as in rate:thickness."
    ),
]


@flags("Measure", 2)
@dataclass(frozen=True)
class Measuring:
    """Settings of a measure. Each measure takes only some.

    Parameters
    ----------
    fwhm
        Smooth the measure by this width in mm, or search several. By default 10 for density, and
        none for others.
    model
        Of density; distance by default.
    scales
        Of density: registration scales from 0 (affine) to 1 (full). By default 0, 0.1, ..., 1.
    voxel_size
        Of density, in mm; 2 by default.
    surface
        Of a shape measure; pial by default.
    measure_space
        Measure in each scan's native space (the default), or after its affine.
    threshold
        Of imported maps: leave out points whose mean is below this.
    zeros
        Of imported maps without a mask: whether zeros are missing (the default) or data.
    affine
        Of imported volumes that meet surfaces: their space, such as MNI152, or a transform file
        that leads there from the cohort's common space.
    visits
        Of a change: the visits to use.
    preserve
        Of density, with --model fraction: what registration keeps of each scan's tissue.
    by_region
        Take the mean in each region of --atlas, and correct over the regions.
    harmonize
        The column of sites, whose differences ComBat is to remove.
    keep
        With --harmonize: the terms whose effects must survive. By default, the formula's.
    fit
        Harmonize with the fit of this earlier result, so that no scan's values move.
    """

    fwhm: str | None = None
    model: Literal["distance", "product", "fraction"] | None = None
    scales: Several = None
    voxel_size: float | None = None
    surface: Literal["white", "middle", "pial"] | None = None
    measure_space: Literal["native", "common"] | None = None
    threshold: float | None = None
    zeros: Literal["missing", "data"] | None = None
    affine: str | None = None
    visits: Several = None
    preserve: Literal["volume", "thickness"] | None = None
    by_region: Flag = False
    harmonize: str | None = None
    keep: Expression | None = None
    fit: str | None = None

    def of(
        self,
        name: str,
        cohort: morpho.Cohort,
        recipe: str | None = None,
        atlas: morpho.Atlas | None = None,
    ) -> morpho.Measure:
        if self.by_region and atlas is None:
            raise InputError("--by-region needs --atlas lh.aparc.annot rh.aparc.annot.")
        if self.keep and not self.harmonize:
            raise InputError("--keep goes with --harmonize; name the column of sites too.")
        own = replace(self, by_region=False, harmonize=None, keep=None, fit=None)
        if re.search(r"[*?]", name) and name not in [*cohort._columns, *cohort.maps]:
            if own != Measuring():
                raise InputError(f"The columns {name!r} take no settings of a measure.")
            return self._by_scan(morpho.Regions(name, atlas), None)
        return self._by_scan(own._named(name, cohort, recipe), atlas if self.by_region else None)

    def _by_scan(self, measure: morpho.Measure, atlas: morpho.Atlas | None) -> morpho.Measure:
        """Regions are taken and harmonized in each scan, before any change or adjustment."""
        if isinstance(measure, morpho.Change | morpho.Adjusted):
            return replace(measure, measure=self._by_scan(measure.measure, atlas))
        if atlas is not None:
            measure = morpho.Regions(measure, atlas)
        if self.harmonize or self.fit:
            return morpho.Harmonized(measure, self.harmonize or "site", self.keep, self.fit)
        return measure

    def _named(self, name: str, cohort: morpho.Cohort, recipe: str | None) -> morpho.Measure:
        """With a recipe, the flags change its own density or thickness."""
        from morpho.analysis.recipes import recipe_of
        from morpho.measures.registry import as_measure, shortcuts

        options = given(self)
        options.pop("by_region", None)
        if self.measure_space is not None:
            options["space"] = options.pop("measure_space")
        if self.fwhm is not None:
            widths = numbers([self.fwhm], "--fwhm", "10 20 40")
            options["fwhm"] = widths[0] if len(widths) == 1 else widths
        if self.scales is not None:
            options["scales"] = numbers(self.scales, "--scales")
        if self.visits is not None:
            options["visits"] = words(self.visits)
        if self.affine is not None and Path(self.affine).is_file():
            from morpho.io.affines import read_affine

            options["affine"] = read_affine(self.affine)
        name, maps = _unambiguous(name, cohort)
        columns = cohort._columns
        last, known = name.rpartition(":")[2].strip(), [*maps, *shortcuts(), *columns]
        if name not in known and last not in known:
            raise InputError(unknown("measure or column", last, known))
        if recipe is not None:
            plain = as_measure(name, maps, columns)
            own = recipe_of(recipe).own
            if own(name, plain) is not plain and options.keys() <= vars(plain).keys():
                return own(name, plain, **options)
        return as_measure(name, maps, columns, **options)


def _unambiguous(text: str, cohort: morpho.Cohort) -> tuple[str, list[str]]:
    """The name without "maps:" or "builtin:", and the imported maps that it may mean."""
    from morpho.measures.registry import shortcuts

    *prefixes, name = text.split(":")
    if prefixes[-1:] in (["maps"], ["builtin"]) and text not in cohort.maps:
        return ":".join([*prefixes[:-1], name]), cohort.maps if prefixes[-1] == "maps" else []
    scans = cohort._archive.ledger().rows.values()
    if name in cohort.maps and name in shortcuts(cohort.maps) and any(row.scan for row in scans):
        raise InputError(
            f"{name!r} names both imported maps and one of morpho's measures. Write maps:{name} "
            f"or builtin:{name}."
        )
    return text, cohort.maps
