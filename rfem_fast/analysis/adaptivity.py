"""Solve, estimate, mark and refine, with the bulk marking of Dörfler (1996)."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._errors import (
    ConvergenceError,
    MeshError,
    require_choice,
    require_number,
    warn,
    warning_once,
)
from .._kernels import Array, map_chunks
from ..drivers.bounds import Bounds
from ..drivers.discrete import DiscreteSystem, Method, Statement, discrete_system
from ..drivers.linear import Options
from ..drivers.outcome import Outcome
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_of
from ..drivers.steady import solve_steady
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import Where
from ..mesh.topology import CHUNK_POINTS, Topology
from ..solvers.load import Guess
from ..spaces.constraints import Constraints
from ..spaces.function import nodal_of
from ..spaces.nodal import NodalFunction
from ..spaces.quadrature.sampling import cell_rule
from .estimator import estimate
from .guarantees import bound_from, certificate_of, checked_goal

_log = logging.getLogger("rfem_fast")

MARKINGS = ("maximum", "bulk")
# Cells are not refined below this size, relative to their coordinates.
_SMALLEST_CELL = 1e-11
# Once cells are this small beside the mesh, a step that fails has met the limit of precision.
_STEEP_GRADING = 1e-6
# Indicators this close count as equal, so that rounding does not break a symmetric mesh.
_TIE = 1e-6


class AdaptiveSystem(DiscreteSystem):
    """What the adaptive driver sees of a system, whose outcomes have `squared_indicators`."""

    def require_estimable(self) -> None:
        """Refuse, before the first solve, what the estimator does not cover."""

    def require_goal(self, kind: str, where: Where) -> None:
        """Likewise for a goal, which needs outcomes that have a `certificate`."""
        raise ValueError(f"a goal applies to a Problem, not to {type(self.statement).__name__}")

    def guess_space(self) -> Constraints | None:
        """That in which the solver can use the solution from a coarser mesh."""
        return None


def mark(indicators: Array, marking: str, theta: float) -> Array:
    """A mask of the cells with η ≥ θ · max η, or of the fewest that hold a share θ of Σ η²."""
    if marking == "maximum":
        return indicators >= (1 - _TIE) * theta * indicators.max()
    falling = np.sort(indicators)[::-1]
    sums = np.cumsum(falling**2)
    return indicators >= (1 - _TIE) * falling[np.searchsorted(sums, theta * sums[-1])]


def _carried_over(old: NodalFunction, target: Constraints, domain: Domain) -> Array:
    """The old solution at the free nodes of a space on a refinement of its mesh."""
    space, coarse = target.space, old.space.topology
    parents = coarse.internal_cells[
        domain.ancestry[-1][1][space.topology.user_cells[space.node_cells()[target.free]]]
    ]
    x = space.coordinates()[target.free]
    rule = cell_rule(coarse, 0)

    def interpolate(nodes: Array) -> Array:
        cells = parents[nodes]
        offsets = x[nodes] - coarse.points[coarse.cells[cells, 0]]
        local = np.einsum("nab,nb->na", rule.at(cells).jacobians()[0][:, 0], offsets)
        return old.in_cells(cells, local)[:, 0]

    return np.concatenate([np.empty(0), *map_chunks(interpolate, len(x), CHUNK_POINTS)])


def _solve_after(coarse: Solution, steady: AdaptiveSystem, options: Options) -> Outcome:
    if steady.needs_iteration:
        return solve_steady(steady, options, coarse.recovered)
    steady.update()
    target, old = steady.guess_space(), nodal_of(coarse.recovered)
    guess = None if target is None else Guess(_carried_over(old, target, steady.domain))
    return steady.outcome(steady.solve(options, guess=guess))


def _is_at_precision(topology: Topology, cells: Array) -> bool:
    distances = np.abs(topology.points[topology.cells[cells, 0]]).max(axis=1)
    least = _SMALLEST_CELL * np.maximum(distances, 1e-9 * topology.diameters.max())
    return bool((topology.diameters[cells] < least).any())


class _Error(NamedTuple):
    """At or below `noise`, the solver's own error or rounding rules the indicators."""

    total: float
    indicators: Array
    noise: float
    interval: tuple[float, float] | None = None


def _in_energy(solution: Solution, solver_tol: float) -> _Error:
    found = estimate(solution)
    return _Error(found.total, found.indicators, 10 * solver_tol * outcome_of(solution).energy_norm)


def _of_goal(goal: tuple[str, Where], solution: Solution, solver_tol: float) -> _Error:
    certificate, outcome = certificate_of(solution, "a goal"), outcome_of(solution)
    low, high, squares, rounding = certificate.enclose(*goal)
    total, noise = (high - low) / 2, 2 * rounding
    if bound_from(certificate).total <= 2 * solver_tol * outcome.energy_norm:
        noise = total
    indicators = np.sqrt(squares)[outcome.domain.topology.internal_cells]
    return _Error(total, indicators, noise, (low, high))


