"""The time and the peak memory of one solve with a flow, by the default or by our dG."""

import json
import sys
from time import perf_counter

from protocol import peak_memory, report

import rfem_fast as rf
from rfem_fast.systems.diffusion.bounded import Bounding
from tests.support import jittered, unstructured, vortex

# With about a million unknowns, and a small one to warm up.
MESHES = {
    "triangles": (unstructured, 408, 100),
    "quadrilaterals": (lambda n: jittered(rf.unit_square(n, "quad")), 500, 120),
    "polygons": (lambda n: rf.voronoi_square(n * n), 577, 140),
    "tetrahedra": (rf.unit_cube, 35, 12),
    "hexahedra": (lambda n: rf.unit_cube(n, "hexahedron"), 50, 14),
}


def problem(job):
    if job["flow"] == "vortex":
        return rf.Problem(job["diffusion"], 1.0, lambda x: [*vortex(x[:2]), 0.0][: len(x)])
    # A front and an outflow layer, so that the limiter has work to do.
    return rf.Problem(
        job["diffusion"],
        velocity=lambda x: [1.0, 0.3 + x[0], 0.2][: len(x)],
        dirichlet=lambda x: 1.0 * (x[0] < 1e-9) * (x[1] > 0.2),
    )


def timed_limiter(seconds, kept=Bounding.kept):
    def run(*arguments):
        started, answer = perf_counter(), kept(*arguments)
        seconds.append(perf_counter() - started)
        return answer

    return run


job = json.loads(sys.argv[1])
make, large, small = MESHES[job["mesh"]]
large, small = (6, 4) if job["tiny"] else (large, small)
method, limiting = rf.InteriorPenalty(1) if job["method"] == "dG" else None, [0.0]
Bounding.kept = timed_limiter(limiting)
rf.solve(make(small), problem(job | {"flow": "open"}), method, solver="gmres")
mesh = make(large)
started = perf_counter()
info = rf.solve(mesh, problem(job), method, solver="gmres").info
measures = {"seconds": perf_counter() - started, "memory": peak_memory(), "limiter": limiting[-1]}
report(measures | {"iterations": info.iterations, "unknowns": info.unknowns})
