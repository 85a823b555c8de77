"""Recovered finite element methods, with Numba kernels and a mesh-independent AMG-CG solver.

The names in `__all__` are the public interface. Of the submodules, only `kernels` is public.
Each is imported when it is first used, which spares a script the parts that it does not need.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import kernels
    from ._errors import ConvergenceError, MeshError
    from ._kernels import get_num_threads, set_num_threads
    from .analysis.adaptivity import adapt
    from .analysis.conditioning import ConditioningStudy, conditioning_study
    from .analysis.convergence import ConvergenceStudy, convergence_study
    from .analysis.estimator import Estimate, estimate
    from .analysis.guarantees import ErrorBound, error_bound, interval
    from .analysis.spectrum import condition_number, extreme_eigenvalues, preconditioned_spectrum
    from .drivers.eigenmodes import Eigenmodes, eigenmodes
    from .drivers.enthalpy.melting import melting
    from .drivers.solution import Solution
    from .drivers.system import System, assemble, solve
    from .drivers.time.evolve import evolve
    from .drivers.time.schedule import schedule
    from .io.reading import read_mesh
    from .io.saved.solutions import read_solution
    from .io.writing.series import save_series
    from .mesh.generators.polygons import polygon_mesh
    from .mesh.generators.structured import box, l_shape, rectangle, unit_cube, unit_square
    from .mesh.generators.voronoi import voronoi_square
    from .mesh.mesh import Mesh
    from .methods.dg import InteriorPenalty
    from .methods.fem import FEM
    from .methods.rfem.context import RecoveryContext
    from .methods.rfem.method import RFEM
    from .physics.mixed.statements import Elasticity, NavierStokes, Stokes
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
    "ErrorBound",
    "Estimate",
    "Function",
    "InteriorPenalty",
    "Mesh",
    "MeshError",
    "NavierStokes",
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
    "error_bound",
    "estimate",
    "evolve",
    "extreme_eigenvalues",
    "get_num_threads",
    "interval",
    "kernels",
    "l_shape",
    "melting",
    "polygon_mesh",
    "preconditioned_spectrum",
    "read_mesh",
    "read_solution",
    "rectangle",
    "save_series",
    "schedule",
    "set_num_threads",
    "solve",
    "unit_cube",
    "unit_square",
    "voronoi_square",
]

_NAMES_BY_MODULE = {
    "_errors": "ConvergenceError MeshError",
    "_kernels": "get_num_threads set_num_threads",
    "analysis.adaptivity": "adapt",
    "analysis.conditioning": "ConditioningStudy conditioning_study",
    "analysis.convergence": "ConvergenceStudy convergence_study",
    "analysis.estimator": "Estimate estimate",
    "analysis.guarantees": "ErrorBound error_bound interval",
    "analysis.spectrum": "condition_number extreme_eigenvalues preconditioned_spectrum",
    "drivers.eigenmodes": "Eigenmodes eigenmodes",
    "drivers.enthalpy.melting": "melting",
    "drivers.solution": "Solution",
    "drivers.system": "System assemble solve",
    "drivers.time.evolve": "evolve",
    "drivers.time.schedule": "schedule",
    "io.reading": "read_mesh",
    "io.saved.solutions": "read_solution",
    "io.writing.series": "save_series",
    "mesh.generators.polygons": "polygon_mesh",
    "mesh.generators.structured": "box l_shape rectangle unit_cube unit_square",
    "mesh.generators.voronoi": "voronoi_square",
    "mesh.mesh": "Mesh",
    "methods.dg": "InteriorPenalty",
    "methods.fem": "FEM",
    "methods.rfem.context": "RecoveryContext",
    "methods.rfem.method": "RFEM",
    "physics.mixed.statements": "Elasticity NavierStokes Stokes",
    "physics.plate.statement": "Plate",
    "physics.problem": "Problem cooling",
    "spaces.function": "Function",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "kernels":
        return _importlib.import_module(f"{__name__}.kernels")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
