import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from rfem_fast.cli.expressions import parse_expression
from tests.support import DATA, ROOT

PLATE = str(DATA / "plate_4.1_ascii.msh")


def facts(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_with_no_data_it_solves_for_a_unit_source_and_says_so(capsys):
    assert main(["solve", "square:16", "--degrees", "0", "1", "--json"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert (found["cells"], found["unknowns"]) == (1024, 1024)
    assert found["integral"] == pytest.approx(0.0348754014)
    assert "f = 1" in err
    assert facts(capsys, "solve", "square:4", "--dirichlet", "2")["integral"] == pytest.approx(2)


def test_flags_state_the_same_problem_as_python(capsys):
    found = facts(
        capsys, "solve", PLATE, "--degrees", "1", "2", "--refine", "1",
        "--diffusion", "béton=[2, 0.5], [0.5, 1+x]", "--diffusion", "3",
        "--source", "-sin(pi*x)*y^2", "--reaction", "x<=1=4", "--reaction", "0",
        "--dirichlet", "hot side=1", "--robin", "4=25,-max(125, y)", "--neumann", "x>=1",
    )  # fmt: skip
    problem = rf.Problem(
        {"béton": lambda x: [[2, 0.5], [0.5, 1 + x[0]]], "steel": 3},
        lambda x: -np.sin(np.pi * x[0]) * x[1] ** 2,
        reaction={"béton": 4, "steel": 0},
        dirichlet={"hot side": 1},
        robin={4: (25, -125)},
        neumann={lambda x: (x[0] > 0) & (x[0] < 2): lambda x: x[0] >= 1},
    )
    solution = rf.solve(rf.read_mesh(PLATE).refined(), problem, rf.RFEM(1, 2))
    assert found["integral"] == pytest.approx(solution.recovered.integral())
    assert found["fluxes"]["hot side"] == pytest.approx(solution.flux("hot side"))


@pytest.mark.parametrize(
    ("arguments", "method"),
    [
        ("square:4", "RFEM(0, 1, robust=True)"),
        ("cube:2:hexahedron", "RFEM(1, 1, basis='tensor', robust=True)"),
        ("square:4 --degrees 1 2", "RFEM(1, 2)"),
        ("square:4:quad --robust", "RFEM(1, 1, robust=True)"),
        ("square:4 --degrees 1 2 --robust", "RFEM(1, 2, robust=True)"),
        ("square:4 --penalty 2 --robust", "RFEM(0, 1, penalty=2.0, robust=True)"),
        ("voronoi:9 --recovery clement --penalty 2", "RFEM(1, 1, recovery='clement', penalty=2.0)"),
        ("lshape:2 --fem 2 --solver direct", "FEM(degree=2)"),
        (
            "square:4:quad --dg 1 --velocity -y,x",
            "InteriorPenalty(degree=1, penalty=None, theta=1.0)",
        ),
    ],
)
def test_meshes_and_methods(capsys, arguments, method):
    assert facts(capsys, "solve", *arguments.split())["method"] == method


def test_the_summary_lists_each_boundarys_condition(capsys):
    assert main(["solve", "square:4", "--robin", "left=2,3", "--neumann", "y>0.99=x"]) == 0
    out, err = capsys.readouterr()
    assert "'left': Robin, a = 2, g = 3\n" in out
    assert "'right': Dirichlet, u = 0\n" in out
    assert "'top': Neumann, g = a function of x\n" in out
    assert "held at 0" in err
    assert main(["solve", PLATE, "--dirichlet", "hot side=1"]) == 0
    assert "the rest: insulated\n" in capsys.readouterr().out
    found = facts(capsys, "solve", "square:4", "--dirichlet", "x<0.3=1")
    assert found["conditions"]["top"] == "insulated; Dirichlet, u = 1"


def test_the_share_and_the_balance_are_reported(capsys):
    flags = ["square:32", "--diffusion", "1e4,1", "--dirichlet", "top=0", "--source", "1"]
    assert facts(capsys, "solve", *flags)["stabilisation_share"] < 0.01
    assert main(["solve", *flags, "--degrees", "0", "1", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["stabilisation_share"] > 0.1
    assert "--robust" in err
    found = facts(capsys, "solve", *flags, "--velocity", "0,-1")
    assert sum(found["advected"].values()) - sum(found["fluxes"].values()) == pytest.approx(1)


def test_transport_takes_the_default_for_a_flow_and_keeps_bounds(capsys):
    front = [
        "square:12",
        "--diffusion",
        "1e-6",
        "--velocity",
        "0.8,0.6",
        "--dirichlet",
        "left=1",
        "--dirichlet",
        "bottom=0",
    ]
    default = repr(rf.solve(rf.unit_square(2), rf.Problem(velocity=(1, 0))).method)
    adapting, in_time = ["--adapt", "0", "--max-cells", "900"], ["--until", "0.2", "--step", "0.1"]
    for words in (
        ["solve", *front],
        ["solve", *front, *adapting],
        ["evolve", *front, *in_time],
    ):
        found = facts(capsys, *words)
        assert (found["method"], found["bounds"]) == (default, [0, 1])
        assert (found["minimum"], found["maximum"]) == (0, 1)
    for flags, method, bounds in (
        ("--bounds off", default, None),
        ("--bounds -0.5,none", default, [-0.5, None]),
        ("--robust", "RFEM(0, 1, robust=True)", None),
        ("--robust --bounds on", "RFEM(0, 1, robust=True)", [0, 1]),
    ):
        found = facts(capsys, "solve", *front, *flags.split())
        assert (found["method"], found["bounds"]) == (method, bounds)
    for bounds, cause in (("0,0.5", "contradict"), ("1", "--bounds needs")):
        assert main(["solve", *front, "--bounds", bounds]) == 1
        assert cause in capsys.readouterr().err


def test_a_conservative_flow_with_a_given_supply(capsys):
    flags = "--velocity 1+x,0 --convection conservative --total-flux left=3 --neumann 0"
    found = facts(capsys, "solve", "square:8", *flags.split())
    assert found["advected"]["right"] == pytest.approx(3)
    assert found["conditions"]["left"] == "total flux, g = 3"


def test_certify_gives_an_interval_or_its_reason_beside_each_flux_and_mean(capsys):
    wall = ["solve", "square:8", "--source", "1", "--dirichlet", "left=0", "--certify"]
    found = facts(capsys, *wall, "--dirichlet", "right=0")
    assert found["flux_intervals"].keys() == found["fluxes"].keys()
    assert found["flux_intervals"]["left"][0] <= -0.5 <= found["flux_intervals"]["left"][1]
    assert 0 < found["error_bound"] < 0.04
    assert facts(capsys, *wall, "--dirichlet", "top=0")["flux_intervals"]["left"] is None
    assert main([*wall, "--dirichlet", "top=0"]) == 0
    text = capsys.readouterr().out
    assert "touches another Dirichlet part" in text
    assert "'right': 0; the exact one is 0 to 0" in text
    found = facts(capsys, "solve", PLATE, "--dirichlet", "3", "--certify")
    assert found["mean_intervals"]["steel"] == pytest.approx([3, 3])
    assert main([*wall, "--velocity", "1,0"]) == 1
    assert "no bound is guaranteed with a velocity" in capsys.readouterr().err


def test_adaptation_for_a_goal_and_for_other_equations(capsys, tmp_path):
    wall = ["solve", "square:2", "--source", "1", "--dirichlet", "left=0"]
    low, high = facts(capsys, *wall, "--goal", "mean=x<0.5", "--adapt", "1e-4")["goal_interval"]
    assert high - 2e-4 <= low <= 5 / 24 <= high
    for arguments, message in (
        (["--goal", "flux=left"], "needs --adapt"),
        (
            ["--goal", "left", "--adapt", "1"],
            "flux=NAME or mean=NAME",
        ),
    ):
        assert main([*wall, *arguments]) == 1
        assert message in capsys.readouterr().err
    series = tmp_path / "plate.pvd"
    found = facts(capsys, "plate", "lshape:2", "--adapt", "0.03", "-o", str(series))
    assert found["estimate"] <= 0.03
    assert series.read_text().count("<DataSet") > 2
    found = facts(capsys, "stokes", "lshape:2", "--force", "y,-x", "--adapt", "0.1")
    assert found["estimate"] <= 0.1


def test_adaptation_keeps_the_regions_of_flags(capsys):
    arguments = [
        "--diffusion",
        "steel=5",
        "--diffusion",
        "1",
        "--dirichlet",
        "ends=0",
        "--neumann",
        "1",
    ]
    found = facts(capsys, "solve", PLATE, "--adapt", "0.3", *arguments)
    assert found["estimate"] <= 0.3
    assert found["cells"] > 100
    assert found["fluxes"]["ends"] == pytest.approx(-4)


def test_files_are_written(tmp_path, capsys):
    assert (
        main(["solve", PLATE, "-o", str(tmp_path / "u.vtu"), "--plot", str(tmp_path / "u.png")])
        == 0
    )
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    capsys.readouterr()
    assert (
        facts(capsys, "info", str(tmp_path / "u.vtu"))["subdomains"]
        == facts(capsys, "info", PLATE)["subdomains"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.msh", "no such file"),
        ("square:x", "no built-in mesh"),
        ("square:99999999", "too large"),
        ("square:2 --dirichlet lft=0", "unknown boundary 'lft'"),
        ("square:2 --dirichlet left=0 --dirichlet left=1", "given twice"),
        ("square:2 --dirichlet 0 --neumann 1", "only one boundary condition"),
        ("square:2 --robin left=1", "2 parts"),
        ("square:2 --source z", "unknown name 'z'"),
        ("square:2 --source 9^9^9^9", "NaN or infinite"),
        ("square:2 --diffusion -1", "positive definite"),
        ("square:2 --degrees 2 1", "broken_degree"),
        ("square:2 --fem 1 --recovery clement", "does not apply"),
        ("square:2 --dg 1 --robust", "--robust does not apply"),
        ("square:8 --tol 1e-30", "stalled"),
        ("square:2 -o u.txt", "formats that hold"),
        ("square:2 --plot absent/u.png", "folder does not exist"),
        (f"{PLATE} -o {PLATE}", "would overwrite the mesh"),
    ],
)
def test_errors_are_one_line(capsys, arguments, message):
    assert main(["solve", *arguments.split(), "--json"]) == 1
    out, err = capsys.readouterr()
    lines = [line for line in err.splitlines() if "compiling" not in line]
    assert out == ""
    assert len(lines) == 1
    assert message in lines[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2*x^-1", 1),
        ("1 < x < y", 1),
        ("where(x > y or y > 9, 1, atan2(0, -1))", np.pi),
        ("1e-3*y", 0.003),
    ],
)
def test_arithmetic(text, expected):
    value = parse_expression(text, "xy")
    assert (value(np.array([2.0, 3.0])) if callable(value) else value) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "x[0]",
        "(lambda: 1)()",
        "'a'",
        "[x for x in y]",
        "sin(x, y)",
        "sin(x=1)",
        "1j",
        "",
        "(" * 999,
        "+".join("x" * 9999),
    ],
    ids=lambda text: text[:20],
)
def test_nothing_but_arithmetic_is_accepted(text):
    with pytest.raises(ValueError, match="cannot read the expression"):
        parse_expression(text, "xy")


def test_progress_shows_on_a_terminal_only():
    command = [sys.executable, "-m", "rfem_fast", "solve", "square:8", "--json"]
    assert (
        "iteration" not in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    )
    screen, terminal = pty.openpty()
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=terminal, check=True)
    assert b"iteration 1: residual" in os.read(screen, 65536)
    assert json.loads(done.stdout)["cells"] == 256
    os.close(screen), os.close(terminal)


def facts_of(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_rings_wells_films_and_data_in_u(capsys):
    found = facts_of(
        capsys,
        *("solve", "rectangle:2x0.5:8x4:quad", "--axisymmetric", "--fem", 1),
        *("--diffusion", "1+u^2", "--point-source", "1,1/4=3", "--cooling", "right=2,-1"),
        *("--neumann", 0, "--initial", "-0.5"),
    )
    problem = rf.Problem(
        lambda x, u: 1 + u**2,
        dirichlet={},
        robin={"right": (2, -2)},
        axisymmetric=True,
        point_sources={(1, 0.25): 3},
    )
    expected = rf.solve(rf.rectangle((2, 0.5), (8, 4), "quad"), problem, rf.FEM())
    assert found["integral"] == pytest.approx(expected.recovered.integral())
    assert found["fluxes"]["right"] == pytest.approx(-3)


def test_regions_inside_and_periodic_sides(capsys, tmp_path):
    facts_of(capsys, "info", DATA / "wedge.msh", "-o", wedge := tmp_path / "wedge.vtu")
    data = ("--periodic", "file", "--dirichlet", "corner=2", "--point-source", "rim=1", "--fem", 1)
    found = facts_of(capsys, "solve", wedge, *data)
    assert found["fluxes"]["corner"] == pytest.approx(-found["point_sets"]["rim"])
    assert found["conditions"]["start"] == "periodic"
    data = ("--periodic", "left,right", "--mean", "-1e3", "--source", "sin(2*pi*x)")
    assert facts_of(capsys, "solve", "square:8", *data)["integral"] == pytest.approx(-1e3)


def test_evolve_writes_a_series(capsys, tmp_path):
    data = ("--capacity", 2, "--neumann", "left=4*t", "--neumann", 0, "--initial", "x", "--fem", 1)
    times = ("--start", -1, "--until", 2, "--frames", 3, "--step", 0.25)
    picture = ("--plot", tmp_path / "u.png", "--profile", "0,0:1,1")
    found = facts_of(
        capsys, "evolve", "square:4", *data, *times, *picture, "-o", tmp_path / "u.pvd"
    )
    assert [row["time"] for row in found["history"]] == [-1, 0, 1, 2]
    assert [row["mean"] for row in found["history"]] == pytest.approx([0.5, -0.5, 0.5, 3.5])
    assert len(list(tmp_path.iterdir())) == 6


def test_modes(capsys, tmp_path):
    picture = ("--plot", tmp_path / "m.png", "--mode", 2, "--isolines", 5, "--range", "-2,2")
    found = facts_of(capsys, "modes", "square:8", "--count", 3, "--fem", 3, *picture)
    assert found["values"] == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evolve square:2 --times 2,1", "times must rise"),
        ("evolve square:2 --until -1", "--until must lie after --start"),
        ("solve square:2 --source t", "only evolve gives"),
        ("solve square:2 --periodic left", "needs two boundaries"),
        ("solve square:2 --point-source 1", "needs a point and a strength"),
        ("solve square:2 --isolines 3", "needs --plot"),
        ("solve rectangle:2x1:4", "cells needs 2 entries"),
        ("solve box:2x1x1", "give the size and the cells"),
        ("modes square:2 --mode 9", "--mode must lie"),
    ],
)
def test_bad_words_for_the_further_problems(words, message, capsys):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


def test_a_conditioning_study(capsys, tmp_path):
    table, picture = tmp_path / "study.csv", tmp_path / "study.png"
    methods = ["--fem", "1", "--degrees", "0", "1", "--degrees", "1", "2", "--robust"]
    files = ["-o", str(table), "--plot", str(picture)]
    study = facts(capsys, "conditioning", "square:4:triangle", "--levels", "2", *methods, *files)[
        "study"
    ]
    assert study["methods"] == [
        "RFEM(0, 1, robust=True)",
        "RFEM(1, 2, robust=True)",
        "FEM(degree=1)",
    ]
    assert study["condition_numbers"][2] == pytest.approx(np.tan([np.pi / 8, np.pi / 16]) ** -2)
    assert (len(table.read_text().splitlines()), picture.stat().st_size > 0) == (7, True)
    assert main(["conditioning", "voronoi:9", "voronoi:36", "--velocity", "1,0"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[::5] == ["36", "-"]
    for words, message in [(["-o", "u.vtu"], "a .csv"), (["square:4", "--levels", "2"], "single")]:
        assert main(["conditioning", "square:2", *words]) == 1
        assert message in capsys.readouterr().err
