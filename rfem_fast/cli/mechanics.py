"""The commands for plates, flow and elasticity."""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..drivers.discrete import Method
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_of
from ..drivers.system import solve
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import ELSEWHERE, preferred_labels
from ..methods.rfem.method import RFEM
from ..physics.mixed.statements import Elasticity, Mixed, NavierStokes, Stokes
from ..physics.plate.statement import Plate
from ..systems.mixed.outcome import MixedOutcome
from ..systems.plate.choice import DEFAULT as PLATE_METHOD
from .arguments import (
    coefficient,
    on_regions,
    parse_pair,
    parse_vector,
    point_strengths,
    supports,
    vectors,
)
from .compiling import Helper
from .flags import TIME_FLAGS
from .records import Records
from .runs import RFEM_FLAGS, Report, adapted, modes_report, named_method, stepped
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
    options: argparse.Namespace, mesh: Mesh, problem: Plate | Elasticity, method: Method | None
) -> Report:
    if options.quantity or options.solver != "auto" or options.adapt is not None:
        raise ValueError("--quantity, --solver and --adapt do not apply to --modes")
    if options.probe or options.csv:
        raise ValueError("--probe and --csv do not apply to --modes")
    report = modes_report(
        options, mesh, problem, method, 1e-6 if options.tol is None else options.tol
    )
    hertz = np.sqrt(report.facts["values"]) / (2 * np.pi)
    report.facts["frequencies"] = hertz.tolist()
    pairs = zip(report.lines[1:], hertz, strict=True)
    report.lines[1:] = [f"{line:32}frequency {it:.7g}" for line, it in pairs]
    return report


def _mixed_method(options: argparse.Namespace, domain: Domain) -> Method | None:
    if all(getattr(options, it) is None for it in (*RFEM_FLAGS, "degrees", "fem")):
        return None
    method = named_method(options, RFEM(1, 2))  # R-FEM's options act on linear cells.
    is_boxed = isinstance(method, RFEM) and not domain.topology.cell_type.is_simplex
    return replace(cast(RFEM, method), basis="tensor") if is_boxed else method


def _solutions(
    options: argparse.Namespace, mesh: Mesh, problem: Plate | Mixed, method: Method | None
) -> Iterable[Solution]:
    tol, initial = 1e-8 if options.tol is None else options.tol, None
    if isinstance(problem, Stokes | NavierStokes):
        initial = _whole(vectors(options, "initial", domain_of(mesh)))
        if options.until is not None or options.times is not None:
            if options.adapt is not None:
                raise ValueError(
                    "--adapt applies to a steady flow, and not with --until or --times"
                )
            return stepped(options, mesh, problem, method, initial)
        if timed := [it for it in TIME_FLAGS if getattr(options, it.replace("-", "_")) is not None]:
            raise ValueError(f"--{timed[0]} needs --until or --times")
    if options.adapt is None:
        return [solve(mesh, problem, method, solver=options.solver, tol=tol, initial=initial)]
    if initial is not None:
        raise ValueError("--initial does not apply to --adapt")
    return adapted(options, mesh, problem, method, solver_tol=tol)


def _run(
    options: argparse.Namespace,
    mesh: Mesh,
    problem: Plate | Mixed,
    method: Method | None,
    regions: dict[str, Any],
) -> Report:
    """`regions` are those whose reactions are reported; with none, all named boundaries."""
    if isinstance(problem, Plate | Elasticity) and options.count is not None:
        return _vibrations(options, mesh, problem, method)
    records = Records(options, mesh)
    solution = records.follow(_solutions(options, mesh, problem, method))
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
    records.add_to(facts, lines)
    return Report(solution, facts | {"total_reaction": total.tolist()}, lines)


def run_plate(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    plate = _plate(options, domain_of(mesh))
    texts = (options.clamped or []) + (options.supported or [])
    regions = ([it] for it in (plate.clamped or []) + (plate.supported or []))
    return _run(
        options,
        mesh,
        plate,
        named_method(options, PLATE_METHOD),
        dict(zip(texts, regions, strict=True)),
    )


def _whole(entries: dict[Any, Any] | None) -> Any:
    return entries[ELSEWHERE] if entries and list(entries) == [ELSEWHERE] else entries


def _mixed(options: argparse.Namespace, domain: Domain, held: str, *scalars: str) -> dict[str, Any]:
    arguments = {flag.replace("-", "_"): coefficient(options, flag, domain) for flag in scalars}
    arguments |= {it: _whole(vectors(options, it, domain)) for it in ("force", held, "traction")}
    return {name: value for name, value in arguments.items() if value is not None}


def _regions(domain: Domain, held: Any) -> dict[str, Any]:
    """The named boundaries, and whatever else is held."""
    keys = [*preferred_labels(domain.outer_labels()), *(held if isinstance(held, dict) else ())]
    return {
        it.__name__.strip("'") if callable(it) else str(it): it
        for it in keys
        if it is not ELSEWHERE
    }


def run_flow(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    kind, domain = Stokes if options.command == "stokes" else NavierStokes, domain_of(mesh)
    arguments = _mixed(options, domain, "velocity", "viscosity", "density")
    flow = kind(**arguments, slip=supports("slip", options.slip, domain))
    regions = _regions(domain, flow.velocity)
    return _run(options, mesh, flow, _mixed_method(options, domain), regions)


def run_elasticity(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    domain = domain_of(mesh)
    scalars = "young", "poisson-ratio", "density", "expansion", "temperature"
    as_vector = partial(parse_vector, dimension=domain.dimension)
    body = Elasticity(
        **_mixed(options, domain, "displacement", *scalars),
        pressure=on_regions(options, "pressure", domain),
        plane=options.plane,
        rollers=supports("rollers", options.rollers, domain),
        bonded=[
            parse_pair(it, domain, "--bonded needs two regions") for it in options.bonded or ()
        ],
        point_loads=point_strengths("point-load", options.point_load, domain, as_vector),
        axisymmetric=options.axisymmetric,
    )
    regions = _regions(domain, body.displacement)
    return _run(options, mesh, body, _mixed_method(options, domain), regions)
