"""As run_rfem_fast.py, under mpiexec. The first rank makes the mesh, and deals it out."""

from mpi4py import MPI
from protocol import Prepared, report, run

import rfem_fast as rf
from rfem_fast.drivers.discrete import distributed
from rfem_fast.spaces.function import nodal_of

world = MPI.COMM_WORLD
rf.set_num_threads(1)


def prepare(case, variant, lap):
    mesh = distributed(rf.Mesh(case.points, case.cells) if world.rank == 0 else None, world)
    lap("mesh")
    method = rf.FEM(case.degree) if variant == "FEM" else rf.RFEM(case.degree - 1, case.degree)
    system = rf.assemble(mesh, rf.Problem(*case.diffusions, *case.sources), method)
    lap("assembly")
    discrete = system._discrete
    equations, layout = discrete.linear.equations, discrete.equations.layout

    def unknowns(solution):
        values = nodal_of(solution.broken).values
        return values[equations.constraints.free] if variant == "FEM" else values

    return Prepared(
        solve=lambda tolerance: system.solve(solver="cg", tol=tolerance),
        energy=lambda x: layout.dot(x, equations.apply(x)),
        work=lambda x: layout.dot(
            x, layout.cleared(equations.rhs(equations.load(discrete.source)))
        ),
        unknowns=unknowns,
    )


result = run(prepare, reference_tolerance=1e-11)
result["memory"] = world.allreduce(result["memory"])
if world.rank == 0:
    report(result)
