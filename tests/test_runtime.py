"""Repeatability, threads, processes, the compilation cache and the public names."""

import multiprocessing
import os
import pickle
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import ROOT, TORSION, unstructured


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def torsion(n):
    return rf.solve(rf.unit_square(n), TORSION).recovered.integral()


@pytest.mark.parametrize("problem", [TORSION, rf.Problem(0.01, 1.0, (1, 0.4))], ids=["cg", "gmres"])
def test_results_repeat_exactly_on_any_number_of_threads(problem):
    default, results = rf.get_num_threads(), []
    plain = unstructured(330)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    try:
        for threads in (1, 2, 3):
            rf.set_num_threads(threads)
            results.append(rf.solve(rf.Mesh(plain.points, plain.cells), problem).broken.values)
    finally:
        rf.set_num_threads(default)
    assert all(np.array_equal(results[0], other) for other in results[1:])
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_solves_from_a_thread_pool():
    system = rf.assemble(rf.unit_square(100), TORSION)
    with ThreadPoolExecutor(4) as pool:
        separate = list(pool.map(torsion, [100] * 4))
        shared = list(pool.map(lambda f: system.solve(f).recovered.integral() / f, [1, 2, 4, 8]))
    assert separate + shared == pytest.approx([torsion(100)] * 8, rel=1e-12)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_solves_in_forked_children():
    expected = torsion(150)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(torsion, [150, 150]).get(timeout=120) == [expected] * 2


def test_calls_of_a_users_function_never_overlap():
    running, seen = [], []

    def source(x):
        running.append(None)
        time.sleep(0.002)
        seen.append(len(running))
        running.pop()
        return x[0]

    rf.assemble(rf.unit_square(100), rf.Problem(source=source))
    assert len(seen) > 2
    assert max(seen) == 1


def test_an_error_on_a_worker_thread_reaches_the_caller():
    def source(x):
        if x[1].max() > 0.9:
            raise KeyError("mine")
        return 1.0

    with pytest.raises(KeyError, match="mine"):
        rf.assemble(rf.unit_square(100), rf.Problem(source=source))


def test_solutions_and_systems_pickle():
    system = rf.assemble(rf.voronoi_square(9), TORSION)
    solution = pickle.loads(pickle.dumps(system.solve()))
    assert solution.broken([0.5, 0.5]) == pickle.loads(pickle.dumps(system)).solve().broken(
        [0.5, 0.5]
    )


def test_a_warm_cache_serves_other_meshes_and_degrees_without_compiling():
    warm_up = "from rfem_fast.cli import main; main(['solve', 'square:16', '--degrees', '1', '2'])"
    run_python(warm_up)
    done = run_python(warm_up.replace("square:16", "cube:5").replace("'1', '2'", "'0', '1'"))
    assert "compiling" not in done.stderr


@pytest.mark.long
def test_a_second_process_compiles_the_solver_on_the_first_run(tmp_path):
    code = """
from numba.core import event
from rfem_fast.cli import main
with event.install_recorder("numba:compile") as recorder:
    assert main(["solve", "square:16", "--threads", "2"]) == 0
print({seen.data["dispatcher"].py_func.__module__ for _, seen in recorder.buffer})
"""
    done = run_python(code, NUMBA_CACHE_DIR=str(tmp_path))
    said = done.stdout
    assert done.stderr.count("compiling") == 1
    assert float(re.search(r"integral +(\S+)", said)[1]) == pytest.approx(0.035144, rel=0.01)
    assert "rfem_fast.mesh" in said
    assert not re.search(r"rfem_fast\.(solvers|sparse\.(cellwise|sliced|vectors))", said)


def test_the_library_prints_nothing_and_loads_no_more_than_it_needs():
    code = (
        "import sys, rfem_fast as rf; rf.solve(rf.unit_square(16), rf.Problem(source=1));"
        "assert not {'matplotlib', 'meshio', 'mpi4py', 'petsc4py'} & set(sys.modules);"
        "assert not {'rfem_fast.systems.plate', 'rfem_fast.kernels'} & set(sys.modules);"
        "assert set(rf.__all__) <= set(dir(rf)); [getattr(rf, name) for name in rf.__all__]"
    )
    done = run_python(code)
    assert done.stdout == done.stderr == ""


@pytest.mark.long
def test_kernels_stay_within_their_arrays(tmp_path):
    """Compiled kernels do not check indices, so this runs a tour of them with the checks on."""
    code = """
import warnings, numpy as np, rfem_fast as rf
warnings.filterwarnings("ignore", "the stabilisation|the paper")
for mesh in (rf.unit_square(33), rf.unit_cube(3).refined([0]), rf.voronoi_square(30)):
    for velocity in (None, np.ones(mesh.dimension)):
        for method in (None, rf.RFEM(2, 2), rf.InteriorPenalty()):
            problem = rf.Problem(0.1, 1.0, velocity, 1.0, 0.0, {"left": 1.0})
            solution = rf.solve(mesh, problem, method)
            assert np.isfinite(solution.recovered(mesh.fine.points.T)).all()
tensor = rf.Problem([1e4, 1.0], 1.0)
assert "incomplete" in rf.solve(rf.unit_square(33), tensor, rf.FEM()).info.preconditioner
assert rf.solve(rf.unit_cube(6, "hexahedron"), rf.Problem([1, 1, 1e4], 1.0)).info.solver == "cg"
"""
    assert run_python(code, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path)).stderr == ""


def test_plain_python_gives_the_compiled_answers():
    """The meshes are large enough for multigrid, whose sweeps use the intrinsics."""
    code = """
import warnings, numpy as np, rfem_fast as rf
warnings.filterwarnings("ignore", "the stabilisation")
integrals = [
    rf.solve(mesh, rf.Problem(1.0, 1.0, velocity), method, solver=solver).recovered.integral()
    for mesh, velocity, method, solver in [
        (rf.unit_square(8), None, None, "cg"),
        (rf.unit_square(8), (30, 10), None, "gmres"),
        (rf.unit_square(3).refined([0]), None, rf.RFEM(1, 2), "cg"),
        (rf.unit_cube(3), None, rf.FEM(2), "cg"),
        (rf.voronoi_square(12), None, rf.InteriorPenalty(), "cg"),
    ]
]
print(*integrals)
"""
    plain, compiled = (run_python(code, NUMBA_DISABLE_JIT=flag) for flag in "10")
    assert plain.stderr == ""
    found, expected = (list(map(float, done.stdout.split())) for done in (plain, compiled))
    assert found == pytest.approx(expected, rel=1e-7)
    assert len(found) == 5


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rf.__all__ if not re.search(rf"`{name}\b", reference)] == []
    exposed = {name for name in dir(rf) if name[0] != "_" and callable(getattr(rf, name))}
    assert exposed | {"kernels"} == set(rf.__all__)
