"""The recipes' power by kind of effect, the cost of searching widths, and the detectable effect.

Power is the share of a planted patch's core that has a corrected p of at most 0.05.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import morpho
from morpho.mesh.curvature import vertex_normals
from morpho.mesh.diffusion import MaskedSmoother
from morpho.stats.power import detectable
from morpho.stats.search import critical_heights
from tests.benchmarks.harness import real_data
from tests.benchmarks.hemispheres import (
    RECOMMENDED,
    Hemisphere,
    Template,
    anywhere,
    real_hemispheres,
)

THINNING = {"thinning": 0.4}
SHAPES = {"expansion": 0.4, "displacement": 6, "folding": 0.4}
WIDTHS, FLOOR = RECOMMENDED.thickness.fwhm, RECOMMENDED.variance_floor
GROUP = np.repeat([0.0, 1.0], 20)


def run():
    cohorts = simulated(THINNING, range(10))
    searched(cohorts)
    detected(cohorts)
    simulated(SHAPES, range(4))
    people = real_hemispheres(real_data())
    template = Template(people)
    real(people, template)
    unplanted(people, template)
    confounds(people)


def scored(template, found, planted, effect):
    planted = planted[template.cortex]
    return [
        (effect, name, on[planted == 1].mean(), on[planted > 0].any(), error)
        for name, (significant, error) in found.items()
        for on in [template.on_surface(significant)]
    ]


def report(rows):
    table = pd.DataFrame(rows, columns=["effect", "test", "core", "any", "error"])
    for name, title in [
        ("core", "% of the core"),
        ("any", "% of studies with a finding in the patch"),
    ]:
        shares = 100 * table.pivot_table(name, "test", "effect", sort=False)
        print(f"{title}\n{shares.round().to_string()}")
    errors = table.groupby("test", sort=False)["error"].describe(percentiles=[0.1, 0.5])
    print(
        f"The peak's standard error over the median\n{errors[['min', '10%', '50%']].round(2)}\n",
        flush=True,
    )


def simulated(effects, seeds):
    """Each effect alone, in 20 of 40 realistic people, at another place for each seed."""
    rows, cohorts = [], []
    for seed in seeds:
        groups = {"control": 20, "patient": 20}
        null = morpho.Simulation(groups, variation="realistic", thinning=0, parts="left", seed=seed)
        null = replace(null, centre=anywhere(null))
        people = list(map(Hemisphere.of, null.scans()))
        template = Template(people)
        controls, planted = template.measures(people[:20]), null.planted("left", template.sphere)
        for effect, size in effects.items():
            scans = map(replace(null, **{effect: size}).scan, range(20, 40))
            patients = template.measures(list(map(Hemisphere.of, scans)))
            both = {name: np.hstack([controls[name], patients[name]]) for name in controls}
            rows += scored(template, template.tests(both, GROUP, seed), planted, effect)
        cohorts.append((template, np.array([each.thickness for each in people])))
        print(f"seed {seed} done", flush=True)
    print(f"20 + 20 simulated people, {len(seeds)} seeds, {effects}")
    report(rows)
    return cohorts


def searched(cohorts, places=4, singles=(7, 10, 20, 30, 40, 50)):
    """Thickness, adjusted: the search against each width alone, for faint effects."""
    random, rows = np.random.default_rng(1), []
    for template, thickness in cohorts:
        base = {width: template.smoothed(thickness, width) for width in singles}
        for radius, loss in [(10, 0.6), (25, 0.3), (50, 0.22)] * places:
            planted, group = template.patch(random, radius), random.permutation(GROUP)[:, None]
            maps = {w: base[w] - loss * group * template.smoothed(planted, w) for w in singles}
            mean, core = (
                template.mean(thickness - loss * group * planted),
                planted[template.cortex] == 1,
            )
            for widths in [WIDTHS, *([width] for width in singles)]:
                levels = [maps[width] for width in widths]
                p = template.test(levels, group, mean, len(widths), FLOOR, len(rows), 99)[1]
                name = "search" if len(widths) > 1 else f"{widths[0]} mm"
                rows.append((radius, name, 100 * (p <= 0.05).any(axis=0)[core].mean()))
    table = pd.DataFrame(rows, columns=["radius", "width", "core"])
    table = table.pivot_table("core", "radius", "width", sort=False)
    table["kept"] = 100 * table["search"] / table.drop(columns="search").max(axis=1)
    print(f"% of the core, {places * len(cohorts)} studies each\n{table.round()}\n", flush=True)


def detected(cohorts, places=10):
    """The effect that one cohort's null result states, planted in the next cohort."""
    random = np.random.default_rng(2)
    for widths, floor in [((10,), 0.0), (WIDTHS, FLOOR)]:
        stated, hits = [], []
        for template, thickness in cohorts:
            levels = [template.smoothed(thickness, width) for width in widths]
            fields = template.test(levels, GROUP, None, len(widths), floor)[0]
            each = zip(fields, critical_heights(fields, len(widths)), strict=True)
            maps = [detectable(f.se, f.df, height, f.notes.get("floor", 0)) for f, height in each]
            stated.append(np.nanmedian(np.min(maps, axis=0)))
        for size, (template, thickness) in zip(np.roll(stated, 1), cohorts, strict=True):
            base = [template.smoothed(thickness, width) for width in widths]
            for _ in range(places):
                planted = template.patch(random, 2.5 * max(widths))  # its centre survives smoothing
                group = random.permutation(GROUP)[:, None]
                effects = [size * template.smoothed(planted, width) for width in widths]
                levels = [
                    values - group * effect for values, effect in zip(base, effects, strict=True)
                ]
                p = template.test(levels, group, None, len(widths), floor, len(hits))[1]
                hits.append(p[:, effects[-1].argmax()].min() <= 0.05)
        print(
            f"Widths {widths}: {np.mean(stated):.2f} mm was stated, and found at the patch's "
            f"centre in {np.mean(hits):.0%} of {len(hits)} studies",
            flush=True,
        )


