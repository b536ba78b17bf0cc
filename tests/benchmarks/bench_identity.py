"""Planted duplicates and swapped visits among simulated and real people, and the cost at scale."""

import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np

import morpho
from morpho.common_space.identity import identities
from tests.benchmarks.harness import real_data
from tests.common_space.rescans import Ixi, about_people


def screen(title, scans, planted):
    """Print who is flagged. Returns the CPU seconds of quality control for a scan."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        cohort = morpho.Cohort.open(folder, create=True, workers=1)
        cohort.add_scans(scans, max_degree=20)
        start = time.process_time()
        flagged = set(about_people(cohort))
        seconds, table = time.process_time() - start, cohort.quality()
    sound = table[~table["subject"].isin([subject for subject, _ in planted])]
    print(
        f"{title}: {len(table)} scans; {len(flagged & planted)} of {len(planted)} planted flagged, "
        f"{len(flagged - planted)} others; {(sound['flags'] != '').sum()} sound scans have any "
        f"flag; likeness of strangers at most {sound['likeness'].max():.2f}, of the duplicate "
        f"{table.set_index('subject').loc['again', 'likeness']:.2f}",
        flush=True,
    )
    return seconds / len(table)


def simulated():
    simulation = morpho.Simulation(
        {"all": 200}, visits=3, variation="realistic", parts="left", resolution=4, thinning=0
    )
    # Everyone has two visits. Of three third visits, two are swapped and one is a new subject.
    thirds = {2: "sub-002", 5: "sub-001", 8: "again"}
    scans = (
        replace(simulation.scan(i), subject=thirds[i]) if i in thirds else simulation.scan(i)
        for i in range(len(simulation))
        if i % 3 < 2 or i in thirds
    )
    planted = {(subject, "ses-3") for subject in thirds.values()}
    planted |= {("sub-003", "ses-1"), ("sub-003", "ses-2")}
    return screen("200 simulated people", scans, planted)


def real(degrees):
    ixi = Ixi(real_data() / "ixi/hemispheres.npz")
    scans = [ixi.scan(person, f"s{person}", "1") for person in range(12)]
    scans += [ixi.scan(person, f"s{person}", "2", degrees) for person in range(1, 12)]
    wrong = [(0, "again", "1"), (2, "s1", "3"), (1, "s2", "3")]
    scans += [ixi.scan(*each, degrees) for each in wrong]
    planted = {("s0", "1"), *(each[1:] for each in wrong)}
    screen(f"12 real people, simulated rescans {degrees}° astray", scans, planted)


def run():
    per_scan = simulated()
    outlines = np.random.default_rng(0).standard_normal((10_000, 2, 289, 3), np.float32)
    start = time.process_time()
    identities(outlines, np.arange(10_000) // 2)
    seconds = time.process_time() - start
    print(
        f"All pairs of 10,000 scans of two hemispheres: {seconds:.1f} s of CPU, "
        f"{seconds / (10_000 * per_scan):.0%} of what quality control takes for as many small scans"
    )
    for degrees in (1, 2, 3):
        real(degrees)
