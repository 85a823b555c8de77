import numpy as np
import pyamg
import skfem
from protocol import TOLERANCE, measure, report
from skfem.models.poisson import laplace, unit_load

ELEMENTS = {(2, 1): skfem.ElementTriP1, (2, 2): skfem.ElementTriP2, (3, 1): skfem.ElementTetP1}
HIERARCHIES = {"SA": pyamg.smoothed_aggregation_solver, "RS": pyamg.ruge_stuben_solver}


def solve(points, cells, degree, variant, watch):
    dimension = points.shape[1]
    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    mesh = kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
    mesh.boundary_facets()
    watch.lap("mesh")
    basis = skfem.Basis(mesh, ELEMENTS[dimension, degree](), intorder=max(2 * degree - 2, degree))
    matrix, load = laplace.assemble(basis), unit_load.assemble(basis)
    matrix, load, _, _ = skfem.condense(matrix, load, D=basis.get_dofs())
    watch.lap("assembly")
    x = HIERARCHIES[variant](matrix).solve(load, tol=TOLERANCE, accel="cg", maxiter=500)
    watch.lap("solve")
    return load @ x


report(measure(solve))
