"""Errors and orders over a sequence of meshes."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import Array
from ..io.results import replacing
from ..mesh.mesh import Mesh
from ..methods.method import Method
from ..problem import Problem
from ..system import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceStudy:
    """One entry for each mesh. `sizes` is the mean cell size (measure / cells)^(1/d)."""

    method: Method
    cells: Array
    unknowns: Array
    sizes: Array
    l2_errors: Array
    h1_errors: Array
    iterations: Array

    @property
    def l2_orders(self) -> Array:
        """The order between each mesh and the next."""
        return self._orders(self.l2_errors)

    @property
    def h1_orders(self) -> Array:
        return self._orders(self.h1_errors)

    def _orders(self, errors: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.diff(np.log(errors)) / np.diff(np.log(self.sizes))

    def _columns(self) -> dict[str, tuple[str, Array]]:
        return {
            "cells": ("d", self.cells),
            "unknowns": ("d", self.unknowns),
            "h": (".3e", self.sizes),
            "L2 error": (".3e", self.l2_errors),
            "L2 order": (".2f", np.append(np.nan, self.l2_orders)),
            "H1 error": (".3e", self.h1_errors),
            "H1 order": (".2f", np.append(np.nan, self.h1_orders)),
            "iterations": ("d", self.iterations),
        }

    def __repr__(self) -> str:
        columns = [
            [name, *("-" if np.isnan(value) else format(value, form) for value in values)]
            for name, (form, values) in self._columns().items()
        ]
        rows = ("".join(f"{entry:>11}" for entry in row) for row in zip(*columns, strict=True))
        return "\n".join([repr(self.method), *rows])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV."""
        columns = self._columns()
        with replacing(path) as draft, draft.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows(zip(*(values.tolist() for _, values in columns.values()), strict=True))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Both errors against h, with the last order of each in the legend."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        for name, errors, marker in (
            ("$H^1$", self.h1_errors, "o"),
            ("$L^2$", self.l2_errors, "s"),
        ):
            order = f", order {self._orders(errors)[-1]:.2f}" if len(errors) > 1 else ""
            ax.loglog(self.sizes, errors, marker=marker, label=f"{self.method!r}: {name}{order}")
        ax.set(xlabel="mesh size $h$", ylabel="error")
        ax.legend()
        return ax


def convergence_study(
    meshes: Iterable[Mesh],
    problem: Problem,
    method: Method | None,
    exact: Callable[[Array], Any],
    gradient: Callable[[Array], Any],
    *,
    tol: float = 1e-11,
) -> ConvergenceStudy:
    """Solve on each mesh, and measure the recovered solution against the exact one.

    The solver's `tol` is tighter than elsewhere, so that it does not mask high orders.
    """
    if not isinstance(meshes, Iterable):
        raise ValueError(f"meshes must be a list of meshes, not {meshes!r}")
    rows = []
    for mesh in meshes:
        solution = solve(mesh, problem, method, tol=tol)
        function, info, cells = solution.recovered, solution.info, mesh._cell_count()
        size = (mesh.measure / cells) ** (1 / mesh.dimension)
        errors = (function.l2_error(exact), function.h1_error(gradient))
        rows.append((cells, info.unknowns, size, *errors, info.iterations))
    if not rows:
        raise ValueError("a convergence study needs at least one mesh")
    return ConvergenceStudy(solution.method, *map(np.array, zip(*rows, strict=True)))
