"""A battery's time beside its tests', its error rate and power; and what a freeze costs.

The error rate and power go through the array functions that a battery calls, since a store's
commits would take most of the time of thousands of small studies.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import morpho
from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.family import Family, Member
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models.linear import LinearModel
from tests.cohorts import CONTRAST, simulated

MEASURES = [morpho.Thickness(fwhm=10), morpho.Area(fwhm=10), morpho.LocalVolume(fwhm=10)]
FORMULA, CONTRASTS = "group + age + score", [CONTRAST, "age", "score"]


def cpu(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(folder, resolution=4, **settings):
    source = simulated(folder / "source", 12, resolution=resolution)[0].path
    copies = iter(range(99))

    def fresh():
        return morpho.Cohort.open(shutil.copytree(source, folder / str(next(copies))), workers=1)

    def one(cohort, measure, contrast):
        study = morpho.Study(cohort, contrast, FORMULA, contrast, **settings)
        return cpu(lambda: study.test(measure))

    def battery(**changes):
        return morpho.Battery(fresh(), "plan", FORMULA, CONTRASTS, MEASURES, **settings | changes)

    battery(permutations=999).run()  # compiles, and builds the tables that a process keeps
    whole, tests = cpu(battery().run), [(m, c) for m in MEASURES for c in CONTRASTS]
    print(f"  A 3 × 3 battery takes {whole:.1f} CPU s. As a share of its nine tests:", flush=True)
    alone = sum(one(fresh(), *test) for test in tests)
    print(f"    each on empty caches, {whole / alone:.2f} (aim: 0.5)", flush=True)
    shared = fresh()
    print(f"    in turn on one store, {whole / sum(one(shared, *test) for test in tests):.2f}")


def least_p(seed, correlation, effect):
    """Of 3 measures by 3 contrasts on 24 scans: the battery's, and Bonferroni's."""
    rng, (points, faces) = np.random.default_rng(seed), icosphere(1)
    domain = Domain.mesh(points, faces)
    inference = Inference(permutations=1999, seed=seed, variance="auto")
    group, age = np.arange(24) % 2, rng.normal(size=24)
    design = np.c_[np.ones(24), group, age, 0.5 * age + rng.normal(size=24)]
    common, *own = rng.normal(size=(4, 24, len(points)))
    members = []
    for noise in own:
        data = correlation**0.5 * common + (1 - correlation) ** 0.5 * noise
        data[:, 0] += effect * group
        for contrast in np.eye(4)[1:]:
            field = analyse(LinearModel(design, contrast), data, domain, inference)
            p = correct([field], domain, inference).p_corrected[0].min()
            members.append(Member(p, field.null, field.notes["scheme"]))
    least = min(member.p for member in members)
    return Family(members)(np.array(least)), len(members) * least


def rates(studies=1000):
    low, high = np.array(stats.binom.interval(0.95, studies, 0.05)) / studies
    print(
        f"  {studies} null studies (binomial interval {low:.3f} to {high:.3f}); a quarter for power"
    )
    for first, (correlation, effect) in enumerate([(0, 0), (0.95, 0), (0.95, 1.8)]):
        seeds = range(first * studies, (first + 1) * studies, 4 if effect else 1)
        found = np.array([least_p(seed, correlation, effect) for seed in seeds]) <= 0.05
        ours, theirs = found.mean(axis=0)
        what = "power" if effect else "family-wise error"
        print(f"  r = {correlation}, {what}: {ours:.3f}; by Bonferroni {theirs:.3f}", flush=True)


def freeze_size(folder, scans=10_000):
    cohort, rng = morpho.Cohort.open(folder / "large", create=True), np.random.default_rng(0)
    names = [f"sub-{i:05}" for i in range(scans)]
    cohort.add_maps("y", {name: {"left": 1 + rng.random(12)} for name in names}, 0)
    cohort.add_table(pd.DataFrame({"subject": names, "age": rng.uniform(40, 80, scans)}))

    def size():
        return sum(file.stat().st_size for file in cohort.path.rglob("*") if file.is_file())

    before, seconds = size(), cpu(lambda: cohort.freeze("paper"))
    print(f"  Freezing {scans:,} scans: {size() - before:,} bytes (aim: 1 MB), {seconds:.1f} CPU s")


def run():
    with tempfile.TemporaryDirectory() as name:
        speed(Path(name), sphere=5)
        freeze_size(Path(name))
    rates()
