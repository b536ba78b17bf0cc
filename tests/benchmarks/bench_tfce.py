"""TFCE with permutations on real gray matter maps, beside nilearn."""

import nibabel as nib
import numpy as np
from nilearn.maskers import NiftiMasker
from scipy import ndimage

from morpho.runtime.resources import workers
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from tests.benchmarks.harness import Timing, real_data, report_ratio, timed
from tests.stats import peers

PERMUTATIONS = 1024


def run():
    folder = real_data() / "aomic" / "vbm"
    image = nib.load(folder / "GM226_mask.nii.gz")
    maps = [nib.load(path).get_fdata() for path in sorted(folder.glob("sub-*.nii.gz"))]
    mask = image.get_fdata() > 0
    values = np.array([ndimage.gaussian_filter(each, 1.7)[mask] for each in maps])
    covariates = np.random.default_rng(0).normal(size=(len(values), 2))
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), image.affine)).fit()

    def test():
        domain, inference = Domain.lattice(mask, (2, 2, 2)), Inference("tfce", PERMUTATIONS)
        field = analyse(LinearModel(*peers.first_covariate(covariates)), values, domain, inference)
        return field, correct([field], domain, inference)

    def nilearn(count):
        options = {"masker": masker, "tfce": True, "n_jobs": workers()}
        return timed(lambda: peers.nilearn_permutations(values, covariates, count, **options), 0)

    ours = timed(test, repeats=1)
    # Two short runs give the peer's start-up and its cost per permutation apart.
    few, many = 2 * workers(), 14 * workers()
    nilearn(workers())
    short, long = nilearn(few), nilearn(many)
    seconds = long.seconds + (PERMUTATIONS - many) * (long.seconds - short.seconds) / (many - few)

    # nilearn counts voxels at 100 thresholds, and leaves the step out of its sum.
    field, theirs = ours.value[0], np.abs(long.value["tfce"][0])
    theirs = theirs * np.abs(field.stat).max() / 100 * np.sqrt(8)
    error = np.abs(field.evidence - theirs).max() / theirs.max()
    assert error < 0.1
    report_ratio(
        f"Volume TFCE, {len(values)} scans, {mask.sum():,} voxels, {PERMUTATIONS:,} permutations",
        f"nilearn permuted_ols (extrapolated from {few} and {many} permutations)",
        ours,
        Timing(None, seconds, seconds, long.peak_mb),
        20,
        f"the exact integral and nilearn's 100 steps differ by {error:.1%} of the peak at most",
    )
