"""The same tests as other tools make them.

BrainStat 0.7.0 pins an older NumPy and pandas than morpho accepts, though its SLM runs with the new
ones. So give it an environment of its own, and install that version last, without its pins:

    python -m venv brainstat-env && . brainstat-env/bin/activate
    pip install uv
    uv pip install -e . pytest brainstat
    uv pip install --no-deps brainstat==0.7.0
"""

import numpy as np


def brainstat_slm(values, covariates, vertices, faces, mask):
    """BrainStat's fitted two-sided random field test of the first covariate."""
    from brainstat.stats.SLM import SLM
    from brainstat.stats.terms import FixedEffect

    terms = FixedEffect(covariates, [f"x{index}" for index in range(covariates.shape[1])])
    mesh = {"tri": faces + 1, "coord": vertices.T}
    slm = SLM(terms, covariates[:, 0], surf=mesh, mask=mask, correction="rft")
    slm.fit(values)
    return slm


def nilearn_permutations(values, covariates, count, **options):
    """nilearn's two-sided permutation test of the first covariate."""
    from nilearn.mass_univariate import permuted_ols

    tested, nuisance = np.hsplit(covariates, [1])
    return permuted_ols(tested, values, nuisance, n_perm=count, random_state=0, **options)


def first_covariate(covariates):
    """The design matrix and contrast of those tests."""
    matrix = np.column_stack([covariates, np.ones(len(covariates))])
    return matrix, np.eye(matrix.shape[1])[:1]
