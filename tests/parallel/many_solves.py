"""Run under mpiexec. Memory stays level over 100 solves, on new meshes and on a kept system."""

from pathlib import Path

import pytest
from mpi4py import MPI

import rfem_fast as rf
from tests.support import TORSION

world = MPI.COMM_WORLD
whole, megabytes = rf.unit_square(32), []
kept = rf.assemble(whole, TORSION, comm=world)
for index in range(100):
    mesh = whole if index % 2 else rf.unit_square(32, comm=world)
    assert rf.solve(mesh, TORSION, comm=world).flux() == pytest.approx(-1)
    assert kept.solve(index + 1.0).flux() == pytest.approx(-index - 1)
    megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6)
assert max(megabytes[-20:]) < max(megabytes[:20]) + 4, megabytes[::10]
world.barrier()
if world.rank == 0:
    print("passed")
