"""PETSc's algebraic multigrid and sparse factors, for a matrix of which each rank has a piece."""

from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError
from .._kernels import Array
from .._limits import MAX_INDEX
from ..sparse.pieces.layout import SharedLayout
from .communication import MpiRanks
from .exchange import routed
from .libraries import PETSc, indices

# BoomerAMG, of Henson and Yang (2002), with the coarsening of De Sterck, Yang and Heys (2006).
_BOOMER = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_all": "symmetric-SOR/Jacobi",
    # A mere sweep there would hide a floating conductor from the stopping test.
    "relax_type_coarse": "Gaussian-elimination",
    "no_CF": "true",
}
# The share of a row's strongest coupling from which one counts as strong, and its limit.
_STRENGTH, _HIGHEST_STRENGTH = 0.25, 0.7
_SAMPLED_ROWS = 1000
# PETSc's own smoothed aggregation takes rigid motions, and serves where hypre is missing.
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 300}
# Pivoting may need this many per cent more room than MUMPS foresees.
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


class _Solver:
    """With `nodes`, PETSc gets as many rows for each as the fullest has. Spare ones stand alone."""

    def __init__(self, layout: SharedLayout, nodes: Array | None = None) -> None:
        self._layout, self._ranks, own = layout, cast(MpiRanks, layout.ranks), layout.own
        self._places, self._width, count = np.arange(len(own)), 1, len(own)
        if nodes is not None:
            _, firsts, labels = np.unique(nodes[own], return_index=True, return_inverse=True)
            within = self._places - firsts[labels]
            self._width = int(self._ranks.greatest(within, 0)) + 1
            self._places, count = self._width * labels + within, self._width * len(firsts)
        self._starts = np.cumsum([0, *self._ranks.gathered(count)])
        self._sizes = count, int(self._starts[-1])
        if self._starts[-1] > MAX_INDEX and np.dtype(PETSc.IntType).itemsize == 4:
            raise ValueError(f"{self._starts[-1]:,} unknowns need a PETSc with 64-bit indices")
        self._rhs, self._x = (
            PETSc.Vec().createMPI(self._sizes, self._width, self._ranks.comm) for _ in "bx"
        )
        self._rhs.zeroEntries()
        self._inverse = PETSc.PC().create(self._ranks.comm)
        self._ranks.keep(self, self._inverse, self._rhs, self._x)

    def _rows(self, matrix: csr_array, is_partial: bool) -> csr_array:
        """This rank's, with the columns of all."""
        layout, first = self._layout, self._starts[self._ranks.index]
        (numbers := np.empty(layout.size, dtype=PETSc.IntType))[layout.own] = first + self._places
        layout.fill(numbers, -1)
        own, lent = matrix[layout.own], matrix[layout.ghosts[: None if is_partial else 0]].tocoo()
        table = np.column_stack([numbers[layout.ghosts[lent.row]], numbers[lent.col], lent.data])
        table = table[table[:, :2].min(axis=1) >= 0]
        owners = np.searchsorted(self._starts, table[:, 0], "right") - 1
        table = routed(self._ranks, owners, table)[0]
        lengths, shape = np.full(self._sizes[0], -1), (self._sizes[0], self._sizes[1] or 1)
        lengths[self._places] = np.diff(own.indptr)
        spare = first + np.flatnonzero(lengths < 0)
        alone = np.column_stack([spare, spare, np.full(len(spare), own.data.max(initial=0) or 1.0)])
        rows, columns, entries = np.vstack([table, alone]).T
        added = csr_array((entries, (indices(rows - first), indices(columns))), shape=shape)
        columns, starts = numbers.take(own.indices), np.append(0, np.cumsum(lengths.clip(0)))
        own.data[columns < 0] = 0
        whole = csr_array((own.data, columns.clip(0), indices(starts)), shape=shape) + added
        whole.sort_indices()
        return whole

    def _matrix(self, rows: csr_array) -> Any:
        arrays, comm = (indices(rows.indptr), indices(rows.indices), rows.data), self._ranks.comm
        return PETSc.Mat().createAIJ((self._sizes,) * 2, self._width, csr=arrays, comm=comm)

    def _set_up(self, matrix: Any, prefix: str, defaults: dict[str, Any]) -> None:
        """Options with the prefix, as in PETSC_OPTIONS, override the defaults."""
        options = PETSc.Options(prefix)
        added = [name for name in defaults if not options.hasName(name)]
        for name in added:
            options[name] = defaults[name]
        inverse = self._inverse
        try:
            inverse.setOptionsPrefix(prefix)
            inverse.setOperators(matrix)
            inverse.setFromOptions()
            if self._sizes[1] < 2:
                inverse.setType("jacobi")
            inverse.setUp()
            inverse.apply(self._rhs, self._x)  # Some read their options only now.
        finally:
            matrix.destroy()  # The solver holds it.
            for name in added:
                del options[name]

    def _apply(self, rhs: Array, out: Array) -> Array:
        own = self._layout.own
        self._rhs.array[self._places] = rhs[own]
        self._inverse.apply(self._rhs, self._x)
        out[own] = self._x.array_r[self._places]
        return self._layout.clear(out)


