"""The command for plates."""

import argparse
from typing import Any

import numpy as np

from ..drivers.solution import Solution
from ..drivers.system import solve
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import preferred_labels
from ..methods.plate.choice import DEFAULT
from ..physics.plate.statement import Plate
from .arguments import coefficient, point_strengths, supports
from .compiling import Helper
from .runs import Report, modes_report, named_method
from .summary import solution_facts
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


def _reactions(options: argparse.Namespace, solution: Solution, plate: Plate) -> dict[str, float]:
    """Of each support as it was written, or with none named of each boundary."""
    texts = (options.clamped or []) + (options.supported or [])
    named = dict(zip(texts, (plate.clamped or []) + (plate.supported or []), strict=True))
    labels = preferred_labels(domain_of(solution.mesh).outer_labels())
    named = named or {str(label): label for label in labels}
    return {text: solution.reaction([where]) for text, where in named.items()}


def run_plate(options: argparse.Namespace, mesh: Mesh, _: Helper) -> Report:
    plate, method = _plate(options, domain_of(mesh)), named_method(options, DEFAULT)
    if options.count is not None:
        if options.quantity or options.solver != "auto":
            raise ValueError("--quantity and --solver do not apply to --modes")
        tol = 1e-6 if options.tol is None else options.tol
        report = modes_report(options, mesh, plate, method, tol)
        hertz = np.sqrt(report.facts["values"]) / (2 * np.pi)
        report.facts["frequencies"] = hertz.tolist()
        pairs = zip(report.lines[1:], hertz, strict=True)
        report.lines[1:] = [f"{line:32}frequency {it:.7g}" for line, it in pairs]
        return report
    tol = 1e-8 if options.tol is None else options.tol
    solution = solve(mesh, plate, method, solver=options.solver, tol=tol)
    if options.output:
        solution.save(options.output)
    reactions, total = _reactions(options, solution, plate), solution.reaction()
    lines = [str(solution), *(f"  reaction  {key!r}: {it:.8g}" for key, it in reactions.items())]
    facts = solution_facts(solution) | {"reactions": reactions, "total_reaction": total}
    return Report(solution, facts, [*lines, f"  reaction  in all: {total:.8g}"])
