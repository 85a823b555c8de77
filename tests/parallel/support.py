"""For the scripts that run under mpiexec, in which every rank also solves each problem alone."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import rfem_fast as rf
from tests.support import centres

world = MPI.COMM_WORLD


def output_folder():
    return Path(sys.argv[1])


def dealt(mesh):
    return rf.assemble(mesh, rf.Problem(periodic=False), rf.FEM(), comm=world).mesh


def inner_points(mesh, step=5):
    """Off the centres, through which the facets of a finer mesh would pass."""
    return (0.93 * centres(mesh) + 0.07 * mesh.points[mesh.cells[:, 0]])[::step].T


def assert_near(found, expected, share=1e-6):
    np.testing.assert_allclose(found, expected, 0, share * np.abs(expected).max(), equal_nan=False)


def run_all(checks):
    """Those that the command line names after the folder, or else all."""
    for check in checks:
        if check.__name__ in sys.argv[2:] or not sys.argv[2:]:
            check()
    world.barrier()
    if world.rank == 0:
        print("passed")
