"""fsaverage5, read from the files in nilearn's wheel without the cost of importing nilearn."""

from __future__ import annotations

from importlib.metadata import distribution

from morpho.arrays import Floats, Ints
from morpho.io.surfaces import read_surface
from morpho.mesh.basics import unit

SIDES = ("left", "right")


def read_fsaverage5(name: str, side: str) -> tuple[Floats, Ints]:
    """Vertices and faces of "white" or "pial", in MNI305, or of the "sphere"."""
    folder = distribution("nilearn").locate_file("nilearn/datasets/data/fsaverage5")
    return read_surface(f"{folder}/{name}_{side}.gii.gz", sphere=name == "sphere")


def white_surface(side: str) -> tuple[Floats, Ints, Floats]:
    """(n, 3) vertices in MNI305, their faces, and (n, 3) unit points of the sphere."""
    return *read_fsaverage5("white", side), unit(read_fsaverage5("sphere", side)[0])
