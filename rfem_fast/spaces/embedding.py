"""Carry what was assembled on the fine cells over to the unknowns, where those differ."""

from scipy.sparse import csr_array

from .._kernels import Array
from ..sparse.products import galerkin, product, transposed
from .polynomials import PolynomialSpace, Unknowns


def on_unknowns(unknowns: Unknowns, matrix: csr_array) -> csr_array:
    """M Z."""
    if not isinstance(unknowns, PolynomialSpace):
        return matrix
    return product(matrix, unknowns.embedding)


def restricted(unknowns: Unknowns, matrix: csr_array) -> csr_array:
    """Zᵀ M Z."""
    if not isinstance(unknowns, PolynomialSpace):
        return matrix
    return galerkin(matrix, unknowns.embedding)


def restricted_rows(unknowns: Unknowns, matrix: csr_array) -> csr_array:
    """Zᵀ M."""
    if not isinstance(unknowns, PolynomialSpace):
        return matrix
    return product(transposed(unknowns.embedding), matrix)


def restricted_load(unknowns: Unknowns, load: Array) -> Array:
    return load @ unknowns.embedding if isinstance(unknowns, PolynomialSpace) else load
