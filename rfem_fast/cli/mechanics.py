"""The commands for plates, flow and elasticity."""

import argparse
from typing import Any

import numpy as np

from ..drivers.discrete import Method
from ..drivers.solution.holder import outcome_of
from ..drivers.system import solve
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import ELSEWHERE, preferred_labels
from ..methods.rfem.method import RFEM
from ..physics.mixed.statements import Elasticity, Mixed, Stokes
from ..physics.plate.statement import Plate
from ..systems.mixed.choice import DEFAULT as MIXED_METHOD
from ..systems.mixed.outcome import MixedOutcome
from ..systems.plate.choice import DEFAULT as PLATE_METHOD
from .arguments import coefficient, on_regions, point_strengths, supports, vectors
from .compiling import Helper
from .runs import RFEM_FLAGS, Report, adapted, modes_report, named_method, save
from .summary import add_estimate, solution_facts
from .terminal import say


def _plate(options: argparse.Namespace, domain: Domain) -> Plate:
    arguments: dict[str, Any] = {
        flag.replace("-", "_"): value
        for flag in ("rigidity", "poisson-ratio", "load", "density")
        if (value := coefficient(options, flag, domain)) is not None
    }
    if not (options.load or options.point_load or options.count is not None):
        say("no load given: solving for q = 1")
        arguments["load"] = 1.0
    return Plate(
        **arguments,
        clamped=supports("clamped", options.clamped, domain),
        supported=supports("supported", options.supported, domain),
        point_loads=point_strengths("point-load", options.point_load, domain),
    )


def _vibrations(
    options: argparse.Namespace, mesh: Mesh, problem: Plate | Elasticity, method: Method
) -> Report:
    if options.quantity or options.solver != "auto" or options.adapt is not None:
        raise ValueError("--quantity, --solver and --adapt do not apply to --modes")
    report = modes_report(
        options, mesh, problem, method, 1e-6 if options.tol is None else options.tol
    )
    hertz = np.sqrt(report.facts["values"]) / (2 * np.pi)
    report.facts["frequencies"] = hertz.tolist()
    pairs = zip(report.lines[1:], hertz, strict=True)
    report.lines[1:] = [f"{line:32}frequency {it:.7g}" for line, it in pairs]
    return report


def _run(
    options: argparse.Namespace,
    mesh: Mesh,
    problem: Plate | Mixed,
    default: RFEM,
    regions: dict[str, Any],
) -> Report:
    """`regions` are those whose reactions are reported; with none, all named boundaries."""
    if isinstance(problem, Mixed) and any(getattr(options, it) is not None for it in RFEM_FLAGS):
        default = RFEM(1, 2)  # Those options act on linear cells.
    method = named_method(options, default)
    if not isinstance(problem, Stokes) and options.count is not None:
        return _vibrations(options, mesh, problem, method)
    tol = 1e-8 if options.tol is None else options.tol
    if options.adapt is None:
        solution = solve(mesh, problem, method, solver=options.solver, tol=tol)
    else:
        solution = adapted(options, mesh, problem, method, solver_tol=tol)
    save(options, solution)
    regions = regions or {str(it): it for it in preferred_labels(domain_of(mesh).outer_labels())}
    forces = {text: np.asarray(solution.reaction(where)) for text, where in regions.items()}
    total, facts, lines = np.asarray(solution.reaction()), solution_facts(solution), [str(solution)]
    facts |= {"reactions": {key: it.tolist() for key, it in forces.items()}}
    for name, force in [*((repr(key), it) for key, it in forces.items()), ("in all", total)]:
        lines.append(f"  reaction  {name}: {', '.join(f'{it:.8g}' for it in force.flat)}")
    if isinstance(outcome := outcome_of(solution), MixedOutcome):
        for name in ("pressure", "von_mises"):
            facts[name] = least, greatest = outcome.quantity(name).span()
            lines.append(f"  {name:10}{least:.6g} to {greatest:.6g}")
    add_estimate(solution, facts, lines)
    return Report(solution, facts | {"total_reaction": total.tolist()}, lines)


def run_plate(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    plate = _plate(options, domain_of(mesh))
    texts = (options.clamped or []) + (options.supported or [])
    regions = ([it] for it in (plate.clamped or []) + (plate.supported or []))
    return _run(options, mesh, plate, PLATE_METHOD, dict(zip(texts, regions, strict=True)))


def _mixed(options: argparse.Namespace, domain: Domain, held: str, *scalars: str) -> dict[str, Any]:
    arguments = {flag.replace("-", "_"): coefficient(options, flag, domain) for flag in scalars}
    arguments |= {flag: vectors(options, flag, domain) for flag in ("force", held, "traction")}
    for flag in ("force", held):
        if list(arguments[flag] or ()) == [ELSEWHERE]:
            arguments[flag] = arguments[flag][ELSEWHERE]
    return {name: value for name, value in arguments.items() if value is not None}


def _regions(domain: Domain, held: Any) -> dict[str, Any]:
    """The named boundaries, and whatever else is held."""
    keys = [*preferred_labels(domain.outer_labels()), *(held if isinstance(held, dict) else ())]
    return {
        it.__name__.strip("'") if callable(it) else str(it): it
        for it in keys
        if it is not ELSEWHERE
    }


def run_stokes(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    flow = Stokes(**_mixed(options, domain := domain_of(mesh), "velocity", "viscosity"))
    return _run(options, mesh, flow, MIXED_METHOD, _regions(domain, flow.velocity))


def run_elasticity(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    domain, scalars = domain_of(mesh), ("young", "poisson-ratio", "density")
    pressure = on_regions(options, "pressure", domain)
    arguments = _mixed(options, domain, "displacement", *scalars)
    body = Elasticity(**arguments, pressure=pressure, plane=options.plane)
    return _run(options, mesh, body, MIXED_METHOD, _regions(domain, body.displacement))
