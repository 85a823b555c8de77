"""The mesh that users hold: a thin front for a `Domain`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import describe_point
from .._kernels import Array, read_only
from . import regions
from .domain import Domain
from .polytopes.domain import agglomerate
from .polytopes.mixed import domain_of_any_cells
from .regions import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mesh:
    """A conforming mesh. It is checked when made, and never changes.

    Parameters
    ----------
    points : array of shape (n, d)
        Coordinates, in any unit of length. Points that no cell uses are ignored.
    cells : integer array of shape (m, k)
        The corners of triangles, quadrilaterals, tetrahedra, hexahedra, prisms or pyramids, in
        meshio's order and either orientation. A box may repeat corners, and so collapse to another
        shape.
    boundaries : dict, optional
        Maps a name or an integer tag to a predicate on the midpoints x of boundary facets, of shape
        (d, n), to rows of point indices, or to facet indices.
    subdomains : dict, optional
        Maps a name or an integer tag to a predicate on cell midpoints, to cell indices or to a
        mask.
    cell_type : str, optional
        Needed only as "quad", for quadrilaterals whose points have three coordinates.
    point_sets : dict, optional
        Maps a name or an integer tag to a predicate on the points, to point indices or to a mask.
    parts : bool
        Lets bodies touch without sharing nodes. Only `contact` and `bonded` then join them.

    Raises
    ------
    MeshError
        If cells are flat, folded or do not fit together. The message says where.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> points, cells = [[0, 0], [2, 0], [2, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
    >>> mesh = rf.Mesh(points, cells, boundaries={"floor": lambda x: x[1] == 0})
    >>> mesh, mesh.measure, list(mesh.boundaries)
    (<Mesh of 2 triangles>, 2.0, ['floor'])
    """

    _fine: Mesh | None = None

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[Any, Any] | None = None,
        subdomains: Mapping[Any, Any] | None = None,
        cell_type: str | None = None,
        point_sets: Mapping[Any, Any] | None = None,
        parts: bool = False,
    ) -> None:
        self._domain = domain_of_any_cells(points, cells, cell_type, parts=parts)
        if self._domain.fine is not self._domain:
            self._fine = mesh_of(self._domain.fine)
        self._domain.name_regions(boundaries, subdomains, point_sets)

    def _whole(self, name: str) -> Domain:
        self._domain.require_whole(f"mesh.{name}")
        return self._domain

    @property
    def points(self) -> Array:
        """Coordinates, of shape (n, d)."""
        return self._whole("points").listed_points()

    @property
    def cells(self) -> Array:
        """Point indices of each cell's corners, in the order given.

        For polygons and mixed cells it is a sequence of arrays, and for agglomerates one of their
        sorted points.
        """
        return self._whole("cells").listed_cells()

    @property
    def facets(self) -> Array:
        """Point indices of each facet's corners. Boundary facets come first."""
        return read_only(self._whole("facets").facets)

    @property
    def boundary_facets(self) -> Array:
        """Indices of the facets that have only one cell."""
        return np.arange(len(self._whole("boundary_facets").topology.boundary_half_facets))

    @property
    def boundaries(self) -> Mapping[Label, Array]:
        """Facet indices, by name and by integer tag."""
        boundaries = self._whole("boundaries").boundaries
        return MappingProxyType({label: read_only(facets) for label, facets in boundaries.items()})

    @property
    def subdomains(self) -> Mapping[Label, Array]:
        """Cell indices, by name and by integer tag. A polytope is in each that it has a part in."""
        return MappingProxyType(self._whole("subdomains").listed_subdomains())

    @property
    def point_sets(self) -> Mapping[Label, Array]:
        """Point indices, by name and by integer tag."""
        sets = self._whole("point_sets").point_sets
        return MappingProxyType({label: read_only(points) for label, points in sets.items()})

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self._domain.dimension

    @property
    def cell_type(self) -> str:
        """The cells' name in meshio, such as "triangle"."""
        return self._domain.cell_name

    @property
    def measure(self) -> float:
        """The area or volume."""
        return self._domain.measure

    @property
    def plane(self) -> tuple[Array, Array] | None:
        """For a flat mesh given in space, `(origin, axes)`: x lies at `origin + x @ axes`."""
        plane = self._domain.plane
        return None if plane is None else (read_only(plane.origin), read_only(plane.axes))

    @property
    def parents(self) -> Array | None:
        """For a mesh from `refined`, the index of the cell that each cell came from."""
        ancestry = self._whole("parents").ancestry
        return read_only(ancestry[-1][1]) if ancestry else None

    @property
    def fine(self) -> Mesh:
        """The mesh that polytopes are made of. For any other mesh, the mesh itself."""
        return self._fine or self

    @property
    def labels(self) -> Array:
        """For each cell of `fine`, the index of the cell that it is part of."""
        return self._whole("labels").labels

    def refined(self, marked: ArrayLike | None = None) -> Mesh:
        """A finer mesh, whose boundaries and subdomains keep their names.

        Cell arrays that were made for this mesh remain valid coefficients on the new one. Curved
        cells keep their shape. Prisms, pyramids and polyhedra become tetrahedra.

        Parameters
        ----------
        marked : cell indices or mask of shape (m,), optional
            These triangles or tetrahedra are bisected, with as many others as it takes to keep the
            mesh conforming. By default every edge is halved.

        Returns
        -------
        Mesh
            Its `parents` give the cell that each cell came from.

        Raises
        ------
        MeshError
            For polygons and agglomerates, for marked boxes, or if the mesh would not fit in memory.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.unit_square(2).refined()
        <Mesh of 64 triangles>
        """
        return mesh_of(
            self._domain.refined(marked), type(self) if self._domain.is_partition else Mesh
        )

    def agglomerated(self, labels: ArrayLike) -> Mesh:
        """A mesh whose cells are groups of this one's.

        Parameters
        ----------
        labels : integer array of shape (m,)
            Cells with the same label make one polytope.

        Returns
        -------
        Mesh
            It has one cell for each distinct label, in rising order.

        Raises
        ------
        MeshError
            Unless there is one integer for each cell.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.unit_square(2, "quad").agglomerated([0, 0, 7, 7])
        <Mesh of 2 polygons>
        """
        mesh = mesh_of(agglomerate(self._whole("agglomerated"), labels))
        mesh._fine = self.fine
        return mesh

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with its boundaries, subdomains, point sets and periodic pairs.

        If this fails, a file that was there before is left as it was.

        Parameters
        ----------
        path : str or Path
            Its extension is .vtu, .msh or .xdmf, and only the first holds polytopes. Gmsh's format
            gives each name a tag. XDMF has its arrays in a .h5 file, which MPI ranks read in parts.

        Raises
        ------
        ValueError
            For another extension, or a mesh that the format cannot hold.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rf.unit_square(2).save(f"{folder}/square.vtu")
        ...     list(rf.read_mesh(f"{folder}/square.vtu").boundaries)
        ['left', 'right', 'bottom', 'top']
        """
        from ..io.writing.meshes import save_mesh

        save_mesh(self._whole("save"), path)

    def plot(
        self, ax: Axes | None = None, *, plane: tuple[Any, Any] | None = None, **style: Any
    ) -> Axes:
        """Draw the cells, subdomains, boundaries and point sets.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        plane : (point, normal), optional
            In 3D, the slice to draw; by default a horizontal one through the middle.
        style : keyword arguments
            `figsize`, the `aspect` of the axes, and for the cells' edges all that Matplotlib's
            `plot` takes, such as `color` and `linewidth`.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.unit_cube(2).plot().get_title()
        'z = 0.5'
        """
        from ..plots.meshes import plot_mesh

        return plot_mesh(self._whole("plot"), ax, plane, style)

    def __repr__(self) -> str:
        return f"<Mesh of {self._domain.describe()}>"

    def __str__(self) -> str:
        domain, points = self._domain, self._domain.topology.points
        lines = [f"Mesh of {domain.describe()}"]
        if not domain.is_partition:
            low, high = describe_point(points.min(axis=0)), describe_point(points.max(axis=0))
            lines[0] += f" on {len(points):,} points"
            lines.append(f"  extent      {low} to {high}")
            lines.append(f"  {'area' if self.dimension == 2 else 'volume':12}{self.measure:.6g}")
        lines.append(f"  boundaries  {regions.describe_labels(domain.boundaries)}")
        lines.append(f"  subdomains  {regions.describe_labels(domain.subdomains)}")
        if domain.point_sets:
            lines.append(f"  point sets  {regions.describe_labels(domain.point_sets)}")
        if domain.links:
            lines.append(f"  periodic    {len(domain.links)} pair{'s' * (len(domain.links) > 1)}")
        return "\n".join(lines)


def domain_of(mesh: Mesh) -> Domain:
    return mesh._domain


def mesh_of(domain: Domain, front: type[Mesh] = Mesh) -> Mesh:
    mesh = front.__new__(front)
    mesh._domain = domain
    if domain.fine is not domain:
        mesh._fine = mesh_of(domain.fine)
    return mesh
