"""Whole jobs from the command line: flags, case files, probes and tables."""

import csv

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from tests.assemblies.support import halves
from tests.test_cli import facts


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_a_job_goes_from_temperature_to_stress_through_case_files(tmp_path, capsys, monkeypatch):
    (job := tmp_path / "job, 1").mkdir()
    (mesh := halves("diagonal", 2, 3)).save(job / "parts.msh")
    (job / "heat.toml").write_text("""
        mesh = "parts.msh"
        parts = true
        fem = 1
        probe = [[0.25, 0.5], [0.75, 0.5]]
        output = "heat.vtu"
        contact = { "a,b" = 0.5 }
        [dirichlet]
        a_left = 0
        b_right = 3
    """)
    (job / "stress.toml").write_text("""
        mesh = "heat.vtu"
        young = { a = 2.0, "*" = 5.0 }
        poisson_ratio = 0.3
        expansion = 0.01
        temperature = "solution('heat.vtu') - 1"
        bonded = ["a_right", "b_left"]
        rollers = ["a_left", "a_bottom"]
        point-load = { "1,1" = [0, -0.01] }
        probe = [0.9, 0.9]
    """)
    monkeypatch.chdir(tmp_path)
    found = facts(capsys, "run", "job, 1/heat.toml")
    assert [it["u"] for it in found["probes"]] == pytest.approx([0.25, 2.75])
    assert found["contacts"] == {"a,b": pytest.approx(-1.0)}
    body = rf.Elasticity(
        {"a": 2.0, "b": 5.0},
        0.3,
        expansion=0.01,
        temperature={"a": lambda x: x[0] - 1, "b": lambda x: x[0] + 1},
        bonded=[("a_right", "b_left")],
        rollers=["a_left", "a_bottom"],
        point_loads={(1, 1): (0, -0.01)},
    )
    (probe,) = facts(capsys, "run", str(job / "stress.toml"))["probes"]
    expected = rf.solve(mesh, body).recovered([0.9, 0.9])
    assert [probe["u_x"], probe["u_y"]] == pytest.approx(expected, rel=1e-5)


def test_flags_after_a_case_file_add_to_it_or_replace_its_values(tmp_path, capsys):
    (case := tmp_path / "case.toml").write_text('mesh = "square:2"\nsource = 1\ndegrees = [1, 2]')
    found = facts(capsys, "run", str(case), "--refine", "1", "--degrees", "0", "1")
    assert (found["cells"], found["method"]) == (64, "RFEM(0, 1)")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('mesh = "square:2"\nsorce = 1', "unknown key 'sorce' for solve; the nearest is 'source'"),
        ('mesh = "square:2"\ncommand = "evolv"', "the nearest is 'evolve'"),
        ("source = 1", "it needs the mesh"),
        ('mesh = "C:\\models\\a.msh"', "single quotes"),
        ('mesh = "square:2"\nparts = "yes"', "the key 'parts': it must be true or false"),
        ('mesh = "square:2"\nprobe = [2, 0.5]', "lies outside the mesh"),
        ('mesh = "square:2"\ncontact = "left,right"', "one conductance"),
        ('mesh = "square:2"\nsource = "q.csv"\nuntil = 1\ncsv = "q.csv"', "would overwrite"),
    ],
)
def test_a_bad_case_file_is_refused_with_its_cause(text, cause, tmp_path, capsys):
    (tmp_path / "q.csv").write_text("0,1\n1,2\n")
    (tmp_path / "case.toml").write_text(text)
    assert main(["run", str(tmp_path / "case.toml")]) == 1
    assert cause in capsys.readouterr().err


def test_a_flow_is_restarted_and_carries_heat(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow = [
        "navier-stokes", "rectangle:2x1:6x3", "--viscosity", "0.05", "--density", "2",
        "--velocity", "left=(1-y^2)*min(5*t, 1), 0", "--velocity", "top=0", "--slip", "bottom",
        "--probe", "1.5,0.5",
    ]  # fmt: skip
    whole = facts(capsys, *flow, "--times", "0.3,0.6")
    facts(capsys, *flow, "--until", "0.3", "--frames", "3", "-o", "run.pvd", "--csv", "run.csv")
    assert table("run.csv")["time"] == pytest.approx([0, 0.1, 0.2, 0.3])
    rest = facts(capsys, *flow, "--restart", "run.pvd", "--times", "0.6", "-o", "last.vtu")
    assert rest["probes"][0]["u_x"] == pytest.approx(whole["probes"][0]["u_x"], rel=1e-4)
    heat = [
        "solve",
        "last.vtu",
        "--diffusion",
        "0.01",
        "--dirichlet",
        "left=0",
        "--neumann",
        "top=1",
    ]
    found = facts(capsys, *heat, "--velocity", "3*flow('last.vtu')")
    inlet = {"left": lambda x, t: [(1 - x[1] ** 2) * min(5 * t, 1), 0 * x[0]], "top": 0.0}
    fluid = rf.NavierStokes(0.05, 2.0, velocity=inlet, slip="bottom")
    (water,) = rf.evolve(rf.rectangle((2, 1), (6, 3)), fluid, 0.0, [0.6])
    problem = rf.Problem(0.01, velocity=3 * water.flow, dirichlet={"left": 0}, neumann={"top": 1})
    expected = rf.solve(water.mesh, problem).recovered.integral()
    assert found["integral"] == pytest.approx(expected, rel=1e-3)


def test_tables_hold_profiles_and_histories_and_names_stay_text(tmp_path, capsys):
    square, names = rf.unit_square(2), ["=1+1", "-1;@A1", '1-2 "é"']
    sides = [square.boundaries[it] for it in ("left", "right", "top")]
    rf.Mesh(square.points, square.cells, boundaries=dict(zip(names, sides, strict=True))).save(
        mesh := tmp_path / "mesh.vtu"
    )
    words = [str(mesh), "--dirichlet", "x", "--csv", str(path := tmp_path / "table.csv")]
    facts(capsys, "solve", *words, "--profile", "0,0:1,1", "--fem", "1")
    assert table(path)["u"] == pytest.approx(table(path)["distance"] / np.sqrt(2), abs=1e-7)
    facts(capsys, "evolve", *words, "--initial", "x", "--times", "1,2", "--probe", "0.3,0.4")
    columns = table(path)
    assert columns["u at (0.3, 0.4)"] == pytest.approx([0.3, 0.3], abs=1e-3)
    assert all(f"flux through {name}" in columns for name in names)
    assert all(header[0].isalpha() for header in columns)
