"""Simulated longitudinal studies, and plain references for mixed models."""

import warnings
from dataclasses import dataclass

import numpy as np


@dataclass
class Visits:
    """Columns: intercept, patient, years, patient × years, age at baseline, sex."""

    matrix: np.ndarray
    groups: np.ndarray
    years: np.ndarray

    def contrast(self, *columns):
        return np.eye(self.matrix.shape[1])[list(columns)]

    def subset(self, kept):
        return Visits(self.matrix[kept], self.groups[kept], self.years[kept])


def visits(rng, patients=12, controls=12, most=4, dropout=0.2, jitter=0.15):
    """Yearly visits; after each, a subject leaves for good with probability `dropout`."""
    subjects = patients + controls
    counts = np.minimum(rng.geometric(dropout, subjects), most) if dropout else [most] * subjects
    groups = np.repeat(np.arange(subjects), counts)
    years = np.concatenate([np.arange(count, dtype=float) for count in counts])
    years += (years > 0) * rng.uniform(-jitter, jitter, len(years))
    patient = (groups < patients).astype(float)
    age, sex = rng.uniform(55, 85, subjects)[groups], rng.permutation(subjects)[groups] % 2
    matrix = np.column_stack([np.ones(len(years)), patient, years, patient * years, age, sex])
    return Visits(matrix, groups, years)


def noise(
    rng, study, points, intercept=0.25, slope=0.04, error=0.06, correlation=-0.3, smooth=np.asarray
):
    """(n, points) values in mm with no fixed effect; `smooth` filters rows of white noise."""

    def field(rows):
        return smooth(rng.standard_normal((rows, points)))

    first, second = (field(study.groups.max() + 1)[study.groups] for _ in range(2))
    rates = slope * (correlation * first + np.sqrt(1 - correlation**2) * second)
    return intercept * first + rates * study.years[:, None] + error * field(len(study.years))


def mixedlm(values, study, slopes=True, **options):
    """statsmodels' REML fit of one point."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    random = np.column_stack([np.ones(len(values)), study.years])[:, : 1 + slopes]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MixedLM(values, study.matrix, study.groups, exog_re=random).fit(reml=True, **options)


def patient_mixedlm(values, study, slopes=True):
    """By Nelder-Mead. The default optimiser can stop well short, and still report convergence."""
    return mixedlm(values, study, slopes, method="nm", maxiter=3000)


def dense_gls(values, study, random_covariance, error_variance):
    """Fixed effects, their covariance and the REML log-likelihood, from the n × n covariance."""
    matrix = study.matrix
    random = np.column_stack([np.ones(len(values)), study.years])[:, : len(random_covariance)]
    same = study.groups[:, None] == study.groups
    covariance = same * (random @ random_covariance @ random.T) + error_variance * np.eye(len(same))
    weights = np.linalg.inv(covariance)
    information = matrix.T @ weights @ matrix
    effects = np.linalg.solve(information, matrix.T @ weights @ values)
    residuals = values - matrix @ effects
    deviance = (
        np.linalg.slogdet(covariance)[1]
        + np.linalg.slogdet(information)[1]
        + residuals @ weights @ residuals
        + (len(values) - len(effects)) * np.log(2 * np.pi)
    )
    return effects, np.linalg.inv(information), -deviance / 2
