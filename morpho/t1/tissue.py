"""From brightness to tissue levels: 1 in CSF, 2 in gray matter and 3 in white, on any scanner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from morpho.arrays import Bools, Floats
from morpho.t1.volume import Volume, filled, from_itk, grown, largest_piece


def denoised(image: Volume) -> Volume:
    """By spatially adaptive non-local means."""
    import cat_surf

    return image.like(np.ascontiguousarray(cat_surf.vol_sanlm(np.asfortranarray(image.data))))


def unshaded(image: Volume, brain: Bools) -> Volume:
    """Without the coil's shading, which N4 estimates in the brain."""
    import SimpleITK as sitk

    shrink = np.maximum(np.rint(4 / image.spacing), 1).astype(int).tolist()
    whole = image.itk()
    usable = image.like(
        (brain & (image.data > 0.3 * np.median(image.data[brain]))).astype(np.uint8)
    )
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([40, 40, 30])
    n4.Execute(sitk.Shrink(whole, shrink), sitk.Shrink(usable.itk(), shrink))
    return image.like(image.data / np.exp(from_itk(n4.GetLogBiasFieldAsImage(whole))))


@dataclass(frozen=True, eq=False)
class Tissues:
    """An image in units of the white matter nearby, and the brightness of the other two tissues.

    `gray` is one number, or one for each voxel.
    """

    image: Volume
    csf: float
    gray: float | Floats

    def levels(self) -> Volume:
        data, gray = self.image.data, self.gray
        span = np.where(data > gray, 1 - gray, gray - self.csf)
        return self.image.like((2 + (data - gray) / span).astype(np.float32))


def rough_tissues(image: Volume, brain: Bools) -> Tissues:
    """From the brain's flat voxels, while white matter is made equally bright everywhere."""
    slope = _slope(image)
    flat = brain & (slope < np.quantile(slope[brain], 0.4))
    for sigma in (20.0, 12.0, 8.0):
        _, gray, white = _peaks(image.data[brain], image.data[flat])
        bright = (image.data > (gray + white) / 2) & (image.data < white + 1.5 * (white - gray))
        image = image.like(image.data / local_mean(image, grown(bright & brain, -1), sigma))
    csf, gray, _ = _peaks(image.data[brain], image.data[flat])
    return Tissues(image, csf, gray)


def brain_mask(levels: Volume, likely: Bools) -> Bools:
    """The tissue that hangs together with the brain by more than thin bridges."""
    tissue = (levels.data > 1.5) & (levels.data < 4) & grown(likely, levels.steps(5))
    core = grown(tissue, -levels.steps(2)) & grown(likely, levels.steps(1))
    body = grown(largest_piece(core), levels.steps(5), within=tissue)
    return filled(grown(grown(body, levels.steps(4)), -levels.steps(3)))


def refined_tissues(rough: Tissues, cerebrum: Bools, ventricles: Bools) -> Tissues:
    """CSF as it is in the ventricles, and gray matter as it is in the cortex nearby.

    A mixture model finds no CSF in a young brain, whose sulci hold next to none that is pure.
    """
    image = rough.image
    fluid = image.data[ventricles]
    fluid = fluid[fluid <= np.quantile(fluid, 0.1) + 0.25 * (rough.gray - np.quantile(fluid, 0.1))]
    tissues = Tissues(image, float(np.median(fluid)), rough.gray)
    slope = _slope(image)
    for _ in range(3):
        levels = tissues.levels().data
        gray = cerebrum & (levels > 1.5) & (levels < 2.5) & grown(levels > 2.5, image.steps(4))
        flat = gray & (slope < np.quantile(slope[gray], 0.3))
        tissues = Tissues(image, tissues.csf, local_mean(image, flat, 10.0))
    return tissues


def _slope(image: Volume) -> Floats:
    return np.sqrt(
        sum(each**2 for each in np.gradient(image.smoothed(0.6).data, *image.spacing.tolist()))
    )


def _peaks(brain: Floats, flat: Floats) -> tuple[float, float, float]:
    """CSF as the darkest of the brain, and gray and white matter by k-medians."""
    csf, gray, white = np.quantile(brain[brain > 0], [0.015, 0.35, 0.85])
    flat = np.sort(flat)
    for _ in range(10):
        low, high = np.searchsorted(flat, [(csf + gray) / 2, (gray + white) / 2])
        gray, white = flat[(low + high) // 2], flat[(high + len(flat) - 1) // 2]
    return float(csf), float(gray), float(white)


def local_mean(image: Volume, where: Bools, sigma: float) -> Floats:
    """The Gaussian mean of some voxels, which widens where there are few of them."""
    step = 3
    pad = [(0, -n % step) for n in where.shape]
    shape = [m for n in where.shape for m in (-(-n // step), step)]
    sums, counts = (
        np.pad(each, pad).reshape(shape).mean(axis=(1, 3, 5), dtype=np.float32)
        for each in (image.data * where, where)
    )
    mean = sums.sum() / counts.sum()
    for width in (3 * sigma, sigma):
        widths = width / (step * image.spacing)
        total, weight = (ndimage.gaussian_filter(each, widths) for each in (sums, counts))
        mean = (total + 2e-3 * mean) / (weight + 2e-3)
    fine = ndimage.zoom(mean, step, order=1, mode="nearest", grid_mode=True)
    return fine[tuple(map(slice, where.shape))]
