"""It also runs on other commits, so it keeps to the public names."""

import numpy as np
from protocol import Prepared, report, run

import rfem_fast as rf


def everywhere(x):
    return np.ones(x.shape[1:], dtype=bool)


def prepare(case, variant, lap):
    methods = {"FEM": rf.FEM(case.degree), "RFEM": rf.RFEM(case.degree - 1, case.degree)}
    mesh = rf.Mesh(case.points, case.cells)
    lap("mesh")
    diffusion, source = (
        values[0] if len(values) == 1 else np.take(values, case.materials)
        for values in (case.diffusions, case.sources)
    )
    cooling = {"robin": {everywhere: (case.film, 0.0)}} if case.film else {}
    system = rf.assemble(mesh, rf.Problem(diffusion, source, **cooling), methods.get(variant))
    lap("assembly")

    def unknowns(solution):
        if variant != "FEM":
            return solution.broken.values
        nodes = system._equations.constraints
        return solution.broken.values[nodes.free_index[nodes.space.user_order] >= 0]

    return Prepared(
        solve=lambda tolerance: system.solve(solver="cg", tol=tolerance),
        energy=lambda x: x @ (system.operator @ x),
        work=lambda x: x @ system.rhs,
        unknowns=unknowns,
    )


report(run(prepare, reference_tolerance=1e-11) | {"package": rf.__file__})
