"""The solution that users hold: a thin front for an `Outcome`."""

from __future__ import annotations

import os
from typing import Any

from ...mesh.mesh import Mesh
from ...spaces.function import Function
from ..discrete import Method
from ..outcome import Outcome, SolveInfo
from .fluxes import Fluxes
from .holder import outcome_of
from .mechanics import Mechanics
from .pictures import Pictures
from .saved import SavedSolution


class Solution(Fluxes, Mechanics, Pictures):
    """The broken solution u_h, its recovery E(u_h), and what follows from them.

    `solve` makes it, and printing it gives a summary. To keep one, use `save`: a pickle is for
    passing it to another process, and may not load in a later release.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> round(float(solution.recovered([0.5, 0.5])), 3), solution.info.solver
    (0.074, 'cg')
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        recovered, broken = outcome.functions
        self._recovered = self._broken = Function(outcome.mesh, recovered)
        if broken is not recovered:
            self._broken = Function(outcome.mesh, broken)

    @property
    def mesh(self) -> Mesh:
        """The mesh that was solved on."""
        return outcome_of(self).mesh

    @property
    def problem(self) -> Any:
        """The problem, with the source that was solved for."""
        return outcome_of(self).problem

    @property
    def method(self) -> Method:
        """The method that ran, also if none was named."""
        return outcome_of(self).method

    @property
    def recovered(self) -> Function:
        """E(u_h), the answer to use. It may be a deflection, a velocity or a displacement."""
        return self._recovered

    @property
    def broken(self) -> Function:
        """u_h. For methods with no recovery, this is `recovered`."""
        return self._broken

    @property
    def info(self) -> SolveInfo:
        """How the solve went: the solver, its iterations and its timings."""
        return outcome_of(self).info

    @property
    def time(self) -> float | None:
        """The time, for a solution from `evolve`."""
        return outcome_of(self).time

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution, with the mesh and its subdomains. `read_solution` reads a .vtu back.

        If this fails, a file that was there before is left as it was.

        Parameters
        ----------
        path : str or Path
            Its extension is .vtu, which suits ParaView best, or .vtk, .xdmf, .msh, .med or .dat. On
            MPI it is .pvtu or .vtu.

        Raises
        ------
        ValueError
            For another extension.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> import os, tempfile
        >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     solution.save(f"{folder}/u.vtu")
        ...     os.listdir(folder)
        ['u.vtu']
        """
        from ...io.writing.results import save_solution

        save_solution(outcome_of(self), path)

    def __repr__(self) -> str:
        return f"<Solution of {self.method!r} on {outcome_of(self).domain.describe()}>"

    def __str__(self) -> str:
        return str(outcome_of(self))


def as_initial(initial: Any) -> Any:
    return initial.recovered if isinstance(initial, Solution | SavedSolution) else initial
