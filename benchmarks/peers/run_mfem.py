"""For the wheel on PyPI, which is serial and has no hypre."""

import mfem.ser as mfem
import numpy as np
from protocol import Prepared, report, run
from scipy.sparse import csr_array
from with_pyamg import prepared_for_pyamg

SIMPLICES = {1: mfem.Geometry.SEGMENT, 2: mfem.Geometry.TRIANGLE, 3: mfem.Geometry.TETRAHEDRON}


def integers(values):
    array = mfem.intArray(values.size)
    array.GetDataArray()[:] = values.ravel()
    return array


def build_mesh(case):
    """It is handed its boundary. The mesh borrows the coordinates, so they are returned too."""
    count, dimension = case.points.shape
    coordinates = mfem.Vector(3 * count)
    coordinates.GetDataArray()[:] = np.pad(case.points, ((0, 0), (0, 3 - dimension))).ravel()
    tables = (case.cells, case.materials + 1, case.facets, np.ones(len(case.facets)))
    cells, materials, facets, walls = map(integers, tables)
    mesh = mfem.Mesh(
        *(coordinates.GetData(), count),
        *(cells.GetData(), SIMPLICES[dimension], materials.GetData(), len(case.cells)),
        *(facets.GetData(), SIMPLICES[dimension - 1], walls.GetData(), len(case.facets)),
        dimension,
    )
    mesh.Finalize(False, True)
    return mesh, coordinates


def prepare(case, variant, lap):
    mesh, _coordinates = build_mesh(case)
    lap("mesh")
    elements = mfem.H1_FECollection(case.degree, mesh.Dimension())
    space, fixed = mfem.FiniteElementSpace(mesh, elements), mfem.intArray()
    diffusion, source = (
        mfem.PWConstCoefficient(mfem.Vector(values)) for values in (case.diffusions, case.sources)
    )
    form, film = mfem.BilinearForm(space), mfem.ConstantCoefficient(case.film)
    form.AddDomainIntegrator(mfem.DiffusionIntegrator(diffusion))
    if case.film:
        form.AddBoundaryIntegrator(mfem.MassIntegrator(film))
    else:
        space.GetBoundaryTrueDofs(fixed)
    form.Assemble()
    form.EliminateVDofs(fixed, mfem.Operator.DIAG_KEEP)
    form.Finalize()
    linear = mfem.LinearForm(space)
    linear.AddDomainIntegrator(mfem.DomainLFIntegrator(source))
    linear.Assemble()
    linear.SetSubVector(fixed, 0.0)
    lap("assembly")
    own, load = form.SpMat(), linear.GetDataArray().copy()
    matrix = csr_array((own.GetDataArray(), own.GetJArray(), own.GetIArray()), copy=True)
    if variant != "Gauss–Seidel CG":
        return prepared_for_pyamg(matrix, load, variant)
    own = mfem.SparseMatrix(own)  # The form's goes with the form.

    def solve(tolerance):
        x = mfem.Vector(np.zeros(len(load)))
        mfem.PCG(own, mfem.GSSmoother(own), mfem.Vector(load), x, -1, 5000, tolerance**2, 0.0)
        return x.GetDataArray().copy()

    return Prepared(solve, lambda x: x @ (matrix @ x), lambda x: x @ load)


report(run(prepare, reference_tolerance=1e-11))
