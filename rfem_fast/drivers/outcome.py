"""The result of a solve as the library sees it. `Solution` is the front that users hold."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn, warning_once
from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import Where, checked_label, describe_where
from ..methods.iterate import Iterate
from ..methods.method import Method
from ..methods.results import Answer
from ..physics.diffusion import BoundProblem
from ..physics.flux_field import FluxField
from ..physics.problem import Problem
from ..solvers.control import Progress
from ..spaces.nodal import NodalFunction
from .bounded import Bounding
from .conductors import refine_fluxes
from .linear import timed
from .linearisation import Linearisation, Step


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
        The estimated discretisation error, if the solution came from `adapt`.
    stabilisation_share : float
        The share of the solution's energy that R-FEM's S holds, in place of the material.
    nonlinear_iterations : int
        The passes that data which depend on u took, or 0.
    steps : int
        From `evolve`, the time steps since the solution before. All counts are since then.
    bounds : pair or None
        The bounds that `recovered` keeps, with None for an open side. None if it keeps none.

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


class Rate(NamedTuple):
    """∂u/∂t and, for a capacity that takes u, what each cell stores in a unit of time."""

    of_u: Iterate
    by_cell: Array | None


def reported(progress: Progress) -> dict[str, Any]:
    """The fields of a `SolveInfo` that a solver's progress gives."""
    counts = {"iterations": progress.iterations, "cycles": progress.cycles}
    history = {"residual": progress.residuals[-1], "residuals": tuple(progress.residuals)}
    return {"solver": progress.solver} | counts | history


@dataclass(eq=False)
class Outcome:
    """`energy_norm` is the size of the solution against which the tolerance was met."""

    mesh: Mesh
    problem: Problem
    method: Method
    answer: Answer
    info: SolveInfo
    energy_norm: float
    flux_field: FluxField
    time: float | None
    has_named_method: bool

    def __post_init__(self) -> None:
        # Ranks must measure together, and any one of them may print alone.
        self._overview = self._measured() if self.domain.is_piece else None

    @property
    def domain(self) -> Domain:
        return domain_of(self.mesh)

    @property
    def functions(self) -> tuple[NodalFunction, NodalFunction]:
        return self.answer.recovered, self.answer.broken

    def overview(self) -> tuple[float, float, float]:
        """The least and greatest value of the recovered solution, and its integral."""
        return self._overview or self._measured()

    def _measured(self) -> tuple[float, float, float]:
        return *self.answer.recovered.span(), self.answer.recovered.integral()

    def _outlets(self, where: Where | None) -> Array | slice:
        domain, inside = self.domain, self.answer.conditions.inside
        if where is None:
            return domain.own_facets() if domain.is_piece else slice(None)
        if isinstance(where, str | Integral) and where in inside:
            return inside[checked_label(where)]
        with domain.selecting():
            return np.intersect1d(domain.own_facets(), domain.select_boundary(where))

    def through(self, where: Where | None, amounts: Array) -> float:
        """The sum, over a boundary or a held region, of an amount for each outlet."""
        return self.domain.ranks.total(math.fsum(amounts[self._outlets(where)]))

    def flux(self, where: Where | None) -> float:
        topology, fluxes = self.flux_field.topology, self.answer.fluxes
        if where is not None and topology.seams:
            is_joined = np.zeros(len(fluxes), dtype=bool)
            is_joined[: len(topology.boundary_slots)] = (
                topology.partners[topology.boundary_slots] >= 0
            )
            if is_joined[self._outlets(where)].any():
                fluxes = fluxes + self.flux_field.through_seams()
        return self.through(where, fluxes)

    def flux_between(self, first: Where, second: Where) -> float:
        domain, topology = self.domain, self.domain.topology
        domain.require_whole("flux_between")
        masks = np.zeros((2, len(topology.cells)), dtype=bool)
        for mask, where in zip(masks, (first, second), strict=True):
            mask[topology.internal_cells[domain.select_cells(where)]] = True
        if len(shared := np.flatnonzero(masks.all(axis=0))):
            raise ValueError(
                f"no flux passes between {describe_where(first)} and {describe_where(second)}, "
                f"since they overlap, in {topology.describe_cells(shared)}"
            )
        return self.flux_field.entering(*masks)

    def __str__(self) -> str:
        when = "" if self.time is None else f" at t = {self.time:.6g}"
        title = f"Solution of {self.method!r} on {self.domain.describe()}{when}"
        return summary(title, self.info, *self.overview())


