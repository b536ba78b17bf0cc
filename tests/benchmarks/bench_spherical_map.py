"""Spherical mapping, registration and the smoothers at full resolution; cat-surf is the peer."""

import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.special import eval_legendre

from morpho.mesh.basics import unit
from morpho.mesh.folds import flipped
from morpho.mesh.icosphere import icosphere
from morpho.mesh.registration import register
from morpho.mesh.resample import interpolation_matrix
from morpho.mesh.smoothing import smooth_map
from morpho.mesh.spherical_map import parameterize
from tests.benchmarks.harness import real_data, report_ratio, timed
from tests.mesh import shapes


def run():
    warnings.simplefilter("error")
    smoothers()
    data = real_data()
    points, faces = icosphere(3)
    small = shapes.lumpy(points)
    register(small, faces, parameterize(small, faces), small, faces, points)  # compiles
    with tempfile.TemporaryDirectory() as scratch:
        mapping("lh.white.gz", *shapes.white_without_sphere(data, Path(scratch)), with_peer=True)
    mapping("SPHARM-PDM sample", *shapes.spharm_pdm(data, "surf"))
    for side in ("left", "right"):
        registration(data, side)


def smoothers():
    points, faces = icosphere(6)
    degrees, radius = np.arange(1, 61), 90
    waves = eval_legendre(degrees, (points @ [0.6, 0, 0.8])[:, None])
    cases = [("diffusion", 10), ("heat-kernel", 10), ("diffusion", 60), ("heat-kernel", 60)]
    for method, fwhm in cases + [("eigenfunctions", 60)] * bool(find_spec("lapy")):
        exact = waves * np.exp(-degrees * (degrees + 1) * (fwhm / radius) ** 2 / (16 * np.log(2)))
        values = smooth_map(radius * points, faces, waves, method, None, fwhm=fwhm).values
        error = np.abs(values - exact).max()
        print(f"{method}, {fwhm} mm, degrees 1 to 60: largest error {error:.2g}", flush=True)


def quality(vertices, faces, sphere):
    share = shapes.fair_share(vertices, faces, sphere)
    return f"{flipped(sphere, faces).sum()} flipped, {share:.1%} within a factor 2 of their area"


def mapping(name, vertices, faces, with_peer=False):
    ours = timed(lambda: parameterize(vertices, faces), repeats=0)
    work = f"Sphere for {name}, {len(vertices):,} vertices (target 0 flipped, 95%)"
    found = quality(vertices, faces, ours.value)
    if with_peer and find_spec("cat_surf"):
        import cat_surf

        peer = timed(lambda: unit(cat_surf.surf_to_sphere(vertices, faces)[0]), repeats=0)
        theirs = quality(vertices, faces, peer.value)
        report_ratio(work, "cat-surf", ours, peer, None, f"morpho {found}; cat-surf {theirs}")
    else:
        print(f"{work}\n  morpho {ours.seconds:.1f} s; {found}", flush=True)
    return ours.value


def registration(data, side):
    name = f"{side[0]}h"
    vertices, faces = shapes.subject_file(data, f"{name}.white")
    *template, template_depth = shapes.fsaverage5(side)
    sphere = mapping(f"the real subject's {name}.white", vertices, faces)
    ours = timed(lambda: register(vertices, faces, sphere, *template), repeats=0)
    depth = shapes.subject_file(data, f"{name}.sulc")
    found, given = (
        np.corrcoef(interpolation_matrix(each, faces, template[2]) @ depth, template_depth)[0, 1]
        for each in (ours.value, shapes.subject_file(data, f"{name}.sphere.reg")[0])
    )
    print(
        f"  registered in {ours.seconds:.1f} s, {flipped(ours.value, faces).sum()} flipped; "
        f"sulc correlates with fsaverage5's at {found:.3f} "
        f"(target 0.85: {'met' if found >= 0.85 else 'MISSED'}; cat-surf's sphere {given:.3f})",
        flush=True,
    )
