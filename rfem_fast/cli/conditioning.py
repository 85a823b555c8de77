"""The command that tabulates condition numbers."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..analysis.conditioning import ConditioningStudy, conditioning_study
from ..drivers.discrete import Method
from ..mesh.mesh import Mesh, domain_of
from .arguments import build_problem, load_mesh
from .runs import RFEM_FLAGS, chosen_method

_KINDS = ("degrees", "fem", "dg")


def _meshes(options: argparse.Namespace, mesh: Mesh) -> Iterator[Mesh]:
    if options.levels is not None and (options.finer or options.levels < 1):
        raise ValueError("--levels must be at least 1, and goes with a single MESH")
    yield mesh
    for text in options.finer:
        mesh = load_mesh(text, options, None)
        for _ in range(options.refine):
            mesh = mesh.refined()
        yield mesh
    for _ in range(0 if options.finer else (options.levels or 3) - 1):
        yield (mesh := mesh.refined())


def _methods(options: argparse.Namespace, mesh: Mesh) -> list[Method | None]:
    """Beside R-FEM, the other methods do not take its flags."""
    plain, methods = vars(options) | dict.fromkeys(_KINDS), []
    others = dict.fromkeys((*RFEM_FLAGS, "stabilisation", "load")) if options.degrees else {}
    for kind in _KINDS:
        for value in getattr(options, kind) or ():
            methods.append(plain | {kind: value} | ({} if kind == "degrees" else others))
    return [chosen_method(argparse.Namespace(**it), domain_of(mesh)) for it in methods or [plain]]


def run_conditioning(
    options: argparse.Namespace, mesh: Mesh
) -> tuple[ConditioningStudy, dict[str, Any], list[str]]:
    problem, methods = build_problem(options, domain_of(mesh)), _methods(options, mesh)
    study = conditioning_study(list(_meshes(options, mesh)), problem, methods, tol=options.tol)
    if options.output:
        study.save(options.output)
    names = ("cells", "sizes", "unknowns", "condition_numbers", "preconditioned")
    arrays = {name: getattr(study, name) for name in (*names, "growth", "preconditioned_growth")}
    table = {
        name: np.where(np.isfinite(it), it, np.array(None)).tolist() for name, it in arrays.items()
    }
    return study, {"study": {"methods": list(map(repr, study.methods))} | table}, [str(study)]
