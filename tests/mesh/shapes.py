"""Small meshes with known geometry, and the public ones that tests read."""

import gzip
from importlib.metadata import distribution

import nibabel
import numpy as np

from morpho.mesh.basics import unit
from morpho.mesh.resample import sphere_faces


def sheet(columns, rows, step=1.0):
    """A flat rectangle in the plane z = 0, facing +z."""
    index = np.arange(columns * rows).reshape(columns, rows)
    x, y = np.divmod(index.ravel(), rows)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    faces = np.vstack([np.stack(each, -1).reshape(-1, 3) for each in ((a, b, c), (a, c, d))])
    return step * np.column_stack([x, y, 0 * x]), faces


def torus(around=24, across=12):
    faces = sheet(around + 1, across + 1)[1]
    faces = faces // (across + 1) % around * across + faces % (across + 1) % across
    u, v = np.divmod(np.arange(around * across), across)
    u, v = 2 * np.pi * u / around, 2 * np.pi * v / across
    ring = 3 + np.cos(v)
    return np.column_stack([ring * np.cos(u), ring * np.sin(u), np.sin(v)]), faces


def random_sphere(count, seed=0, crowding=0.0):
    """Delaunay triangles, many of them obtuse, on random points that crowd towards +z."""
    points = np.random.default_rng(seed).normal(size=(count, 3))
    points = unit(points + np.array([0, 0, crowding]))
    return points, sphere_faces(points)


def lumpy(points, seed=0):
    """A smooth, elongated, folded shape with no symmetry, at these points of the sphere."""
    generator = np.random.default_rng(seed)
    waves = np.cos(points @ generator.normal(0, 3.5, (3, 20)) + generator.uniform(0, 7, 20))
    return points * [30, 60, 45] * (1 + 0.025 * waves.sum(axis=1))[:, None]


def swirled(points, amount=0.15):
    """A smooth one-to-one warp of the sphere, of about this many radians."""
    return unit(points + amount * np.sin(2 * points[:, [1, 2, 0]] + 1))


def degrees_between(first, second):
    return np.degrees(2 * np.arcsin(np.linalg.norm(first - second, axis=1) / 2))


def triple_products(sphere, faces):
    return np.linalg.det(sphere[faces])


def fair_share(vertices, faces, sphere):
    """The share of vertices whose part of the sphere is within a factor 2 of their part of area."""
    parts = []
    for corners in (sphere[faces], vertices[faces]):
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.bincount(faces.ravel(), np.repeat(np.linalg.norm(normals, axis=1), 3))
        parts.append(areas / areas.sum())
    return np.mean((parts[0] < 2 * parts[1]) & (parts[1] < 2 * parts[0]))


def fsaverage5(side):
    """White vertices, faces, unit sphere and sulcal depth, from nilearn's wheel."""
    folder = distribution("nilearn").locate_file("nilearn/datasets/data/fsaverage5")
    (white, faces), (sphere, _), depth = (
        nibabel.load(folder / f"{name}_{side}.gii.gz").agg_data()
        for name in ("white", "sphere", "sulc")
    )
    return white.astype(float), faces, unit(sphere), depth.astype(float)


def subject_file(data, name):
    """A surface or a map of the real subject, such as lh.white or lh.sulc."""
    path = data / "aomic/freesurfer/sub-0001/surf" / name
    if name.endswith(("sulc", "thickness")):
        return nibabel.freesurfer.read_morph_data(path).astype(float)
    vertices, faces = nibabel.freesurfer.read_geometry(path)
    return vertices, faces.astype(np.int32)


def white_without_sphere(data, scratch):
    packed = data / "formats/freesurferformats/lh.white.gz"
    (scratch / "lh.white").write_bytes(gzip.decompress(packed.read_bytes()))
    vertices, faces = nibabel.freesurfer.read_geometry(scratch / "lh.white")
    return vertices, faces.astype(np.int32)


def spharm_pdm(data, kind):
    """The SPHARM-PDM sample: its "surf", or its sphere "para"."""
    path = data / f"formats/spharm_pdm/OutputImageToCompareGenParaMeshCLP_{kind}.vtk"
    words = path.read_text().split()
    blocks = []
    for name, width in (("POINTS", 3), ("POLYGONS", 4)):
        at = words.index(name)
        numbers = words[at + 3 : at + 3 + width * int(words[at + 1])]
        blocks.append(np.array(numbers, dtype=float).reshape(-1, width))
    return blocks[0], blocks[1][:, 1:].astype(np.int32)
