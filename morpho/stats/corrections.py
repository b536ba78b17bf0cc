"""The corrections for multiple testing, each declared once. Importing this loads no NumPy."""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

VARIANCES = ("auto", "equal", "unequal")  # what a test may assume of the scans' variances
COVERAGE = 0.9  # the least share of the scans on which a point is tested, by default


def enough(count: Any, n_scans: int, coverage: float) -> Any:
    """Whether `count` of the scans, a number or an array, make up the share `coverage`."""
    return count >= coverage * n_scans - 1e-9


@dataclass(frozen=True)
class Correction:
    """One way from a statistic map to corrected p-values.

    Attributes
    ----------
    label
        What it controls, for figures and the report.
    family
        "resampled" ranks some evidence against its largest value under relabelling. "random field"
        needs the map's resels. "pointwise" needs the uncorrected p-values alone.
    function
        As "module:name". If resampled, it takes (domain, tail, threshold) and gives the functions
        that `PermutationTest.maps` takes; None ranks the heights themselves. Otherwise it takes
        (fields, settings) and gives each field's corrected p.
    method
        What is ranked; or if pointwise, the whole sentence. It may hold {scope} and {size}.
    clusters
        Whether clusters are formed at ``cluster_threshold``, and their p is given to their points.
    """

    name: str
    label: str
    family: Literal["resampled", "random field", "pointwise"]
    function: str | None
    method: str
    clusters: bool = False
    warning: str = ""

    @property
    def resampled(self) -> bool:
        return self.family == "resampled"

    @property
    def random_field(self) -> bool:
        return self.family == "random field"

    @property
    def corrects(self) -> bool:
        return self.name != "none"

    def __call__(self, *arguments: Any) -> Any:
        assert self.function is not None
        return resolve_name(self.function)(*arguments)


_DECLARED = [
    Correction("permutation", "family-wise error by permutation", "resampled", None, "statistic"),
    Correction(
        "cluster",
        "family-wise error of cluster size, by permutation",
        "resampled",
        "morpho.stats.permutation:cluster_extent",
        "cluster {size}",
        clusters=True,
    ),
    Correction(
        "cluster-mass",
        "family-wise error of cluster mass, by permutation",
        "resampled",
        "morpho.stats.permutation:cluster_mass",
        "cluster mass",
        clusters=True,
    ),
    Correction(
        "tfce",
        "family-wise error of TFCE, by permutation",
        "resampled",
        "morpho.stats.permutation:threshold_free",
        "TFCE score (E = {exponent}, H = 2)",
    ),
    Correction(
        "rft",
        "family-wise error by random field theory",
        "random field",
        "morpho.stats.adjustment:by_peak_theory",
        "peak height, or Bonferroni's bound where that is smaller",
    ),
    Correction(
        "rft-cluster",
        "family-wise error of cluster size, by random field theory",
        "random field",
        "morpho.stats.adjustment:by_cluster_theory",
        "cluster extent in resels",
        clusters=True,
        warning="Random field p-values for clusters are approximate, and can be too small: in "
        "simulated surface studies of 24 scans without any effect, 9 to 10 % had a cluster "
        "with p ≤ 0.05. Confirm them by permutation, with the correction 'cluster'.",
    ),
    Correction(
        "fdr",
        "false discovery rate",
        "pointwise",
        "morpho.stats.adjustment:by_false_discovery",
        "The false discovery rate was controlled over {scope} by Benjamini–Hochberg.",
    ),
    Correction(
        "none",
        "none",
        "pointwise",
        "morpho.stats.adjustment:unchanged",
        "No correction was made for testing {scope}.",
        warning="The p-values are not corrected: many will be small by chance alone.",
    ),
]
CORRECTIONS = {each.name: each for each in _DECLARED}
