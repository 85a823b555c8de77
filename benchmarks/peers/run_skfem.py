import numpy as np
import skfem
from protocol import report, run
from skfem.helpers import dot
from skfem.models.poisson import laplace, mass, unit_load
from with_pyamg import prepared_for_pyamg

ELEMENTS = {(2, 1): skfem.ElementTriP1, (2, 2): skfem.ElementTriP2, (3, 1): skfem.ElementTetP1}


def volume_terms(basis, case):
    if len(case.diffusions) == 1:
        return case.diffusions[0] * laplace.assemble(basis), case.sources[0] * unit_load.assemble(
            basis
        )
    k, f = (np.take(by, case.materials)[:, None] for by in (case.diffusions, case.sources))
    return (
        skfem.BilinearForm(lambda u, v, _: k * dot(u.grad, v.grad)).assemble(basis),
        skfem.LinearForm(lambda v, _: f * v).assemble(basis),
    )


def prepare(case, variant, lap):
    dimension, degree = case.points.shape[1], case.degree
    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    mesh = kind(np.ascontiguousarray(case.points.T), np.ascontiguousarray(case.cells.T))
    mesh.boundary_facets()
    lap("mesh")
    element = ELEMENTS[dimension, degree]()
    basis = skfem.Basis(mesh, element, intorder=max(2 * degree - 2, degree))
    matrix, load = volume_terms(basis, case)
    if case.film:
        matrix += case.film * mass.assemble(skfem.FacetBasis(mesh, element))
    else:
        matrix, load, _, _ = skfem.condense(matrix, load, D=basis.get_dofs())
    lap("assembly")
    return prepared_for_pyamg(matrix, load, variant)


report(run(prepare, reference_tolerance=1e-11))
