"""What the command says of a mesh and a solution, as JSON and as lines of text."""

import decimal
import itertools
from typing import Any

import numpy as np

from .._errors import NoGuaranteeError
from .._kernels import Array
from ..analysis.guarantees import bound_from, certificate_of
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_of, outcome_with
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import Label, preferred_labels
from ..systems.diffusion.outcome import DiffusionOutcome

# A tag for each of thousands of grains would drown the summary.
_MOST_MEANS = 100


def mesh_facts(mesh: Mesh) -> dict[str, Any]:
    domain = domain_of(mesh)
    kind = {"cell_type": mesh.cell_type, "dimension": mesh.dimension, "measure": mesh.measure}
    if domain.is_partition:
        return {"cells": domain.cell_count, "ranks": domain.ranks.count, **kind}
    return {
        "cells": domain.cell_count,
        "points": len(domain.topology.points),
        **kind,
        "boundary_facets": len(mesh.boundary_facets),
        "boundaries": {str(label): len(facets) for label, facets in mesh.boundaries.items()},
        "subdomains": {str(label): len(cells) for label, cells in mesh.subdomains.items()},
        "point_sets": {str(label): len(points) for label, points in mesh.point_sets.items()},
    }


def _conditions(outcome: DiffusionOutcome, where: Label | None, mask: Array | bool = True) -> str:
    descriptions, of_facet, *_ = outcome.answer.conditions
    present = (
        text
        for index, text in enumerate(descriptions)
        if outcome.through(where, (of_facet == index) & mask)
    )
    return "; ".join(dict.fromkeys(present))


def filled_subdomains(domain: Domain) -> list[Label]:
    sizes = domain.ranks.gathered([len(cells) for cells in domain.subdomains.values()])
    labels = list(itertools.compress(domain.subdomains, np.any(sizes, axis=0)))
    return labels if len(labels) <= _MOST_MEANS else []


def solution_facts(solution: Solution) -> dict[str, Any]:
    info, (least, greatest, integral) = solution.info, outcome_of(solution).overview()
    return {
        "method": repr(solution.method),
        "unknowns": info.unknowns,
        "solver": info.solver,
        "preconditioner": info.preconditioner,
        "iterations": info.iterations,
        "residual": info.residual,
        "stabilisation_share": info.stabilisation_share,
        "integral": integral,
        "minimum": least,
        "maximum": greatest,
        "timings": info.timings,
    }


def add_estimate(solution: Solution, facts: dict[str, Any], lines: list[str]) -> None:
    """What `adapt` has found."""
    if (info := solution.info).interval is not None:
        facts["goal_interval"] = info.interval
        lines.append(f"  goal      {_outward(*info.interval)}")
    if info.estimate is not None:
        facts["estimate"] = info.estimate
        lines.append(f"  estimate  {info.estimate:.3g}")


def _rounded(value: float, digits: int, way: str) -> str:
    return f"{float(decimal.Context(digits, way).create_decimal_from_float(value)):.{digits}g}"


def _outward(low: float, high: float) -> str:
    """Rounded so that it still holds the exact value."""
    return f"{_rounded(low, 8, decimal.ROUND_FLOOR)} to {_rounded(high, 8, decimal.ROUND_CEILING)}"


class _Guarantees:
    """The intervals of a solution, by kind and label. Where there is none, it has the reason."""

    def __init__(self, solution: Solution, **labels: list[Label]) -> None:
        certificate = certificate_of(solution, "--certify")
        self.bound = bound_from(certificate).total

        def enclosed(kind: str, label: Label) -> tuple[float, float] | str:
            try:
                return certificate.enclose(kind, label)[:2]
            except NoGuaranteeError as error:
                return str(error)

        self._found = {kind: {it: enclosed(kind, it) for it in own} for kind, own in labels.items()}

    def words(self, kind: str, label: Label) -> str:
        found = self._found[kind][label]
        return f"; {found}" if isinstance(found, str) else f"; the exact one is {_outward(*found)}"

    def facts(self) -> dict[str, Any]:
        return {"error_bound": self.bound} | {
            f"{kind}_intervals": {
                str(label): None if isinstance(it, str) else it for label, it in own.items()
            }
            for kind, own in self._found.items()
        }


def summarise(
    solution: Solution, *, with_flow: bool, certify: bool
) -> tuple[dict[str, Any], list[str]]:
    outcome, info = outcome_with("flux", solution, "this summary"), solution.info
    domain = outcome.domain
    inside = outcome.answer.conditions.inside
    labels = [*domain.outer_labels(), *inside]
    tables: dict[str, dict[Label, Any]] = {
        "conditions": {label: _conditions(outcome, label) for label in labels},
        "fluxes": {label: solution.flux(label) for label in labels},
    }
    if with_flow:
        tables["advected"] = {label: solution.advected(label) for label in labels}
    facts = solution_facts(solution)
    facts |= {name: {str(key): table[key] for key in table} for name, table in tables.items()}

    shown = [*preferred_labels(labels[: len(labels) - len(inside)]), *inside]
    unnamed = np.ones(len(outcome.answer.fluxes), bool)
    lines = [str(solution)]
    for label in shown:
        unnamed[inside[label] if label in inside else domain.boundaries[label]] = False
        kind = "inside" if label in inside else "boundary"
        lines.append(f"  {kind:10}{label!r}: {tables['conditions'][label]}")
    if rest := _conditions(outcome, None, unnamed):
        lines.append(f"  boundary  {'the rest' if shown else 'all'}: {rest}")
    means = {label: solution.recovered.mean(label) for label in filled_subdomains(domain)}
    sure = _Guarantees(solution, flux=labels, mean=list(means)) if certify else None
    for title, values, keys in (
        ("flux", tables["fluxes"], shown),
        ("advected", tables.get("advected", {}), shown * with_flow),
        ("mean", means, preferred_labels(means)),
    ):
        lines += [
            f"  {title:10}{key!r}: {values[key]:.8g}{sure.words(title, key) if sure else ''}"
            for key in keys
        ]
    if pairs := [pair for pair in solution.problem.contact or () if not any(map(callable, pair))]:
        facts["contacts"] = {f"{a},{b}": solution.flux_between(b, a) for a, b in pairs}
        crossings = zip(pairs, facts["contacts"].values(), strict=True)
        lines += [f"  contact   from {a!r} to {b!r}: {flux:.8g}" for (a, b), flux in crossings]
    facts |= {"means": {str(label): mean for label, mean in means.items()}}
    facts |= {"nonlinear_iterations": info.nonlinear_iterations, "bounds": info.bounds}
    if sure is not None:
        facts |= sure.facts()
        bound = _rounded(sure.bound, 3, decimal.ROUND_CEILING)
        lines.append(f"  error     at most {bound} in the energy norm")
    add_estimate(solution, facts, lines)
    return facts, lines
