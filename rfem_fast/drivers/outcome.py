"""The result of a solve as the library sees it. `Solution` is the front that users hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import NotApplicableError
from .._kernels import Array
from ..spaces.nodal import NodalFunction
from .linear import Solved


@dataclass(frozen=True, kw_only=True)
class SolveInfo:
    """How a solve went.

    Attributes
    ----------
    solver, preconditioner : str
        What gave the answer, and in a few words what it ran with.
    iterations, cycles : int
        The outer iterations, and all inner V-cycles, of all the linear solves.
    residual : float
        The estimated relative error in the energy norm, or for GMRES the relative residual.
    residuals : tuple of float
        Its history over the outer iterations.
    unknowns : int
        The size of the system.
    timings : dict
        The seconds taken by "assembly", "setup" and "solve".
    estimate : float or None
        The estimated discretisation error, if the solution came from `adapt`. With a goal, it is
        the half-width of the interval.
    stabilisation_share : float
        The share of the solution's energy that R-FEM's S holds, in place of the material.
    nonlinear_iterations : int
        The passes that data which depend on u took, or 0.
    steps : int
        From `evolve`, the time steps since the solution before. All counts are since then.
    bounds : pair or None
        The bounds that `recovered` keeps, with None for an open side. None if it keeps none.
    fallback : str or None
        If `solver="auto"` gave up iterating and factorised, how the iteration had failed.
    interval : pair or None
        From `adapt` with a goal, the guaranteed interval around it.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.solve(rf.unit_square(16), rf.Problem(source=1.0), rf.FEM()).info.preconditioner
    'multigrid with Gauss–Seidel'
    """

    solver: str
    iterations: int
    residual: float
    residuals: tuple[float, ...]
    cycles: int
    unknowns: int
    timings: dict[str, float]
    estimate: float | None = None
    stabilisation_share: float = 0.0
    preconditioner: str = ""
    nonlinear_iterations: int = 0
    steps: int = 0
    bounds: tuple[float | None, float | None] | None = None
    fallback: str | None = None
    interval: tuple[float, float] | None = None


def solve_info(
    solved: Solved | None, unknowns: int, timings: dict[str, float], share: float, **counts: Any
) -> SolveInfo:
    work: dict[str, Any] = {"solver": "none", "iterations": 0, "cycles": 0}
    residuals = [0.0]
    if solved is not None:
        work = {name: getattr(solved.monitor, name) for name in work}
        work["preconditioner"], residuals = solved.preconditioner, solved.monitor.residuals
        work["fallback"] = solved.fallback
    return SolveInfo(
        residual=residuals[-1],
        residuals=tuple(residuals),
        unknowns=unknowns,
        timings=dict(timings),
        stabilisation_share=share,
        **work | counts,
    )


class Outcome:
    """`functions` are the recovered one and the broken one. It keeps none of the matrices."""

    # The size of the solution against which the tolerance was met, if `adapt` needs it.
    energy_norm = 0.0

    def __init__(
        self, system: Any, functions: tuple[NodalFunction, NodalFunction], info: SolveInfo
    ) -> None:
        self.mesh, self.domain, self.problem = system.mesh, system.domain, system.statement
        self.method, self.time = system.method, system.state.time
        self.functions, self.info = functions, info
        self.doubt: str | None = system.share_warning(info.stabilisation_share)
        self._has_own_rhs = system.own_rhs is not None
        # Ranks must measure together, and any one of them may print alone.
        self._overview = self._measured() if self.domain.is_partition else None

    def require_source(self, what: str) -> None:
        if self._has_own_rhs:
            raise NotApplicableError(f"{what} needs each cell's source, which rhs= does not give")

    def overview(self) -> tuple[float, float, float]:
        """The least and the greatest value of the solution, or of its length, and the integral."""
        return self._overview or self._measured()

    def _measured(self) -> tuple[float, float, float]:
        if (field := self.functions[0]).values.ndim > 1:
            field = NodalFunction(self.domain, field.space, np.linalg.norm(field.values, axis=1))
        return *field.span(), field.integral()

    def arrays(self, *, with_tensors: bool) -> tuple[dict[str, NodalFunction], dict[str, Array]]:
        """Those of a file: fields at the points, and rows for the user's cells."""
        return {"recovered": self.functions[0]}, {}

    def state(self) -> NodalFunction | None:
        """What a run in time carries from step to step, if that is not the recovered function."""
        return None

    def title(self) -> str:
        return f"{type(self.problem).__name__} by"

    def __str__(self) -> str:
        info, (least, greatest, integral) = self.info, self.overview()
        when = "" if self.time is None else f" at t = {self.time:.6g}"
        stages = ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in info.timings.items())
        counts = {"time steps": info.steps, "nonlinear passes": info.nonlinear_iterations}
        work = "".join(f"{count} {name}, " for name, count in counts.items() if count)
        low, high = ("none" if end is None else f"{end:.6g}" for end in info.bounds or (None, None))
        kept = f", within the bounds {low} and {high}" * (info.bounds is not None)
        since = f", since {info.fallback}" * bool(info.fallback)
        return (
            f"{self.title()} {self.method!r} on {self.domain.describe()}{when}\n"
            f"  unknowns  {info.unknowns:,}\n"
            f"  range     {least:.6g} to {greatest:.6g}{kept}\n"
            f"  integral  {integral:.10g}\n"
            f"  energy    stabilisation share {info.stabilisation_share:.2%}\n"
            f"  solver    {info.solver}, {work}{info.iterations} iterations, "
            f"residual {info.residual:.1e}\n"
            f"            {info.preconditioner}{since}\n"
            f"  time      {stages}"
        )
