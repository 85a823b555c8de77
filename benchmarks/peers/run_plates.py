"""One contender on the clamped unit square, from its own mesh object to the solution.

The arguments are its name and the numbers of squares along a side. Each of those gets the best of
two rounds, after a small one to warm up. The load is that of w = (sin πx sin πy)².
"""

import json
import sys
from functools import partial
from time import perf_counter

import numpy as np
from protocol import peak_memory

import rfem_fast as rf
from tests.plates.support import bump, bump_load
from tests.support import unstructured


def ours(mesh, method=None, solver="auto"):
    def solve():
        return rf.solve(mesh, rf.Plate(load=bump_load), method, solver=solver)

    def facts(solution):
        unknowns = 3 * len(mesh.points) + len(mesh.facets)
        return unknowns, solution.recovered.l2_error(bump), solution.info.iterations

    return solve, facts


def argyris(mesh):
    """SuperLU takes the ordering for symmetric matrices, which is quicker than its default."""
    import skfem
    from scipy.sparse.linalg import splu
    from skfem.helpers import dd, ddot

    theirs = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())

    def solve():
        basis = skfem.Basis(theirs, skfem.ElementTriArgyris(), intorder=6)
        stiffness = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
        load = skfem.LinearForm(lambda v, w: bump_load(w.x) * v).assemble(basis)
        held = [
            basis.get_dofs(lambda x, axis=axis: x[axis] % 1 == 0).drop([across]).all()
            for axis, across in enumerate(("u_xx", "u_yy"))
        ]
        matrix, rhs, x, free = skfem.condense(stiffness, load, D=np.union1d(*held))
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        x[free] = splu(matrix.tocsc(), diag_pivot_thresh=0, **options).solve(rhs)
        return basis, x

    def facts(found):
        basis, x = found
        square = skfem.Functional(lambda w: (w.u - bump(w.x)) ** 2).assemble(basis, u=x)
        return int(basis.N), square**0.5, 1

    return solve, facts


def hellan_herrmann_johnson(mesh, degree):
    """Hybridised and condensed, so that NGSolve's sparse Cholesky factors apply."""
    import ngsolve as ng
    from netgen import meshing

    made = meshing.Mesh(dim=2)
    made.AddPoints(np.pad(mesh.points, ((0, 0), (0, 1))))
    for dimension, rows in ((2, mesh.cells), (1, mesh.facets[mesh.boundary_facets])):
        made.AddElements(dimension, made.AddRegion("all", dimension), rows.astype(np.int32))
    theirs, (a, b) = ng.Mesh(made), (ng.cos(2 * np.pi * it) for it in (ng.x, ng.y))

    def solve():
        with ng.TaskManager():
            moments = ng.Discontinuous(ng.HDivDiv(theirs, order=degree - 1))
            slopes = ng.NormalFacetFESpace(theirs, order=degree - 1, dirichlet="all")
            space = ng.H1(theirs, order=degree, dirichlet="all") * moments * slopes
            (w, sigma, slope), (v, tau, turn), n = *space.TnT(), ng.specialcf.normal(2)

            def work(moment, deflection, slope):
                kink = (moment * n * n) * ((ng.grad(deflection) - slope) * n)
                bent = ng.InnerProduct(moment, deflection.Operator("hesse"))
                return bent * ng.dx - kink * ng.dx(element_boundary=True)

            terms = work(sigma, v, turn) + work(tau, w, slope) - ng.InnerProduct(sigma, tau) * ng.dx
            form = ng.BilinearForm(terms, condense=True, symmetric=True).Assemble()
            load = ng.LinearForm(4 * np.pi**4 * (4 * a * b - a - b) * v * ng.dx).Assemble().vec
            found = ng.GridFunction(space)
            load.data += form.harmonic_extension_trans * load
            found.vec.data = form.mat.Inverse(space.FreeDofs(True), "sparsecholesky") * load
            found.vec.data += form.harmonic_extension * found.vec + form.inner_solve * load
        return found

    def facts(found):
        square = ng.Integrate((found.components[0] - (1 - a) * (1 - b) / 4) ** 2, theirs, order=10)
        return found.space.FreeDofs(True).NumSet(), square**0.5, 1

    return solve, facts


CONTENDERS = {
    "Default": ours,
    'Default, `"cg"`': partial(ours, solver="cg"),
    "`FEM(3)`": partial(ours, method=rf.FEM(3)),
    '`FEM(3)`, `"cg"`': partial(ours, method=rf.FEM(3), solver="cg"),
    "scikit-fem": argyris,
    "NGSolve, degree 3": partial(hellan_herrmann_johnson, degree=3),
    "NGSolve, degree 4": partial(hellan_herrmann_johnson, degree=4),
}


def measured(contender, n):
    solve, facts = contender(unstructured(n))
    times = []
    for _ in range(2):
        found, started = None, perf_counter()
        found = solve()
        times.append(perf_counter() - started)
    memory = peak_memory()
    row = dict(zip(("unknowns", "error", "iterations"), facts(found), strict=True))
    return row | {"seconds": min(times), "memory": memory}


if __name__ == "__main__":
    rows = [measured(CONTENDERS[sys.argv[1]], n) for n in (12, *map(int, sys.argv[2:]))]
    print(json.dumps(rows[1:]))
