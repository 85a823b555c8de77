"""The element kernels and the solver that `solve` runs, to build your own methods with.

Cells and facets are in the order of `mesh.cells` and `mesh.facets`. Nothing is constrained or
condensed. The names in `__all__` are public, and the modules that hold them are not.

Examples
--------
>>> import rfem_fast as rf
>>> space = rf.kernels.Space(rf.unit_square(4), 1)
>>> rf.kernels.stiffness(space).tocsr().shape
(41, 41)
"""

from .cell_terms import load, mass, stiffness
from .facet_terms import jumps, penalty, upwind
from .local_matrices import LocalMatrices
from .own_forms import bilinear, linear
from .recovery import transition
from .solver import RecoveredSolver
from .spaces import Space

__all__ = [
    "LocalMatrices",
    "RecoveredSolver",
    "Space",
    "bilinear",
    "jumps",
    "linear",
    "load",
    "mass",
    "penalty",
    "stiffness",
    "transition",
    "upwind",
]
