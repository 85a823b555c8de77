"""Run under mpiexec. None of our messages grows with the mesh or with its number of bodies."""

import pickle

import numpy as np
import pytest
from mpi4py import MPI

import rfem_fast as rf
from rfem_fast.parallel import exchange

exchange._LONGEST_MESSAGE, lengths = 5000, []


class Watched(MPI.Intracomm):
    __module__ = MPI.__name__  # By which petsc4py knows a communicator.


def watch(name):
    def call(self, message, *arguments, **options):
        lengths.append(len(message if name == "Send" else pickle.dumps(message)))
        return getattr(MPI.Intracomm, name)(self, message, *arguments, **options)

    setattr(Watched, name, call)


for name in ("Send", "send", "bcast", "scatter", "gather", "allgather", "allreduce", "alltoall"):
    watch(name)

world, square = Watched(MPI.COMM_WORLD), rf.unit_square(2)
shifts = 2 * np.arange(2000)[:, None, None]
points = (square.points + shifts * np.array([1, 0])).reshape(-1, 2)
islands = rf.Mesh(points, (square.cells + shifts // 2 * len(square.points)).reshape(-1, 3))
held = rf.Problem(source=1.0, dirichlet={lambda x: x[1] == 0: 0.0})
assert rf.solve(islands, held, rf.FEM(), comm=world).flux() == pytest.approx(-2000)
loose = rf.Problem(source=1.0, dirichlet={lambda x: (x[1] == 0) & (x[0] > 1.5): 0.0})
with pytest.raises(ValueError, match="one of the mesh's 2000 separate bodies"):
    rf.solve(islands, loose, comm=world)
assert world.allreduce(max(lengths), MPI.MAX) == 5000
if world.rank == 0:
    print("passed")
