"""Real hemispheres as scans, and simulated second scans of the same people."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import morpho
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere


def astray(points, degrees, rng):
    """Points of the sphere, moved smoothly by this root mean square angle."""
    shift = sum(
        np.sin(points @ rng.normal(0, waves, 3) + rng.uniform(0, 7))[:, None] * rng.normal(size=3)
        for waves in np.linspace(1, 8, 30)
    )
    shift -= points * (shift * points).sum(axis=1, keepdims=True)
    return unit(points + shift * np.radians(degrees) / np.sqrt((shift**2).sum(axis=1).mean()))


class Ixi:
    """The left hemispheres of 12 adults, from `ixi/hemispheres.npz`."""

    def __init__(self, file):
        with np.load(file) as data:
            self.white, self.to_pial = data["white"][::2] / 100, data["to_pial"][::2] / 100
            self._sphere = KDTree(unit(data["sphere"].astype(float)))
        self._rng = np.random.default_rng(0)

    def scan(self, person, subject, visit=None, degrees=0.0):
        """With `degrees`, a rescan: another pose, a sphere that far astray, and 0.3 mm of noise."""
        points, faces = icosphere(4)
        nearest = self._sphere.query(astray(points, degrees, self._rng))[1]
        white = self.white[person][nearest]
        pial = white + self.to_pial[person][nearest]
        if degrees:
            turn = Rotation.from_rotvec(self._rng.normal(0, 0.1, 3)).as_matrix()
            noise = self._rng.normal(0, 0.3, white.shape) + self._rng.normal(0, 5, 3)
            white, pial = white @ turn + noise, pial @ turn + noise
        parts = {"left": tuple(morpho.Surface(each, faces, points) for each in (white, pial))}
        return SimpleNamespace(subject=subject, visit=visit, parts=parts)


def about_people(cohort):
    """The flags that speak of who a scan is, by subject and visit."""
    flags = cohort.quality().set_index(["subject", "visit"])["flags"]
    return flags[flags.str.contains("person")].to_dict()
