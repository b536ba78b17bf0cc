"""The weighted Fourier series of a surface, or of a map on it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats
from morpho.errors import InputError, require_choice
from morpho.harmonics import degree as selection
from morpho.harmonics import geometry as shape
from morpho.harmonics.arguments import check_choice, checked_columns, directions
from morpho.harmonics.basis import SPHERE_AREA, degree_of, resized
from morpho.harmonics.fit import Fit, fit_residuals, fit_series, highest_degree
from morpho.harmonics.geometry import Geometry
from morpho.harmonics.kernel import apply_weights, kernel_values, weights_fwhm
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.view import Kernel, View
from morpho.mesh.icosphere import icosphere
from morpho.surface import Surface

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class WFSRepresentation:
    """An immutable weighted Fourier series. Make one with `fit`, or from stored numbers.

    Parameters
    ----------
    coefficients : (K, c) or (K,)
        Before any weights, with degree l and order m in row l² + l + m. A surface has 3 columns.
    bandwidth
        The time of heat diffusion on the unit sphere; 0 does not smooth.
    degree
        Where the series is cut. ``"auto"`` chooses by F tests, and ``None`` takes all.
        Without a ``residual`` there is nothing to test, and ``"auto"`` takes all too.
    residual, n_vertices
        The fit's area-weighted squared error, summed over columns, and its mesh's size.
    kernel
        Weights that replace the heat kernel's, falling from 1 at degree 0: a sequence, or a
        function of the array of degrees.
    alpha, patience, n_points
        The automatic degree is the first of ``patience`` in a row whose p exceeds ``alpha``.
        The test's sample size ``n_points`` is by default the vertex count, but at most 40,962.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        bandwidth: float = 1e-4,
        degree: int | str | None = "auto",
        residual: float | None = None,
        n_vertices: int | None = None,
        *,
        kernel: Kernel | None = None,
        alpha: float = 0.01,
        patience: int = 1,
        n_points: int | None = None,
    ) -> None:
        if residual is not None and not (
            isinstance(residual, Real) and 0 <= residual < np.inf
            and isinstance(n_vertices, Integral) and n_vertices > 0
        ):  # fmt: skip
            raise InputError(
                f"residual is {residual!r} and n_vertices is {n_vertices!r}; give the fit's summed "
                "squared error with its number of vertices, or neither."
            )
        self._stored = checked_columns(coefficients, "coefficients")
        # Errors are measured against the area-weighted fit, which the published fits differ from.
        self._reference = self._stored
        self._residual, self._n_vertices = residual, n_vertices
        self._look(View(bandwidth, degree, kernel, alpha, patience, n_points))

    @classmethod
    def fit(
        cls,
        surface: Surface,
        bandwidth: float = 1e-4,
        degree: int | str | None = "auto",
        weights: str = "area",
        method: str = "lstsq",
        *,
        values: ArrayLike | None = None,
        kernel: Kernel | None = None,
        alpha: float = 0.01,
        patience: int = 1,
        n_points: int | None = None,
    ) -> WFSRepresentation:
        """Fit a surface that has a sphere. The class describes the other parameters.

        Parameters
        ----------
        weights
            ``"area"`` weights each vertex by its area on the sphere, and fits to degree 120 (less
            on a coarse mesh) whatever ``degree`` shows. ``"uniform"`` is ordinary least squares
            at ``degree``.
        method
            ``"lstsq"``, or ``"irf"`` for one pass of iterative residual fitting.
        values : (n,) or (n, c), optional
            A map on the vertices, to fit in place of their coordinates.
        """
        view = View(bandwidth, degree, kernel, alpha, patience, n_points)
        check_choice("weights", weights, ("area", "uniform"))
        check_choice("method", method, ("lstsq", "irf"))
        if not isinstance(surface, Surface):
            raise InputError(
                f"surface is a {type(surface).__name__}; give a Surface, as from Surface.load."
            )
        areas, points = surface._sphere_areas, np.asarray(surface.sphere)
        data = surface.vertices if values is None else checked_columns(values, "values")
        if len(data) != len(points):
            raise InputError(
                f"values has shape {data.shape}, but the surface has {len(points):,} vertices. "
                "Give one row per vertex."
            )
        columns, layout = data.reshape(len(data), -1), (-1, *data.shape[1:])
        best = _fit_once(points, columns, areas, view.fixed_degree)
        stored = best.coefficients.reshape(layout)
        series = cls(stored, 0, None, float(best.residual.sum()), len(points))._seen(view)
        if (weights, method) == ("area", "lstsq"):
            return series
        shares = areas if weights == "area" else None
        if method == "irf":
            kernel_weights = series._all_weights if view.automatic else series.kernel_weights
            published = fit_residuals(points, columns, kernel_weights, shares)
        else:
            published = fit_series(points, columns, series.degree, shares)
            view = replace(view, degree=series.degree)
        series._stored = checked_columns(published.coefficients.reshape(layout), "coefficients")
        return series._seen(view)

    @property
    def degree(self) -> int:
        """The highest degree in the series."""
        return self._degree

    @property
    def max_degree(self) -> int:
        """The highest degree that `smooth` can show."""
        return degree_of(len(self._stored))

    @property
    def bandwidth(self) -> float | None:
        """The heat kernel's diffusion time, or ``None`` under a custom kernel."""
        return float(self._view.bandwidth) if self._view.kernel is None else None

    @property
    def coefficients(self) -> Floats:
        """((degree + 1)², c) coefficients before the kernel's weights; read-only."""
        rows = self._stored[: (self._degree + 1) ** 2]
        rows.flags.writeable = False
        return rows

    @property
    def kernel_weights(self) -> Floats:
        """(degree + 1,) weight of each degree."""
        return self._all_weights[: self._degree + 1].copy()

    @property
    def fwhm(self) -> float:
        """The kernel's full width at half maximum, in radians on the sphere."""
        return weights_fwhm(self.kernel_weights)

    def kernel(self, angles: ArrayLike) -> Floats:
        """The smoothing kernel at angles from its centre, in radians. Its integral is 1."""
        return kernel_values(self.kernel_weights, np.asarray(angles, dtype=np.float64))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By degree: the area-weighted ``sse`` and ``rmse``, and the degree test's ``f`` and ``p``.

        ``attrs["stopped"]`` is False if no degree stops the test.
        """
        import pandas as pd

        tests = self._tests()
        table = pd.DataFrame(tests._asdict()).rename_axis("degree")
        _, stopped = selection.first_stop(tests.p, self._view.alpha, self._view.patience)
        table.attrs["stopped"] = stopped
        return table

    def evaluate(self, points: ArrayLike | None = None) -> Floats:
        """(n, c) values at (n, 3) points of the sphere, by default the 40,962-vertex icosphere.

        The series of an (n,) map gives (n,) values.
        """
        return synthesize(self._weighted, directions(points))

    def smooth(
        self,
        bandwidth: float | None = None,
        degree: int | str | None = None,
        *,
        kernel: Kernel | None = None,
    ) -> WFSRepresentation:
        """Another view of the same fit. What is left out stays; an automatic degree stays so."""
        view = self._view if degree is None else replace(self._view, degree=degree)
        if bandwidth is not None and kernel is not None:
            raise InputError("Both a bandwidth and a kernel were given; give one of them.")
        if bandwidth is not None or kernel is not None:
            view = replace(view, bandwidth=0 if bandwidth is None else bandwidth, kernel=kernel)
        if isinstance(degree, str):
            self._tests()
        return self._seen(view)

    def geometry(self, points: ArrayLike | None = None) -> Geometry:
        """Metric, area element, normals and curvatures at points, as for `evaluate`."""
        return shape.geometry(self._coordinates, directions(points))

    @property
    def area(self) -> float:
        """The smooth surface's area in mm²."""
        return shape.total_area(self._coordinates)

    @property
    def volume(self) -> float:
        """The enclosed volume in mm³."""
        return shape.enclosed_volume(self._coordinates)

    @property
    def bending_energy(self) -> float:
        """The integral of the squared principal curvatures. A sphere has the least, 8π."""
        return shape.bending_energy(self._coordinates)

    def to_surface(self, mesh: Surface | None = None) -> Surface:
        """The series on the 40,962-vertex icosphere, or on the sphere and faces of ``mesh``."""
        if mesh is None:
            points, faces = icosphere()
            return Surface(synthesize(self._coordinates, points), faces, points)
        if not isinstance(mesh, Surface) or mesh.sphere is None:
            raise InputError(f"mesh is {mesh!r:.70}; give a Surface that has a sphere.")
        return mesh._with_vertices(synthesize(self._coordinates, mesh.sphere))

    def transform(self, affine: ArrayLike) -> WFSRepresentation:
        """The surface moved by a (4, 4) affine map, at the same degree.

        Diagnostics carry over only if the map scales all directions alike.
        """
        self._require_surface()
        matrix = checked_columns(affine, "affine")
        if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1]):
            raise InputError(
                f"affine has shape {matrix.shape} and ends in {matrix[-1]}; give a 4 × 4 matrix "
                "whose last row is 0 0 0 1."
            )

        def moved(coefficients: Floats) -> Floats:
            result = coefficients @ matrix[:3, :3].T
            result[0] += np.sqrt(SPHERE_AREA) * matrix[:3, 3]
            return result

        other = self._holding(moved(self._stored))
        stretch = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if self._residual is not None and np.allclose(stretch, stretch[0], rtol=1e-6, atol=0):
            other._reference = moved(self._reference)
            other._residual, other._n_vertices = self._residual * stretch[0] ** 2, self._n_vertices
        return other

    def blend(self, other: WFSRepresentation, scale: float) -> WFSRepresentation:
        """The series a share ``scale`` of the way to ``other``: this one at 0, that one at 1."""
        if not isinstance(other, WFSRepresentation):
            raise InputError(f"other is a {type(other).__name__}; give a WFSRepresentation.")
        if not isinstance(scale, Real) or not np.isfinite(scale):
            raise InputError(f"scale is {scale!r}; give a number, usually from 0 to 1.")
        return self._combined(1 - float(scale), other, float(scale))

    def plot(
        self,
        kind: str = "surface",
        *,
        bandwidths: Sequence[float] | None = None,
        view: str = "left",
    ) -> Figure:
        """A figure of the "surface" by bandwidth, of RMSE and p by "degree", or of the "kernel".

        ``bandwidths`` are those to compare: by default the usual five for the surface, and
        otherwise this series' own. ``view`` is "left", "right", "dorsal", "ventral", "anterior"
        or "posterior".
        """
        from morpho.plotting import series

        require_choice("kind of figure", kind, ("surface", "degree", "kernel"))
        if bandwidths is None and kind == "surface" and self.bandwidth is not None:
            bandwidths = sorted({*series.BANDWIDTHS, self.bandwidth}, reverse=True)
        views = (
            [self]
            if bandwidths is None
            else [self.smooth(each) for each in series.numbers("bandwidths", bandwidths)]
        )
        drawn = [
            series.Series(v.bandwidth, v.degree, v.kernel_weights, v.coefficients) for v in views
        ]
        if kind == "degree":
            return series.degree_figure(drawn, [v.diagnostics for v in views], self._view.alpha)
        return (
            series.kernel_figure(drawn) if kind == "kernel" else series.surface_figure(drawn, view)
        )

    def __sub__(self, other: WFSRepresentation) -> WFSRepresentation:
        """The displacement from ``other`` to this series."""
        if not isinstance(other, WFSRepresentation):
            return NotImplemented
        return self._combined(1, other, -1)

    def __repr__(self) -> str:
        kernel = "custom kernel" if self.bandwidth is None else f"bandwidth {self.bandwidth:g}"
        count = self._stored[0].size
        columns = "1 column" if count == 1 else f"{count} columns"
        return f"<WFSRepresentation: degree {self._degree}, {kernel}, {columns}>"

    def _repr_html_(self) -> str:
        import pandas as pd

        facts: dict[str, object] = {
            "degree": f"{self._degree} (fitted to {self.max_degree})",
            "bandwidth": "custom kernel" if self.bandwidth is None else f"{self.bandwidth:g}",
            "FWHM (radians)": f"{self.fwhm:.4g}",
            "columns": self._stored[0].size,
        }
        if self._residual is not None:
            facts["RMSE"] = f"{self._tests().rmse[self._degree]:.4g}"
        return pd.Series(facts, name=type(self).__name__).to_frame().to_html()

    def _look(self, view: View) -> None:
        """Take on a view. Only an object that nobody holds yet may do so."""
        highest, degree = self.max_degree, view.fixed_degree
        if degree is not None and degree > highest:
            raise InputError(
                f"degree is {degree}, but the series was fitted to degree {highest}. Use that or "
                "less, or fit again at a higher degree."
            )
        self._all_weights = view.weights(highest)
        self._view = view if view.kernel is None else replace(view, kernel=self._all_weights)
        if view.automatic and self._residual is not None:
            degree, _ = selection.first_stop(self._tests().p, view.alpha, view.patience)
        self._degree = len(self._all_weights) - 1 if degree is None else degree
        self.__dict__.pop("_weighted", None)

    def _seen(self, view: View) -> WFSRepresentation:
        other = copy.copy(self)
        other._look(view)
        return other

    def _holding(self, coefficients: Floats) -> WFSRepresentation:
        """Other coefficients under this kernel and degree."""
        return type(self)(coefficients, 0, None)._seen(replace(self._view, degree=self._degree))

    def _combined(self, ours: float, other: WFSRepresentation, theirs: float) -> WFSRepresentation:
        if self._stored.shape[1:] != other._stored.shape[1:]:
            raise InputError(f"{self} and {other} hold different things; combine like with like.")
        if np.array_equal(self.kernel_weights, other.kernel_weights):
            rows = min(len(self._stored), len(other._stored))
            return self._holding(ours * self._stored[:rows] + theirs * other._stored[:rows])
        # No one view describes both, so the weights go into the coefficients.
        degree = max(self._degree, other._degree)
        first, second = resized(self._weighted, degree), resized(other._weighted, degree)
        return type(self)(ours * first + theirs * second, 0, None)

    def _tests(self) -> selection.Diagnostics:
        if self._residual is None or self._n_vertices is None:
            raise InputError(
                "This series was not fitted to a mesh as it stands (it is a template, a "
                "combination or a stretched copy), so it has no diagnostics and no automatic "
                "degree. Take them from a fitted series, and give the degree as a number."
            )
        series = apply_weights(self._stored, self._all_weights)
        misfit = selection.power_spectrum(series - self._reference[: len(series)])
        power = selection.power_spectrum(self._reference)
        count = self._view.n_points or min(self._n_vertices, selection.PUBLISHED_VERTICES)
        return selection.f_tests(selection.squared_errors(power, self._residual, misfit), count)

    @cached_property
    def _weighted(self) -> Floats:
        return apply_weights(self._stored, self.kernel_weights)

    @property
    def _coordinates(self) -> Floats:
        self._require_surface()
        return self._weighted

    def _require_surface(self) -> None:
        if self._stored.shape[1:] != (3,):
            raise InputError(f"{self} is a map; this needs a surface, with columns x, y and z.")


def _fit_once(points: Floats, values: Floats, areas: Floats, degree: int | None) -> Fit:
    """The area-weighted fit that serves every view, or to ``degree`` if the mesh bears no more."""
    highest = highest_degree(len(points))
    try:
        return fit_series(points, values, max(highest, degree or 0), areas)
    except InputError:
        if degree is None or degree >= highest:
            raise
    return fit_series(points, values, degree, areas)
