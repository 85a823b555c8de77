"""0→1 on `unit_square(n)` under mpiexec, with one thread on each rank."""

import sys
from time import perf_counter

from mpi4py import MPI
from protocol import peak_memory, report

import rfem_fast as rf

world = MPI.COMM_WORLD
rf.set_num_threads(1)
for n in (32, int(sys.argv[1])):
    started = perf_counter()
    solution = rf.solve(rf.unit_square(n, comm=world), rf.Problem(source=1.0))
    seconds = perf_counter() - started
result = {
    "seconds": seconds,
    "iterations": solution.info.iterations,
    "integral": solution.recovered.integral(),
    "memory": world.allreduce(peak_memory(), MPI.MAX),
}
if world.rank == 0:
    report(result)
