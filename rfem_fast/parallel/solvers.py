"""PETSc's Krylov solvers and AMG on the distributed system.

R-FEM is solved as the symmetric saddle-point system for u, its recovery w and a multiplier m,

    S u − Cᵀ m = s,    K w + V m = b,    −C u + V w = 0,

by MINRES. The blocks of its preconditioner are D, K and G, so a step has no inner solves.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..solvers.monitor import ConvergenceMonitor
from .libraries import PETSc

_GMRES_STEPS = 50


def _amg(matrix: Any, prefix: str, dimension: int) -> Any:
    """One V-cycle. Options with the prefix, as in PETSC_OPTIONS, override these."""
    if PETSc.Sys.hasExternalPackage("hypre"):
        defaults = {
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": "4",
            "pc_hypre_boomeramg_strong_threshold": "0.25" if dimension == 2 else "0.5",
            # Gauss–Seidel weakens at the seams between ranks, which in 3D hold many nodes.
            "pc_hypre_boomeramg_relax_type_all": "l1scaled-SOR/Jacobi"
            if dimension == 2
            else "Chebyshev",
            # A mere sweep there would hide a floating conductor from the stopping test.
            "pc_hypre_boomeramg_relax_type_coarse": "Gaussian-elimination",
            "pc_hypre_boomeramg_no_CF": "true",
        }
    else:
        defaults = {"pc_type": "gamg", "pc_gamg_threshold": "0.02"}
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    cycle = PETSc.PC().create(matrix.comm)
    cycle.setOptionsPrefix(prefix)
    cycle.setOperators(matrix)
    cycle.setFromOptions()
    if matrix.size[0] < 2:
        cycle.setType("jacobi")
    cycle.setUp()
    for name in added:
        del options[name]
    return cycle


class _Shell:
    def __init__(self, apply: Callable[[Any, Any], None]) -> None:
        self._apply = apply

    def apply(self, _: Any, residual: Any, out: Any) -> None:
        self._apply(residual, out)


def _krylov(kind: str, matrix: Any, precondition: Callable[[Any, Any], None]) -> Any:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setType(kind)
    solver.setOperators(matrix)
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(_Shell(precondition))
    if kind == "cg":
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
    return solver


class _Iteration(NamedTuple):
    matrix: Any
    precondition: Callable[[Any, Any], None]
    kind: str

    def run(
        self, rhs: Any, x: Any, monitor: ConvergenceMonitor, measure: Callable[[], float]
    ) -> None:
        """Restart until the true residual meets the tolerance. `measure` gives the reference."""
        solver = _krylov(self.kind, self.matrix, self.precondition)
        residual, correction = rhs.duplicate(), rhs.duplicate()
        while True:
            self.matrix.mult(x, residual)
            residual.aypx(-1.0, rhs)
            self.precondition(residual, correction)
            square = residual.dot(correction)
            monitor.reference = measure() or square
            if monitor.verify(square):
                return
            if monitor.iterations >= monitor.limit:
                monitor.fail("reached its iteration limit")
            reduction = max(0.5 * monitor.tol * math.sqrt(monitor.reference / abs(square)), 1e-12)
            solver.setTolerances(
                rtol=reduction, atol=0.0, max_it=monitor.limit - monitor.iterations
            )
            solver.setConvergenceHistory(reset=True)
            solver.solve(residual, correction)
            x.axpy(1.0, correction)
            history = solver.getConvergenceHistory()
            for norm in history[1:]:
                monitor.iterations += 1
                monitor.record(square * (norm / history[0]) ** 2)


class Conforming:
    """K w = b. `energy` maps free values to the reference for the tolerance."""

    def __init__(self, stiffness: Any, dimension: int) -> None:
        self.stiffness, self.cycle = stiffness, _amg(stiffness, "rfem_k_", dimension)
        self.name = f"PETSc's {self.cycle.getType()}"

    def solve(
        self, load: Any, values: Any, energy: Callable[[Any], float], monitor: ConvergenceMonitor
    ) -> None:
        """Improve `values` in place."""
        iteration = _Iteration(self.stiffness, self.cycle.apply, "cg")
        iteration.run(load, values, monitor, lambda: energy(values))

    def solve_nearby(self, matrix: Any, load: Any, accuracy: float) -> Any:
        """One cycle of GMRES on a matrix that is near K, towards an error of this 2-norm."""
        solver, values = _krylov("gmres", matrix, self.cycle.apply), load.duplicate()
        solver.setGMRESRestart(_GMRES_STEPS)
        solver.setTolerances(rtol=1e-12, atol=accuracy, max_it=_GMRES_STEPS)
        solver.solve(load, values)
        return values


class Recovered:
    """`jacobi` is W⁻¹, `laplacian` the mirror graph or None, and `valences` V as a matrix."""

    def __init__(
        self,
        conforming: Conforming,
        *,
        stabilisation: Any,
        summed: Any,
        valences: Any,
        block_inverse: Any,
        gram: Any,
        jacobi: Any,
        laplacian: Any,
        factorise: bool,
        dimension: int,
    ) -> None:
        self._conforming, self._summed, self._valences = conforming, summed, valences
        self._block_inverse, self._gram, self._jacobi = block_inverse, gram, jacobi
        self._left, self._step = jacobi.duplicate(), jacobi.duplicate()
        self._cycle = None if laplacian is None else _amg(laplacian, "rfem_l_", dimension)
        if factorise:
            self._cycle = PETSc.PC().create(gram.comm)
            self._cycle.setOperators(gram)
            self._cycle.setType("redundant")
            if PETSc.Sys.hasExternalPackage("mumps"):
                self._cycle.setType("cholesky")
                self._cycle.setFactorSolverType("mumps")
            self._cycle.setUp()
        summed.scale(-1.0)
        self._spread = summed.copy().transpose()
        blocks = [
            [stabilisation, None, self._spread],
            [None, conforming.stiffness, valences],
            [summed, valences, None],
        ]
        self._matrix = PETSc.Mat().createNest(blocks, comm=gram.comm)
        self._parts = self._matrix.getNestISs()[0]

    def _precondition_gram(self, residual: Any, out: Any) -> None:
        out.pointwiseMult(residual, self._jacobi)
        if self._cycle is None:
            return
        self._gram.mult(out, self._left)
        self._left.aypx(-1.0, residual)
        self._cycle.apply(self._left, self._step)
        out.axpy(1.0, self._step)
        self._gram.mult(out, self._left)
        self._left.aypx(-1.0, residual)
        self._left.pointwiseMult(self._left, self._jacobi)
        out.axpy(1.0, self._left)

    def _precondition(self, residual: Any, out: Any) -> None:
        blocks = (self._block_inverse.mult, self._conforming.cycle.apply, self._precondition_gram)
        for part, block in zip(self._parts, blocks, strict=True):
            source, target = residual.getSubVector(part), out.getSubVector(part)
            block(source, target)
            residual.restoreSubVector(part, source)
            out.restoreSubVector(part, target)

    def _lift(self, broken: Any, values: Any) -> None:
        """MINRES weighs the constraint lightly, so meet it now."""
        misfit, multiplier = values.duplicate(), values.duplicate()
        self._valences.mult(values, misfit)
        floor = 1e-14 * misfit.norm()
        self._summed.multAdd(broken, misfit, misfit)
        if (size := misfit.norm()) <= floor:
            return
        solver = _krylov("cg", self._gram, self._precondition_gram)
        solver.setTolerances(rtol=max(floor / size, 1e-5), atol=0.0, max_it=200)
        solver.solve(misfit, multiplier)
        multiplier.scale(-1.0)
        self._block_inverse.multAdd(self._spread * multiplier, broken, broken)

    def solve(
        self,
        loads: tuple[Any, Any],
        broken: Any,
        values: Any,
        reference: float,
        monitor: ConvergenceMonitor,
    ) -> None:
        """Improve `broken` and `values` in place."""
        self._lift(broken, values)
        rhs, x = (
            PETSc.Vec().createMPI(self._matrix.sizes[0], comm=self._matrix.comm) for _ in "bx"
        )
        split = broken.local_size
        end = split + values.local_size
        for whole, (first, second) in ((rhs, loads), (x, (broken, values))):
            whole.zeroEntries()
            whole.array[:split], whole.array[split:end] = first.array_r, second.array_r
        _Iteration(self._matrix, self._precondition, "minres").run(
            rhs, x, monitor, lambda: reference
        )
        broken.array[:], values.array[:] = x.array_r[:split], x.array_r[split:end]
        self._lift(broken, values)
