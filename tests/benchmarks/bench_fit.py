"""Fit and evaluate the series of a real hemisphere, against ducc0's general routines."""

from collections import deque

import ducc0
import numpy as np

from morpho.harmonics import fit, gram, transforms
from morpho.mesh.icosphere import icosphere
from morpho.representation import WFSRepresentation
from morpho.runtime.resources import workers
from morpho.runtime.threads import thread_map
from morpho.surface import Surface
from tests.benchmarks.harness import real_data, report_ratio, timed


def cold(function, *arguments):
    fit._grams.clear()
    gram._legendre.cache_clear()
    return function(*arguments)


def public_fit(surface):
    new = Surface(surface.vertices, surface.faces, surface.sphere)  # which has cached nothing
    return WFSRepresentation.fit(new, degree=78, weights="uniform")


def peer_options(points, degree, epsilon):
    places = transforms.angles(points) % (2 * np.pi)
    return {"lmax": degree, "loc": places, "spin": 0, "epsilon": epsilon, "nthreads": workers()}


def peer_fit(points, values, degree):
    # The loosest tolerance, in powers of ten, at which the peer agrees to 1e-6.
    options = peer_options(points, degree, 1e-4) | {"maxiter": 500}
    alm = [ducc0.sht.pseudo_analysis_general(map=one[None], **options)[0][0] for one in values.T]
    return transforms._from_alm(np.array(alm), degree)


def peer_values(coefficients, points):
    options = peer_options(points, 120, 1e-7)
    alm = transforms._to_alm(coefficients)
    return np.vstack([ducc0.sht.synthesis_general(alm=one[None], **options) for one in alm]).T


def for_many_scans(evaluate, *arguments):
    """Run as a study does, one scan per thread, and keep the last answer."""
    return deque(thread_map(lambda _: evaluate(*arguments), range(100)), maxlen=1)[0]


def agreement(ours, theirs):
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    assert difference < 1e-6, f"the answers differ by {difference:.1e}"
    return f"relative difference {difference:.1e}"


def run():
    folder = real_data() / "aomic/freesurfer/sub-0001/surf"
    white = Surface.load(folder / "lh.white", sphere=folder / "lh.sphere.reg")
    points = white.sphere
    values = np.hstack([white.vertices, Surface.load(folder / "lh.pial").vertices])

    ours = timed(lambda: cold(public_fit, white), repeats=5)
    peer = timed(lambda: peer_fit(points, white.vertices, 78), repeats=1)
    report_ratio(
        "WFSRepresentation.fit of white, 141,672 vertices, degree 78, equal weights, a new sphere",
        "ducc0.sht.pseudo_analysis_general",
        ours,
        peer,
        15,
        agreement(ours.value.coefficients, peer.value),
    )

    default = timed(
        lambda: cold(fit.fit_series, points, values, 120, white._sphere_areas), repeats=5
    )
    print(
        "White and pial at degree 120 with area weights, as an import fits it\n"
        f"  morpho {default.seconds:.3f} s, {default.value.iterations} iterations"
    )

    series, template = default.value.coefficients, icosphere()[0]
    ours = timed(lambda: for_many_scans(transforms.synthesize, series, template))
    peer = timed(lambda: for_many_scans(peer_values, series, template))
    report_ratio(
        "Evaluation of those six columns at 40,962 points, 100 times over all cores",
        "ducc0.sht.synthesis_general",
        ours,
        peer,
        None,
        agreement(ours.value, peer.value),
    )
