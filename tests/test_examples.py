import csv
import re
import runpy
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc, exp1

from examples.verification.__main__ import main as verify
from tests.support import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        path = ROOT / "examples" / name
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), str(tmp_path), *arguments])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


def number_after(label, text):
    return float(re.search(rf"{label} (-?[\d.]+)", text)[1])


def test_insulated_pipe(run):
    """In series: the shape factor of eccentric cylinders, and the film outside."""
    foam = np.arccosh((0.09**2 + 0.05**2 - 0.015**2) / (2 * 0.09 * 0.05)) / (2 * np.pi * 0.04)
    film = 1 / (10 * 2 * np.pi * 0.09)
    assert number_after("heat loss:", run("insulated_pipe.py")) == pytest.approx(
        75 / (foam + film), rel=0.01
    )


def test_thermal_bridge(run):
    """ISO 10211 gives 9.5 ± 0.1 W/m."""
    output = run("thermal_bridge.py")
    width = number_after("give or take", output)
    assert abs(number_after("heat flow:", output) - 9.5) + width <= 0.1
    assert 0 < width <= 0.02


def test_heat_sink(run):
    """The metal is nearly isothermal, so the film's resistance is nearly all there is."""
    output = run("heat_sink.py")
    area = 40 * 30 + 2 * (40 + 30) * 5 + 4 * 2 * (30 + 4) * 20
    assert number_after("air:", output) == 10
    assert 1 < number_after("resistance:", output) * 50e-6 * area < 1.07


def test_radiating_part(run, tmp_path):
    """The steel is nearly isothermal, so it cools a little more slowly than a lump would."""
    output = run("radiating_part.py")
    area, volume = (
        40 * 30 + 2 * (40 + 30) * 5 + 4 * 2 * (30 + 4) * 20,
        40 * 30 * 5 + 4 * 30 * 4 * 20,
    )
    rate = 0.8 * 5.67e-14 * area / (7900e-9 * 560 * volume)
    lump = solve_ivp(lambda t, u: rate * (300**4 - u**4), (0, 120), [1100.0], rtol=1e-8).y[0, -1]
    assert 1 < number_after("at the end:", output) / lump < 1.02
    assert number_after("radiated:", output) == pytest.approx(
        number_after("lost:", output), rel=0.01
    )
    assert len(list(tmp_path.glob("radiating_part_*.vtu"))) == 13


def test_heat_store(run):
    """All of the wax has melted, and the rest of the heat has warmed both materials."""
    wax, metal = 9 * 18e-6, 38e-6
    warming = (1.4e4 * 0.01 * 240 - 1.4e8 * wax) / (1.8e6 * wax + 2.4e6 * metal)
    assert number_after("at rest:", run("heat_store.py")) == pytest.approx(20 + warming, abs=0.01)


def test_well_by_river(run):
    """Theis's solution with an image well, and Glover and Balmer's share of the river."""
    output = run("well_by_river.py")
    for day in (1, 10):
        line, spread = re.search(f"day {day}:.*", output)[0], 4 * 500 / 0.01 * day
        theis = 2000 / (4 * np.pi * 500) * (exp1(100**2 / spread) - exp1(17 * 100**2 / spread))
        assert number_after("m off", line) == pytest.approx(theis, rel=0.01)
        assert number_after("river", line) == pytest.approx(erfc(200 / spread**0.5), abs=0.003)


def test_floor_slab(run):
    output, area = run("floor_slab.py"), 18 * 12 - 3 * 2.5 + (4 - np.pi) * 0.4**2
    borne = number_after("wall:", output) + number_after("columns:", output)
    assert borne == pytest.approx(8.886 * area + 20, rel=1e-3)


def test_bracket(run):
    """The flange yields too, so the tip sinks further than beam theory has it for the arm."""
    output = run("bracket.py")
    assert number_after("bolts:", output) == pytest.approx(1000, rel=1e-6)
    arm = 1000 * 52**3 / (3 * 70e3 * 40 * 8**3 / 12)
    assert arm < number_after("tip:", output) < 3 * arm