def _steps(
    steady: AdaptiveSystem,
    measure: Callable[[Solution, float], _Error],
    tol: float,
    max_cells: int,
    marking: str,
    theta: float,
    options: Options,
    bounds: Bounds,
) -> Iterator[Solution]:
    outcome, refining = solve_steady(steady, options), 0.0
    problem, method = outcome.problem, steady.named_method
    said = steady.said
    while True:
        del steady  # Its matrices are large, and the next ones larger.
        mesh, solution, started = outcome.mesh, Solution(outcome), perf_counter()
        with warning_once(said):
            found = measure(solution, options.tol)
        timings = outcome.info.timings | {"refine": refining, "estimate": perf_counter() - started}
        outcome.info = dataclasses.replace(
            outcome.info, timings=timings, estimate=found.total, interval=found.interval
        )
        _log.info("%s: estimated error %.3g", outcome.domain.describe(), found.total)
        yield solution

        started, topology = perf_counter(), outcome.domain.topology
        name = "estimate" if found.interval is None else "interval's half-width"
        missed = f"the {name} {found.total:.3g} is above tol = {tol:g}"
        if found.total <= max(tol, found.noise):
            if found.total > tol > 0:
                warn(f"adaptation stopped at the solver's accuracy: {missed}")
            break
        marked = mark(found.indicators, marking, theta)
        if _is_at_precision(topology, topology.internal_cells[marked]):
            warn("adaptation stopped: cells have become too small for their coordinates' precision")
            break
        try:
            finer = mesh.refined(marked)
            if len(finer.cells) > max_cells:
                if tol > 0:
                    warn(f"adaptation stopped at max_cells: {missed}")
                break
            refining = perf_counter() - started
            with warning_once(said):
                steady = discrete_system(finer, problem, method, bounds)
            steady.said = said
            outcome = _solve_after(solution, steady, options)
        except (ConvergenceError, ValueError) as error:
            sizes = topology.diameters
            if sizes.min() > _STEEP_GRADING * max(sizes.max(), np.abs(topology.points).max()):
                raise
            warn(
                f"adaptation stopped at the limit of precision, with cells from {sizes.min():.1e} "
                f"to {sizes.max():.1e} across: {error}"
            )
            break
    # The coarse meshes on the way may well have a large share, and do no harm.
    if outcome.doubt:
        warn(outcome.doubt)


def adapt(
    mesh: Mesh,
    problem: Statement,
    method: Method | None = None,
    *,
    tol: float = 0.0,
    max_cells: int = 1_000_000,
    marking: str = "maximum",
    theta: float = 0.25,
    solver: str = "auto",
    solver_tol: float = 1e-8,
    bounds: Bounds = "auto",
    goal: Mapping[str, Where] | None = None,
) -> Iterator[Solution]:
    """Solve, estimate the error, refine where it is large, and repeat.

    It ends at `tol` or `max_cells`, or with a warning at the limit of double precision.

    Parameters
    ----------
    mesh : Mesh
        The first mesh, of triangles or tetrahedra.
    problem : Problem, Plate, Stokes or Elasticity
        The coefficients and the boundary conditions.
    method : RFEM or FEM, optional
        By default as for `solve`.
    tol : float
        The estimate to reach, in the unit of the energy norm. With a goal, the half-width of its
        interval.
    max_cells : int
        No mesh gets more cells. It warns if it misses a `tol` because of that.
    marking : {"maximum", "bulk"}
        Refines the cells with η ≥ θ · max η, or the fewest that hold a share θ of Σ η².
    theta : float
        θ, in (0, 1].
    solver : str
        As for `solve`.
    solver_tol : float
        The `tol` of each solve.
    bounds : "auto", bool or (low, high)
        As for `solve`.
    goal : {"flux": where} or {"mean": where}, optional
        Refines for that quantity of a `Problem`, until its guaranteed `interval` is narrow enough.

    Yields
    ------
    Solution
        One for each mesh. Its `info.estimate` is its estimated error, and with a goal
        `info.interval` holds the exact value.

    Raises
    ------
    ValueError
        If `estimate` or `interval` does not cover the problem, or an argument is out of range.
    ConvergenceError
        If a solve misses `solver_tol`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> *_, last = rf.adapt(rf.l_shape(2), rf.Problem(source=1.0), tol=0.2)
    >>> last.info.estimate <= 0.2
    True
    """
    if require_number("tol", tol) < 0:
        raise ValueError(f"tol must not be negative, not {tol!r}")
    require_number("max_cells", max_cells, positive=True)
    require_choice("marking", marking, MARKINGS)
    if require_number("theta", theta, positive=True) > 1:
        raise ValueError(f"theta must lie in (0, 1], not {theta!r}")
    options = Options(solver, solver_tol).checked()
    aim = None if goal is None else checked_goal(goal)
    if isinstance(mesh, Mesh):
        domain_of(mesh).require_whole("adaptation")
    with warning_once(said := set[str]()):
        steady = discrete_system(mesh, problem, method, bounds, AdaptiveSystem, "adapt")
    steady.said = said
    if aim is None:
        steady.require_estimable()
    else:
        steady.require_goal(*aim)
    if not steady.domain.topology.cell_type.is_simplex:
        raise MeshError(f"adaptation needs triangles or tetrahedra, not {steady.domain.describe()}")
    if not steady.needs_iteration:
        steady.update()  # Bad data show now, and not at the first step.
    measure = _in_energy if aim is None else partial(_of_goal, aim)
    return _steps(steady, measure, tol, max_cells, marking, theta, options, bounds)
