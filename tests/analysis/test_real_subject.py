"""The published figures of the method for one real scan, from its FreeSurfer folder on."""

import numpy as np
import pytest

import morpho

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cohort(real_data, tmp_path_factory):
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("real") / "real.morpho", create=True)
    cohort.add_freesurfer(real_data / "aomic/freesurfer")
    return cohort


@pytest.mark.parametrize(("bandwidth", "degree"), [(0.01, 19), (0.001, 46), (5e-4, 61), (1e-4, 99)])
def test_degrees_come_from_the_store(cohort, bandwidth, degree):
    assert cohort["sub-0001"].scans[0].wfs("left", "pial", bandwidth).degree == degree


@pytest.mark.parametrize(
    ("bandwidth", "degree", "mean"), [(0, 120, 3.007), (1e-4, 78, 2.856), (0.01, 18, 1.604)]
)
def test_mean_thickness_at_its_own_vertices(cohort, real_data, bandwidth, degree, mean):
    sphere = {"left": real_data / "aomic/freesurfer/sub-0001/surf/lh.sphere.reg"}
    study = morpho.Study(
        cohort, "s", bandwidth=bandwidth, degree=degree, sphere=sphere, parts="left"
    )
    # In those figures the medial wall thins the cortex beside it, the more the wider the kernel.
    found = np.nanmean(study.values("thickness")[1]["left"])
    assert mean - 0.005 < found < mean + 0.005 + bandwidth


def test_closest_thickness_is_freesurfers(cohort, real_data):
    file = real_data / "aomic/freesurfer/sub-0001/surf/lh.thickness"
    cohort.add_maps("theirs", {"sub-0001": {"left": file}}, sphere="own")
    study = morpho.Study(cohort, "s", parts="left")
    ours, theirs = (study.values(name)[1]["left"][0] for name in ("closest-thickness", "theirs"))
    both = np.isfinite(ours + theirs)
    assert np.corrcoef(ours[both], theirs[both])[0, 1] > 0.95


def test_density_correlates_with_thickness_in_both_signs(cohort):
    study = morpho.Study(cohort, "s", degree=99)
    correlation = study.correlate_density_thickness()
    r = correlation.within.set_index(["model", "surface"])["r"]
    # Those figures include the rim beside the wall, which weakens the correlations.
    assert r["distance"].tolist() == pytest.approx([-0.44, -0.53, -0.56], abs=0.08)
    assert r["fraction"].tolist() == pytest.approx([0.49, 0.55, 0.39], abs=0.08)
    assert not correlation.across
