"""Write the frozen cohort of the current format: python -m tests.schema.freeze

Its scans are simulated spheres. Once a format is released, its frozen cohort never changes.
"""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import morpho
from morpho.mesh.icosphere import icosphere
from morpho_store import FORMAT_VERSION
from tests.cohorts import shell

FROZEN = Path(__file__).parent / "frozen"
SUBJECTS = ["../x", "007", "Müller", "a/b", "sub-05", "sub-06"]
GROUPS = ["control", "patient"] * 3
AGES = [20.0, 31.0, 25.0, 44.0, 38.0, 29.0]
RADIUS = 50.0
_MEANS = [2.9, 2.1, 3.1, 2.3, 2.8, 2.0]
_TILTS = [0.1, 0.5, -0.2, 0.3, 0.0, 0.6]


def thickness(number, points):
    """The true thickness of a subject, in mm."""
    return _MEANS[number] + _TILTS[number] * points[:, 2]


def myelin(number, points):
    return np.cos((number + 1) * points @ [1.0, 2.0, 3.0] + number)


def fill(cohort):
    def add(number, subject=None, visit="ses-1", **more):
        surfaces = shell(RADIUS, lambda points: thickness(number, points))
        name = subject or SUBJECTS[number]
        cohort.add_scan(name, visit, left=surfaces, affine=np.eye(4), max_degree=3, **more)

    add(1, SUBJECTS[0])
    for number in range(len(SUBJECTS)):
        add(number, replace=True)
    cohort.add_table(pd.DataFrame({"subject": SUBJECTS, "group": GROUPS, "age": [2, *AGES[1:]]}))
    cohort.correct(SUBJECTS[0], {"age": AGES[0]}, reason="typo")
    add(4, "007", "ses-2", covariates={"age": 33})
    cohort.set_time("age")
    cohort.exclude("007", reason="motion")
    cohort.include("007", "ses-1", reason="only the second")
    points = icosphere(1)[0]
    maps = {(name, "ses-1"): {"left": myelin(i, points)} for i, name in enumerate(SUBJECTS)}
    cohort.add_maps("myelin", maps, sphere={"left": points})
    cohort.add_summaries(["total_area"])

    settings = {"bandwidth": 0, "sphere": 1, "permutations": 19}
    study = morpho.Study(cohort, "frozen", "group", "group: patient - control", **settings)
    study.test("myelin")
    study.compare_vbm_thickness(
        morpho.Density(scales=[0, 0.5], fwhm=None, voxel_size=20), morpho.Thickness(fwhm=None)
    )
    study.correlate_density_thickness("distance", fwhm=None, thickness=morpho.Thickness(fwhm=None))
    cohort.withdraw("sub-06", reason="asked to")
    cohort.readmit("sub-06")
    cohort.gc()


def main():
    target = FROZEN / f"format-{FORMAT_VERSION}.morpho"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", morpho.MorphoWarning)
        cohort = morpho.Cohort.open(Path(folder) / "store", create=True)
        fill(cohort)
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(cohort.path, target, ignore=shutil.ignore_patterns("morpho.lock"))
    size = sum(os.path.getsize(path) for path in target.rglob("*.h5"))
    print(f"{target}: {size / 1000:.0f} KB")


if __name__ == "__main__":
    main()
