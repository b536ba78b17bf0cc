"""Age effects in real data, beside BrainStat and nilearn."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import morpho
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from morpho.stats.tables import find_peaks
from tests.stats import peers


@pytest.fixture(scope="module")
def thickness(real_data):
    file = loadmat(real_data / "brainstat" / "thickness.mat")
    values, age = file["T"], file["AGE"].T
    mesh = (file["coord"].T, file["tri"] - 1, (values > 0).all(axis=0))
    domain, inference = Domain.mesh(*mesh), Inference("rft")
    field = analyse(LinearModel(*peers.first_covariate(age)), values[:, mesh[2]], domain, inference)
    return (values, age, *mesh), domain, field, correct([field], domain, inference)


def test_thickness_equals_what_brainstat_gave(thickness):
    """The figures are from BrainStat 0.7.0."""
    _, domain, field, result = thickness
    peaks = find_peaks(field.stat, domain, limit=2)
    assert np.flatnonzero(domain.mask)[peaks].tolist() == [4516, 19837]
    assert_allclose(field.stat[peaks], [-5.868542073, -5.832592132], rtol=1e-8)
    assert_allclose(result.p_corrected[0][peaks], [0.80662, 0.83028], rtol=1e-3)
    assert_allclose(field.resels, [2, 11.042648, 135.417511], rtol=1e-6)


def test_thickness_equals_brainstat(thickness):
    pytest.importorskip("brainstat")
    from brainstat.stats._multiple_comparisons import compute_resels

    inputs, domain, field, result = thickness
    slm = peers.brainstat_slm(*inputs)
    assert_allclose(field.stat, slm.t[0, domain.mask], atol=1e-8)
    assert_allclose(field.resels, compute_resels(slm)[0][0], rtol=1e-6)
    assert_allclose(
        result.p_corrected[0], np.minimum(slm.P["pval"]["P"][domain.mask], 1), atol=1e-3
    )


def test_a_study_of_thickness_maps_gives_the_same(thickness, tmp_path):
    (values, age, *_), domain, field, expected = thickness
    names = [f"s{index}" for index in range(len(values))]
    halves = [dict(zip(["left", "right"], np.split(row, 2), strict=True)) for row in values]
    cohort = morpho.Cohort.open(tmp_path / "thickness.morpho", create=True)
    cohort.add_maps("ct", dict(zip(names, halves, strict=True)), "fsaverage5")
    cohort.add_table(pd.DataFrame({"subject": names, "age": age[:, 0]}))
    result = morpho.Study(cohort, "age", "age", "age", correction="rft").test("ct")
    for ours, theirs in [(result.stat, field.stat), (result.p_corrected, expected.p_corrected[0])]:
        joined = np.r_[ours["left"], ours["right"]]
        assert_allclose(joined[domain.mask], theirs, atol=1e-6)
        assert np.isnan(joined[~domain.mask]).all()
    assert_allclose(result.details["resels"], [field.resels], rtol=1e-6)
    assert not any("too small" in warning for warning in result.warnings)
    clusters = morpho.Study(cohort, "extent", "age", "age", correction="rft-cluster").test("ct")
    assert any("too small" in warning for warning in clusters.warnings)


@pytest.mark.slow
def test_gray_matter_equals_nilearn(real_data, tmp_path):
    paths = sorted((real_data / "aomic" / "vbm").glob("sub-*.nii.gz"))
    table = pd.read_csv(real_data / "aomic" / "participants.tsv", sep="\t", index_col=0)
    rows = table.loc[[path.name.split("_")[0] for path in paths]]
    covariates = np.column_stack([rows["age"], rows["sex"] == "M"])
    mask = paths[0].with_name("GM226_mask.nii.gz")
    cohort = morpho.Cohort.open(tmp_path / "vbm.morpho", create=True)
    cohort.add_maps("gm", dict(zip(rows.index, paths, strict=True)), mask=mask)
    cohort.add_table(real_data / "aomic" / "participants.tsv")
    t = morpho.Study(cohort, "age", "age + sex", "age", permutations=99).test("gm").stat["volume"]
    values = np.array([nib.load(path).get_fdata() for path in paths])
    varies = (nib.load(mask).get_fdata() > 0) & (np.ptp(values, axis=0) > 0)
    expected = peers.nilearn_permutations(values[:, varies], covariates, 0)["t"][0]
    assert varies.sum() > 100_000
    assert_allclose(t[varies], expected, rtol=1e-6, atol=1e-8)
    assert np.isnan(t[~varies]).all()