def real(people, template, places=10):
    random, rows = np.random.default_rng(3), []
    unplanted = template.measures(people)
    for place in range(places):
        planted, group = template.patch(random), random.permutation(np.arange(24) % 2)
        for loss in (0.7, 0.4):
            thinned = template.measures(
                [people[i].thinned(loss * planted) for i in np.flatnonzero(group)]
            )
            both = {name: values.copy() for name, values in unplanted.items()}
            for name, values in both.items():
                values[:, group == 1] = thinned[name]
            rows += scored(template, template.tests(both, group, place), planted, f"{loss} mm")
    print(f"\n12 + 12 real hemispheres, {places} places")
    report(rows)


def unplanted(people, template, splits=100):
    random, measures = np.random.default_rng(4), template.measures(people, published=False)
    rows = []
    for split in range(splits):
        found = template.tests(measures, random.permutation(np.arange(24) % 2), split, 99)
        rows.append({name: significant.any() for name, (significant, _) in found.items()})
    low, high = np.array(stats.binom.interval(0.95, splits, 0.05)) / splits
    print(f"{splits} random splits with nothing planted; chance allows {low:.3f} to {high:.3f}")
    print(pd.DataFrame(rows).mean().to_string())


def confounds(people, count=6):
    """Real hemispheres that are changed in one way, with their thickness in mm kept."""
    template = Template(people := people[:count])

    def changed(one, size=1.0, gain=0.0):
        half = (one.ribbon[1] - one.ribbon[0]) / 2
        half *= (1 + gain * one.cortex / np.maximum(one.thickness, 1e-9))[:, None]
        middle = size * one.ribbon.mean(axis=0)
        affine = one.affine @ np.diag([1 / size] * 3 + [1])
        return replace(one, ribbon=np.array([middle - half, middle + half]), affine=affine)

    def deeper(one):
        middle = one.ribbon.mean(axis=0)
        folded = middle + 0.1 * (middle - unfold(middle))
        half = (one.ribbon[1] - one.ribbon[0]) / 2  # it leans as the surface's normal turns
        before, after = (vertex_normals(each, one.faces) for each in (middle, folded))
        half = half + (after - before) * np.linalg.norm(half, axis=1, keepdims=True)
        half *= (one.thickness / 2 / np.maximum(np.linalg.norm(half, axis=1), 1e-9))[:, None]
        return replace(one, ribbon=np.array([folded - half, folded + half]))

    unfold = MaskedSmoother(template.radius * template.sphere, template.faces, None, 30)
    # The published density at scale 0, and the recommended one at scale 1.
    levels = {"published thickness": 0, "published VBM": 0, "thickness": 0, "VBM": -2}
    cohorts = {
        "as they are": people,
        "0.1 mm thicker": [changed(one, gain=0.1) for one in people],
        "heads 4 % smaller": [changed(one, size=0.96) for one in people],
        "folds 10 % deeper": list(map(deeper, people)),
    }
    means = {
        change: {name: made[name][level].mean() for name, level in levels.items()}
        for change, each in cohorts.items()
        for made in [template.measures(each)]
    }
    table = pd.DataFrame(means).T - pd.Series(means["as they are"])
    table = 0.1 * table.iloc[2:] / table.loc["0.1 mm thicker"]
    print(f"The true thickening in mm that would change the mean as much\n{table.round(3)}")
