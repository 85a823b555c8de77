"""One task, under mpiexec or alone: its name, and then its size or its file."""

import sys
from time import perf_counter

from protocol import peak_memory, report

import rfem_fast as rf

TORSION = rf.Problem(source=1.0)


def solve(size, warm_up=True):
    """The default on `unit_square`, from the mesh to the solution."""
    for n in [min(128, int(size))] * warm_up + [int(size)]:
        started = perf_counter()
        solution = rf.solve(rf.unit_square(n, comm=comm), TORSION, solver="cg")
        seconds = perf_counter() - started
    found = {"iterations": solution.info.iterations, "integral": solution.recovered.integral()}
    return found | {"seconds": seconds}


def iterations(size):
    def square(scale):
        return rf.unit_square(int(scale * int(size)), comm=comm)

    def cube(scale):
        return rf.unit_cube(int(scale * int(size) ** (2 / 3)), comm=comm)

    def front(diffusion, dimension):
        inlets = {"left": lambda x: 1.0 * (x[1] > 0.3), "bottom": 0.0, "front": 0.0}
        held = dict(list(inlets.items())[:dimension])
        return rf.Problem(diffusion, velocity=(1, 0.4, 0.2)[:dimension], dirichlet=held)

    def hanging(dimension):
        return rf.Elasticity(1.0, 0.3, force=(0, -1, 0)[:dimension], displacement={"left": 0.0})

    cases = [("diffusion", square(1), TORSION), ("diffusion", cube(1), TORSION)]
    cases += [(f"transport, A = {it:g}", square(0.5), front(it, 2)) for it in (0, 1e-5, 1e-3, 1)]
    cases += [("transport, A = 0.001", cube(0.5), front(1e-3, 3))]
    cases += [("solid", square(0.25), hanging(2)), ("solid", cube(0.3), hanging(3))]
    return {
        f"{name}|{mesh.cell_count:,} in {mesh.dimension}D": rf.solve(
            mesh, problem, max_iterations=200
        ).info.iterations
        for name, mesh, problem in cases
    }


def read(path):
    started = perf_counter()
    return {"cells": rf.read_mesh(path, comm=comm).cell_count, "seconds": perf_counter() - started}


task, argument, comm = *sys.argv[1:3], None
if task != "threads":
    from mpi4py import MPI

    comm = MPI.COMM_WORLD

rf.set_num_threads(1 if comm else 2)
tasks = {"iterations": iterations, "read": read, "once": lambda size: solve(size, False)}
result = tasks.get(task, solve)(argument)
memories = comm.allgather(peak_memory()) if comm else [peak_memory()]
if not comm or comm.rank == 0:
    report({"result": result, "memories": memories})
