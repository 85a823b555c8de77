"""This checkout's times over those of the commit that `--against` names."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT

from .support import release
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
def workers(request):
    if (commit := request.config.getoption("--against")) is None:
        pytest.skip("needs --against COMMIT")
    with worker(release(commit)) as old, worker(ROOT) as new:
        yield old, new


def seconds(process, name):
    print(name, file=process.stdin, flush=True)
    return next(float(it.split()[1]) for it in process.stdout if it.startswith("seconds"))


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_time_beside_another_commit(name, workers, once):
    """The median over pairs of runs in turn, after one pair that compiles."""
    pairs = once(lambda: [[seconds(it, name) for it in workers] for _ in range(1 + ROUNDS)])
    old, new = np.transpose(pairs[1:])
    print(f"\n{name}: {np.median(old):.2f} s then, {np.median(new / old):.2f} times that now")
    assert np.median(new / old) <= MOST
