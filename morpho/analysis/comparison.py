"""VBM beside thickness: where each finds an effect, and how far they agree."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from morpho.analysis import questions
from morpho.analysis.confounds import exposures
from morpho.analysis.explanation import explain, obstacle
from morpho.analysis.recipes import recipe_of
from morpho.analysis.run import Context, Run
from morpho.arrays import Floats
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.support import Support, middle
from morpho.errors import DesignError, InputError, MorphoWarning
from morpho.measures.alignment import to_volume_space
from morpho.measures.base import Measure
from morpho.measures.density import DEPTHS, Density
from morpho.measures.joint import require_same_timing
from morpho.measures.mean import Adjusted, Mean
from morpho.measures.registry import from_spec
from morpho.result_data.composite import ComparisonData
from morpho.result_data.maps import MapData
from morpho.schema.results import PUBLISHED, ComparisonRecord, Explained
from morpho.stats.overlap import dice
from morpho.stats.spin import spin_test
from morpho.volume.sampling import sample

_SPINS = 1000


def compare(context: Context, vbm: Measure, thickness: Measure, recipe: str = PUBLISHED) -> str:
    require_same_timing([vbm, thickness])
    question = {"method": "compare", "vbm": vbm._spec(), "thickness": thickness._spec()}
    chosen = recipe_of(recipe)
    run = Run(
        context, question | ({} if recipe == PUBLISHED else {"recipe": recipe}), [vbm, thickness]
    )
    if run.is_done():
        return run.key
    if caution := _opposed_tails(vbm, run.definition.tail):
        warnings.warn(caution, MorphoWarning, stacklevel=2)
    affine = _placed(run, vbm, thickness) if run.sample.request.maps else None
    thickness = chosen.on_mesh(thickness, run.frame)
    surface, volume = (
        MapData(run.archive, questions.contrast_map(context, *pair, chosen.variance_floor))
        for pair in [(thickness, vbm), (vbm, thickness)]
    )
    _require_kinds(surface.support, volume.support)
    support, affine = surface.support, volume.support.grid.affine if affine is None else affine
    sizes = support.domain().sizes
    significant = np.where(np.isnan(volume.stat["volume"]), np.nan, volume.significant()["volume"])
    thin = surface.field.stat * (surface.p_corrected <= LEVEL)  # NaN stays NaN: not tested
    signed = "F" not in (surface.field.kind, volume.field.kind)
    spheres = {part: mesh.points for part, mesh in support.space.spheres.items()}
    records = []
    arrays: dict[str, Any] = {}
    for name, depth in DEPTHS.items():
        points = _at_depth(support, depth)
        stat = arrays[f"vbm/{name}"] = sample(volume.stat["volume"], affine, points)
        found = arrays[f"significant/{name}"] = sample(significant, affine, points) >= 0.5
        overlap = dice(thin, stat * found, sizes)
        maps = surface.stat, support.spread(stat), spheres, support.spread(sizes, 0)
        r, p = spin_test(*maps, _SPINS, run.definition.seed)
        areas = overlap.first_size, overlap.second_size, overlap.shared_size
        by_sign = (overlap.agreeing, overlap.opposing) if signed else (None, None)
        records.append([name, overlap.dice, *by_sign, r, p, *areas])
    columns = ["surface", "dice", "dice_agreeing", "dice_opposing", "r", "p_spin"]
    columns += ["thickness_area", "vbm_area", "shared_area"]
    further, notes = _further(context, vbm, thickness, recipe) if chosen.overall else ({}, [])
    tested = [(surface, thickness), (volume, vbm)]
    if "volume" in further:
        tested.append((modulated := MapData(run.archive, further["volume"]), modulated.measure()))
    unexplained = obstacle(vbm, volume.record.statistic)
    record = ComparisonRecord(
        **run.inputs(),
        measure=f"{vbm.name} vs {thickness.name}",
        contrast=surface.record.contrast,
        own_contrast=True,
        space=surface.record.space,
        scale=volume.scale,
        thickness=surface.id,
        vbm=volume.id,
        affine=affine.tolist(),
        spins=_SPINS,
        caution=caution,
        overlap={"columns": columns, "rows": records},
        notes=[*notes, *exposures(run, vbm, thickness)],
        explanation=None if unexplained else explain(run, tested),
        unexplained=unexplained,
        **further,
    )
    run.save(record, arrays, depends=[surface.id, volume.id, *further.values()])
    return run.key


def _further(
    context: Context, vbm: Measure, thickness: Measure, recipe: str
) -> tuple[dict[str, Any], list[str]]:
    """The ids of the test of the mean and of those that hold it constant, and notes on them."""
    if vbm._covariate is not None or thickness._covariate is not None:
        return {}, []
    ids = {"mean": questions.contrast_map(context, Mean(thickness._overall), vbm)}
    try:
        ids["adjusted"] = compare(context, Adjusted(vbm), Adjusted(thickness), recipe)
        if isinstance(vbm, Density) and vbm.preserve == "thickness":
            modulated = Adjusted(replace(vbm, preserve="volume", scales=[1]))
            floor = recipe_of(recipe).variance_floor
            ids["volume"] = questions.contrast_map(context, modulated, thickness, floor)
    except DesignError as error:
        return ids, [f"The tests could not be adjusted for each scan's mean. {error}"]
    return ids, []


def explanation_of(comparison: ComparisonData) -> list[Explained]:
    """Its clusters' causes: as stored, or worked out now for a comparison of the first release."""
    record = comparison.record
    if record.explanation is not None:
        return comparison.explanation
    vbm = from_spec(record.question["vbm"], to_describe=True)
    if why := record.unexplained or obstacle(vbm, comparison.vbm.record.statistic):
        raise InputError(f"This comparison cannot be explained. {why}")
    measures = [vbm, from_spec(record.question["thickness"])]
    run = Run(Context(comparison.archive, record.study, record.settings), record.question, measures)
    if run.key != comparison.id:
        raise InputError(
            "This comparison was stored without an explanation, and the cohort has changed since. "
            "Run the study again."
        )
    return explain(run, [(comparison.thickness, measures[1]), (comparison.vbm, vbm)])


def _opposed_tails(vbm: Measure, tail: str) -> str | None:
    if tail == "two-sided" or vbm._rises is not False:
        return None
    first, second = ("thinner", "thicker") if tail == "less" else ("thicker", "thinner")
    return (
        f"The tail {tail!r} looks for {first} cortex in thickness, but for {second} cortex in "
        f"{vbm._innermost.label}, which falls as the cortex thickens. Test both tails, or use "
        "the fraction model."
    )


def _placed(run: Run, vbm: Measure, thickness: Measure) -> Floats:
    """Check that imported maps meet the other side before either is tested."""
    surface, volume = (each._reader(run.frame, run.sample) for each in (thickness, vbm))
    _require_kinds(surface.support, volume.support)
    return to_volume_space(vbm, surface.support, run.frame, run.sample)


def _require_kinds(surface: Support, volume: Support) -> None:
    if (surface.kind, volume.kind) != ("surface", "volume"):
        raise InputError(
            f"The comparison needs volumes as vbm and a surface measure as thickness, but they "
            f"are of the kinds {volume.kind} and {surface.kind}."
        )


def _at_depth(support: Support, depth: float) -> Floats:
    places = {
        part: (1 - depth) * mesh.anatomy["white"] + depth * mesh.anatomy["pial"]
        if "pial" in mesh.anatomy
        else middle(mesh)
        for part, mesh in support.space.spheres.items()
    }
    return support.take({part: points.T for part, points in places.items()}).T
