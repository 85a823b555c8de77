"""Run under mpiexec. After two outputs the second rank is killed, or fails alone in a solver."""

import os
import signal
import sys

import rfem_fast as rf
from rfem_fast.parallel import algebra, communication
from tests.parallel.support import output_folder, world

communication._PATIENCE = 0.5


def fail(*_):
    if sys.argv[2] == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    raise MemoryError


def outputs():
    heated = rf.Problem(source=lambda x: 2 * x[0], dirichlet={})
    for solution in rf.evolve(rf.unit_square(8, comm=world), heated, 0.0, [1, 2, 3], step=0.5):
        yield solution
        if world.rank == 1 and solution.time == 2:
            algebra.Multigrid.__call__ = fail


rf.save_series(output_folder() / "run.pvd", outputs())
