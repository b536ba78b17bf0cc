"""What goes wrong with real scans, done to simulated ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import morpho
from morpho.mesh.basics import unit


def with_sphere(scan, move, parts=("left", "right")):
    moved = {
        part: tuple(morpho.Surface(s.vertices, s.faces, move(s.sphere)) for s in scan.parts[part])
        for part in parts
    }
    return replace(scan, parts=scan.parts | moved)


def turn(degrees):
    return Rotation.from_rotvec(degrees * np.array([2, 3, 6]) / 7, degrees=True).as_matrix()


def with_affine(scan, linear=None, shift=(0, 0, 0)):
    error = np.eye(4)
    error[:3, :3], error[:3, 3] = np.eye(3) if linear is None else linear, shift
    return replace(scan, affine=error @ scan.affine)


def swapped_sides(scan):
    def swap(by_part):
        return {"left": by_part["right"], "right": by_part["left"]}

    return replace(scan, parts=swap(scan.parts), cortex=swap(scan.cortex))


def thickened(scan, factor):
    parts = {
        part: (
            w,
            morpho.Surface(w.vertices + factor * (p.vertices - w.vertices), w.faces, w.sphere),
        )
        for part, (w, p) in scan.parts.items()
    }
    return replace(scan, parts=parts)


SPHERE, SIDES, AFFINE = "sphere looks unregistered", "left and right look swapped", "looks failed"
# By name: the fault, and the words that must name it.
FAULTS = {
    "turned-a-little": (lambda s: with_sphere(s, lambda p: p @ turn(10), ["left"]), SPHERE),
    "turned-far": (lambda s: with_sphere(s, lambda p: p @ turn(120)), SPHERE),
    "warped": (
        lambda s: with_sphere(s, lambda p: unit(p + 0.25 * np.sin(3 * p[:, [1, 2, 0]]))),
        SPHERE,
    ),
    "sides": (swapped_sides, SIDES),
    "two-lefts": (lambda s: replace(s, parts=dict.fromkeys(s.parts, s.parts["left"])), SIDES),
    "inside-out": (
        lambda s: replace(s, parts=s.parts | {"right": s.parts["right"][::-1]}),
        "white and pial look swapped",
    ),
    "shifted": (lambda s: with_affine(s, shift=(0, 15, 0)), AFFINE),
    "tilted": (lambda s: with_affine(s, turn(20)), AFFINE),
    "shrunk": (lambda s: with_affine(s, 0.4 * np.eye(3)), AFFINE),
    "mirrored": (lambda s: with_affine(s, np.diag([-1, 1, 1])), AFFINE),
}
