"""Age effects in real data, beside BrainStat and nilearn."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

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


def test_gray_matter_equals_nilearn(real_data):
    paths = sorted((real_data / "aomic" / "vbm").glob("sub-*.nii.gz"))
    table = pd.read_csv(real_data / "aomic" / "participants.tsv", sep="\t", index_col=0)
    rows = table.loc[[path.name.split("_")[0] for path in paths]]
    covariates = np.column_stack([rows["age"], rows["sex"] == "M"])
    mask = nib.load(paths[0].with_name("GM226_mask.nii.gz")).get_fdata() > 0
    values = np.array([nib.load(path).get_fdata()[mask] for path in paths])
    model, domain = LinearModel(*peers.first_covariate(covariates)), Domain.lattice(mask, (2, 2, 2))
    field = analyse(model, values, domain, Inference(permutations=99))
    varies = np.ptp(values, axis=0) > 0
    expected = peers.nilearn_permutations(values[:, varies], covariates, 0)["t"][0]
    assert varies.sum() > 100_000
    assert_allclose(field.stat[varies], expected, rtol=1e-6, atol=1e-8)
