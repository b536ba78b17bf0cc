"""Find the brain in an image by an affine, and then warp the template onto it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from morpho.arrays import Floats
from morpho.t1.template import template
from morpho.t1.volume import Volume, grown, moved
from morpho.volume.grid import Grid

_CENTRE = np.array([0.0, -20.0, 10.0])  # of the template's brain
_USUAL_SCALE = 0.92  # the template is larger than most brains
_CLEAR_FIT = 0.5


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the brain is.

    Attributes
    ----------
    to_scanner : (4, 4)
        From MNI152 to the image's RAS.
    fit
        The share of the image's variance, in and just round the brain, that the tissues explain.
    csf, gray, white
        The brightness of each, in arbitrary units.
    """

    to_scanner: Floats
    fit: float
    csf: float
    gray: float
    white: float


class _Match:
    """Regresses an image on the template's tissues and the dark shell round them.

    That suits any contrast, and a head as well as a stripped brain.
    """

    def __init__(self, image: Volume, sigma: float, count: int) -> None:
        brain = template()
        maps = (brain.mask, brain.mask - brain.gray - brain.white, brain.gray, brain.white)
        coarse = Volume(brain.mask[::2, ::2, ::2], brain.image.affine @ np.diag([2, 2, 2, 1]))
        points = coarse.points(grown(coarse.data, 2))
        self.points = np.random.default_rng(0).permutation(points)[:count]
        inside, *tissues = (
            coarse.like(each[::2, ::2, ::2]).smoothed(0.7 * sigma).at(self.points) for each in maps
        )
        self.design = np.column_stack([*tissues, 1 - inside])
        self.basis = np.linalg.qr(self.design)[0]
        self.image = image.smoothed(sigma)

    def residuals(self, values: Floats) -> Floats:
        """What the tissues leave of (..., n) values that have been scaled to unit length."""
        values = values - values.mean(axis=-1, keepdims=True)
        lengths = np.linalg.norm(values, axis=-1, keepdims=True)
        left = values - (values @ self.basis) @ self.basis.T
        return np.where(lengths > 1e-6, left / (lengths + 1e-12), 1.0)

    def refined(self, start: Floats, shear: bool) -> Placement:
        def affine(change: Floats) -> Floats:
            stretch = np.diag(np.exp(change[6:9]))
            if shear:
                stretch[np.triu_indices(3, 1)] = change[9:]
            step = np.eye(4)
            step[:3, :3] = Rotation.from_rotvec(change[3:6]).as_matrix() @ stretch
            step[:3, 3] = 60 * change[:3] + _CENTRE - step[:3, :3] @ _CENTRE
            return start @ step

        def misfit(shifted: Floats) -> Floats:
            left = self.residuals(self.image.at(moved(self.points, affine(shifted - 1))))
            return np.r_[left, 0.4 * (shifted[6:] - 1)]  # brains differ little in proportions

        # The parameters are offset by 1, so that the relative step of the differences is useful.
        best = least_squares(
            misfit, np.ones(12 if shear else 9), diff_step=3e-3, max_nfev=30, ftol=1e-4
        )
        found = affine(best.x - 1)
        values = self.image.at(moved(self.points, found))
        levels = np.linalg.lstsq(self.design, values)[0]
        return Placement(found, float(1 - (self.residuals(values) ** 2).sum()), *levels[:3])


def find_brain(image: Volume) -> Placement:
    """Search the image for the template's brain: first lying as usual, then turned in any way."""
    corners = moved(np.array(list(product(*((0, n - 1) for n in image.data.shape)))), image.affine)
    small = image.smoothed(0.8).resampled(Grid.enclosing(corners, 2.0, 0.0))
    head = small.data > 0.5 * small.data.mean()
    # Dividing by the brightness round about takes out the coil's shading.
    around = small.like(small.data * head).smoothed(20).data
    around /= small.like(head).smoothed(20).data + 1e-6
    small = small.like(np.minimum(small.data / (around + 0.1 * small.data[head].mean()), 2.0))
    centre = small.points(head).mean(axis=0)

    rough, fine = _Match(small, 4.0, 1500), _Match(small, 1.5, 20_000)
    nods = Rotation.from_rotvec(np.outer(np.radians([-20, 0, 20]), [1, 0, 0])).as_matrix()
    best = fine.refined(_search(rough, centre, nods).to_scanner, shear=True)
    if best.fit < _CLEAR_FIT:
        turns = np.concatenate([Rotation.create_group(g).as_matrix() for g in ("O", "I")])
        other = fine.refined(_search(rough, centre, turns).to_scanner, shear=True)
        best = max(best, other, key=lambda placement: placement.fit)
    return best


def _search(match: _Match, centre: Floats, turns: Floats) -> Placement:
    """Try each turn at each place within 70 mm of the head's centre, and refine the best few."""
    steps = np.array(list(product(range(-70, 71, 10), repeat=3)), float)
    places = centre + steps[np.linalg.norm(steps, axis=1) <= 70]
    starts = []
    for turn in turns:
        offsets = (match.points - _CENTRE) @ (_USUAL_SCALE * turn).T
        values = match.image.at((places[:, None] + offsets).reshape(-1, 3))
        costs = (match.residuals(values.reshape(len(places), -1)) ** 2).sum(axis=1)
        for index in np.argsort(costs)[:2]:
            start = np.eye(4)
            start[:3, :3] = _USUAL_SCALE * turn
            start[:3, 3] = places[index] - start[:3, :3] @ _CENTRE
            starts.append((costs[index], start))
    starts.sort(key=lambda start: start[0])
    refined = (match.refined(start, shear=False) for _, start in starts[:16])
    return max(refined, key=lambda placement: placement.fit)


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes a scan's RAS to MNI152: an affine, and then the (3,) volumes of a displacement."""

    affine: Floats
    shifts: tuple[Volume, ...]

    def __call__(self, points: Floats) -> Floats:
        points = moved(points, self.affine)
        return points + np.column_stack([shift.at(points) for shift in self.shifts])


def warp_to_template(levels: Volume, to_scanner: Floats) -> Warp:
    """Register tissue levels (CSF 1, gray 2, white 3) to the template's, by demons."""
    import SimpleITK as sitk

    brain, affine = template(), np.linalg.inv(to_scanner)
    standard = brain.image.like(1 + brain.gray + 2 * brain.white)
    own = Volume(np.clip(levels.data, 1, 3), affine @ levels.affine)
    extent = standard.points(brain.mask)[::7]
    field: Any = None
    for size, iterations in ((6.0, 60), (3.5, 50), (2.0, 15)):
        grid = Grid.enclosing(extent, size, 6.0)
        # The template is an average, and so blurred already.
        fixed = own.smoothed(np.hypot(0.35 * size, 0.8)).resampled(grid, outside=1).itk()
        moving = standard.smoothed(0.35 * size).resampled(grid, outside=1).itk()
        demons = sitk.DiffeomorphicDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0.0)
        demons.SetStandardDeviations(1.1)
        if field is None:
            field = demons.Execute(fixed, moving)
        else:
            field = demons.Execute(fixed, moving, sitk.Resample(field, fixed))
    shifts = sitk.GetArrayFromImage(field).T.astype(np.float32)
    return Warp(affine, tuple(Volume(np.ascontiguousarray(s), grid.affine) for s in shifts))
