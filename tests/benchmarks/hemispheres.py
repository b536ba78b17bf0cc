"""Left hemispheres as arrays, and the recipes' tests on them, for benchmarks of power.

The kernels, models and corrections are morpho's own, and the settings are read from its recipes.
To make thousands of tests affordable there is no store, surfaces have 10,242 points, voxels are
4 mm wide, and one template serves all the effects that are planted in a cohort.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from morpho.analysis.recipes import recipe_of
from morpho.harmonics.alignment import best_affine, procrustes_target
from morpho.harmonics.fit import fit_series
from morpho.harmonics.kernel import weighted
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.basics import vertex_areas
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct, verdict
from morpho.stats.models import LinearModel
from morpho.volume.density import distance_density
from morpho.volume.distance import near
from morpho.volume.grid import Grid
from morpho.volume.smoothing import smooth
from morpho.volume.tissue import deposit, local_areas, local_volumes

PUBLISHED, RECOMMENDED = recipe_of("published"), recipe_of("recommended")
VOXEL = 4.0


@dataclass
class Hemisphere:
    ribbon: np.ndarray  # (2, n, 3) white and pial, in the scan's own space
    affine: np.ndarray
    sphere: np.ndarray
    faces: np.ndarray
    cortex: np.ndarray

    @classmethod
    def of(cls, scan):
        pair = scan.parts["left"]
        ribbon = np.array([each.vertices for each in pair])
        return cls(ribbon, scan.affine, pair[0].sphere, pair[0].faces, scan.cortex["left"])

    @cached_property
    def thickness(self):
        return np.linalg.norm(self.ribbon[1] - self.ribbon[0], axis=1)

    @cached_property
    def coefficients(self):
        weights = vertex_areas(self.sphere, self.faces)
        return fit_series(self.sphere, np.hstack(self.ribbon), 70, weights).coefficients

    @cached_property
    def series(self):
        return np.array(
            np.hsplit(synthesize(weighted(self.coefficients, 1e-4, 70), self.sphere), 2)
        )

    @cached_property
    def common(self):
        return self.series @ self.affine[:3, :3].T + self.affine[:3, 3]

    def thinned(self, loss):
        """With the pial surface moved inward by (n,) mm."""
        white, pial = self.ribbon
        kept = np.maximum(self.thickness - loss, 0) / np.maximum(self.thickness, 1e-9)
        return replace(self, ribbon=np.array([white, white + kept[:, None] * (pial - white)]))


def real_hemispheres(data):
    """24 hemispheres of 12 IXI adults, the right ones mirrored, aligned by Procrustes."""
    arrays, (sphere, faces) = np.load(data / "ixi/hemispheres.npz"), icosphere(5)
    white, links, cortex = (
        arrays[name][:, : len(sphere)] for name in ("white", "to_pial", "cortex")
    )
    people = [
        Hemisphere(np.array([w / 100, w / 100 + d / 100]), np.eye(4), sphere, faces, c)
        for w, d, c in zip(white, links, cortex, strict=True)
    ]
    shapes = [np.array(np.hsplit(each.coefficients[: 41**2], 2)) for each in people]
    target = procrustes_target(lambda: ((shape, 1.0) for shape in shapes))
    for each, shape in zip(people, shapes, strict=True):
        each.affine = best_affine(shape, target)
    return people


def clear_of_the_wall(sphere, cortex, random):
    """A vertex around which a patch of 25 mm stays in the cortex."""
    while True:
        vertex = random.integers(len(sphere))
        if (sphere[~cortex] @ sphere[vertex]).max() < np.cos(0.4):
            return vertex


def anywhere(simulation):
    """A random centre for a simulation's effects."""
    one = Hemisphere.of(simulation.scan(0))
    vertex = clear_of_the_wall(one.sphere, one.cortex, np.random.default_rng(simulation.seed))
    return (one.affine @ [*one.ribbon[:, vertex].mean(axis=0), 1])[:3]


