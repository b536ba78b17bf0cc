"""Write the frozen cohort whose results are current: python -m tests.schema.freeze_current

Its scans are simulated spheres. It was written by the first release, and never changes: whatever
alters a key, such as the wording of why a scan was left out, makes its results stale.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import CONTRAST, shell
from tests.schema.freeze import FROZEN

CURRENT = FROZEN / "format-1-current.morpho"
SMALL = {"bandwidth": 0, "sphere": 1, "permutations": 19}
FIRST = "visit == 'ses-1'"


class Height(morpho.SurfaceMeasure):
    version = "1"

    def evaluate(self, scan):
        return scan.wfs("pial").evaluate(scan.points)[:, 2]


def fill(cohort):
    """14 subjects. One is excluded, and others lack an age, a side, a map or a second visit."""
    rng, points = np.random.default_rng(0), icosphere(1)[0]
    subjects, rows = [f"sub-{i:02}" for i in range(14)], []
    for i, subject in enumerate(subjects):
        for visit in range(1 if i == 4 else 2):
            parts = {
                part: shell(
                    30 + rng.normal(),
                    lambda at, mean=2.8 - 0.4 * (i % 2): mean + at @ rng.normal(0, 0.2, 3),
                    (x, 0, 0),
                )
                for part, x in [("left", -35), ("right", 35)][: 1 if i == 3 else 2]
            }
            cohort.add_scan(subject, f"ses-{visit + 1}", **parts, affine=np.eye(4), max_degree=2)
            age = np.nan if i == 2 else 20 + 3 * i + visit * (1 + i / 10)
            rows.append([subject, f"ses-{visit + 1}", age, rng.normal()])
    table = pd.DataFrame(rows, columns=["subject", "visit", "age", "score"])
    number = table["subject"].str[-2:].astype(int)
    cohort.add_table(
        table.assign(
            group=np.where(number % 2, "patient", "control"), site=np.where(number < 8, "a", "b")
        )
    )
    cohort.exclude(subjects[0], reason="motion")
    mapped = [(subject, "ses-1") for subject in subjects[:-1]]
    maps = {scan: {"left": rng.normal(size=len(points))} for scan in mapped}
    cohort.add_maps("myelin", maps, sphere={"left": points})
    affine = nib.affines.from_matvec(np.eye(3) * 30, [-75, -45, -45])
    volumes = {scan: nib.Nifti1Image(rng.uniform(0.3, 1, (6, 4, 4)), affine) for scan in mapped}
    cohort.add_maps("gm", volumes, space="MNI305")


def definitions(cohort):
    """By name, the arguments of each study."""
    first = cohort.select(FIRST)
    plain = {"formula": "group + age", "contrast": CONTRAST}
    corrections = ("cluster", "cluster-mass", "tfce", "rft", "rft-cluster", "fdr", "none")
    return {
        "main": (first, plain),
        "scores": (first, {"formula": "age", "parts": ["left"]}),
        "blocks": (first, {"formula": "group + site", "contrast": "group", "blocks": "site"}),
        "mixed": (cohort, {"formula": "group * years + (1 | subject)", "contrast": "group:years"}),
        "change": (cohort, {"formula": "group", "contrast": CONTRAST, "tail": "less"}),
        **{name: (first, {**plain, "correction": name}) for name in corrections},
    }


def ask(study):
    """The answers to each request of one study."""
    thickness = morpho.Thickness(fwhm=None)
    density = morpho.Density(scales=[0, 0.5], fwhm=None, voxel_size=20)
    if study.name == "main":
        shapes = ["area", "jacobian", morpho.LocalVolume(), morpho.Curvature(), "displacement"]
        others = ["thickness", "myelin", "score", "asymmetry:thickness", Height()]
        return [
            *map(study.test, [*shapes, *others]),
            study.test_joint(thickness, "area"),
            study.compare_vbm_thickness(density, thickness),
            study.compare_vbm_thickness("gm", thickness),
            study.correlate_density_thickness("fraction", fwhm=None, thickness=thickness),
        ]
    if study.name == "scores":
        return [
            study.correlate(thickness, "score"),
            study.correlate(thickness, "score", between=CONTRAST),
            study.correlate(thickness, "area"),
        ]
    return [study.test("rate:thickness" if study.name == "change" else thickness)]


def main():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", morpho.MorphoWarning)
        cohort = morpho.Cohort.open(Path(folder) / "store", create=True)
        fill(cohort)
        for name, (scans, settings) in definitions(cohort).items():
            ask(morpho.Study(scans, name, **settings, **SMALL))
        cohort.gc()
        shutil.rmtree(CURRENT, ignore_errors=True)
        shutil.copytree(cohort.path, CURRENT, ignore=shutil.ignore_patterns("morpho.lock"))


if __name__ == "__main__":
    main()
