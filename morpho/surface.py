"""A triangle mesh, with the place of each vertex on the sphere."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, require_choice
from morpho.mesh.basics import face_areas
from morpho.mesh.validation import (
    check_same_mesh,
    checked_cover,
    checked_faces,
    checked_points,
    checked_sphere,
    frozen,
    naming,
    signed_volume,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from morpho.mesh.curvature import Curvature
    from morpho.mesh.smoothing import SmoothedMap

_NO_SPHERE = (
    "The surface has no sphere. Give one, as in Surface.load('lh.pial', sphere='lh.sphere.reg'), "
    "or compute one with surface.parameterize() or surface.register()."
)


class Surface:
    """An immutable triangle mesh in scanner RAS, in mm. A surface that exists is valid.

    Parameters
    ----------
    vertices : (n, 3)
    faces : (n_faces, 3)
        Vertex indices from 0. If a closed surface's triangles face inward, they are turned.
    sphere : (n, 3) or Surface, optional
        Each vertex's place on a sphere of any radius around the origin. A series needs it.
    """

    def __init__(
        self, vertices: ArrayLike, faces: ArrayLike, sphere: ArrayLike | Surface | None = None
    ) -> None:
        self._vertices = checked_points(vertices, "The surface")
        self._faces = checked_faces(faces, len(self._vertices))
        self._sphere: Floats | None = None
        self._areas_on_sphere: Floats | None = None
        if isinstance(sphere, Surface):
            check_same_mesh(self._vertices, self._faces, sphere.vertices, sphere.faces)
            sphere = sphere.vertices
        if sphere is not None:
            self._sphere = checked_sphere(sphere, len(self._vertices))
            self._areas_on_sphere = checked_cover(self._sphere, self._faces)
        self._face_outward()

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], sphere: str | os.PathLike[str] | None = None
    ) -> Surface:
        """Read a surface file, and the file of its sphere if one is given."""
        from morpho.io.surfaces import read_surface

        vertices, faces = read_surface(path)
        points, sphere_faces = (None, faces) if sphere is None else read_surface(sphere, True)
        try:
            if points is not None:
                check_same_mesh(vertices, faces, points, sphere_faces)
            with naming(f"{sphere}"):
                return cls(vertices, faces, points)
        except InputError as error:
            files = f"{path}" if sphere is None else f"{path} with the sphere {sphere}"
            raise InputError(f"{files}: {error}") from None

    @classmethod
    def from_points(
        cls,
        points: ArrayLike,
        normals: ArrayLike | None = None,
        *,
        smoothing: float | None = None,
        spacing: float | None = None,
        sites: int = 800,
    ) -> Surface:
        """Model a closed boundary by a thin-plate spline, as a mesh of genus 0 without a sphere.

        Parameters
        ----------
        points : (n, 3), mm
        normals : (n, 3), optional
            Outward directions. By default they are estimated from the points.
        smoothing
            The bending penalty, with the distance between sites as the unit of length. By default
            0.1, raised with a warning as far as 30 if that closes tunnels.
        spacing
            Of the grid on which the mesh is drawn, in mm. By default about 10,000 vertices.
        sites
            The boundary is pooled to at most this many points. Memory grows with their square.
        """
        from morpho.mesh.thin_plate import boundary_from_points

        places = checked_points(points, "The boundary")
        outward = None if normals is None else checked_points(normals, "The array of normals")
        return cls(*boundary_from_points(places, outward, smoothing, spacing, sites))

    @classmethod
    def from_mask(
        cls,
        mask: Any,
        affine: ArrayLike | None = None,
        *,
        label: int | Sequence[int] | None = None,
        smoothing: float | None = None,
        spacing: float | None = None,
        sites: int = 800,
    ) -> Surface:
        """Model the boundary of a structure in a volume. See `from_points` for the settings.

        Parameters
        ----------
        mask : path, nibabel image or (i, j, k) array
            Only 0 and 1, unless a label is given.
        affine : (4, 4)
            For an array: from voxel indices to RAS, in mm.
        label
            The value, or values, that mark the structure in a segmentation.
        """
        from morpho.io.masks import read_mask
        from morpho.mesh.thin_plate import boundary_from_mask

        return cls(*boundary_from_mask(*read_mask(mask, affine, label), smoothing, spacing, sites))

    def save(
        self,
        path: str | os.PathLike[str],
        sphere: str | os.PathLike[str] | None = None,
        *,
        part: str | None = None,
    ) -> None:
        """Write the mesh, and its sphere (of radius 100) if a file is named for that.

        A name that ends in ``.gii`` gives GIFTI, ``.vtk`` VTK, and any other FreeSurfer's format.
        GIFTI records the ``part``, "left", "right" or "whole", which Connectome Workbench needs.
        """
        from morpho.io.surfaces import write_surface
        from morpho.runtime.paths import as_path

        require_choice("part", "left" if part is None else part, ("left", "right", "whole"))
        if sphere is not None:
            if as_path(sphere).resolve() == as_path(path).resolve():
                raise InputError(f"{path} is named for both the mesh and its sphere. Give two.")
            write_surface(sphere, 100 * self._mapped[2], self._faces, part, sphere=True)
        write_surface(path, self._vertices, self._faces, part)

    @property
    def vertices(self) -> Floats:
        """(n, 3) coordinates in mm."""
        return self._vertices

    @property
    def faces(self) -> Ints:
        """(n_faces, 3) vertex indices, anticlockwise when seen from outside."""
        return self._faces

    @property
    def sphere(self) -> Floats | None:
        """(n, 3) unit points, or ``None``."""
        return self._sphere

    @property
    def area(self) -> float:
        """The sum of the triangles' areas, in mm²."""
        return float(face_areas(self._vertices, self._faces).sum())

    @property
    def volume(self) -> float:
        """The enclosed volume in mm³. Only a closed surface has one."""
        if not self._closed:
            raise InputError(
                "The surface has a border or triangles that face opposite ways, so it encloses "
                "no volume. Repair the mesh first."
            )
        return abs(signed_volume(self._vertices, self._faces))

    @property
    def gyrification_index(self) -> float:
        """The area over that of the convex hull: 1 for a convex surface."""
        from morpho.mesh.shape import gyrification_index

        return gyrification_index(self._vertices, self._faces)

    @property
    def fractal_dimension(self) -> float:
        """The box-counting dimension, for boxes from 1/8 to 1/128 of the surface's length."""
        from morpho.mesh.shape import fractal_dimension

        return fractal_dimension(self._vertices, self._faces)

    def normals(self, method: str = "angle") -> Floats:
        """(n, 3) outward unit normals. Those of an open mesh follow its winding.

        "angle" averages the triangles' normals by their angles at the vertex. "pca" takes the
        direction in which the vertex and its neighbours spread least.
        """
        from morpho.mesh.curvature import vertex_normals

        return vertex_normals(self._vertices, self._faces, method)

    def curvature(self, rings: int = 2) -> Curvature:
        """Curvature of a quadratic fitted to the vertices within ``rings`` edges of each vertex.

        Returns
        -------
        mean : (n,), 1/mm
            A sphere of radius r has +1/r; FreeSurfer's ``curv`` has the other sign.
        gaussian : (n,), 1/mm²
        principal : (n, 2), 1/mm
            The larger first.
        """
        from morpho.mesh.curvature import curvature

        return curvature(self._vertices, self._faces, rings)

    def smooth_map(
        self,
        values: ArrayLike,
        fwhm: float | None = None,
        *,
        method: str = "diffusion",
        mask: ArrayLike | None = None,
        sigma: float | None = None,
        iterations: int | None = None,
        terms: int | None = None,
    ) -> SmoothedMap:
        """Smooth (n,) or (n, n_maps) values along the surface.

        Parameters
        ----------
        fwhm
            The kernel's width in mm.
        method : "diffusion", "heat-kernel" or "eigenfunctions"
            Eigenfunctions need the extra ``mesh``.
        mask : (n,) bool, optional
            Values outside it, and NaNs, enter nothing and come back NaN.
        sigma, iterations
            For "heat-kernel", instead of ``fwhm``: the width of one step in mm, and their number.
        terms
            For "eigenfunctions": how many. By default as many as matter, up to 500.

        Returns
        -------
        values : of the same shape
        fwhm : the width really reached, in mm
        """
        from morpho.mesh.smoothing import smooth_map

        settings = {"fwhm": fwhm, "sigma": sigma, "iterations": iterations, "terms": terms}
        return smooth_map(self._vertices, self._faces, values, method, mask, **settings)

    def plot_smoothing(
        self,
        values: ArrayLike,
        fwhm: float | Sequence[float] = (5, 10, 20),
        *,
        method: str = "diffusion",
        mask: ArrayLike | None = None,
    ) -> Figure:
        """Normal QQ plots of (n,) values, before and after `smooth_map` at each width in mm."""
        from morpho.mesh.masking import checked_mask, checked_values
        from morpho.plotting.smoothing import smoothing_figure

        def smooth(raw: Floats, width: float, inside: Any) -> tuple[Floats, float]:
            return self.smooth_map(raw, width, method=method, mask=inside)

        count = len(self._vertices)
        return smoothing_figure(
            smooth, checked_values(values, count), fwhm, method, checked_mask(mask, count)
        )

    def parameterize(self) -> Surface:
        """The same mesh with a new, fold-free and quasi area-preserving sphere.

        That is enough to fit a series. Points correspond between surfaces only after `register`.
        The mesh must be closed and of genus 0.
        """
        from morpho.mesh.spherical_map import parameterize

        return Surface(self._vertices, self._faces, parameterize(self._vertices, self._faces))

    def register(
        self, template: Surface | None = None, *, hemisphere: str | None = None
    ) -> Surface:
        """The same mesh, with its sphere warped until its sulci match a template's.

        A surface without a sphere is parameterised first.

        Parameters
        ----------
        template
            A surface with a sphere. By default fsaverage5's white surface.
        hemisphere : "left" or "right", optional
            Which of fsaverage5's. By default it is read from the sulci, or refused if in doubt.
        """
        from morpho.io.fsaverage import SIDES, white_surface
        from morpho.mesh.registration import likeliest_side, register

        if template is None:
            require_choice("hemisphere", "left" if hemisphere is None else hemisphere, SIDES)
        elif hemisphere is not None:
            raise InputError("hemisphere chooses a side of fsaverage5. Give it or a template.")
        elif not isinstance(template, Surface) or template.sphere is None:
            raise InputError(
                f"The template is {template!r:.80}. Give a Surface with a sphere, such as "
                "other.parameterize(), or hemisphere='left' or 'right' for fsaverage5."
            )
        own = (self if self._sphere is not None else self.parameterize())._mapped
        if template is not None:
            goal = template._mapped
        else:
            side = hemisphere or likeliest_side(own, {each: white_surface(each) for each in SIDES})
            goal = white_surface(side)
        return Surface(own[0], own[1], register(*own, *goal))

    def __repr__(self) -> str:
        sphere = "no sphere" if self._sphere is None else "with a sphere"
        return f"<Surface: {len(self._vertices):,} vertices, {len(self._faces):,} faces, {sphere}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def _mapped(self) -> tuple[Floats, Ints, Floats]:
        if self._sphere is None:
            raise InputError(_NO_SPHERE)
        return self._vertices, self._faces, self._sphere

    @property
    def _sphere_areas(self) -> Floats:
        """(n,) area of each vertex on the unit sphere."""
        if self._areas_on_sphere is None:
            raise InputError(_NO_SPHERE)
        return self._areas_on_sphere

    def _with_vertices(self, vertices: ArrayLike) -> Surface:
        """The same mesh and sphere, already checked, with its vertices elsewhere."""
        other = copy.copy(self)
        other._vertices = checked_points(vertices, "The surface")
        if len(other._vertices) != len(self._vertices):
            raise InputError(
                f"The surface has {len(other._vertices):,} vertices but its mesh has "
                f"{len(self._vertices):,}. They come from different runs; give files of one run."
            )
        other._face_outward()
        return other

    @cached_property
    def _closed(self) -> bool:
        """Whether every edge is run through once in each direction."""
        start, end = self._faces.astype(np.int64), self._faces[:, [1, 2, 0]].astype(np.int64)
        count = len(self._vertices)
        return np.array_equal(
            np.sort(start * count + end, None), np.sort(end * count + start, None)
        )

    def _face_outward(self) -> None:
        inward = signed_volume(self._vertices, self._faces) < 0
        if inward and (self._sphere is not None or self._closed):
            self._faces = frozen(self._faces[:, ::-1].copy())