def test_chip_on_heat_sink(run):
    """Resistances in series, and a film that a thick substrate stretches, but for its bending."""
    output = run("chip_on_heat_sink.py")
    chip, sink = (number_after(f"in the {it}:", output) for it in ("chip", "sink"))
    assert number_after("contact:", output) == pytest.approx(40, rel=1e-6)
    area = 20 * 20 + 2 * 20 * 4 + 15 * (5 * 20 + 3 * 2 + 20)
    assert 1 < (sink - 25) / (10 / (1e-4 * area)) < 1.03
    assert 1 < (chip - sink) / (10 / 49 * (1 / 0.05 + 0.8 / 3 / 0.13)) < 2
    misfit = 17e-6 * (sink - 25) - 2.6e-6 * (chip - 25)
    assert 0.5 < number_after("middle:", output) / (130e3 / 0.72 * misfit) < 1


def test_heated_cylinder(run):
    """The flow is DFG 2D-1. The cylinder stands where the speed is 1.5 times the mean."""
    output = run("heated_cylinder.py")
    assert number_after("coefficient:", output) == pytest.approx(5.5795, rel=1e-3)
    carried = 1.2 * 1005 * 3e-3 * 0.41 * number_after("outlet:", output)
    assert number_after("cylinder:", output) == pytest.approx(carried, rel=0.02)
    hilpert = 0.911 * 30**0.385 * 0.696 ** (1 / 3)
    assert number_after("number:", output) == pytest.approx(hilpert, rel=0.1)


def test_tracer(run):
    output = run("tracer.py")
    kept = number_after("left:", output) + number_after("inside:", output)
    assert kept == pytest.approx(number_after("entered:", output), rel=5e-3)
    assert number_after("entered:", output) == pytest.approx(0.3, rel=0.01)


def test_own_recovery(run):
    row = run("own_recovery.py").splitlines()[-1].split()
    assert (float(row[4]), float(row[6])) == pytest.approx((2, 1), abs=0.1)


def test_helmholtz(run):
    output = run("helmholtz.py")
    assert number_after("error:", output) < 2e-4
    assert [number_after(word, output) for word in ("from", "to")] == pytest.approx(
        [1, 1], abs=1e-3
    )


def test_wave(run):
    output = run("wave.py")
    assert number_after("kept:", output) == pytest.approx(1, abs=1e-6)
    assert number_after("period:", output) < 2e-4


def test_obstacle(run):
    """The nodes in contact stand for half a cell beyond the circle."""
    output = run("obstacle.py")
    assert np.pi < number_after("contact:", output) < np.pi * (1 + 1 / 24) ** 2
    assert number_after("error:", output) < 4e-3


def test_two_species(run):
    output = run("two_species.py")
    lost = number_after("decayed:", output) + number_after("out:", output)
    assert (number_after("converted:", output), lost) == pytest.approx((1, 1), abs=2e-6)
    assert number_after("out:", output) > 0.01


def test_interior_layer(run):
    output = run("interior_layer.py")
    assert re.search(r"R-FEM: from -?0.000 to 1.000", output)
    assert number_after("R-FEM: .* error", output) < number_after("dG: .* error", output)
    assert number_after(r"dG: from \S+ to", output) > 1.05


@pytest.mark.long
def test_the_papers_experiments(run, tmp_path):
    run("paper/reproduce.py", "--quick")
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.csv"))) == 8
    with (tmp_path / "sparsity.csv").open(encoding="utf-8") as file:
        assert [int(row["x"]) for row in csv.DictReader(file)] == [113, 113, 481, 256, 113, 768]


@pytest.mark.long
def test_the_published_benchmarks(capsys):
    verify(["--quick"])
    table = capsys.readouterr().out
    rows = [line.split(" | ") for line in table.splitlines() if re.search(r"\d", line)]
    missed = [(row[1], column) for row in rows for column in (4, 5) if "**" in row[column]]
    assert missed == []
    page = (ROOT / "docs" / "verification.md").read_text(encoding="utf-8")
    assert [row for row in rows if " | ".join(row[:4]) not in page] == []


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/guide.md",
        "docs/methods.md",
        "docs/analysis.md",
        "docs/guarantees.md",
        "docs/kernels.md",
        "docs/convection.md",
        "docs/bounds.md",
        "docs/development.md",
        "docs/plates.md",
        "docs/stokes.md",
        "docs/elasticity.md",
        "docs/assemblies.md",
    ],
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    names = {}
    exec("\n".join(blocks), names)
    assert names["solution"].info.residual <= 1e-8
