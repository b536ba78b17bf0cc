"""The spin test of two stored results."""

from __future__ import annotations

import warnings

from morpho.errors import InputError, MorphoWarning
from morpho.result_data.maps import MapData


class SpinTest(tuple[float, float]):
    """A spin test's ``(r, p)``, with all that is needed to repeat it.

    Attributes
    ----------
    r, p
    spun, fixed
        The ids of the result that was rotated, and of the other. Swapping them changes p a little.
    permutations, seed
    """

    spun: str
    fixed: str
    permutations: int
    seed: int

    @property
    def r(self) -> float:
        return self[0]

    @property
    def p(self) -> float:
        return self[1]

    def __repr__(self) -> str:
        return (
            f"<SpinTest: r = {self.r:.3f}, p = {self.p:.3g}; result {self.spun} was spun against "
            f"{self.fixed} {self.permutations:,} times, seed {self.seed}>"
        )


def spin_results(spun: MapData, fixed: MapData, permutations: int, seed: int) -> SpinTest:
    from morpho.mesh.resample import interpolation_matrix, resample
    from morpho.stats.spin import spin_test

    ours, theirs = spun.support.space.spheres, fixed.support.space.spheres
    if not ours or not ours.keys() <= theirs.keys():
        raise InputError("A spin test needs two surface results with the same parts.")
    second = {
        part: resample(fixed.stat[part], interpolation_matrix(m.points, m.faces, ours[part].points))
        for part, m in theirs.items()
        if part in ours
    }
    sizes = spun.support.spread(spun.domain.sizes, 0)
    spheres = {part: mesh.points for part, mesh in ours.items()}
    found = SpinTest(spin_test(spun.stat, second, spheres, sizes, permutations, seed))
    found.spun, found.fixed, found.permutations, found.seed = spun.id, fixed.id, permutations, seed
    shared = set(spun.scans["subject"]) & set(fixed.scans["subject"])
    if shared and spun.archive.path == fixed.archive.path:
        message = (
            f"The two results share {len(shared):,} subjects, whose noise can make the maps alike "
            "without any effect. A small p then shows only that. To show that two effects agree, "
            "test them in separate people."
        )
        warnings.warn(message, MorphoWarning, stacklevel=3)
    return found
