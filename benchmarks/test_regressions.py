"""This checkout's times and memory over those of the commits that `--against` names."""

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from tests.support import ROOT

from .support import HEATED, best_time, readme_command, release, run_peer, square_file
from .workloads import WORKLOADS

ROUNDS, MOST = 7, 1.1


def worker(folder):
    """`python -m` puts the working folder first on the path."""
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.workloads"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )


@pytest.fixture(scope="module")
def folders(request):
    if (commits := request.config.getoption("--against")) is None:
        pytest.skip("needs --against COMMIT")
    return [ROOT, *map(release, commits)]


@pytest.fixture(scope="module")
def workers(folders):
    with ExitStack() as stack:
        yield [stack.enter_context(worker(it)) for it in folders]


def seconds(process, name):
    print(name, file=process.stdin, flush=True)
    return next(float(it.split()[1]) for it in process.stdout if it.startswith("seconds"))


def compare(name, folders, rounds):
    """Each round has a figure for each folder. The median over the rounds counts."""
    new, *others = np.transpose(rounds)
    ratios = {it.name: np.median(new / old) for it, old in zip(folders[1:], others, strict=True)}
    print(f"\n{name}: {np.median(new):.3g},", *(f"{ratios[it]:.2f} of {it}'s" for it in ratios))
    assert max(ratios.values()) <= MOST


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_time(name, folders, workers, once):
    """After one round that compiles."""
    rounds = once(lambda: [[seconds(it, name) for it in workers] for _ in range(1 + ROUNDS)])
    compare(name, folders, rounds[1:])


def test_the_start_up(folders, once, tmp_path):
    runs = [partial(readme_command, it, tmp_path / it.name) for it in folders]
    rounds = once(lambda: [[best_time(run, 1) for run in runs] for _ in range(1 + ROUNDS)])
    compare("Start-up with an empty cache", folders, rounds[:1])
    compare("Start-up", folders, rounds[1:])


def test_the_peak_of_memory(folders, once):
    job = {"small": square_file(128), "large": square_file(1024), "problem": HEATED}
    job |= {"variant": "default", "tolerance": 1e-8}

    def peak(folder):
        return run_peer("rfem_fast", job, environment={"PYTHONPATH": str(folder)})["memory"] / 1e9

    compare(
        "GB on 4 million triangles",
        folders,
        once(lambda: [[*map(peak, folders)] for _ in "ab"])[1:],
    )
