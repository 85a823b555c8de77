"""The solver of the peers that have no multigrid of their own."""

import numpy as np
import pyamg
from protocol import Prepared

HIERARCHIES = {"SA": pyamg.smoothed_aggregation_solver, "RS": pyamg.ruge_stuben_solver}


def prepared_for_pyamg(matrix, load, variant):
    np.random.seed(0)  # noqa: NPY002 PyAMG draws from it, and all rounds must get one hierarchy.
    hierarchy = HIERARCHIES[variant](matrix)
    return Prepared(
        solve=lambda tolerance: hierarchy.solve(load, tol=tolerance, accel="cg", maxiter=300),
        energy=lambda x: x @ (matrix @ x),
        work=lambda x: x @ load,
    )
