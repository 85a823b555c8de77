"""The commands that compute: each gives what to draw, its facts, and its lines of text."""

import argparse
import dataclasses
import logging
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.adaptivity import adapt
from ..drivers.discrete import Method, Statement, discrete_system
from ..drivers.eigenmodes import find_modes
from ..drivers.linear import Options
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_of
from ..drivers.steady import solve_steady
from ..drivers.system import presented
from ..drivers.time.evolve import evolve
from ..io.writing.series import save_series
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..methods.dg import InteriorPenalty
from ..methods.fem import FEM
from ..methods.rfem.method import RFEM, lowest_order
from ..physics.diffusion import BoundProblem
from ..spaces.function import Function
from .arguments import build_problem, coefficient, numbers, parse_bounds, parse_goal
from .compiling import Helper
from .summary import summarise
from .terminal import say

_log = logging.getLogger("rfem_fast")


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


def save(options: argparse.Namespace, solution: Solution) -> None:
    if options.output and Path(options.output).suffix.lower() != ".pvd":
        _log.info("writing")
        solution.save(options.output)


def _report(options: argparse.Namespace, solution: Solution) -> Report:
    save(options, solution)
    summary = summarise(solution, with_flow=bool(options.velocity), certify=options.certify)
    return Report(solution.recovered, *summary)


def _last(options: argparse.Namespace, solutions: Iterator[Solution]) -> Solution:
    if options.output and Path(options.output).suffix.lower() == ".pvd":
        return save_series(options.output, solutions)
    return deque(solutions, maxlen=1).pop()


def adapted(
    options: argparse.Namespace, mesh: Mesh, problem: Statement, method: Method | None, **more: Any
) -> Solution:
    aims = {"tol": options.adapt, "max_cells": options.max_cells, "solver": options.solver}
    return _last(options, adapt(mesh, problem, method, **aims, **more))


def run_solve(options: argparse.Namespace, mesh: Mesh, helper: Helper) -> Report:
    domain = domain_of(mesh)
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
        solution = _last(options, iter([presented(outcome)]))
    elif options.initial:
        raise ValueError("--initial does not apply to --adapt")
    else:
        goal = None if options.goal is None else parse_goal(options.goal, domain)
        solution = adapted(
            options, mesh, problem, method, solver_tol=options.tol, bounds=bounds, goal=goal
        )
    if no_data:
        say("no source or boundary data given: solved for f = 1 with u = 0 on the boundary")
    return _report(options, solution)


def _times(options: argparse.Namespace) -> list[float]:
    if options.times is not None:
        if options.frames is not None:
            raise ValueError("--frames goes with --until, not with --times")
        return numbers(options.times, "--times")
    frames = 20 if options.frames is None else options.frames
    if not (0 < frames <= 10**6 and options.start < options.until < np.inf):
        raise ValueError("--until must lie after --start, and --frames from 1 to a million")
    return np.linspace(options.start, options.until, frames + 1).tolist()


def run_evolve(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    domain, history = domain_of(mesh), list[dict[str, Any]]()
    problem, initial = build_problem(options, domain), coefficient(options, "initial", domain)

    def noted(solution: Solution) -> Solution:
        least, greatest, _ = outcome_of(solution).overview()
        values = (solution.time, solution.info.steps, least, solution.recovered.mean(), greatest)
        history.append(
            dict(zip(("time", "steps", "minimum", "mean", "maximum"), values, strict=True))
        )
        return solution

    solutions = evolve(
        mesh,
        problem,
        0.0 if initial is None else initial,
        _times(options),
        chosen_method(options, domain),
        step=options.step,
        tol=options.tol,
        start=options.start,
        solver=options.solver,
        solver_tol=options.solver_tol,
        bounds=parse_bounds(options.bounds),
        breakpoints=numbers(options.breakpoints, "--breakpoints") if options.breakpoints else (),
        max_step=options.max_step,
    )
    function, facts, lines = _report(options, _last(options, map(noted, solutions)))
    table = ["".join(f"{name:>14}" for name in history[0])]
    table += ["".join(f"{value:14.7g}" for value in row.values()) for row in history]
    return Report(
        function, facts | {"time": history[-1]["time"], "history": history}, table + lines
    )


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
