"""Recovered finite element methods, with Numba kernels and a mesh-independent AMG-CG solver.

The names in `__all__` are the public interface. Of the submodules, only `kernels` is public.
"""

from . import kernels
from . import systems as _systems  # noqa: F401  (It makes the equations known to the drivers.)
from ._errors import ConvergenceError, MeshError
from ._kernels import get_num_threads, set_num_threads
from .analysis.adaptivity import adapt
from .analysis.conditioning import ConditioningStudy, conditioning_study
from .analysis.convergence import ConvergenceStudy, convergence_study
from .analysis.estimator import Estimate, estimate
from .analysis.spectrum import condition_number, extreme_eigenvalues, preconditioned_spectrum
from .drivers.eigenmodes import Eigenmodes, eigenmodes
from .drivers.enthalpy.melting import melting
from .drivers.solution import Solution
from .drivers.system import System, assemble, solve
from .drivers.time.evolve import evolve
from .drivers.time.schedule import schedule
from .io.reading import read_mesh
from .io.writing.series import save_series
from .mesh.generators.polygons import polygon_mesh
from .mesh.generators.structured import box, l_shape, rectangle, unit_cube, unit_square
from .mesh.generators.voronoi import voronoi_square
from .mesh.mesh import Mesh
from .methods.dg import InteriorPenalty
from .methods.fem import FEM
from .methods.rfem.context import RecoveryContext
from .methods.rfem.method import RFEM
from .physics.mixed.statements import Elasticity, Stokes
from .physics.plate.statement import Plate
from .physics.problem import Problem, cooling
from .spaces.function import Function

__version__ = "0.2.0"

__all__ = [
    "FEM",
    "RFEM",
    "ConditioningStudy",
    "ConvergenceError",
    "ConvergenceStudy",
    "Eigenmodes",
    "Elasticity",
    "Estimate",
    "Function",
    "InteriorPenalty",
    "Mesh",
    "MeshError",
    "Plate",
    "Problem",
    "RecoveryContext",
    "Solution",
    "Stokes",
    "System",
    "adapt",
    "assemble",
    "box",
    "condition_number",
    "conditioning_study",
    "convergence_study",
    "cooling",
    "eigenmodes",
    "estimate",
    "evolve",
    "extreme_eigenvalues",
    "get_num_threads",
    "kernels",
    "l_shape",
    "melting",
    "polygon_mesh",
    "preconditioned_spectrum",
    "read_mesh",
    "rectangle",
    "save_series",
    "schedule",
    "set_num_threads",
    "solve",
    "unit_cube",
    "unit_square",
    "voronoi_square",
]
