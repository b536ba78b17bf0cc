"""fsaverage5's white surfaces, read from nilearn's wheel without importing nilearn."""

from __future__ import annotations

from importlib.metadata import distribution

from morpho.arrays import Floats, Ints
from morpho.io.surfaces import read_surface
from morpho.mesh.basics import unit

SIDES = ("left", "right")


def white_surface(side: str) -> tuple[Floats, Ints, Floats]:
    """(n, 3) vertices in MNI305, their faces, and (n, 3) unit points of the sphere."""
    folder = distribution("nilearn").locate_file("nilearn/datasets/data/fsaverage5")
    vertices, faces = read_surface(f"{folder}/white_{side}.gii.gz")
    return vertices, faces, unit(read_surface(f"{folder}/sphere_{side}.gii.gz", sphere=True)[0])
