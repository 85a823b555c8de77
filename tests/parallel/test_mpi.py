import functools
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import meshio
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from tests.support import MPI_ENVIRONMENT, ROOT, TORSION

AVAILABLE = shutil.which("mpiexec") and all(map(importlib.util.find_spec, ("mpi4py", "petsc4py")))
# CI sets this, so that a broken set-up fails there and is not skipped.
REQUIRED = bool(os.environ.get("RFEM_FAST_REQUIRE_MPI"))
needs_mpi = pytest.mark.skipif(
    not (AVAILABLE or REQUIRED), reason="PETSc and MPI are not installed"
)


def mpiexec(ranks, *arguments):
    command = ["mpiexec", "-n", ranks, sys.executable, *arguments]
    environment = os.environ | MPI_ENVIRONMENT | {"PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": "1"}
    return subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, timeout=600
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @functools.cache
    def run(ranks):
        folder = tmp_path_factory.mktemp("ranks")
        done = mpiexec(ranks, "-m", "mpi4py", ROOT / "tests" / "parallel" / "on_ranks.py", folder)
        assert done.returncode == 0, done.stderr[:6000]
        return json.loads(done.stdout), folder

    return run


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_results_errors_and_output(run, ranks):
    _, folder = run(ranks)
    whole = rf.read_mesh(ROOT / "examples" / "meshes" / "pipe.msh").refined()
    expected = rf.solve(whole, TORSION).recovered
    sources = [piece.get("Source") for piece in ElementTree.parse(folder / "u.pvtu").iter("Piece")]
    pieces = [meshio.read(folder / source) for source in sources]
    assert len(pieces) == ranks
    assert sum(len(piece.cells[0]) for piece in pieces) == len(whole.cells)
    for piece in pieces:
        assert piece.point_data["recovered"] == pytest.approx(
            expected(piece.points.T[:2]), abs=1e-10
        )
    assert rf.read_mesh(folder / "u.vtu", merge_points=True).measure == pytest.approx(whole.measure)
    for name in ("u.vtu", "u.pvtu"):
        saved = rf.read_solution(folder / name)
        assert saved.recovered.mean("foam") == pytest.approx(expected.mean("foam"))


@needs_mpi
def test_iteration_counts_hardly_depend_on_the_ranks(run):
    assert run(4)[0] == pytest.approx(run(1)[0], rel=0.25)


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "script"),
    [
        (2, "many_solves.py"),
        (3, "some_ranks.py"),
        (3, "short_messages.py"),
        (2, "equations.py"),
        (5, "equations.py"),
        (3, "files.py"),
    ],
)
def test_scripts(ranks, script, tmp_path):
    done = mpiexec(ranks, "-m", "mpi4py", ROOT / "tests" / "parallel" / script, tmp_path)
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr[:6000]


@needs_mpi
@pytest.mark.parametrize(("ranks", "first"), [(1, 0), (2, 20), (3, 540)])
def test_drawn_problems(ranks, first):
    done = mpiexec(ranks, "-m", "mpi4py", "-m", "tests.crosscheck.on_ranks", first, 20)
    assert done.returncode == 0, done.stdout + done.stderr[:6000]
    assert re.fullmatch(r"0 of \d\d? cases failed; [01] were excused\n", done.stdout)


@needs_mpi
@pytest.mark.parametrize("how", ["killed", "failed"])
def test_a_run_that_loses_a_rank_ends_and_leaves_its_outputs(how, tmp_path):
    done = mpiexec(2, ROOT / "tests" / "parallel" / "lost_rank.py", tmp_path, how)
    assert done.returncode != 0
    assert how == "killed" or "error on rank 1: MemoryError" in done.stderr
    saved = rf.read_solution(tmp_path / "run.pvd")
    assert (saved.time, saved.recovered.mean()) == pytest.approx((2, 2))


@needs_mpi
def test_the_commands_for_solids_and_periodic_flow(tmp_path, capsys):
    bracket = ROOT / "examples" / "meshes" / "bracket.msh"
    converted = str(tmp_path / "bracket.xdmf")
    assert main(["convert", str(bracket), converted]) == 0
    solid = "--young 7e4 --poisson-ratio 0.3 --displacement bolts=0 --traction tip=0,0,-3"
    drift = "--velocity 1,0.2 --diffusion 0.01 --source x --periodic left,right --dirichlet 0"
    for words, keys in (
        (["elasticity", converted, *solid.split()], ["total_reaction", "von_mises", "maximum"]),
        (["solve", "square:12:quad", *drift.split()], ["fluxes", "advected", "integral"]),
    ):
        done = mpiexec(2, "-m", "rfem_fast", *words, "--mpi", "--json", "-o", tmp_path / "u.pvtu")
        assert done.returncode == 0, done.stderr[:6000]
        capsys.readouterr()
        assert main([*words, "--json"]) == 0
        found, expected = json.loads(done.stdout), json.loads(capsys.readouterr().out)
        for key in keys:
            assert found[key] == pytest.approx(expected[key], rel=1e-5, abs=1e-5)


@needs_mpi
def test_the_command_prints_once(tmp_path):
    done = mpiexec(
        3, "-m", "rfem_fast", "solve", "square:16", "--mpi", "--json", "-o", tmp_path / "u.pvtu"
    )
    found, expected = json.loads(done.stdout), rf.solve(rf.unit_square(16), TORSION)
    assert found["integral"] == pytest.approx(expected.recovered.integral(), rel=1e-7)
    assert found["conditions"]["top"] == "Dirichlet, u = 0"
    assert done.stderr.count("f = 1") == 1
    done = mpiexec(3, "-m", "rfem_fast", "solve", "square:16", "--mpi", "--source", "sqrt(1.9-x-y)")
    assert done.returncode != 0
    assert done.stderr.count("source is NaN") == 1


@needs_mpi
def test_the_command_restarts_on_other_ranks_and_writes_a_table(tmp_path):
    run = "-m", "rfem_fast", "evolve", "square:8", "--mpi", "--source", "1+x", "--probe", "0.9,0.8"
    done = mpiexec(3, *run, "--times", "0.02", "-o", tmp_path / "u.vtu")
    assert done.returncode == 0, done.stderr[:6000]
    rest = "--restart", tmp_path / "u.vtu", "--times", "0.05", "--csv", tmp_path / "u.csv"
    done = mpiexec(2, *run, *rest, "--json")
    assert done.returncode == 0, done.stderr[:6000]
    (whole,) = rf.evolve(rf.unit_square(8), rf.Problem(source=lambda x: 1 + x[0]), 0.0, [0.05])
    (probe,) = json.loads(done.stdout)["probes"]
    assert probe["u"] == pytest.approx(whole.recovered([0.9, 0.8]), rel=1e-3)
    assert repr(probe["u"]) in (tmp_path / "u.csv").read_text()


def test_without_petsc_the_command_says_what_it_needs(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for name in ("communication", "libraries"):
        monkeypatch.delitem(sys.modules, f"rfem_fast.parallel.{name}", raising=False)
    assert main(["solve", "square:2", "--mpi"]) == 1
    assert "needs mpi4py and petsc4py" in capsys.readouterr().err
