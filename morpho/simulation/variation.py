"""How simulated subjects and visits differ by chance. Only a site can depend on the group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from morpho.arrays import Floats
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from morpho.simulation.anatomy import Hemisphere

AGES = (20.0, 70.0)  # at the first visit, uniformly
AGEING = -0.005  # mm of thickness a year

# Standard deviations. Pairs are (whole cortex, regional), in mm of thickness.
_SUBJECT = (0.08, 0.15)
_SLOPE = (0.01, 0.01)  # a year
_VISIT = (0.02, 0.05)
_WARP, _VISIT_WARP = 0.8, 0.1  # mm along each axis
_SIZE, _SHAPE = 0.03, 0.02  # relative, of the whole head
_TURN, _SHIFT = np.radians(4), 6.0  # of the head in the scanner; radians and mm

_MOTION = 0.35  # mm of thickness in a noisy scan, in broad patches and again in fine ones
_SITE_STREAM, _MOTION_STREAM = 4, 5

_SEX_DIFFERENCE = 0.04  # relative, in the head's length
_WAVES = 48
_WAVELENGTHS = (60.0, 200.0)  # mm
SIDES = ("left", "right")


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class Person:
    """What stays the same over a subject's visits. It depends on the seed and number alone."""

    seed: int
    number: int
    age: float
    sex: str
    thickness: float  # of the whole cortex, in standard deviations
    slope: float  # likewise
    ability: float  # standard normal; correlates 0.5 with `thickness`
    loyalty: float  # uniform; they come to each visit that more than this share of people do

    @classmethod
    def draw(cls, seed: int, number: int) -> Person:
        random = _stream(seed, number)
        age, sex, loyalty = random.random(3).tolist()
        thickness, slope, luck = random.standard_normal(3).tolist()
        age = round(AGES[0] + age * (AGES[1] - AGES[0]), 1)
        ability = 0.5 * thickness + 0.75**0.5 * luck
        return cls(seed, number, age, "FM"[sex < 0.5], thickness, slope, ability, loyalty)

    def head(self, visit: int) -> tuple[Floats, Floats]:
        """The (4, 4) affine from the anatomy to this visit's scanner, and the warp's amplitudes."""
        lasting, passing = self.streams(visit, 0)
        size = _SIZE * lasting.standard_normal() + _SEX_DIFFERENCE * ((self.sex == "M") - 0.5)
        strain = np.triu(lasting.normal(0, _SHAPE, (3, 3)))
        turn = Rotation.from_rotvec(passing.normal(0, _TURN, 3)).as_matrix()
        pose = np.eye(4)
        pose[:3, :3] = np.exp(size) * turn @ (np.eye(3) + (strain + strain.T) / 2)
        pose[:3, 3] = passing.normal(0, _SHIFT, 3)
        shape = (3, 2 * _WAVES)
        return pose, lasting.normal(0, _WARP, shape) + passing.normal(0, _VISIT_WARP, shape)

    def thickening(self, visit: int, years: float, part: str, fields: Fields) -> Floats:
        """(n,) mm by which a hemisphere is thicker than the anatomy's at a visit."""
        whole = _SUBJECT[0] * self.thickness + _SLOPE[0] * self.slope * years
        whole += self.ageing(years)
        whole += _stream(self.seed, self.number, 1, 1 + visit).normal(0, _VISIT[0])
        lasting, passing = self.streams(visit, 2 + SIDES.index(part))
        level, slope = lasting.standard_normal((2, fields.broad.shape[1]))
        regional = _SUBJECT[1] * level + _SLOPE[1] * years * slope
        noise = passing.normal(0, _VISIT[1], fields.fine.shape[1])
        return whole + fields.broad @ regional + fields.fine @ noise

    def ageing(self, years: float) -> float:
        """The mm of thickness that age accounts for, some years after the first visit."""
        return AGEING * (self.age + years - sum(AGES) / 2)

    def site(self, count: int, imbalance: float, affected: bool) -> int:
        """The scanner, from 0. With the chance `imbalance`, it is one of the group's own half."""
        pull, place = self.streams(0, _SITE_STREAM)[0].random(2)
        half = count // 2
        first, stop = (0, count) if pull >= imbalance else (half, count) if affected else (0, half)
        return first + int(place * (stop - first))

    def moved(self, visit: int, chance: float) -> bool:
        """Whether this visit's scan is a noisy one."""
        return bool(self.streams(visit, _MOTION_STREAM)[1].random() < chance)

    def artefacts(self, visit: int, part: str, fields: Fields) -> Floats:
        """(n,) mm of error in the thickness of a noisy scan."""
        random = self.streams(visit, _MOTION_STREAM + 1 + SIDES.index(part))[1]
        broad = fields.broad @ random.normal(0, _MOTION, fields.broad.shape[1])
        return broad + fields.fine @ random.normal(0, _MOTION, fields.fine.shape[1])

    def streams(self, visit: int, purpose: int) -> list[np.random.Generator]:
        """Random numbers that all of this person's visits share, and those of one visit."""
        return [_stream(self.seed, self.number, purpose, when) for when in (0, 1 + visit)]


@dataclass(frozen=True)
class Fields:
    """Matrices that turn independent standard normal numbers into smooth maps of variance 1."""

    broad: sparse.csr_array  # (n, 642): patches a few centimetres wide
    fine: sparse.csr_array  # (n, 2562): half that width
    waves: Floats  # (2 · waves, n): smooth in space, so that facing banks move together

    @classmethod
    def over(cls, hemisphere: Hemisphere) -> Fields:
        random = _stream(0)  # the same waves for every hemisphere and seed
        lengths = np.geomspace(*_WAVELENGTHS, _WAVES)[:, None]
        frequencies = 2 * np.pi / lengths * unit(random.standard_normal((_WAVES, 3)))
        phases = (frequencies @ hemisphere.middle.T).astype(np.float32)
        waves = np.vstack([np.sin(phases), np.cos(phases)]) / _WAVES**0.5
        tree = cKDTree(hemisphere.sphere)
        return cls(_bumps(tree, 3), _bumps(tree, 4), waves)

    def warp(self, amplitudes: Floats) -> Floats:
        """(n, 3) displacements in mm."""
        # Not BLAS, whose rounding may depend on its number of threads.
        return np.einsum("ak,kn->an", amplitudes.astype(np.float32), self.waves).T


def site_bias(seed: int, site: int, part: str, fields: Fields) -> Floats:
    """(n,) a scanner's error in thickness: an offset of SD 1, and a pattern of half that size."""
    pattern = _stream(seed, 0, site, 1 + SIDES.index(part)).normal(0, 0.5, fields.broad.shape[1])
    return _stream(seed, 0, site, 0).standard_normal() + fields.broad @ pattern


def _bumps(points: cKDTree, level: int) -> sparse.csr_array:
    """Overlapping smooth bumps on an icosphere's vertices, scaled to unit length at each point."""
    nodes = icosphere(level)[0]
    radius = 2.5 / 2**level
    pairs = points.sparse_distance_matrix(cKDTree(nodes), radius, output_type="ndarray")
    heights = (1 - (pairs["v"] / radius) ** 2) ** 3
    heights /= np.sqrt(np.bincount(pairs["i"], heights**2))[pairs["i"]]
    return sparse.csr_array((heights, (pairs["i"], pairs["j"])), shape=(points.n, len(nodes)))