class Template:
    """The mean of some hemispheres, and their measures in its frame."""

    def __init__(self, people):
        self.sphere, self.faces = people[0].sphere, people[0].faces
        self.ribbon = np.mean([each.common for each in people], axis=0)
        self.cortex = np.mean([each.cortex for each in people], axis=0) >= 0.9
        middle = self.ribbon.mean(axis=0)
        self.radius = np.sqrt(vertex_areas(middle, self.faces).sum() / (4 * np.pi))
        self.surface = Domain.mesh(middle, self.faces, self.cortex)
        self.grid = Grid.enclosing(middle, VOXEL, 25)
        self.region = near(self.grid, self.ribbon[:, self.cortex].reshape(-1, 3), 3)
        self.volume = Domain.lattice(self.region, self.grid.voxel_size)
        self._voxels = tuple(np.rint(self.grid.indices(middle[self.cortex])).astype(int).T)
        self._smoothers = {}

    def patch(self, random, radius=25):
        """(n,) shares of an effect at a random place, shaped as a simulation's are."""
        centre = self.sphere[clear_of_the_wall(self.sphere, self.cortex, random)]
        way_out = np.arccos(np.clip(self.sphere @ centre, -1, 1)) * self.radius / radius
        return self.cortex * (0.5 + 0.5 * np.cos(np.pi * np.clip(2 * way_out - 1, 0, 1)))

    def smoothed(self, maps, width):
        if width not in self._smoothers:
            mesh = self.radius * self.sphere, self.faces, self.cortex
            self._smoothers[width] = MaskedSmoother(*mesh, width)
        return self._smoothers[width](np.transpose(maps)).T[..., self.cortex]

    def mean(self, maps):
        return np.asarray(maps)[..., self.cortex] @ self.surface.sizes / self.surface.sizes.sum()

    def on_surface(self, found):
        """Whether each point of the cortex is significant, or lies in a voxel that is."""
        if len(found) == self.surface.n_points:
            return found
        volume = np.zeros(self.grid.shape, bool)
        volume[self.region] = found
        return volume[self._voxels]

    def measures(self, people, published=True):
        """By name, (n_levels, n_people, n_points) values, and each person's own mean."""
        thickness, vbm = np.array([each.thickness for each in people]), RECOMMENDED.vbm
        made = {
            "thickness": np.array(
                [self.smoothed(thickness, w) for w in RECOMMENDED.thickness.fwhm]
            ),
            "VBM": self._densities(people, vbm),
            "modulated VBM": self._densities(people, replace(vbm, preserve="volume", scales=[1])),
            "mean": self.mean(thickness)[None],
        }
        if published:
            links = np.array([each.series[1] - each.series[0] for each in people])
            made["published thickness"] = np.linalg.norm(links, axis=2)[None, :, self.cortex]
            made["published VBM"] = self._densities(people, PUBLISHED.vbm)
        return made

    def _densities(self, people, density):
        scales = [scale for scale in density.scales if scale < 1 or density.preserve]
        each = [[m for s in scales for m in self._density(one, density, s)] for one in people]
        return np.swapaxes(each, 0, 1)

    def _density(self, one, density, scale):
        white, pial = (1 - scale) * one.common + scale * self.ribbon
        middle, cortex = (white + pial) / 2, self.cortex
        if density.preserve == "volume":
            amounts = local_volumes(*one.ribbon, self.faces)
        elif density.preserve:
            amounts = one.thickness * local_areas(middle, self.faces)
        if density.preserve:
            volume = deposit(self.grid, middle[cortex], (pial - white)[cortex], amounts[cortex])
        else:
            volume = distance_density(self.grid, white[cortex], pial[cortex])
        return [smooth(volume, VOXEL, width)[self.region] for width in np.atleast_1d(density.fwhm)]

    def test(self, levels, group, mean=None, widths=1, floor=0.0, seed=0, permutations=199):
        """Each level's field and corrected p, as a study with default settings gives them."""
        matrix = np.c_[group, np.ones(len(group)), *([] if mean is None else [mean])]
        model = LinearModel(matrix, np.eye(matrix.shape[1])[0])
        domain = self.surface if levels[0].shape[1] == self.surface.n_points else self.volume
        for variance in ("equal", "unequal"):
            inference = Inference(
                permutations=permutations, seed=seed, variance=variance, variance_floor=floor
            )
            fields = [analyse(model, values, domain, inference) for values in levels]
            if verdict(fields).cause is None:
                break
        return fields, np.array(correct(fields, domain, inference, widths).p_corrected)

    def tests(self, measures, group, seed, permutations=199):
        """By name, where each of the recipes' local tests is significant at any width or scale."""
        mean, total = measures["mean"][0], measures["modulated VBM"][0].mean(axis=1)
        floor, found = RECOMMENDED.variance_floor, {}
        surface, volume = len(RECOMMENDED.thickness.fwhm), len(RECOMMENDED.vbm.fwhm)
        for name, measure, *settings in [
            ("published thickness", "published thickness"),
            ("published VBM", "published VBM"),
            ("thickness", "thickness", None, surface, floor),
            ("VBM", "VBM", None, volume, floor),
            ("thickness, adjusted", "thickness", mean, surface, floor),
            ("VBM, adjusted", "VBM", mean, volume, floor),
            ("modulated VBM, adjusted", "modulated VBM", total, volume, floor),
        ]:
            if measure in measures:
                fields, p = self.test(
                    measures[measure], group, *settings, seed=seed, permutations=permutations
                )
                best = max(fields, key=lambda field: np.nanmax(np.abs(field.stat)))
                error = best.se[np.nanargmax(np.abs(best.stat))] / np.nanmedian(best.se)
                found[name] = (p <= 0.05).any(axis=0), error
        return found
