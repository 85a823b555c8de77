"""Recovered finite element methods, with Numba kernels and a mesh-independent AMG-CG solver.

The names in `__all__` are the public interface. All submodules are internal.
"""

from ._errors import ConvergenceError, MeshError
from ._kernels import get_num_threads, set_num_threads
from .io.reading import read_mesh
from .mesh.generators import l_shape, unit_cube, unit_square
from .mesh.mesh import Mesh
from .methods.fem import FEM
from .methods.rfem import RFEM
from .problem import Problem
from .solution import Solution
from .spaces.function import Function
from .system import System, assemble, solve

__version__ = "0.1.0"

__all__ = [
    "FEM",
    "RFEM",
    "ConvergenceError",
    "Function",
    "Mesh",
    "MeshError",
    "Problem",
    "Solution",
    "System",
    "assemble",
    "get_num_threads",
    "l_shape",
    "read_mesh",
    "set_num_threads",
    "solve",
    "unit_cube",
    "unit_square",
]
