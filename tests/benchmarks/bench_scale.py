"""A thickness study of 24, 240 and 2,400 simulated scans, within a memory setting of 1 GB."""

import tempfile
from pathlib import Path

import morpho
from tests.benchmarks.harness import in_new_process, timed
from tests.cohorts import CONTRAST


def stages(scans, memory, folder):
    """The meshes have 2,562 vertices; the test is at the usual 81,924 points."""
    simulation = morpho.Simulation({"control": scans // 2, "patient": scans // 2}, resolution=4)
    cohort = morpho.Cohort.open(Path(folder) / "scale.morpho", create=True, memory=memory)
    add = timed(lambda: cohort.add_scans(simulation.scans()), repeats=0)
    template = timed(cohort.model, repeats=0)
    study = morpho.Study(cohort, "scale", "group + age + sex", CONTRAST)
    test = timed(lambda: study.test("thickness"), repeats=0)
    peak = test.value.peaks().iloc[0]
    assert simulation.planted(peak.part, test.value.sphere[peak.part])[peak.point] > 0
    disk = sum(path.stat().st_size for path in cohort.path.rglob("*.h5")) / 1e6
    timings = add, template, test
    return [each.seconds for each in timings], max(each.peak_mb for each in timings), disk


def measure(sizes, gigabytes):
    print("   scans  simulate+add  template      test  per scan  peak memory      disk")
    for scans in sizes:
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak, disk = in_new_process(stages, scans, f"{gigabytes}GB", folder)
        add, template, test = seconds
        print(
            f"  {scans:6,}{add:12.1f} s{template:8.1f} s{test:8.1f} s"
            f"{1000 * sum(seconds) / scans:7.0f} ms{peak:10.0f} MB{disk:7.0f} MB",
            flush=True,
        )
        assert peak < 1000 * gigabytes, f"the peak passed the setting of {gigabytes} GB"


def run():
    measure([24, 240, 2400], gigabytes=1)
