"""The preconditioners for G, from the cheapest to the surest, and where each may serve."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...sparse.maps import LinearMap
from ...sparse.pieces.maps import on_pieces, own_block
from ...sparse.products import add_diagonal, transposed
from ...sparse.sliced import Sliced
from ...sparse.vectors import multiply
from ..direct import DefiniteFactors, factorise
from ..fill import factor_work
from ..krylov.cg import Operator
from ..multigrid.cycle import Multigrid, multigrid_on
from ..multigrid.incomplete_factors import IncompleteFactors
from ..parameters import DIRECT, LIFTS
from .gram import Gram
from .patches import PatchSolves

MIRROR_GRAPH, JACOBI = "the mirror graph", "Jacobi"


class _Case:
    """One G, and what decides about it. It is formed only while a set-up needs it."""

    def __init__(self, pieces: Gram, shift: Array, jacobi: Array) -> None:
        self.layout = layout = pieces.layout
        self.size = layout.count(len(shift))
        self.ratio = layout.ranks.greatest((pieces.bound / shift)[layout.own], 0)
        # This outlives the set-up, and has no more use for the bound.
        self.pieces, self.shift, self.jacobi = pieces._replace(bound=np.empty(0)), shift, jacobi
        self.is_simple = self.ratio <= LIFTS.jacobi_ratio
        self.has_graph = not self.is_simple and pieces.laplacian is not None
        self.in_3d = pieces.dimension == 3
        self.may_factorise = not self.in_3d or self.size <= LIFTS.largest_factorised_in_3d

    @lazy
    def matrix(self) -> csr_array:
        return add_diagonal(self.pieces.matrix(), self.shift)

    @lazy
    def operator(self) -> LinearMap:
        lean = self.pieces.lean
        return on_pieces(Sliced(self.matrix) if lean is None else lean(self.shift), self.layout)

    @property
    def own_block(self) -> csr_array:
        """What a rank can solve with alone."""
        return (
            own_block(self.matrix, self.layout.ghosts)[0] if self.layout.is_shared else self.matrix
        )

    @lazy
    def is_linear(self) -> bool:
        return not self.layout.ranks.any(self.matrix.nnz > LIFTS.linear_row * len(self.shift))

    @property
    def is_hopeful(self) -> bool:
        mild = self.ratio <= LIFTS.hopeful_ratio and self.size > LIFTS.few_nodes
        return mild and not self.has_graph and self.is_linear

    @property
    def suits_incomplete_factors(self) -> bool:
        return self.in_3d and (self.has_graph or self.is_linear)

    @property
    def suits_patches(self) -> bool:
        is_large = self.in_3d and self.size > LIFTS.fewest_for_patches
        return is_large and self.pieces.patches is not None and not self.has_graph

    @property
    def has_nothing_else(self) -> bool:
        return not (self.suits_incomplete_factors or self.suits_patches or self.may_factorise)

    def forget_matrix(self) -> None:
        vars(self).pop("matrix", None)


def _through_mirror_graph(gram: LinearMap, jacobi: Array, multigrid: Multigrid) -> Operator:
    residual = np.empty_like(jacobi)

    def apply(rhs: Array, out: Array) -> None:
        # The Jacobi steps must be undamped: they remove exactly those smooth vectors of the
        # graph that are not near-null vectors of G, and which the V-cycle would blow up.
        gram.add_to(rhs, -1.0, multiply(rhs, jacobi, out), residual)
        multiply(rhs, jacobi, out, base=multigrid(residual, out))
        multiply(gram.add_to(rhs, -1.0, out, residual), jacobi, out, base=out)

    return apply


def _exact_on(nodes: Array, case: _Case, inner: Operator) -> Operator:
    """Solve for these nodes exactly, before and after `inner`. On MPI, each rank for its own."""
    rows, layout = case.matrix[nodes], case.layout
    solve, apply_rows = factorise(rows[:, nodes]), Sliced(rows)
    apply_columns = Sliced(transposed(rows))

    def apply(rhs: Array, out: Array) -> None:
        first, left = solve(rhs[nodes]), np.empty_like(rhs)
        if layout.is_shared:  # Other ranks' nodes pull on ours too.
            out[:], out[nodes] = 0, first
            case.operator.add_to(rhs, -1.0, out, left)
        else:
            apply_columns.add_to(rhs, -1.0, first, left)
        inner(left, out)
        out[nodes] += solve(rhs[nodes] - apply_rows(layout.filled(out)))

    return apply


def _jacobi(case: _Case) -> Operator:
    return partial(multiply, case.jacobi)


def _mirror_graph(case: _Case) -> Operator:
    laplacian, interface = case.pieces.laplacian, case.pieces.interface
    assert laplacian is not None
    # Before G, to lower the peak.
    multigrid = multigrid_on(case.layout, add_diagonal(laplacian(), case.shift), name="l")
    multigrid.freeze()
    cycle = _through_mirror_graph(case.operator, case.jacobi, multigrid)
    if interface is None or not case.layout.ranks.any(len(interface)):
        return cycle
    return _exact_on(np.setdiff1d(interface, case.layout.ghosts), case, cycle)


def _incomplete_factors(case: _Case) -> Operator:
    return IncompleteFactors(case.own_block, 4, drop=LIFTS.drop).solve


def _patches(case: _Case) -> Operator:
    assert case.pieces.patches is not None
    return PatchSolves(case.own_block, case.pieces.patches())


def _factors(case: _Case) -> Operator:
    solve = factorise(case.matrix, dimension=case.pieces.dimension, layout=case.layout)
    return lambda rhs, out: np.copyto(out, solve(rhs))


class _Row(NamedTuple):
    name: str
    serves: Callable[[_Case], bool]
    build: Callable[[_Case], Operator]
    # A solve of so many steps is slow. The mirror graph needs a third of this where it works.
    patience: int = 80


_TABLE = (
    _Row(JACOBI, lambda g: g.has_graph and g.pieces.is_irregular, _jacobi),
    _Row(MIRROR_GRAPH, lambda g: g.has_graph, _mirror_graph),
    _Row(JACOBI, lambda g: g.is_hopeful, _jacobi),
    _Row("incomplete factors", lambda g: g.suits_incomplete_factors, _incomplete_factors),
    _Row("solves on patches", lambda g: g.suits_patches, _patches, 600),
    _Row(JACOBI, lambda g: g.has_nothing_else, _jacobi),
    _Row("exact factors", lambda g: g.may_factorise, _factors),
)


class Choice(NamedTuple):
    name: str
    gram: LinearMap
    preconditioner: Operator
    patience: int


def lift_preconditioners(pieces: Gram, shift: Array, jacobi: Array) -> Iterator[Choice]:
    """Each is built only when the one before it has proved slow."""
    case = _Case(pieces, shift, jacobi)
    del pieces
    if case.is_simple:
        only = Choice(JACOBI, case.operator, _jacobi(case), LIFTS.most_steps)
        del case
        yield only
        return
    for name, serves, build, patience in _TABLE:
        if serves(case):
            preconditioner, gram = build(case), case.operator
            if name == JACOBI and case.pieces.lean is not None:
                # With so many products, forming it pays.
                gram = on_pieces(Sliced(case.matrix), case.layout)
            case.forget_matrix()
            yield (last := Choice(name, gram, preconditioner, patience))
    if case.may_factorise or case.pieces.elimination is None or case.layout.is_shared:
        return
    # A large system in 3D is factorised only once the lifts have proved dearer than that.
    work = factor_work(case.matrix, order := case.pieces.elimination())
    if work <= DIRECT.most_work:
        steps = work / (LIFTS.lifts_a_solve * DIRECT.work_a_step * case.matrix.nnz)
        yield last._replace(patience=min(int(steps) + 1, LIFTS.most_steps - 1))
        with suppress(MemoryError):
            yield Choice("exact factors", last.gram, DefiniteFactors(case.matrix, order), patience)
