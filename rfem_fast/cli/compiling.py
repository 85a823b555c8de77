"""A shorter first run: a second process compiles the solver while this one reads and assembles.

Numba compiles on one thread at a time, so only another process can use another core. The kernels
pass between the two through Numba's cache.
"""

import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from numba.core import event
from scipy.sparse import csr_array, diags

from .._kernels import get_num_threads, uncached
from ..solvers.multigrid.cycle import Multigrid
from ..solvers.parameters import AMG
from ..sparse.cellwise.shared import CellNodes, Gather, Scatter
from ..sparse.maps import Blocks
from ..sparse.matrix import Matrix
from ..sparse.products import add_diagonal
from ..sparse.vectors import add_scaled, dot, multiply, weighted_square


def rehearse() -> None:
    """Call the solver's kernels with the types that the default method gives them on triangles."""
    gc.disable()
    size = 2 * AMG.coarsest
    chain = csr_array(diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size)))
    x, y = np.ones(size), np.ones(size)
    Multigrid(add_diagonal(chain, 1e-3 * x))(x, y)
    Matrix(chain)(x)
    Matrix(chain).precisely(x)
    Blocks(np.ones((size, 1, 1)))(x)
    add_scaled(y, dot(x, x) / weighted_square(x, x), multiply(x, x, y))
    cells = CellNodes(np.arange(size, dtype=np.int32)[:, None].repeat(3, axis=1), size)
    for kind in (Gather, Scatter):
        kind(cells, np.ones((3, 1)), x, x)(x)


class Helper(event.Listener):
    """Once it is `wanted`, it starts when this process first has to compile."""

    def __init__(self) -> None:
        self.wanted = False
        self._process: subprocess.Popen[bytes] | None = None
        self._collecting: list[bool] = []

    def on_start(self, _: event.Event) -> None:
        # The compiler makes many objects, and searching them for cycles slows it down.
        self._collecting.append(gc.isenabled())
        gc.disable()
        if self.wanted and get_num_threads() > 1 and not uncached:
            self.wanted = False
            code = f"import sys; sys.path[:] = {sys.path!a}; import {__name__} as it; it.rehearse()"
            quiet = subprocess.DEVNULL
            with contextlib.suppress(OSError):  # Whatever it fails to compile, this process does.
                command = [sys.executable, "-c", code]
                self._process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def on_end(self, _: event.Event) -> None:
        if self._collecting.pop():
            gc.enable()

    def wait(self) -> None:
        """Call this before the solver starts, or both processes would compile the same kernels."""
        self.wanted = False
        if self._process is not None:
            self._process.wait()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            if self._process is not None:
                self._process.terminate()
                self._process.wait()
