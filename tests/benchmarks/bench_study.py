"""The published study, stage by stage: 24 full-resolution scans, 11 scales, 5,000 permutations.

The scans are simulated from the real subject's anatomy, with thinning planted. Afterwards the
sources are deleted, and a new process asks the same questions.
"""

import shutil
import tempfile
import time
from math import dist
from pathlib import Path

import morpho
from tests.benchmarks.harness import in_new_process, real_data, timed
from tests.cohorts import CONTRAST


def study_of(folder):
    cohort = morpho.Cohort.open(folder / "study.morpho", create=True)
    return morpho.Study(cohort, "published", "group + age", CONTRAST)


def stages(folder):
    """Seconds and peak memory of each stage."""
    cohort = morpho.Cohort.open(folder / "study.morpho", create=True)
    work = {
        "Read, fit and store": lambda: cohort.add(
            folder / "subjects", folder / "subjects/participants.tsv"
        ),
        "Degree and template": cohort.model,
        "Thickness test": lambda: study_of(folder).test("thickness"),
        "Density test, 11 scales": lambda: study_of(folder).test("density"),
        "Overlap": lambda: study_of(folder).compare_vbm_thickness(),
        "Correlations": lambda: study_of(folder).correlate_density_thickness(),
        "Report": lambda: study_of(folder).report(folder / "report.html"),
    }
    timings = {name: timed(stage, repeats=0) for name, stage in work.items()}
    return {name: (timing.seconds, timing.peak_mb) for name, timing in timings.items()}


def read_back(folder):
    start = time.perf_counter()
    study = study_of(folder)
    comparison = study.compare_vbm_thickness()
    study.correlate_density_thickness()
    return comparison.thickness.peaks(0.05), comparison.vbm.peaks(0.05), time.perf_counter() - start


def files_of(store):
    return {path: path.stat() for path in store.rglob("*.h5")}


def run():
    simulation = morpho.Simulation(anatomy=real_data() / "aomic/freesurfer/sub-0001")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulation.write_freesurfer(folder / "subjects")
        timings = in_new_process(stages, folder)
        for stage, (seconds, peak) in timings.items():
            print(f"  {stage:<26}{seconds:7.1f} s{peak:7.0f} MB")
        seconds, peaks = zip(*timings.values(), strict=True)
        print(f"  {'All':<26}{sum(seconds):7.1f} s{max(peaks):7.0f} MB (aims: 60 s, 2000 MB)")

        shutil.rmtree(folder / "subjects")
        before = files_of(folder / "study.morpho")
        *tables, seconds = in_new_process(read_back, folder)
        assert files_of(folder / "study.morpho").keys() == before.keys(), "it computed again"
        print(f"  Asked again without the sources: {seconds:.1f} s, and nothing was written")
        for measure, table in zip(("Thickness", "Density"), tables, strict=True):
            assert len(table), f"{measure} found nothing"
            peak = table.iloc[0]
            away = dist(peak[["x", "y", "z"]], simulation.place)
            assert away < simulation.radius, f"{measure} peaks {away:.0f} mm from the effect"
            print(f"  {measure} peaks {away:.0f} mm from the centre, p = {peak.p_corrected:.2g}")
        size = sum(stat.st_size for stat in before.values()) / 1e6
        study_of(folder).cohort.gc()
        kept = sum(stat.st_size for stat in files_of(folder / "study.morpho").values()) / 1e6
        print(f"  Store: {size:.0f} MB, and {kept:.0f} MB after gc")
