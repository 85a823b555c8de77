"""What the peers' scripts share: the command line, the timing and the report.

Each solves −Δu = 1 with u = 0 on the boundary, from mesh arrays to a relative tolerance of 1e-8.
"""

import json
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

TOLERANCE = 1e-8


class Stopwatch:
    def __init__(self):
        self.stages, self._last = {}, perf_counter()

    def lap(self, stage):
        now = perf_counter()
        self.stages[stage], self._last = now - self._last, now


def peak_memory():
    """Bytes. Unlike `getrusage`, this does not inherit the peak of the parent process."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(solve):
    """`solve(points, cells, degree, variant, watch)` returns the solution's integral."""
    small, large, degree, variant, rounds = sys.argv[1:]
    runs, peak = [], 0
    for index, path in enumerate([small] + [large] * int(rounds)):
        with np.load(path) as arrays:
            points, cells = arrays["points"], arrays["cells"]
        watch = Stopwatch()
        integral = solve(points, cells, int(degree), variant, watch)
        runs.append(watch.stages)
        peak = peak_memory() if index == 1 else peak
    best = {stage: min(run[stage] for run in runs[1:]) for stage in runs[0]}
    return {"stages": best, "integral": float(integral), "memory": peak}


def report(result):
    print(json.dumps(result), flush=True)
