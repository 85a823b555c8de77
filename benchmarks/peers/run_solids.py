"""One contender on the bracket of examples/bracket.py, from its own mesh object to the solution.

The arguments are its name and a mesh file. It gets the best of two rounds, after a small one to
warm up. Each stops at 1e-8 of its own residual: our true one, or NGSolve's preconditioned one.
"""

import json
import sys
from functools import partial
from time import perf_counter

import numpy as np
from protocol import peak_memory

import rfem_fast as rf
from tests.support import ROOT

YOUNG, POISSON_RATIO, PULL = 70e3, 0.33, (0.0, 0.0, -1000 / 320)


def ours(mesh, method=None):
    body = rf.Elasticity(YOUNG, POISSON_RATIO, displacement={"bolts": 0.0}, traction={"tip": PULL})

    def facts(solution):
        tip = solution.recovered.mean(boundary="tip")[2]
        return solution.recovered.values.size, solution.info.iterations, tip

    return partial(rf.solve, mesh, body, method, solver="gmres"), facts


def ngsolve(mesh, preconditioner):
    """Quadratic displacements alone, which is the cheaper form at this Poisson ratio."""
    import ngsolve as ng
    from netgen import meshing

    made = meshing.Mesh(dim=3)
    made.AddPoints(np.array(mesh.points))
    made.AddElements(3, made.AddRegion("all", 3), mesh.cells.astype(np.int32))
    for name in ("bolts", "tip"):
        made.AddElements(
            2, made.AddRegion(name, 2), mesh.facets[mesh.boundaries[name]].astype(np.int32)
        )
    theirs, shear = ng.Mesh(made), YOUNG / (2 + 2 * POISSON_RATIO)
    lame = 2 * shear * POISSON_RATIO / (1 - 2 * POISSON_RATIO)

    def solve():
        with ng.TaskManager():
            if preconditioner == "bddc":  # Only the vertices go to its coarse solve.
                space = ng.VectorH1(theirs, order=2, dirichlet="bolts", wb_withedges=False)
            else:
                space = ng.H1(theirs, order=2, dim=3, dirichlet="bolts")
            strain, test = (ng.Sym(ng.Grad(it)) for it in space.TnT())
            energy = 2 * shear * ng.InnerProduct(strain, test) + lame * ng.Trace(strain) * ng.Trace(
                test
            )
            form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True)
            inverse = ng.Preconditioner(form, preconditioner, inverse="sparsecholesky")
            form.Assemble()
            load = ng.LinearForm(ng.CF(PULL) * space.TestFunction() * ng.ds("tip")).Assemble()
            solver = ng.solvers.CGSolver(form.mat, inverse.mat, tol=1e-8, maxiter=2000)
            found = ng.GridFunction(space)
            found.vec.data = solver * load.vec
        return found, solver.iterations

    def facts(result):
        tip = ng.Integrate(result[0][2] * ng.ds("tip"), theirs) / 320
        return len(result[0].vec.FV().NumPy()), result[1], tip

    return solve, facts


CONTENDERS = {
    "Default": ours,
    "`FEM(2)`": partial(ours, method=rf.FEM(2)),
    "NGSolve, two levels": partial(ngsolve, preconditioner="multigrid"),
    "NGSolve, BDDC": partial(ngsolve, preconditioner="bddc"),
    "NGSolve, Cholesky": partial(ngsolve, preconditioner="direct"),
}

if __name__ == "__main__":
    contender = CONTENDERS[sys.argv[1]]
    contender(rf.read_mesh(ROOT / "examples" / "meshes" / "bracket.msh", curved=False))[0]()
    (solve, facts), times = contender(rf.read_mesh(sys.argv[2])), []
    for _ in range(2):
        found, started = None, perf_counter()
        found = solve()
        times.append(perf_counter() - started)
    row = dict(zip(("unknowns", "iterations", "tip"), facts(found), strict=True))
    print(json.dumps(row | {"seconds": min(times), "memory": peak_memory()}))