class Multigrid(_Solver):
    """One V-cycle, as `SharedLayout.multigrid` has it."""

    def __init__(
        self,
        layout: SharedLayout,
        matrix: csr_array,
        name: str,
        is_partial: bool,
        near_nullspace: tuple[Array, Array] | None,
    ) -> None:
        super().__init__(layout, near_nullspace and near_nullspace[1])
        self._is_partial, rows = is_partial, self._rows(matrix, is_partial)
        strength, whole = self._strength(rows), self._matrix(rows)
        del rows
        options: dict[str, Any] = _GAMG
        if near_nullspace is not None:
            self._give_nullspace(whole, near_nullspace[0])
        elif PETSc.Sys.hasExternalPackage("hypre"):
            own = _BOOMER | {"strong_threshold": strength}
            options = {f"pc_hypre_boomeramg_{key}": it for key, it in own.items()}
            options["pc_type"] = "hypre"
        self._set_up(whole, f"rfem_{name}_", options)

    def _strength(self, rows: csr_array) -> float:
        """On flat boxes, positive couplings cancel negative ones of half the strongest."""
        sampled = np.arange(0, rows.shape[0], rows.shape[0] // _SAMPLED_ROWS + 1)
        sample, extremes = rows[sampled].tocoo(), np.zeros((2, len(sampled)))
        entries = sample.data * (
            sample.col != self._starts[self._ranks.index] + sampled[sample.row]
        )
        for sign, found in zip((1, -1), extremes, strict=True):
            np.maximum.at(found, sample.row, sign * entries)
        shares = extremes[0] / np.maximum(extremes.max(axis=0), 1e-300)
        return min(_STRENGTH + self._ranks.quantile(shares, 0.9), _HIGHEST_STRENGTH)

    def _give_nullspace(self, matrix: Any, vectors: Array) -> None:
        """PETSc wants them orthonormal."""
        own = vectors[self._layout.own]
        scales = np.sqrt(self._ranks.totals((own**2).sum(axis=0)))
        own = own / np.where(scales > 0, scales, 1)
        sizes, axes = np.linalg.eigh(self._ranks.totals(own.T @ own))
        basis = []
        for size, axis in zip(sizes, axes.T, strict=True):
            if size > 1e-12:
                (vector := self._rhs.duplicate()).zeroEntries()
                vector.array[self._places] = own @ axis / np.sqrt(size)
                basis.append(vector)
        space = PETSc.NullSpace().create(vectors=basis, comm=self._ranks.comm)
        matrix.setNearNullSpace(space)
        for each in (space, *basis):
            each.destroy()

    def __str__(self) -> str:
        return f"PETSc's {self._inverse.getType()}"

    def strengthen(self) -> bool:
        return False

    def __call__(self, rhs: Array, out: Array) -> Array:
        if not self._is_partial:
            return self._apply(rhs, out)
        self._layout.sum_up(rhs)
        return self._layout.fill(self._apply(rhs, out))


class Factors(_Solver):
    """By MUMPS, of Amestoy, Duff, L'Excellent and Koster (2001). Without it, each rank has all."""

    def __init__(self, layout: SharedLayout, matrix: csr_array, symmetric: bool) -> None:
        super().__init__(layout)
        options: dict[str, Any] = {"pc_type": "redundant"}
        if PETSc.Sys.hasExternalPackage("mumps"):
            options = _MUMPS | {"pc_type": "cholesky" if symmetric else "lu"}
        self._set_up(self._matrix(self._rows(matrix, False)), "rfem_lu_", options)
        if not np.isfinite(self._x.norm()):  # That is how PETSc tells of it.
            raise ConvergenceError(
                "the sparse factorisation failed: the matrix is singular, or the memory is short"
            )

    def solve(self, rhs: Array) -> Array:
        return self._apply(rhs, np.empty_like(rhs))
