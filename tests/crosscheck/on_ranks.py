"""Compare drawn problems on several ranks with one process's answer, under mpiexec:

mpiexec -n 3 python -m mpi4py -m tests.crosscheck.on_ranks FIRST_SEED COUNT
"""

import copy
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace

import rfem_fast as rf
from tests.parallel.support import world

from .cases import Frame, draw
from .checks import Excused, require_close, same, solved
from .models import MODELS


def is_supported(case):
    is_left_out = case.equation == "plate" or case.option in ("contact", "parts", "inertia")
    return not (is_left_out or case.is_polytopic or case.driver == "modes")


def check(case, folder):
    """In the changed frame, on a mesh that the ranks read in slabs."""
    frame = Frame(case, changed=True)
    alone, shared = (MODELS[case.equation](it) for it in (frame, copy.copy(frame)))
    expected = alone.read(solved(alone))
    if world.rank == 0:
        frame.mesh.save(f"{folder}/mesh.xdmf")
    world.barrier()
    shared.frame.mesh = rf.read_mesh(f"{folder}/mesh.xdmf", comm=world)
    require_close("on the ranks", shared.read(solution := solved(shared)), expected, same(case))
    with suppress(Excused):
        found = shared.read(solved(shared, None, shared.iterative))
        require_close(f"with {shared.iterative}", found, expected, same(case))
    solution.save(f"{folder}/result.pvtu")
    saved = rf.read_solution(f"{folder}/result.pvtu", comm=world)
    read, kept = ({"u": it.recovered(frame.probes)} for it in (saved, solution))
    require_close("in its file", read, kept, 1e-6)


def main(first, count):
    cases = [
        replace(it, driver=it.driver.replace("adapt", "solve"))
        for it in map(draw, range(first, first + count))
    ]
    cases, faults, excused = [*filter(is_supported, cases)], [], 0
    with tempfile.TemporaryDirectory() as own:
        folder = world.bcast(own)
        for case in cases:
            try:
                check(case, folder)
            except Excused:
                excused += 1
            except Exception as error:
                faults.append(f"# {type(error).__name__}: {error}\n{case!r}\n")
        world.barrier()
    if world.rank == 0:
        print(
            *faults, f"{len(faults)} of {len(cases)} cases failed; {excused} were excused", sep="\n"
        )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
