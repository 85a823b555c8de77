import subprocess
import sys
from dataclasses import replace

import pytest

from rfem_fast.physics.equilibration.network import Network
from rfem_fast.physics.equilibration.patches import Patches
from tests.support import ROOT

from . import models
from .cases import draw
from .checks import attempt, conditioning, script
from .known import attempt_known

pytestmark = pytest.mark.falls_back
# Each of these has shown a fault of its own kind.
TELLING = [54, 167, 315, 400, 537, 578, 1153, 1375, 1509, 1563, 1634, 1823, 1852, 2056, 2084]
TELLING += [1413, 2022, 2423, 2711, 2849, 271, 1453]


@pytest.mark.long
@pytest.mark.parametrize(
    "seeds",
    [TELLING, range(40), [*range(40, 80), 573, 583, 605, 1424, 1695]],
    ids=["telling", "a", "b"],
)
def test_drawn_problems(seeds):
    faults, excused = zip(*(attempt(it, plain=seeds is TELLING) for it in seeds), strict=True)
    assert not any(faults), "".join(faults)
    assert sum(excused) < len(seeds)


@pytest.mark.long
def test_a_fault_is_found_and_its_script_runs(monkeypatch):
    case = replace(draw(2, plain=True), driver="solve")
    assert subprocess.run([sys.executable, "-c", script(case)], cwd=ROOT).returncode == 0
    monkeypatch.setattr(models.Solid, "total_force", lambda _: [1.0, 0.0])
    wanted = "pulled", "solve", 2
    cases = (it for it in map(draw, range(999)) if conditioning(it) < 1e6 and not it.option)
    seed = next(it.seed for it in cases if (it.conditions, it.driver, it.dimension) == wanted)
    assert "the balance of forces is off" in attempt(seed)[0]


@pytest.mark.long
@pytest.mark.parametrize("seeds", [range(15), [*range(15, 25), 261, 311, 1299]], ids=["a", "b"])
def test_bounds_and_intervals_hold_known_answers(seeds):
    faults, unsolved = zip(*map(attempt_known, seeds), strict=True)
    assert not any(faults), "".join(faults)
    assert not any(unsolved)


@pytest.mark.long
def test_a_flux_out_of_balance_is_found(monkeypatch):
    monkeypatch.setattr(Patches, "flows", lambda self, *arrays: 0 * self._links)
    monkeypatch.setattr(Network, "carry_off", lambda *_: None)
    assert any(attempt_known(seed)[0] for seed in range(20))
