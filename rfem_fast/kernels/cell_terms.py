"""The stiffness matrix, the mass matrix and the load vector."""

from .._kernels import Array
from ..forms.coefficients import CoefficientLike, Kind
from ..forms.form import Integral
from ..forms.terms.load import load_vector
from ..forms.terms.mass import Mass
from ..forms.terms.stiffness import Stiffness
from .local_matrices import LocalMatrices
from .numbering import Boundary, Numbering, boundary_half_facets, integrated
from .spaces import Space, numbering_of


def _of_term(space: Numbering, term: Integral) -> LocalMatrices:
    return integrated(
        space,
        space,
        term.rule,
        lambda at: term.local_matrices(at, term.coefficient(at)),
        term.half_facets,
    )


def stiffness(space: Space, diffusion: CoefficientLike = 1.0) -> LocalMatrices:
    """The local matrices of ∫ A∇u·∇v.

    Parameters
    ----------
    space : Space
        Conforming or broken.
    diffusion : coefficient
        A, in any form that `Problem` takes: a number, a diagonal or a tensor, as a constant, a
        cell array, a function of x or a dict by subdomain.

    Returns
    -------
    LocalMatrices
        One for each cell.

    Raises
    ------
    ValueError
        If A is neither symmetric positive definite nor zero. `bilinear` takes any other.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> space = rf.kernels.Space(rf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), 1)
    >>> rf.kernels.stiffness(space, 2.0).values[0].diagonal().tolist()
    [2.0, 1.0, 1.0]
    """
    own = numbering_of("space", space)
    field = own.coefficient("diffusion", diffusion, Kind.DEFINITE_OR_ZERO)
    return _of_term(own, Stiffness(own.fine, field))


def mass(
    space: Space, coefficient: CoefficientLike = 1.0, *, boundary: Boundary | None = None
) -> LocalMatrices:
    """The local matrices of ∫ c u v.

    Parameters
    ----------
    space : Space
        Conforming or broken.
    coefficient : coefficient
        c, of either sign.
    boundary : name, tag, predicate, a list of those, or True for all, optional
        Integrates over these facets in place of the cells, as for a Robin condition.

    Returns
    -------
    LocalMatrices
        One for each cell, or for each of those facets.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> space = rf.kernels.Space(rf.unit_square(2), 2)
    >>> round(float(rf.kernels.mass(space, boundary=True).values.sum()), 12)
    4.0
    """
    own = numbering_of("space", space)
    half_facets = None if boundary is None else boundary_half_facets(own.domain, boundary)
    field = own.coefficient("coefficient", coefficient, Kind.SCALAR)
    return _of_term(own, Mass(own.fine, field, half_facets))


def load(space: Space, source: CoefficientLike, *, boundary: Boundary | None = None) -> Array:
    """The load vector ∫ f v.

    Parameters
    ----------
    space : Space
        Conforming or broken.
    source : coefficient
        f.
    boundary : name, tag, predicate, a list of those, or True for all, optional
        Integrates over these facets in place of the cells, as for a Neumann condition.

    Returns
    -------
    array of shape (space.size,)
        Summed over the elements.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> space = rf.kernels.Space(rf.unit_square(2), 1)
    >>> round(float(rf.kernels.load(space, lambda x: x[0]).sum()), 12)
    0.5
    """
    own = numbering_of("space", space)
    half_facets = None if boundary is None else boundary_half_facets(own.domain, boundary)
    field = own.coefficient("source", source, Kind.SCALAR)
    return own.load_vector(load_vector(own.fine, field, half_facets))
