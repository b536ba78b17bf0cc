"""A cohort of 80,000 scans: opening, listing, querying and adding to it.

The catalog is real, but the bulk of its scans are copies of one entry, without arrays.
"""

import os
import tempfile
import time
import warnings
from dataclasses import replace
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import morpho
from morpho.schema.keys import digest
from morpho_store import Item
from tests.benchmarks.harness import timed
from tests.cohorts import shell

SCANS = int(os.environ.get("MORPHO_BENCH_SCANS", 80_000))
VISITS = ("ses-1", "ses-2")
FITTED = min(1000, SCANS // 8)
STUDIES = 5


def show(work, timing):
    print(f"  {work}: {timing.seconds:.2f} s", flush=True)
    return timing.value


def spheres(prefix, number):
    parts = {"left": shell(level=2)}
    for i in range(number):
        yield SimpleNamespace(subject=f"{prefix}{i}", parts=parts, covariates={"age": 50.0})


def covariates(first, last):
    """Ten columns for each of the scans with these numbers."""
    numbers, rng = np.arange(first, last), np.random.default_rng(first)
    frame = pd.DataFrame(
        {
            "subject": [f"{1_000_000 + n // 2}" for n in numbers],
            "visit": numbers % 2 + 1,
            "group": np.where(numbers // 2 % 2, "patient", "control"),
            "site": np.array(["north", "south", "west"])[numbers // 2 % 3],
            "age": (45 + numbers // 2 % 30 + 2.5 * (numbers % 2)),
        }
    )
    return frame.assign(**{f"score{k}": rng.normal(size=len(frame)).round(3) for k in range(7)})


def fill(cohort, model, first, last):
    blank = Item("", "scan", {})
    for start in range(first, last, 2500):
        items = []
        for n in range(start, min(start + 2500, last)):
            subject, key = f"sub-{1_000_000 + n // 2}", digest(n)
            own = {"subject": subject, "visit": VISITS[n % 2], "digest": key, "source": key}
            meta = model | own | {"stamp": key, "aliases": [f"{subject}_{VISITS[n % 2]}"]}
            items.append(replace(blank, key=key, meta=meta, owner=subject))
        cohort._archive.put(items)


def growth(folder):
    small = morpho.Cohort.open(folder / "small", create=True)
    small.add_scans(spheres("warm", 8))
    into_empty = timed(lambda: small.add_scans(spheres("new", FITTED)), repeats=0)
    model = small._archive.entries("scan")[0].meta

    cohort = morpho.Cohort.open(folder / "large", create=True)
    commits, tables = [], []
    for first in range(0, SCANS, SCANS // 4):
        frame, start = covariates(first, first + SCANS // 4), time.perf_counter()
        fill(cohort, model, first, first + SCANS // 4)
        commits.append(time.perf_counter() - start)
        report = cohort.add_table(frame)
        tables.append(time.perf_counter() - start - commits[-1])
        assert len(report.updated) == SCANS // 4
    into_full = timed(lambda: cohort.add_scans(spheres("new", FITTED)), repeats=0)
    print(f"Growing to {SCANS:,} scans with 10 covariates; last over first is 1 if linear")
    for work, times in (("committing scans", commits), ("add_table", tables)):
        quarters = ", ".join(f"{each:.1f}" for each in times)
        print(f"  {work}, by quarter: {quarters} s ({times[-1] / times[0]:.2f}; quadratic: 7)")
    print(
        f"  fitting and adding {FITTED:,} tiny scans: {into_empty.seconds:.1f} s to an empty "
        f"store, {into_full.seconds:.1f} s to the full one "
        f"({into_full.seconds / into_empty.seconds:.2f})",
        flush=True,
    )
    return cohort


def use(cohort):
    baseline, numbers = cohort.select("visit == 'ses-1'"), count()
    for k in range(STUDIES):
        settings = {"contrast": "group: patient - control", "correction": "none"}
        morpho.Study(baseline, f"study {k}", "group + age", **settings).test(f"score{k}")
    cohort.correct("1000001", {"score0": 9}, visit=1)

    def add_one(cohort):
        return cohort.add_scans(spheres(f"one{next(numbers)}x", 1))

    def opened():
        return morpho.Cohort.open(cohort.path)

    print(f"From a closed store, with {STUDIES} results of {len(baseline):,} scans each")
    show("Cohort.open", timed(lambda: opened().path))
    assert show("open and table", timed(lambda: len(opened().table))) == SCANS + FITTED
    stale = show("open and query", timed(lambda: opened().results(stale=True)))
    assert list(stale["reason"]) == ["score0 changed: sub-1000001 (ses-1)"]
    show("open and add one scan", timed(lambda: add_one(opened())))
    print("In an open cohort")
    show("table", timed(lambda: len(cohort.table)))
    show("query", timed(lambda: cohort.results(stale=True)))
    show("select", timed(lambda: len(cohort.select(f"age > {50 + next(numbers)}").table)))
    show("one subject", timed(lambda: cohort["sub-1000002"]))
    show("one subject's history", timed(lambda: cohort.history("sub-1000002")))
    show("summary", timed(cohort.summary))
    show("add one scan", timed(lambda: add_one(cohort)))
    show("add one scan, then table", timed(lambda: (add_one(cohort), len(cohort.table))))
    gone = timed(lambda: cohort.withdraw("sub-1000003"), repeats=0)
    show("withdraw", gone)
    print(f"  peak memory: {gone.peak_mb:.0f} MB")


def run():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", morpho.MorphoWarning)
        use(growth(Path(folder)))
