import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import CONTRAST, QUICK, simulated
from tests.report.support import BLOB, ODD_GROUP, ODD_NAME


@pytest.fixture(scope="session")
def real_data():
    """The folder of public real data, which is not part of the project."""
    folder = os.environ.get("MORPHO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MORPHO_TEST_DATA to the folder of real test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def planted(tmp_path_factory):
    """A study of simulated brains, thinned on the left inferior frontal gyrus. Never changed."""
    cohort, _ = simulated(tmp_path_factory.mktemp("planted") / "planted.morpho", 6, thinning=1.5)
    study = morpho.Study(cohort, "planted", "group + age", CONTRAST, **QUICK)
    comparison = study.compare_vbm_thickness(morpho.Density(scales=[0, 0.5, 1], voxel_size=4))
    return study, comparison, study.correlate_density_thickness("distance")


@pytest.fixture(scope="session")
def imported(tmp_path_factory):
    """A study of maps alone, with awkward names. Never changed.

    "y" lies on one sphere. "gm" is stored from right to left, and is raised around `BLOB`.
    """
    rng, points = np.random.default_rng(3), icosphere(2)[0]
    table = pd.DataFrame(
        {"subject": [f"s{i:02}" for i in range(16)], "group": ["a", ODD_GROUP] * 8}
    )
    odd = (table["group"] == ODD_GROUP).to_numpy()
    table["score"] = rng.normal(size=16) - 5 * odd
    values = rng.normal(10, 1, (16, len(points))) + 8 * np.outer(odd, points[:, 0] > 0.8)
    affine = np.array([[-4.0, 0, 0, 22], [0, 4, 0, -26], [0, 0, 4, -18], [0, 0, 0, 1]])
    centres = nib.affines.apply_affine(affine, np.moveaxis(np.indices((12, 14, 10)), 0, -1))
    blob = np.linalg.norm(centres - BLOB, axis=-1) < 6
    volumes = rng.normal(10, 1, (16, *blob.shape)) + 8 * odd[:, None, None, None] * blob

    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("maps") / "maps.morpho", create=True)
    ids = table["subject"]
    cohort.add_maps(
        "y", {s: {"right": v} for s, v in zip(ids, values, strict=True)}, {"right": points}
    )
    images = {s: nib.Nifti1Image(v, affine) for s, v in zip(ids, volumes, strict=True)}
    cohort.add_maps("gm", images, space="MNI152")
    cohort.add_table(table)
    study = morpho.Study(cohort, ODD_NAME, "group", f"group: {ODD_GROUP} - a", permutations=199)
    return study, {name: study.test(name) for name in ("y", "gm", "score")}
