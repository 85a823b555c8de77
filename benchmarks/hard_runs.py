"""One run in time with whichever rfem_fast is first on the path. Prints its figures as JSON."""

import json
import sys
from time import perf_counter

import numpy as np

import rfem_fast as rf
from tests.heating import dry_soil


def infiltration(share):
    mesh, soil, initial, water = dry_soil()
    (last,) = rf.evolve(mesh, soil, initial, [21600 * share**3])
    return last, water(last)


def source_in_time(share):
    problem = rf.Problem(source=lambda x, t: np.sin(20 * t) * (1 + x[0]))
    (last,) = rf.evolve(rf.unit_square(256), problem, 0.0, [0.1 * share], rf.FEM(), step=1e-3)
    return last, last.recovered.integral()


if __name__ == "__main__":
    run = globals()[sys.argv[1]]
    run(0.02)
    started = perf_counter()
    last, result = run(float(sys.argv[2]))
    print(
        json.dumps(
            {"seconds": perf_counter() - started, "steps": last.info.steps, "result": result}
        )
    )
