"""What the contenders' scripts share: the problem, the timing, and the search for a tolerance.

A script passes `run` a function `prepare(case, variant, lap)`. That builds the mesh and the system,
calls `lap` after each, and returns a `Prepared`. The job comes as JSON on the command line.
"""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

# From the loosest to the tightest, in quarters of a decade.
_TOLERANCES = 10 ** (-np.arange(14, 45) / 4)
_REFERENCE_TOLERANCE = 1e-12


class Case(NamedTuple):
    """−∇·(k∇u) = f, with k and f by material. On the boundary k ∂u/∂n + film · u = 0, or u = 0.

    `facets` lists the boundary, for those who cannot find it.
    """

    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    materials: np.ndarray
    diffusions: list
    sources: list
    film: float
    degree: int


class Prepared(NamedTuple):
    """`solve(tol)` gives a solution, whose `unknowns` x have `energy` x·Ax and `work` x·b."""

    solve: Callable
    energy: Callable
    work: Callable
    unknowns: Callable = np.asarray


def peak_memory():
    """Bytes. Unlike `getrusage`, this does not inherit the peak of the parent process."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _timed_round(prepare, job, mesh, tolerance):
    with np.load(job[mesh]) as arrays:
        case = Case(**{"facets": None, "materials": None, **arrays}, **job["problem"])
    stages, started = {}, perf_counter()

    def lap(stage):
        stages[stage] = perf_counter() - started - sum(stages.values())

    prepared = prepare(case, job["variant"], lap)
    solution = prepared.solve(tolerance)
    lap("solve")
    return prepared, solution, {"stages": stages, "memory": peak_memory()}


def _true_errors(prepared, reference_tolerance):
    """The relative error in the energy norm, as a function of the solution."""
    exact = prepared.unknowns(prepared.solve(reference_tolerance))
    whole = prepared.energy(exact)
    return lambda found: math.sqrt(abs(prepared.energy(prepared.unknowns(found) - exact)) / whole)


def _loosest(prepared, error_of, target):
    """By bisection. If even the tightest misses the target, the error returned shows it."""
    errors, missed, met = {}, -1, len(_TOLERANCES)
    while met - missed > 1:
        middle = (missed + met) // 2
        errors[middle] = error_of(prepared.solve(_TOLERANCES[middle]))
        missed, met = (missed, middle) if errors[middle] <= target else (middle, met)
    chosen = min(met, len(_TOLERANCES) - 1)
    return {"tolerance": float(_TOLERANCES[chosen]), "error": errors[chosen]}


def run(prepare, reference_tolerance=_REFERENCE_TOLERANCE):
    """One round, after a small one to warm up.

    With `check` it also finds the true error, and with `target` the loosest tolerance for that.
    """
    job = json.loads(sys.argv[1])
    _timed_round(prepare, job, "small", job["tolerance"])
    prepared, solution, result = _timed_round(prepare, job, "large", job["tolerance"])
    result |= {
        "tolerance": job["tolerance"],
        "work": float(prepared.work(prepared.unknowns(solution))),
    }
    if job.get("check"):
        result["error"] = _true_errors(prepared, reference_tolerance)(solution)
    if "target" in job:
        result |= _loosest(prepared, _true_errors(prepared, reference_tolerance), job["target"])
    return result


def report(result):
    print(json.dumps(result), flush=True)
