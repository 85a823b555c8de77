"""The commands that compute: each gives what to draw, its facts, and its lines of text."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import MeshError
from ..analysis.adaptivity import adapt
from ..drivers.discrete import Method, Statement, discrete_system
from ..drivers.eigenmodes import find_modes
from ..drivers.linear import Options
from ..drivers.solution import Solution
from ..drivers.solution.saved import SavedSolution
from ..drivers.steady import solve_steady
from ..drivers.system import presented
from ..drivers.time.evolve import evolve
from ..io.saved.solutions import read_solution
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..methods.dg import InteriorPenalty
from ..methods.fem import FEM
from ..methods.rfem.method import RFEM, lowest_order
from ..physics.diffusion import BoundProblem
from ..spaces.function import Function
from .arguments import build_problem, coefficient, numbers, parse_bounds, parse_goal
from .compiling import Helper
from .records import Records
from .summary import summarise
from .terminal import say


class Report(NamedTuple):
    subject: Function | Solution
    facts: dict[str, Any]
    lines: list[str]


def chosen_method(options: argparse.Namespace, domain: Domain) -> Method | None:
    """None if no flag names one. The default depends on the problem, and keeps bounds."""
    flags = ("degrees", "fem", "dg", "recovery", "stabilisation", "load", "penalty", "robust")
    if all(getattr(options, flag) is None for flag in flags):
        return None
    return named_method(options, lowest_order(domain), "load")


RFEM_FLAGS = ("recovery", "stabilisation", "penalty", "robust")


def named_method(options: argparse.Namespace, default: RFEM, *more: str) -> Method:
    """`more` are the further flags that this command has for R-FEM."""
    names = (*RFEM_FLAGS, *more)
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if options.fem is None and options.dg is None:
        if options.degrees:
            return RFEM(*options.degrees, **given)
        # Any option of R-FEM names a method, which is the paper's unless --robust is given.
        given.setdefault("robust", not given)
        return dataclasses.replace(default, **given)
    if foreign := [name for name in given if name != "penalty" or options.dg is None]:
        raise ValueError(
            f"--{foreign[0]} does not apply to {'--fem' if options.dg is None else '--dg'}"
        )
    return FEM(options.fem) if options.dg is None else InteriorPenalty(options.dg, **given)


def _report(options: argparse.Namespace, solution: Solution, records: Records) -> Report:
    summary = summarise(solution, with_flow=bool(options.velocity), certify=options.certify)
    records.add_to(*summary)
    return Report(solution.recovered, *summary)


def adapted(
    options: argparse.Namespace, mesh: Mesh, problem: Statement, method: Method | None, **more: Any
) -> Iterator[Solution]:
    aims = {"tol": options.adapt, "max_cells": options.max_cells, "solver": options.solver}
    return adapt(mesh, problem, method, **aims, **more)


def run_solve(options: argparse.Namespace, mesh: Mesh, helper: Helper) -> Report:
    domain, records = domain_of(mesh), Records(options, mesh)
    problem, method = build_problem(options, domain), chosen_method(options, domain)
    data = (
        "source",
        "point_source",
        "dirichlet",
        "neumann",
        "total_flux",
        "robin",
        "cooling",
        "periodic",
    )
    if no_data := options.mean is None and not any(getattr(options, flag) for flag in data):
        problem = dataclasses.replace(problem, source=1.0)
    bounds = parse_bounds(options.bounds)
    if options.certify:  # Fail before the solve, not after it.
        from ..systems.diffusion.certification.certificate import require_certifiable

        require_certifiable(BoundProblem(mesh, problem))
    if options.adapt is None:
        if options.goal is not None:
            raise ValueError("--goal needs --adapt TOL, the half-width that its interval may have")
        limits, initial = Options(options.solver, options.tol).checked(), None
        if (system := discrete_system(mesh, problem, method, bounds)).needs_iteration:
            initial = coefficient(options, "initial", domain)
        else:
            system.update()
            helper.wait()
        outcome = solve_steady(system, limits, initial)
        del system  # Writing needs its memory.
        solution = records.follow([presented(outcome)])
    elif options.initial:
        raise ValueError("--initial does not apply to --adapt")
    else:
        goal = None if options.goal is None else parse_goal(options.goal, domain)
        more = {"solver_tol": options.tol, "bounds": bounds, "goal": goal}
        solution = records.follow(adapted(options, mesh, problem, method, **more))
    if no_data:
        say("no source or boundary data given: solved for f = 1 with u = 0 on the boundary")
    return _report(options, solution, records)


def _times(options: argparse.Namespace, start: float) -> list[float]:
    if options.times is not None:
        if options.frames is not None:
            raise ValueError("--frames goes with --until, not with --times")
        return numbers(options.times, "--times")
    frames = 20 if options.frames is None else options.frames
    if not (0 < frames <= 10**6 and start < options.until < np.inf):
        raise ValueError(
            f"--until must lie after --start ({start:g}), and --frames from 1 to a million"
        )
    return np.linspace(start, options.until, frames + 1).tolist()


def _restart(path: str, domain: Domain) -> SavedSolution:
    """On MPI, each rank needs all of a result that is on another mesh."""
    if domain.is_partition:
        with contextlib.suppress(MeshError):  # Such as polytopes. Any true fault recurs below.
            saved = read_solution(path, comm=domain.ranks.comm)
            if domain.transfer_from(domain_of(saved.mesh)):
                return saved
    return read_solution(path)


def stepped(
    options: argparse.Namespace,
    mesh: Mesh,
    problem: Statement,
    method: Method | None,
    initial: Any,
    **more: Any,
) -> Iterator[Solution]:
    start = options.start
    if options.restart:
        if initial is not None:
            raise ValueError("--restart gives the initial data, so leave out --initial")
        initial = _restart(options.restart, domain_of(mesh))
        if start is None and (start := initial.time) is None:
            say(f"{options.restart} has no time: starting at 0, unless you give --start")
    start = 0.0 if start is None else start
    return evolve(
        mesh,
        problem,
        0.0 if initial is None else initial,
        _times(options, start),
        method,
        step=options.step,
        tol=1e-4 if options.tol is None else options.tol,
        start=start,
        solver=options.solver,
        solver_tol=options.solver_tol,
        breakpoints=numbers(options.breakpoints, "--breakpoints") if options.breakpoints else (),
        max_step=options.max_step,
        **more,
    )


def run_evolve(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    domain, records = domain_of(mesh), Records(options, mesh)
    problem, initial = build_problem(options, domain), coefficient(options, "initial", domain)
    method, bounds = chosen_method(options, domain), parse_bounds(options.bounds)
    solutions = stepped(options, mesh, problem, method, initial, bounds=bounds)
    return _report(options, records.follow(solutions), records)


def run_modes(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    domain = domain_of(mesh)
    problem = build_problem(options, domain)
    return modes_report(options, mesh, problem, chosen_method(options, domain), options.tol)


def modes_report(
    options: argparse.Namespace,
    mesh: Mesh,
    problem: Statement,
    method: Method | None,
    tol: float,
) -> Report:
    if not 1 <= options.mode <= max(options.count, 1):
        raise ValueError(f"--mode must lie from 1 to --count, which is {options.count}")
    found, method = find_modes(mesh, problem, options.count, method, tol)
    if options.output:
        found.save(options.output)
    lines = [f"Eigenvalues of {method!r} on {domain_of(mesh).describe()}"]
    lines += [f"  {number:<10}{value:.10g}" for number, value in enumerate(found.values, 1)]
    facts = {
        "method": repr(method),
        "values": found.values.tolist(),
        "iterations": found.iterations,
    }
    return Report(found.modes[options.mode - 1], facts, lines)
