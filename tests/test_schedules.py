import json

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main


def values(curve, *times):
    return [curve(None, time) for time in times]


def test_a_schedule_between_and_beyond_its_points():
    points = [1, 2, 2, 4], [1.0, 3.0, 0.0, 4.0]
    assert values(rf.schedule(*points), 0, 1.5, 2, 3, 9) == [1, 2, 0, 2, 4]
    assert values(rf.schedule(*points, hold=True), 0, 1.5, 2, 3.9, 4) == [1, 1, 0, 0, 4]
    assert values(rf.schedule(*points, period=5), 6.5, 5, 0, -2) == [2, 2.5, 2.5, 2]
    assert values(rf.schedule(*points, hold=True, period=3), 4, 4.5, 5) == [1, 1, 0]


def test_a_schedule_serves_for_any_datum_and_its_points_end_steps():
    def blip(low, high):
        return rf.schedule([0, 0.5, 0.5 + 1e-6], [low, high, low], hold=True)

    for data in (
        {"dirichlet": {"left": blip(0, 1)}},
        {"dirichlet": {}, "robin": {"top": rf.cooling(2.0, blip(0, 1))}},
        {"diffusion": {lambda x: x[0] < 0.5: blip(1, 2), lambda x: x[0] > 0.5: 1.0}},
        {"velocity": blip([1, 0], [0, 1])},
        {"capacity": blip(1, 2)},
    ):
        (found,) = rf.evolve(rf.unit_square(2), rf.Problem(**data), 0.0, [1.0], step=1.0)
        assert found.info.steps == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.schedule([], []), "one or more finite"),
        (lambda: rf.schedule([0, 1], [1]), "one value for each of its 2 times"),
        (lambda: rf.schedule([0, 1], [1, np.nan]), "NaN or infinite at t = 1"),
        (lambda: rf.schedule([1, 0], [1, 1]), "1 is followed by 0"),
        (lambda: rf.schedule([1, 1, 1], [1, 2, 3]), "three times"),
        (lambda: rf.schedule([0, 3], [1, 1], period=2), "more than its period"),
        (lambda: rf.schedule([0], [1], hold="no"), "hold must be True or False"),
        (lambda: rf.melting(1, 1, 5, 5), "needs a range"),
        (lambda: rf.melting(1, -1, 5, 6), "latent must not be negative"),
        (lambda: rf.melting({"wax": 1}, 1, 5, 6), "For several materials"),
    ],
)
def test_bad_curves_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def mean(capsys, *words):
    run = ["evolve", "square:1", "--neumann", "0", "--times", "4", "--step", "4", "--fem", "1"]
    assert main([*run, "--json", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out)["integral"]


@pytest.mark.parametrize(
    "data",
    [
        b"0,1\n1.5,3\n2,0",
        b"\xef\xbb\xbf0;1\r\n1,5;3\r\n2;0\r\n",
        b"Heater 2, run 7;;\n\nt [s];q [W/m\xb3];\n0;1;\n;;\n1,5;3,0;\n2;0;\n\n",
        b'sep=,\r"t","q"\r"0","1"\r"1,5","3"\r"2","0"',
        "Zeit\tLeistung\n0\t1\n1,5\t3\n2\t−0".encode("utf-16"),
        b"# by hand\n  0    1\n15e-1  +3.\n# off\n  2    0\n",
        b",time,value\n,0,1\n,1.5,3\n,2,0\n",
    ],
)
def test_a_file_as_people_save_it(data, capsys, tmp_path):
    (path := tmp_path / "my load (2).csv").write_bytes(data)
    assert mean(capsys, "--source", path) == pytest.approx(3.75)


def test_schedules_and_melting_in_expressions(capsys, tmp_path):
    (path := tmp_path / "a^b.csv").write_text("0,1\n1e-6,0\n")
    pulses = f"left=2e6*y*schedule('{path}', hold=True, period=(1+1)/2)"
    assert mean(capsys, "--neumann", pulses) == pytest.approx(4)
    assert mean(capsys, "--cooling", f"top=0,{path}") == 0
    brief = ("--source", "1e6*(1<t<1+1e-6)", "--breakpoints", "1,1+1e-6", "--max-step", 1)
    assert mean(capsys, *brief) == pytest.approx(1)
    assert mean(capsys, "--source", 1, "--capacity", "melting(1,3,.1,.2)") == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;q\n0;n/a\n1;2\n2;3", "line 2: 'n/a' is no plain number"),
        ("t,q\n0,1\n\n1,\n2,3", "line 4: a schedule needs a time and a value"),
        ("0,5,1,5\n1,5,2,5", "line 1: a schedule needs a time and a value, but this has"),
        ("t,q\n#N/A,1\n1,2\n2,3", "line 2: '#N/A' is no plain number"),
        ("t,q,remark\n0,1,on\n1,2,off", "line 2: a schedule needs a time and a value"),
        ("0;1\n1;2\nSum;3", "line 3: 'Sum'"),
        ("0;1,5\n1.000;2", "line 2: '1.000' has another decimal mark than '1,5' in line 1"),
        ('0,1\n"1,500",2', "line 2: '1,500' may have a decimal mark or a separator of thousands"),
        ("0,1\n2,1\n1,1", "line 3: the times must rise"),
        ("time,q\n08:00,1", "line 2: no line holds a time and a value"),
        ("PK\0\0", "no text file"),
    ],
)
def test_a_bad_file_is_named_with_its_line(text, message, capsys, tmp_path):
    (path := tmp_path / "load.csv").write_text(text)
    assert main(["evolve", "square:1", "--until", "1", "--source", str(path)]) == 1
    assert message in capsys.readouterr().err
