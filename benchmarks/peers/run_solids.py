"""One contender on the bracket of examples/bracket.py, from its own mesh object to the solution.

The arguments are its name and a mesh file. It gets the best of two rounds, after a small one to
warm up. Each stops at 1e-8 of its own residual: our true one, or NGSolve's preconditioned one.
A last solve to a tighter tolerance, which is not timed, gives the true error in the energy norm.
"""

import json
import sys
from functools import partial
from time import perf_counter

import numpy as np
from protocol import peak_memory

import rfem_fast as rf
from rfem_fast.spaces.vectors.space import rigid_motions
from tests.support import ROOT

YOUNG, POISSON_RATIO, PULL = 70e3, 0.33, (0.0, 0.0, -1000 / 320)
SHEAR = YOUNG / (2 + 2 * POISSON_RATIO)
LAME = 2 * SHEAR * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
TOLERANCE, TIGHT = 1e-8, 1e-11


def ours(mesh, method=None):
    body = rf.Elasticity(YOUNG, POISSON_RATIO, displacement={"bolts": 0.0}, traction={"tip": PULL})

    def solve():
        system = rf.assemble(mesh, body, method)
        return system, system.solve(solver="gmres", tol=TOLERANCE)

    def facts(system, solution):
        found, exact = solution.recovered, system.solve(solver="gmres", tol=TIGHT).recovered
        is_free = found.values.any(axis=1)
        size = 3 * is_free.sum()
        error, whole = (it[is_free].T.ravel() for it in (found.values - exact.values, exact.values))
        stiffness = system.stiffness[:size, :size]
        return {
            "unknowns": found.values.size,
            "iterations": solution.info.iterations,
            "tip": found.mean(boundary="tip")[2],
            "error": (error @ (stiffness @ error) / (whole @ (stiffness @ whole))) ** 0.5,
        }

    return solve, facts


def ngsolve_mesh(mesh, boundaries):
    import ngsolve as ng
    from netgen import meshing

    made = meshing.Mesh(dim=3)
    made.AddPoints(np.array(mesh.points))
    made.AddElements(3, made.AddRegion("all", 3), mesh.cells.astype(np.int32))
    for name in boundaries:
        facets = mesh.facets[mesh.boundaries[name]].astype(np.int32)
        made.AddElements(2, made.AddRegion(name, 2), facets)
    return ng.Mesh(made)


def _own(kind, form, _):
    import ngsolve as ng

    inverse = ng.Preconditioner(form, kind, inverse="sparsecholesky")
    form.Assemble()
    return inverse


def _by_pyamg(matrix, points):
    """A W-cycle whose levels keep the rigid motions."""
    import pyamg

    motions = rigid_motions(points - points.mean(axis=0)).reshape(-1, 6)
    levels = pyamg.smoothed_aggregation_solver(
        matrix.tobsr((3, 3)), B=motions, improve_candidates=None, max_coarse=500
    )
    return levels.aspreconditioner("W")


def _by_cholmod(matrix, _):
    from rfem_fast.solvers.cholmod import CholeskyFactors

    return CholeskyFactors(matrix)


def _two_levels(make_coarse, form, points):
    """NGSolve's block smoother, around another library's solver for the vertices' functions."""
    import ngsolve as ng
    from scipy.sparse import bsr_array

    matrix, count = form.Assemble().mat, len(points)
    smoother = matrix.CreateBlockSmoother(form.space.CreateSmoothingBlocks())
    # Its basis is hierarchical, so the linear matrix is the leading block.
    entries, columns, starts = map(np.asarray, matrix.CSR())
    starts = starts[: count + 1].astype(np.int32)
    rows = bsr_array((entries.reshape(-1, 3, 3)[: starts[-1]], columns[: starts[-1]], starts))
    is_free = np.fromiter(form.space.FreeDofs(), bool, count)
    free = np.flatnonzero(is_free.repeat(3))
    coarse = make_coarse(rows.tocsr()[free][:, free], points[is_free])
    residual = matrix.CreateColVector()

    class Cycle(ng.BaseMatrix):
        def Shape(self):
            return matrix.shape

        def CreateVector(self, _):
            return matrix.CreateColVector()

        def Mult(self, rhs, x):
            x[:] = 0
            smoother.Smooth(x, rhs)
            residual.data = rhs - matrix * x
            x.FV().NumPy()[free] += coarse(residual.FV().NumPy()[free])
            smoother.SmoothBack(x, rhs)

    return Cycle()


def ngsolve(mesh, precondition, by_component=False):
    """Quadratic displacements alone, which is the cheaper form at this Poisson ratio."""
    import ngsolve as ng

    theirs = ngsolve_mesh(mesh, ["bolts", "tip"])

    def solve():
        with ng.TaskManager():
            if by_component:  # As BDDC needs it. Only the vertices go to its coarse solve.
                space = ng.VectorH1(theirs, order=2, dirichlet="bolts", wb_withedges=False)
            else:
                space = ng.H1(theirs, order=2, dim=3, dirichlet="bolts")
            own, test = (ng.Sym(ng.Grad(it)) for it in space.TnT())
            energy = 2 * SHEAR * ng.InnerProduct(own, test) + LAME * ng.Trace(own) * ng.Trace(test)
            form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True)
            inverse = precondition(form, mesh.points)
            load = ng.LinearForm(ng.CF(PULL) * space.TestFunction() * ng.ds("tip")).Assemble()

            def iterate(tol):
                solver = ng.solvers.CGSolver(form.mat, inverse, tol=tol, maxiter=2000)
                found = ng.GridFunction(space)
                found.vec.data = solver * load.vec
                return found, solver.iterations

            return form, iterate, *iterate(TOLERANCE)

    def facts(form, iterate, found, iterations):
        with ng.TaskManager():
            exact = iterate(TIGHT)[0].vec
        error = (found.vec - exact).Evaluate()
        squares = [ng.InnerProduct((form.mat * it).Evaluate(), it) for it in (error, exact)]
        return {
            "unknowns": len(found.vec.FV().NumPy()),
            "iterations": iterations,
            "tip": ng.Integrate(found[2] * ng.ds("tip"), theirs) / 320,
            "error": (squares[0] / squares[1]) ** 0.5,
        }

    return solve, facts


CONTENDERS = {
    "Default": ours,
    "`FEM(2)`": partial(ours, method=rf.FEM(2)),
    "NGSolve, two levels": partial(ngsolve, precondition=partial(_own, "multigrid")),
    "NGSolve, with PyAMG": partial(ngsolve, precondition=partial(_two_levels, _by_pyamg)),
    "NGSolve, with CHOLMOD": partial(ngsolve, precondition=partial(_two_levels, _by_cholmod)),
    "NGSolve, BDDC": partial(ngsolve, precondition=partial(_own, "bddc"), by_component=True),
}

if __name__ == "__main__":
    contender = CONTENDERS[sys.argv[1]]
    contender(rf.read_mesh(ROOT / "examples" / "meshes" / "bracket.msh", curved=False))[0]()
    (solve, facts), times = contender(rf.read_mesh(sys.argv[2])), []
    for _ in range(2):
        found, started = None, perf_counter()
        found = solve()
        times.append(perf_counter() - started)
    print(json.dumps({"seconds": min(times), "memory": peak_memory()} | facts(*found)))
