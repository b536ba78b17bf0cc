"""Small cohorts for tests: simulated brains, and spheres whose measures have closed forms."""

import numpy as np

import morpho
from morpho.mesh.icosphere import icosphere

QUICK = {"sphere": 3, "permutations": 199}  # settings that keep a test's study small
CONTRAST = "group: patient - control"


def simulated(path, per_group=6, **settings):
    """A cohort of coarse simulated brains (642 vertices a hemisphere), and its simulation."""
    simulation = morpho.Simulation(
        {"control": per_group, "patient": per_group}, **{"resolution": 3, **settings}
    )
    cohort = morpho.Cohort.open(path, create=True)
    cohort.add_scans(simulation.scans())
    return cohort, simulation


def shell(radius=50.0, thickness=2.5, centre=(0, 0, 0), level=2):
    """(white, pial) around a centre. The thickness may be a function of the sphere's points."""
    points, faces = icosphere(level)
    gap = thickness(points)[:, None] if callable(thickness) else thickness
    return tuple(
        morpho.Surface(points * r + np.asarray(centre), faces, sphere=points)
        for r in (radius, radius + gap)
    )


def add_values(cohort, name, scans, values):
    maps = {scan: {"left": row} for scan, row in zip(scans, values, strict=True)}
    return cohort.add_maps(name, maps, sphere={"left": icosphere(2)[0]})
