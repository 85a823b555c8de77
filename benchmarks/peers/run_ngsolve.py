import netgen.meshing
import ngsolve as ng
import numpy as np
from protocol import TOLERANCE, measure, report


def build_mesh(points, cells):
    dimension = points.shape[1]
    mesh = netgen.meshing.Mesh(dim=dimension)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dimension))))
    mesh.AddElements(dim=dimension, index=mesh.AddRegion("body", dim=dimension), data=cells)
    # NGSolve does not find the boundary itself. These domains are unit boxes, so a test on the
    # coordinates does, at almost no cost to it.
    walls = np.hstack([points < 1e-12, points > 1 - 1e-12]) @ (1 << np.arange(2 * dimension))
    near = cells[(walls > 0)[cells].sum(axis=1) >= dimension]
    facets = np.vstack([np.delete(near, corner, axis=1) for corner in range(dimension + 1)])
    facets = np.ascontiguousarray(facets[np.bitwise_and.reduce(walls[facets], axis=1) > 0])
    wall = mesh.AddRegion("wall", dim=dimension - 1)
    mesh.AddElements(dim=dimension - 1, index=wall, data=facets)
    return ng.Mesh(mesh)


def solve(points, cells, degree, variant, watch):
    with ng.TaskManager():
        mesh = build_mesh(points, cells)
        watch.lap("mesh")
        space = ng.H1(mesh, order=degree, dirichlet="wall")
        u, v = space.TnT()
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=variant == "Cholesky")
        amg = ng.Preconditioner(form, "h1amg") if variant == "AMG CG" else None
        form.Assemble()
        load = ng.LinearForm(v * ng.dx).Assemble()
        watch.lap("assembly")
        solution = ng.GridFunction(space)
        if variant == "Cholesky":
            inverse = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            preconditioner = amg.mat if amg else form.mat.CreateSmoother(space.FreeDofs())
            inverse = ng.CGSolver(
                form.mat, preconditioner, precision=TOLERANCE, maxsteps=10_000, printrates=False
            )
        solution.vec.data = inverse * load.vec
        watch.lap("solve")
        return ng.InnerProduct(load.vec, solution.vec)


report(measure(solve))
