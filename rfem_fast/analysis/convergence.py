"""Errors and orders over a sequence of meshes."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import Array
from ..drivers.discrete import Method, Statement
from ..drivers.system import solve
from ..mesh.mesh import Mesh
from .tables import Columns, axes, cells_and_size, printed, rates, require_meshes, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceStudy:
    """The errors on a sequence of meshes, as made by `convergence_study`. It prints as a table.

    Parameters
    ----------
    method : RFEM, FEM or InteriorPenalty
        The method that ran.
    cells, unknowns, iterations : integer arrays of shape (meshes,)
        The counts on each mesh.
    sizes : array of shape (meshes,)
        The mean cell sizes, (measure / cells)^(1/d).
    l2_errors, h1_errors : arrays of shape (meshes,)
        The errors of the recovered solution and of its gradient.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> problem = rf.Problem(source=-2.0, dirichlet=lambda x: x[0] ** 2)
    >>> exact = lambda x: x[0] ** 2, lambda x: (2 * x[0], 0.0)
    >>> meshes = [rf.unit_square(n) for n in (4, 8)]
    >>> study = rf.convergence_study(meshes, problem, rf.FEM(), *exact)
    >>> study.cells.tolist()
    [64, 256]
    """

    method: Method
    cells: Array
    unknowns: Array
    sizes: Array
    l2_errors: Array
    h1_errors: Array
    iterations: Array

    @property
    def l2_orders(self) -> Array:
        """The order of the L² error between each mesh and the next."""
        return self._orders(self.l2_errors)

    @property
    def h1_orders(self) -> Array:
        """The order of the gradient's error between each mesh and the next."""
        return self._orders(self.h1_errors)

    def _orders(self, errors: Array) -> Array:
        return rates(errors, self.sizes)

    def _columns(self) -> Columns:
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
        return printed(repr(self.method), self._columns())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV.

        Parameters
        ----------
        path : str or Path
            If writing fails, a file that was there is left as it was.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> import os, tempfile
        >>> problem = rf.Problem(source=-2.0, dirichlet=lambda x: x[0] ** 2)
        >>> exact = lambda x: x[0] ** 2, lambda x: (2 * x[0], 0.0)
        >>> meshes = [rf.unit_square(n) for n in (4, 8)]
        >>> study = rf.convergence_study(meshes, problem, rf.FEM(), *exact)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.save(f"{folder}/orders.csv")
        ...     os.listdir(folder)
        ['orders.csv']
        """
        write_csv(path, [self._columns()])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both errors against h, with the last order of each in the legend.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(source=-2.0, dirichlet=lambda x: x[0] ** 2)
        >>> exact = lambda x: x[0] ** 2, lambda x: (2 * x[0], 0.0)
        >>> meshes = [rf.unit_square(n) for n in (4, 8)]
        >>> study = rf.convergence_study(meshes, problem, rf.FEM(), *exact)
        >>> len(study.plot().lines)
        2
        """
        ax = axes(ax)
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
    problem: Statement,
    method: Method | None,
    exact: Callable[[Array], Any],
    gradient: Callable[[Array], Any],
    *,
    tol: float = 1e-11,
) -> ConvergenceStudy:
    """Solve on each mesh, and measure the recovered solution against the exact one.

    Parameters
    ----------
    meshes : iterable of Mesh
        From coarse to fine.
    problem : Problem
        The coefficients and the boundary conditions.
    method : RFEM, FEM, InteriorPenalty or None
        None takes the default of `solve`.
    exact, gradient : callable
        The solution and its gradient. They get x of shape (d, n), and return the shapes (n,) and
        (d, n).
    tol : float
        The solver's tolerance. It is tighter than elsewhere, so that it does not mask high orders.

    Returns
    -------
    ConvergenceStudy
        The errors and their orders.

    Raises
    ------
    ValueError
        If the data do not fit the mesh or the method, or leave the solution open.
    ConvergenceError
        If the solver misses `tol`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> problem = rf.Problem(source=-2.0, dirichlet=lambda x: x[0] ** 2)
    >>> exact = lambda x: x[0] ** 2, lambda x: (2 * x[0], 0.0)
    >>> meshes = [rf.unit_square(n) for n in (4, 8)]
    >>> study = rf.convergence_study(meshes, problem, rf.FEM(), *exact)
    >>> study.l2_orders.round(1).tolist(), study.h1_orders.round(1).tolist()
    ([2.0], [1.0])
    """
    require_meshes(meshes)
    rows = []
    for mesh in meshes:
        solution = solve(mesh, problem, method, tol=tol)
        function, info, (cells, size) = solution.recovered, solution.info, cells_and_size(mesh)
        errors = (function.l2_error(exact), function.h1_error(gradient))
        rows.append((cells, info.unknowns, size, *errors, info.iterations))
    if not rows:
        raise ValueError("a convergence study needs at least one mesh")
    return ConvergenceStudy(solution.method, *map(np.array, zip(*rows, strict=True)))