def summary(title: str, info: SolveInfo, least: float, greatest: float, integral: float) -> str:
    stages = ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in info.timings.items())
    counts = {"time steps": info.steps, "nonlinear passes": info.nonlinear_iterations}
    work = "".join(f"{count} {name}, " for name, count in counts.items() if count)
    low, high = ("none" if end is None else f"{end:.6g}" for end in info.bounds or (None, None))
    kept = f", within the bounds {low} and {high}" * (info.bounds is not None)
    return (
        f"{title}\n"
        f"  unknowns  {info.unknowns:,}\n"
        f"  range     {least:.6g} to {greatest:.6g}{kept}\n"
        f"  integral  {integral:.10g}\n"
        f"  energy    stabilisation share {info.stabilisation_share:.2%}\n"
        f"  solver    {info.solver}, {work}{info.iterations} iterations, "
        f"residual {info.residual:.1e}\n"
        f"            {info.preconditioner}\n"
        f"  time      {stages}"
    )


def _outcome(
    system: Linearisation,
    problem: BoundProblem,
    answer: Answer,
    info: SolveInfo,
    bounding: Bounding | None,
    energy_norm: float = 0.0,
    rate: Rate | None = None,
) -> Outcome:
    system.domain.completed(answer.recovered.space.cell_nodes, answer.recovered.values)
    if bounding is not None and np.isfinite(pair := bounding.pair()).any():
        with timed(info.timings, "solve"):
            answer = bounding.kept(answer, system.equations, system.owned, system.enthalpy)
        low, high = (float(end) if np.isfinite(end) else None for end in pair)
        info = replace(info, bounds=(low, high))
    system.linear.mark_own_nodes(answer)
    change: NodalFunction | Array | None = None if rate is None else rate.by_cell
    if rate is not None and change is None:
        # With a velocity, what is stored is the broken solution.
        change = system.results.functions(rate.of_u)[problem.velocity is not None]
    with system.ranks.together():
        field = FluxField(problem, answer[:2], answer.advected - answer.fluxes, change)
    time, is_named = system.state.time, system.named_method is not None
    return Outcome(
        problem.mesh,
        problem.statement,
        system.method,
        answer,
        info,
        energy_norm,
        field,
        time,
        is_named,
    )


def outcome_of_start(system: Linearisation, initial: Iterate) -> Outcome:
    """For the initial data themselves."""
    with system.ranks.together():
        answer = system.results.unsolved(initial)
    work: dict[str, Any] = {
        "solver": "none",
        "iterations": 0,
        "cycles": 0,
        "timings": dict(system.timings),
    }
    info = SolveInfo(residual=0.0, residuals=(0.0,), unknowns=system.linear.unknowns, **work)
    return _outcome(system, system.problem, answer, info, system.bounding)


def outcome_of_step(
    system: Linearisation,
    step: Step,
    timings: dict[str, float],
    bounding: Bounding | None,
    *,
    problem: BoundProblem | None = None,
    rate: Rate | None = None,
    **counts: Any,
) -> Outcome:
    """For the system's latest solve. `counts` stand for its own, if more solves led to it."""
    progress, load, results = step.solved.progress, step.load, system.results
    with timed(timings, "solve"):
        energies = system.energies(step)
        with system.ranks.together(), warning_once(set() if rate is None else system.said):
            answer = results.answer(step.x, step.source)
            refine_fluxes(system, step, answer.fluxes, answer.advected)
            for doubt in results.doubts(step.solved.x, load, energies):
                warn(doubt)
    info = SolveInfo(
        unknowns=system.linear.unknowns,
        timings=timings,
        stabilisation_share=energies.share(progress.tol),
        preconditioner=step.solved.preconditioner,
        **reported(progress) | counts,
    )
    square = progress.reference
    if load.level:  # The offset's own rounding limits what the solution can show.
        square += progress.floor(load.level**2 * system.equations.stiffness.diagonal.sum())
    return _outcome(system, problem or system.problem, answer, info, bounding, square**0.5, rate)
