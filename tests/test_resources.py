"""Limits from control groups, and Ctrl-C."""

import gc
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast import _cgroups, _kernels
from rfem_fast.solvers.direct import factorise
from tests.support import ROOT, TORSION

STEP = "slurm/job 7/step_0"
# The lines of /proc/self/cgroup, each mount's root, folder, type and options, and the files.
LAYOUTS = {
    "Slurm": (
        f"0::/{STEP}/task_0",
        [("/", "all", "cgroup2", "rw")],
        {
            "all/slurm/memory.max": "max",
            "all/slurm/job 7/memory.max": "2000000",
            f"all/{STEP}/memory.max": "9000000",
            f"all/{STEP}/task_0/cpu.max": "max 100000",
            f"all/{STEP}/cpu.max": "250000 100000",
            "all/slurm/job 8/memory.max": "1",
        },
    ),
    "Slurm, version 1": (
        f"4:memory:/{STEP}\n2:cpu,cpuacct:/{STEP}\n1:cpuset:/other\n0::/",
        [("/", "m", "cgroup", "rw,memory"), ("/", "c u", "cgroup", "rw,cpu,cpuacct")],
        {
            "m/memory.limit_in_bytes": "9223372036854771712",
            "m/slurm/job 7/memory.limit_in_bytes": "2000000",
            "c u/cpu.cfs_quota_us": "-1",
            "c u/cpu.cfs_period_us": "100000",
            "c u/slurm/cpu.cfs_quota_us": "125000",
            "c u/slurm/cpu.cfs_period_us": "50000",
        },
    ),
    "Docker": (
        "0::/",
        [("/", "all", "cgroup2", "rw")],
        {"all/memory.max": "2000000", "all/cpu.max": "250000 100000"},
    ),
    "Docker, with the host's paths": (
        "0::/docker/abc/inner",
        [("/docker/abc", "all", "cgroup2", "rw")],
        {"all/inner/memory.max": "2000000", "all/cpu.max": "250000 100000"},
    ),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(_kernels._pool, "size", None)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    for name in ("NUMBA_NUM_THREADS", "RFEM_FAST_MEMORY_GB"):
        monkeypatch.delenv(name, raising=False)
    _kernels._default_threads.cache_clear()
    yield tmp_path
    _kernels._default_threads.cache_clear()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_enclosing_group_sets_the_limits(process, monkeypatch, layout):
    groups, mounts, files = LAYOUTS[layout]
    lines = ["20 1 8:1 / / rw - ext4 /dev/sda rw"]
    for root, folder, kind, options in mounts:
        place = str(process / folder).replace(" ", r"\040")
        lines.append(f"30 20 0:30 {root} {place} rw shared:9 - {kind} cgroup {options}")
    for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (process / name).parent.mkdir(parents=True, exist_ok=True)
        (process / name).write_text(text + "\n")
    assert rf.get_num_threads() == 3
    with pytest.raises(ValueError, match=r"the limit here is 0\.002 GB"):
        rf.unit_square(500)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    _kernels._default_threads.cache_clear()
    assert rf.get_num_threads() == 64


def test_without_control_groups_nothing_is_limited(process):
    assert (_cgroups.memory_quota(), rf.get_num_threads()) == (math.inf, 64)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("first", ["begun.wait()", "stage()"], ids=["waiting", "working"])
def test_ctrl_c_ends_the_tasks_of_other_threads(first):
    code = f"""
import signal, threading, time, rfem_fast as rf
from rfem_fast._kernels import parallel_map, run_ranges, side_by_side
signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
rf.set_num_threads(2)
begun, ended = threading.Event(), []
def stage(interrupt_at=None):
    for step in range(3000):
        run_ranges(lambda start, stop: time.sleep(0.01), 1, work=1)
        if step == interrupt_at:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    print("ran to its end")
def second():
    begun.set()
    try:
        stage(5)
    finally:
        ended.append(True)
try:
    side_by_side(lambda: {first}, second)
except KeyboardInterrupt:
    print(ended, parallel_map(abs, [-1, -2, -3]))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[True] [1, 2, 3]\n", done.stderr


def test_a_finished_job_is_freed_while_all_workers_are_busy():
    code = """
import threading, weakref, numpy as np, rfem_fast as rf
from rfem_fast._kernels import parallel_map, side_by_side
rf.set_num_threads(2)
begun, done = threading.Event(), threading.Event()
def first():
    begun.wait()
    result = weakref.ref(parallel_map(np.ones, [1, 2])[0])
    print(result())
    done.set()
side_by_side(first, lambda: (begun.set(), done.wait()))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "None\n", done.stderr


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_factorisation():
    """These factors would take many minutes."""
    code = """
import signal, sys, scipy.sparse.linalg as linalg
signal.signal(signal.SIGINT, signal.default_int_handler)
from rfem_fast.cli import main
splu = linalg.splu
linalg.splu = lambda *args, **kwargs: print(flush=True) or splu(*args, **kwargs)
sys.exit(main("solve cube:60 --fem 1 --solver direct".split()))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, text=True, **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(3)
            child.send_signal(signal.SIGINT)
            said = child.communicate(timeout=30)[1]
        finally:
            child.kill()
    assert (child.returncode, said.splitlines()[-1]) == (130, "rfem-fast: interrupted")


def test_python_exits_cleanly_while_factors_are_kept():
    code = """
from scipy.sparse import csr_array, identity
from rfem_fast.solvers.direct import factorise
kept = factorise(csr_array(identity(4000)), symmetric=False)
print("done")
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's process table")
def test_factors_from_another_thread_are_freed():
    matrix = rf.assemble(rf.unit_square(60), TORSION, rf.FEM()).stiffness
    ones, sizes = np.ones(matrix.shape[0]), []
    for _ in range(30):
        assert factorise(matrix, symmetric=False)(matrix @ ones) == pytest.approx(ones)
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096)
    gc.collect()
    assert min(sizes[-5:]) - max(sizes[:10]) < 20e6  # A leak is three times this.
