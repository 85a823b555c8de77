"""The finite element space that users hold."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._errors import require_choice, require_integer, require_type
from .._kernels import Array, lazy, read_only
from .._limits import require_room
from ..forms.coefficients import CoefficientLike, Kind, Sampler
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import listed
from ..methods.iterate import interpolated, projected
from ..methods.method import HIGHEST_DEGREE
from ..methods.rfem.advice import refuse_if_meaningless
from ..methods.rfem.method import broken_space
from ..solvers.checks import checked_vector
from ..spaces.callables import wanted_names
from ..spaces.element import lagrange
from ..spaces.function import Function
from ..spaces.nodal import NodalFunction
from ..spaces.space import ConformingSpace, CrouzeixRaviartSpace
from .numbering import Boundary, Numbering

_BASES = ("total", "tensor", "crouzeix-raviart")


def whole_domain(mesh: Mesh) -> Domain:
    require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
    (domain := domain_of(mesh)).require_whole("rfem_fast.kernels")
    return domain


class Space:
    """Piecewise polynomials on a mesh, in a Lagrange basis, with no boundary conditions.

    Degrees of freedom are ordered like `Function.values`. A conforming space has the vertices
    first, in the order of `mesh.points`. A broken one is numbered cell by cell.

    Parameters
    ----------
    mesh : Mesh
        Of any cell type. On polytopes, a conforming space is that of `mesh.fine`.
    degree : int
        From 1 to 4, or from 0 if it is broken.
    broken : bool
        Whether functions may jump between cells.
    basis : {"total", "tensor", "crouzeix-raviart"}
        As in `RFEM`, a broken space on boxes holds P_r in physical coordinates, or Q_r. A
        conforming one always holds Q_r there. The last is linear, with its nodes on the facets.

    Raises
    ------
    ValueError
        If an argument is out of range, or does not suit the cells.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.kernels.Space(rf.unit_square(2), 1, broken=True)
    <broken Space of degree 1 with 48 degrees of freedom on 16 triangles>
    """

    def __init__(
        self, mesh: Mesh, degree: int, *, broken: bool = False, basis: str = "total"
    ) -> None:
        domain = whole_domain(mesh)
        if not isinstance(broken, bool | np.bool_):
            raise ValueError(f"broken must be True or False, not {broken!r}")
        name = "degree" if broken else "the degree of a conforming space"
        degree, topology = (
            require_integer(name, degree, int(not broken), HIGHEST_DEGREE),
            domain.topology,
        )
        require_choice("basis", basis, _BASES)
        refuse_if_meaningless(basis, None, basis, domain)
        entries = len(topology.cells) * len(lagrange(topology.cell_type, degree))
        require_room(
            f"degree {degree} on {domain.describe()}", indices=entries, memory=16 * entries
        )
        if basis == "crouzeix-raviart":
            if broken or degree != 1:
                raise ValueError("the Crouzeix–Raviart space has degree 1, and is not broken")
            self._numbering = Numbering(mesh, CrouzeixRaviartSpace(topology))
        elif broken:
            self._numbering = Numbering(mesh, broken_space(domain, degree, basis))
        else:
            self._numbering = Numbering(mesh, ConformingSpace(topology, degree))

    @property
    def mesh(self) -> Mesh:
        """The mesh that it lives on."""
        return self._numbering.mesh

    @property
    def degree(self) -> int:
        """The polynomial degree on each cell."""
        return self._numbering.fine.element.degree

    @property
    def broken(self) -> bool:
        """Whether its functions may jump between cells."""
        return self._numbering.is_broken

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return self._numbering.size

    @lazy
    def _nodes(self) -> Array:
        space = self._numbering.space
        return space.coordinates()[space.user_order]

    @property
    def nodes(self) -> Array:
        """The point at which each basis function is 1, of shape (size, d)."""
        return read_only(self._nodes)

    @property
    def cell_dofs(self) -> Array:
        """Each cell's degrees of freedom, of shape (m, n): corners, edges, faces, then inside."""
        return read_only(self._numbering.cell_dofs)

    def boundary_dofs(self, where: Boundary | None = None) -> Array:
        """The degrees of freedom that make up a function's values on a boundary.

        Parameters
        ----------
        where : name, tag, predicate or a list of those, optional
            By default the whole boundary. A name or tag may be that of an interface.

        Returns
        -------
        integer array
            In rising order.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> space = rf.kernels.Space(rf.unit_square(2), 2)
        >>> len(space.boundary_dofs()), len(space.boundary_dofs("left"))
        (16, 5)
        """
        own = self._numbering
        topology = own.domain.topology
        half_facets = topology.boundary_half_facets
        if where is not None and where is not True:
            parts = map(own.domain.own_half_facets, listed(where))
            half_facets = np.concatenate([half_facets[:0], *parts])
        beyond = topology.partners[half_facets]
        nodes = own.fine.facet_nodes(np.append(half_facets, beyond[beyond >= 0]))
        return np.unique(own.dofs_at(nodes))

    def interpolate(self, f: CoefficientLike) -> Array:
        """The values of a function at `nodes`.

        Parameters
        ----------
        f : coefficient
            A number, a function of x, a `Function`, a cell array, or a dict by subdomain. Where
            the cells at a node disagree, it takes their mean by volume.

        Returns
        -------
        array of shape (size,)
            The degrees of freedom of the interpolant.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.kernels.Space(rf.unit_square(1), 1).interpolate(lambda x: x[0] + x[1]).max().item()
        2.0
        """
        own = self._numbering
        if callable(f) and not (isinstance(f, Function) and f.mesh.fine is self.mesh.fine):
            sampler = Sampler("f", Kind.SCALAR, f, wanted_names(f))
            return sampler.at_points(self._nodes.T, None, None)[:, 0]
        field = own.coefficient("f", f, Kind.SCALAR)
        if field.is_constant:
            return np.full(self.size, field.on_cells(own.cells).item())
        if own.polynomials is not None:
            return projected(own.polynomials, field)[own.space.user_order]
        return interpolated(own.fine, field, own.domain.topology.volumes)[own.space.user_order]

    def function(self, values: ArrayLike) -> Function:
        """The function with these degrees of freedom.

        Parameters
        ----------
        values : array of shape (size,)
            They are copied.

        Returns
        -------
        Function
            It can be evaluated, integrated and plotted, or serve as a coefficient.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> space = rf.kernels.Space(rf.unit_square(2), 2)
        >>> round(space.function(space.interpolate(lambda x: 3 * x[0] ** 2)).integral(), 12)
        1.0
        """
        own, given = self._numbering, checked_vector("values", values, self.size)
        return Function(own.mesh, NodalFunction(own.domain, own.space, given[own.numbers]))

    def __repr__(self) -> str:
        return (
            f"<{'broken ' * self.broken}Space of degree {self.degree} with {self.size:,} degrees "
            f"of freedom on {self._numbering.domain.describe()}>"
        )


def numbering_of(
    name: str, space: Space, *, broken: bool | None = None, beside: Numbering | None = None
) -> Numbering:
    """That of an argument, which may have to be `broken` or not, or on another's mesh."""
    require_type(name, space, Space, "a kernels.Space")
    own = space._numbering
    if broken not in (None, own.is_broken):
        raise ValueError(f"{name} must be a Space with broken={broken}, not {space!r}")
    if beside is not None and own.domain is not beside.domain:
        raise ValueError(f"{name} is on another mesh: both spaces must be made on the same Mesh")
    return own
