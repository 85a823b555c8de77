"""For DOLFINx 0.5, as Debian 12 packages it. Run it under mpiexec."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from protocol import TOLERANCE, measure, report

world = MPI.COMM_WORLD


def solve(points, cells, degree, variant, watch):
    def lap(stage):
        world.barrier()
        watch.lap(stage)

    dimension = points.shape[1]
    shape = ufl.Cell({2: "triangle", 3: "tetrahedron"}[dimension], dimension)
    own_cells, own_points = (
        np.array_split(rows, world.size)[world.rank] for rows in (cells, points)
    )
    geometry = ufl.Mesh(ufl.VectorElement("Lagrange", shape, 1))
    domain = mesh.create_mesh(
        world, own_cells.astype(np.int64), own_points, geometry, mesh.GhostMode.none
    )
    domain.topology.create_connectivity(dimension - 1, dimension)
    wall = mesh.exterior_facet_indices(domain.topology)
    lap("mesh")
    space = fem.FunctionSpace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    fixed = fem.locate_dofs_topological(space, dimension - 1, wall)
    conditions = [fem.dirichletbc(PETSc.ScalarType(0), fixed, space)]
    matrix = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), conditions)
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(v * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, conditions)
    lap("assembly")
    PETSc.Options()["pc_hypre_boomeramg_strong_threshold"] = 0.25 if dimension == 2 else 0.5
    solver = PETSc.KSP().create(world)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType({"hypre CG": "hypre", "Jacobi CG": "jacobi"}[variant])
    solver.setTolerances(rtol=TOLERANCE)
    solver.setFromOptions()
    x = load.duplicate()
    solver.solve(load, x)
    lap("solve")
    return load.dot(x)


result = measure(solve)
result["memory"] = world.allreduce(result["memory"])
if world.rank == 0:
    report(result)
