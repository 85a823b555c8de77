"""Condition numbers over a sequence of meshes, with and without the preconditioner."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import Array
from ..drivers.discrete import Method, Statement
from ..drivers.operators import operands_of
from ..drivers.system import System
from ..mesh.mesh import Mesh
from .spectrum import condition_number, preconditioned_spectrum
from .tables import Columns, axes, cells_and_size, printed, rates, require_meshes, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_log = logging.getLogger("rfem_fast")


@dataclass(frozen=True, repr=False, eq=False)
class ConditioningStudy:
    """Condition numbers as made by `conditioning_study`. It prints as a table for each method.

    Parameters
    ----------
    methods : tuple of RFEM, FEM or InteriorPenalty
        Those that ran.
    cells : integer array of shape (meshes,)
        The count on each mesh.
    sizes : array of shape (meshes,)
        The mean cell sizes, (measure / cells)^(1/d).
    unknowns, condition_numbers, preconditioned : arrays of shape (methods, meshes)
        The last is the ratio of the extreme Ritz values with the solver's preconditioner, or NaN
        for a system that is not symmetric.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> meshes = [rf.unit_square(n) for n in (4, 8)]
    >>> rf.conditioning_study(meshes, rf.Problem(), [rf.FEM(), rf.RFEM()]).unknowns.tolist()
    [[25, 113], [64, 256]]
    """

    methods: tuple[Method, ...]
    cells: Array
    sizes: Array
    unknowns: Array
    condition_numbers: Array
    preconditioned: Array

    @property
    def growth(self) -> Array:
        """For each method, the power of 1/h by which it grows from each mesh to the next."""
        return -rates(self.condition_numbers, self.sizes)

    @property
    def preconditioned_growth(self) -> Array:
        """The same with the preconditioner."""
        return -rates(self.preconditioned, self.sizes)

    def _columns(self, row: int) -> Columns:
        return {
            "cells": ("d", self.cells),
            "unknowns": ("d", self.unknowns[row]),
            "h": (".3e", self.sizes),
            "condition": (".3e", self.condition_numbers[row]),
            "growth": (".2f", np.append(np.nan, self.growth[row])),
            "preconditioned": (".2f", self.preconditioned[row]),
            "its growth": (".2f", np.append(np.nan, self.preconditioned_growth[row])),
        }

    def __repr__(self) -> str:
        return "\n\n".join(
            printed(repr(it), self._columns(row)) for row, it in enumerate(self.methods)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tables as one CSV file, whose first column names the method.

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
        >>> study = rf.conditioning_study([rf.unit_square(4)], rf.Problem(), [rf.FEM()])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.save(f"{folder}/conditioning.csv")
        ...     os.listdir(folder)
        ['conditioning.csv']
        """
        names = (np.full(len(self.cells), repr(it)) for it in self.methods)
        write_csv(
            path, [{"method": ("s", it)} | self._columns(row) for row, it in enumerate(names)]
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's two condition numbers against h, with their last growth.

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
        >>> meshes = [rf.unit_square(n) for n in (4, 8)]
        >>> len(rf.conditioning_study(meshes, rf.Problem(), [rf.FEM()]).plot().lines)
        2
        """
        ax = axes(ax)
        for row, method in enumerate(self.methods):
            growth = f", growth {self.growth[row, -1]:.2f}" if len(self.sizes) > 1 else ""
            label = f"{method!r}{growth}"
            (line,) = ax.loglog(self.sizes, self.condition_numbers[row], "o-", label=label)
            if np.isfinite(own := self.preconditioned[row]).any():
                ax.loglog(self.sizes, own, "s--", color=line.get_color(), label="preconditioned")
        ax.set(xlabel="mesh size $h$", ylabel="condition number")
        ax.legend()
        return ax


def _measured(system: System, tol: float) -> tuple[int, float, float]:
    _log.info("conditioning of %r", system)
    plain, ratio = condition_number(system, tol=tol), np.nan
    if operands_of(system).equations.symmetric:
        values = preconditioned_spectrum(system)
        ratio = values[-1] / values[0]
    return system.unknowns, plain, ratio


def conditioning_study(
    meshes: Iterable[Mesh],
    problem: Statement,
    methods: Iterable[Method | None] | Method | None,
    *,
    tol: float = 1e-3,
) -> ConditioningStudy:
    """Measure how each method's condition number grows, with and without our preconditioner.

    Parameters
    ----------
    meshes : iterable of Mesh
        From coarse to fine.
    problem : Problem or Plate
        The coefficients, and where the boundary conditions hold.
    methods : list of RFEM, FEM, InteriorPenalty or None
        None takes the default of `solve`. One method needs no list.
    tol : float
        The relative accuracy, as in `condition_number`.

    Returns
    -------
    ConditioningStudy
        It prints, plots and saves itself.

    Raises
    ------
    ValueError
        If there is no mesh or no method, or the data do not fit them.
    ConvergenceError
        If an eigenvalue misses `tol`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> meshes = [rf.unit_square(n) for n in (8, 16)]
    >>> rf.conditioning_study(meshes, rf.Problem(), [rf.FEM()]).growth.round(1).tolist()
    [[2.0]]
    """
    require_meshes(meshes)
    is_list = isinstance(methods, Iterable) and not isinstance(methods, str)
    wanted: list[Any] = list(methods) if is_list else [methods]  # type: ignore[arg-type]
    ran, rows, found = list(wanted), [], []
    for mesh in meshes if wanted else ():
        for index, method in enumerate(wanted):
            found.append(_measured(system := System(mesh, problem, method), tol))
            ran[index] = system.method
        rows.append(cells_and_size(mesh))
    if not rows:
        raise ValueError("a conditioning study needs at least one mesh and one method")
    by_method = (np.reshape(it, (len(rows), -1)).T for it in zip(*found, strict=True))
    return ConditioningStudy(tuple(ran), *map(np.array, zip(*rows, strict=True)), *by_method)
