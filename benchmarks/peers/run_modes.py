"""One contender on the six least modes of a cube that is held on one side, to a residual of 1e-6.

The arguments are its name and the boxes along a side. It gets the best of three rounds from its own
mesh object, after a small one to warm up.
"""

import json
import sys
from functools import partial
from time import perf_counter

import numpy as np
from run_solids import LAME, POISSON_RATIO, SHEAR, YOUNG, ngsolve_mesh
from scipy.sparse.linalg import LinearOperator, eigsh

import rfem_fast as rf

COUNT, TOLERANCE = 6, 1e-6


def ours(mesh):
    body = rf.Elasticity(YOUNG, POISSON_RATIO, displacement={"left": 0.0})
    return lambda: rf.eigenmodes(mesh, body, COUNT, tol=TOLERANCE).values


def ngsolve(mesh, by_component):
    """Its sparse Cholesky factors, inside ARPACK's shift-invert mode."""
    import ngsolve as ng

    theirs = ngsolve_mesh(mesh, ["left"])

    def solve():
        with ng.TaskManager():
            make = ng.VectorH1 if by_component else partial(ng.H1, dim=3)
            space = make(theirs, order=2, dirichlet="left")
            u, v = space.TnT()
            own, test = ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))
            energy = 2 * SHEAR * ng.InnerProduct(own, test) + LAME * ng.Trace(own) * ng.Trace(test)
            stiffness, mass = (
                ng.BilinearForm(it.Compile() * ng.dx, symmetric=True).Assemble().mat
                for it in (energy, ng.InnerProduct(u, v))
            )
            inverse = stiffness.Inverse(space.FreeDofs(), inverse="sparsecholesky")
            x, y = mass.CreateColVector(), mass.CreateColVector()
            size = len(x.FV().NumPy())

            def operator(matrix):
                def apply(values):
                    x.FV().NumPy()[:] = values
                    y.data = matrix * x
                    return y.FV().NumPy().copy()

                return LinearOperator((size, size), apply, dtype=float)

            options = {"sigma": 0.0, "OPinv": operator(inverse), "tol": TOLERANCE}
            return eigsh(operator(stiffness), COUNT, operator(mass), **options)[0]

    return solve


CONTENDERS = {
    "Default": ours,
    "NGSolve, in blocks of three": partial(ngsolve, by_component=False),
    "NGSolve, by component": partial(ngsolve, by_component=True),
}

if __name__ == "__main__":
    contender = CONTENDERS[sys.argv[1]]
    contender(rf.unit_cube(min(6, int(sys.argv[2]))))()
    solve, times = contender(rf.unit_cube(int(sys.argv[2]))), []
    for _ in range(3):
        started = perf_counter()
        values = solve()
        times.append(perf_counter() - started)
    print(json.dumps({"seconds": min(times), "values": np.sort(values).tolist()}))
