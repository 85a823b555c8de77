"""Convection and adaptivity at a million cells."""

from collections import Counter
from time import perf_counter

import rfem_fast as rf
from examples.paper.problems import CORNER, field_a
from tests.support import TORSION, vortex

from .sizes import TINY, sized

PAPERS = {"(a)": field_a, "(1, 1)": (1, 1)}
DIFFUSIONS = (1, 1e-2, 1e-4, 1e-8)


def timed_solve(mesh, problem):
    started = perf_counter()
    info = rf.solve(
        mesh, problem, rf.RFEM(0, 1, robust=True), solver="cg" if problem is TORSION else "gmres"
    ).info
    return info, perf_counter() - started


def test_convection(once, publish):
    def rows(name, small, large, fields):
        for field, velocity in fields.items():
            entries = []
            for problem in (rf.Problem(epsilon, 1.0, velocity) for epsilon in DIFFUSIONS):
                first = timed_solve(small, problem)[0]
                # In turn, so that both meet the same load on the machine.
                runs = [timed_solve(large, case) for case in (TORSION, problem) * 2]
                diffusion, seconds = (min(run[1] for run in runs[turn::2]) for turn in (0, 1))
                last = runs[-1][0]
                assert first.solver == last.solver == "gmres"
                assert TINY or last.iterations <= (
                    min(60, 2 * first.iterations) if field in PAPERS else 60
                )
                entries.append(f"{first.iterations}, {last.iterations}; {seconds / diffusion:.1f}×")
            yield [name, field, *entries]

    def table():
        yield from rows(
            "criss-cross",
            rf.unit_square(sized(64, 8)),
            rf.unit_square(sized(512, 16)),
            PAPERS | {"vortex": vortex},
        )
        yield from rows(
            "cube",
            rf.unit_cube(sized(14, 4)),
            rf.unit_cube(sized(55, 6)),
            {"(1, 0.5, 0.3)": (1, 0.5, 0.3)},
        )

    publish(
        "convection",
        ["Mesh", "Velocity", *(f"ε = {epsilon:g}" for epsilon in DIFFUSIONS)],
        once(lambda: list(table())),
    )


def test_adapting_to_a_million_triangles(once, publish):
    def run():
        list(rf.adapt(rf.l_shape(2), CORNER, max_cells=3000))
        started, stages, iterations = perf_counter(), Counter(), []
        for solution in rf.adapt(rf.l_shape(2), CORNER, max_cells=1_500_000, solver="cg"):
            stages.update(solution.info.timings)
            iterations.append(solution.info.iterations)
            if solution.info.unknowns >= sized(1_000_000, 3000):
                break
        total = perf_counter() - started
        assert max(iterations) <= 40
        share = (stages["estimate"] + stages["refine"]) / total
        return [
            f"{solution.info.unknowns:,}",
            len(iterations),
            f"{total:.0f}",
            f"{share:.0%}",
            max(iterations),
        ]

    publish(
        "adaptivity",
        ["Triangles", "Steps", "Seconds", "Estimate, mark, refine", "Most iterations"],
        [once(run)],
    )
