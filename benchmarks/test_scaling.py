"""R-FEM beside plain AMG and over a range of sizes, and what comes before and after a solve."""

import tracemalloc
from functools import partial

import numpy as np
import pyamg
import pytest

import rfem_fast as rf
from tests.support import ROOT, TORSION

from .sizes import TINY, sized
from .support import (
    COOLED,
    HEATED,
    arrays_of,
    best_time,
    cooler_msh,
    cube_file,
    readme_command,
    run_peer,
    square_file,
    unstructured,
)


def test_beside_pyamg_on_the_formed_matrix(once, publish):
    points, cells = arrays_of(rf.unit_square(sized(256, 16)))
    system, found = rf.assemble(rf.Mesh(points, cells), TORSION), {}
    matrix, residuals = system.matrix(), []

    def ours():
        found["ours"] = rf.solve(rf.Mesh(points, cells), TORSION, solver="cg")

    def plain():
        hierarchy = pyamg.smoothed_aggregation_solver(matrix)
        found["plain"] = hierarchy.solve(
            system.rhs, tol=1e-8, accel="cg", maxiter=5000, residuals=residuals
        )

    fast, slow = once(lambda: (best_time(ours), best_time(plain, 1)))
    assert found["plain"] == pytest.approx(found["ours"].broken.values, abs=1e-6)
    publish(
        "plain-amg",
        ["Solver", "Iterations", "Seconds", "Ratio"],
        [
            ["rfem_fast, from mesh arrays", found["ours"].info.iterations, f"{fast:.2f}", "1"],
            ["PyAMG on the formed matrix", len(residuals) - 1, f"{slow:.1f}", f"{slow / fast:.0f}"],
        ],
    )


def test_up_to_33_million_triangles(once, publish):
    def row(name, n):
        make, cells, torsion = {
            "square": (square_file, 4 * n**2, 0.0351442537),
            "cube": (cube_file, 6 * n**3, 0.0201685),
        }[name]
        small = make(sized(128 if name == "square" else 32, 8))
        job = {"small": small, "large": make(n), "problem": HEATED, "variant": "default"}
        job["tolerance"] = 1e-8
        run_peer("rfem_fast", job | {"large": make(sized(512 if name == "square" else 64, 8))})
        result = run_peer("rfem_fast", job)  # With all kernels compiled, which takes memory too.
        assert result["work"] == pytest.approx(torsion, rel=sized(1e-3, 0.05))
        seconds, memory = sum(result["stages"].values()), result["memory"]
        figures = (seconds, 1e6 * seconds / cells, memory / 1e9, memory / 1e3 / cells)
        return [f"`unit_{name}({n})`", f"{cells / 1e6:.2f}M", *(f"{x:.2f}" for x in figures)]

    runs = sized(
        (("square", 1024), ("square", 2880), ("cube", 119)), (("square", 32), ("cube", 16))
    )
    header = ["Mesh", "Cells", "Seconds", "µs a cell", "Peak GB", "GB a million cells"]
    publish("scaling", header, rows := once(lambda: [row(*run) for run in runs]))
    assert float(rows[1][-2]) < 0.5 * 4 * 2880**2 / 1e6


def test_eight_times_the_unknowns(once, publish):
    def row(name, method, make, sizes):
        meshes, times = [make(sized(size, 2 + size // 12)) for size in sizes], []
        solve = partial(rf.solve, problem=TORSION, method=method, solver="cg")
        small = solve(meshes[0])
        for _ in range(2):
            times.append([best_time(partial(solve, mesh), 1) for mesh in meshes])
        first, second = np.min(times, axis=0)
        growth = len(meshes[1].cells) / len(meshes[0].cells)
        assert TINY or growth == pytest.approx(8, rel=0.03)
        label = f"{method.broken_degree}→{method.recovered_degree}"
        label += ", Clément" * (method.recovery == "clement")
        figures = (f"{first:.2f}", f"{second:.1f}", f"{second / first:.1f}")
        return [label, name, f"{small.info.unknowns:,}", *figures]

    clement = partial(rf.RFEM, recovery="clement")
    cases = [
        ("criss-cross", rf.RFEM(1, 3), rf.unit_square, (45, 127)),
        ("cube", rf.RFEM(1, 3), rf.unit_cube, (10, 20)),
        ("criss-cross", clement(0, 1), rf.unit_square, (128, 362)),
        ("unstructured triangles", clement(0, 1), partial(unstructured, 2), (65_000, 520_000)),
        ("cube", clement(0, 1), rf.unit_cube, (24, 48)),
        ("criss-cross", clement(1, 2), rf.unit_square, (45, 127)),
        ("cube", clement(1, 2), rf.unit_cube, (10, 20)),
    ]
    header = ["Method", "Mesh", "Unknowns", "Seconds", "With 8 times as many", "Ratio"]
    publish("growth", header, once(lambda: [row(*case) for case in cases]))


def test_reading_and_writing_beside_solving(once, publish, tmp_path):
    by_material = (
        dict(zip(("cooler", "chip"), COOLED[key], strict=True)) for key in ("diffusions", "sources")
    )
    problem = rf.Problem(*by_material, robin={"air": (COOLED["film"], 0.0)})

    def stages(path):
        kept = []
        reading = best_time(lambda: kept.append(rf.read_mesh(path)), 1)
        solving = best_time(lambda: kept.append(rf.solve(kept[0], problem, solver="cg")), 1)
        return reading, best_time(lambda: kept[1].save(tmp_path / "u.vtu"), 1), solving

    stages(cooler_msh(6))
    read, write, solve = once(
        lambda: min((stages(cooler_msh(sized(1, 6))) for _ in range(3)), key=sum)
    )
    assert len(rf.read_mesh(tmp_path / "u.vtu").cells) > sized(900_000, 5000)
    row = [f"{figure:.2f}" for figure in (read, write, solve, (read + write) / solve)]
    publish("files", ["Read", "Write", "Solve", "(Read + write) / solve"], [row])


def test_start_up(once, publish, tmp_path):
    runs = [partial(readme_command, ROOT, tmp_path / cache) for cache in sized("ab", "a")]
    cold, warm = once(lambda: (min(best_time(run, 1) for run in runs), best_time(runs[0])))
    assert b"compiling" not in runs[0]()
    publish("start-up", ["Cache", "Seconds"], [["empty", f"{cold:.1f}"], ["warm", f"{warm:.1f}"]])


def test_point_values(once, publish):
    function = rf.solve(rf.unit_square(sized(256, 8)), TORSION, rf.FEM(2)).recovered

    def row(count):
        x = np.random.default_rng(0).random((2, count))
        seconds = best_time(lambda: function(x))
        tracemalloc.start()
        values = function(x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert values.mean() == pytest.approx(function.integral(), rel=0.01)
        return [f"{count:,}", f"{1e6 * seconds / count:.2f}", f"{peak / count:.0f}"]

    rows = once(
        lambda: [row(count) for count in sized((250_000, 1_000_000, 4_000_000), (250_000,))]
    )
    publish("point-values", ["Points", "µs a point", "Peak bytes a point"], rows)
