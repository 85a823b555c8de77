"""Run under mpiexec. Two ranks solve while the others wait, and then all solve."""

import pytest
from mpi4py import MPI

import rfem_fast as rf
from tests.support import TORSION

world, whole = MPI.COMM_WORLD, rf.unit_square(16)
expected = pytest.approx(rf.solve(whole, TORSION).recovered.integral(), rel=1e-7)
pair = world.Split(0 if world.rank < 2 else MPI.UNDEFINED)
if world.rank < 2:
    assert rf.solve(rf.unit_square(16, comm=pair), TORSION).recovered.integral() == expected
    assert rf.solve(whole, TORSION, comm=pair).recovered.integral() == expected
    pair.Free()
else:
    with pytest.raises(ValueError, match="COMM_NULL"):
        rf.solve(whole, TORSION, comm=pair)
world.barrier()
assert rf.solve(whole, TORSION, comm=world).recovered.integral() == expected
world.barrier()
if world.rank == 0:
    print("passed")
