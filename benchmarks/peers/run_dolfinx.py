"""For DOLFINx 0.5, as Debian 12 packages it. Run it under mpiexec."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from protocol import Prepared, report, run

world = MPI.COMM_WORLD
# The coarsening is that of rfem_fast/parallel/algebra.py.
TUNED = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_all": "l1scaled-SOR/Jacobi",
    "relax_type_coarse": "l1scaled-SOR/Jacobi",
    "no_CF": "true",
}
HYPRE = {
    "hypre CG": {},
    "tuned hypre CG": TUNED,
    "tuned hypre CG, Chebyshev": TUNED | {"relax_type_all": "Chebyshev"},
    "tuned hypre CG, aggressive": TUNED | {"agg_nl": 1},
}


def build_mesh(case):
    dimension = case.points.shape[1]
    shape = ufl.Cell({2: "triangle", 3: "tetrahedron"}[dimension], dimension)
    cells, points = (
        np.array_split(rows, world.size)[world.rank] for rows in (case.cells, case.points)
    )
    geometry = ufl.Mesh(ufl.VectorElement("Lagrange", shape, 1))
    domain = mesh.create_mesh(world, cells.astype(np.int64), points, geometry, mesh.GhostMode.none)
    domain.topology.create_connectivity(dimension - 1, dimension)
    return domain, mesh.exterior_facet_indices(domain.topology)


def by_material(domain, case, values):
    if len(values) == 1:
        return values[0]
    function = fem.Function(fem.FunctionSpace(domain, ("DG", 0)))
    function.x.array[:] = np.take(values, case.materials[domain.topology.original_cell_index])
    return function


def krylov_solver(matrix, variant, dimension):
    solver = PETSc.KSP().create(world)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.getPC().setType("hypre" if variant in HYPRE else "jacobi")
    if variant in HYPRE:
        threshold = {"strong_threshold": 0.25 if dimension == 2 else 0.5}
        for name, value in (HYPRE[variant] | threshold).items():
            PETSc.Options()[f"pc_hypre_boomeramg_{name}"] = value
    solver.setFromOptions()
    return solver


def prepare(case, variant, lap):
    dimension = case.points.shape[1]
    domain, wall = build_mesh(case)
    world.barrier()
    lap("mesh")
    space = fem.FunctionSpace(domain, ("Lagrange", case.degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    diffusion, source = (by_material(domain, case, by) for by in (case.diffusions, case.sources))
    form, conditions = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, []
    if case.film:
        form += case.film * u * v * ufl.ds
    else:
        fixed = fem.locate_dofs_topological(space, dimension - 1, wall)
        conditions = [fem.dirichletbc(PETSc.ScalarType(0), fixed, space)]
    matrix = petsc.assemble_matrix(fem.form(form), conditions)
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(source * v * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, conditions)
    world.barrier()
    lap("assembly")
    solver = krylov_solver(matrix, variant, dimension)

    def solve(tolerance):
        solver.setTolerances(rtol=tolerance)
        solver.solve(load, x := load.duplicate())
        return x

    return Prepared(solve, lambda x: x.dot(matrix * x), load.dot, lambda x: x)


result = run(prepare)
result["memory"] = world.allreduce(result["memory"])
if world.rank == 0:
    report(result)
