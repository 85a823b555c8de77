"""The linear system that a method makes of a `Problem`: its operator and its load."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from ..drivers.equations import Equations
from ..drivers.vectors import Iterate, LoadVector
from ..forms.coefficients import Coefficient
from ..forms.form import Form
from ..forms.reduced import ReducedForm
from ..forms.terms.load import load_vector
from ..forms.terms.mass import Mass
from ..physics.diffusion import BoundProblem, Loads
from ..solvers.load import Guess, Load
from ..spaces.constraints import Constraints
from ..spaces.space import Space
from ..sparse.matrix import Matrix
from ..sparse.pieces.layout import Layout
from ..sparse.vectors import add_scaled
from .iterate import interpolated

# A constant is taken out of the solution if that leaves less than this share of the load.
_LEFT_BY_LEVEL = 1e-2


class ScalarEquations(Equations):
    """K u = b on the free nodes, which other methods extend.

    `stiffness` is the form's matrix, unless a method with no factors gives its whole `matrix`.
    """

    keeps_constants = True
    # Whether `refill` brings the matrix up to date, and whether it leaves out parts that follow A.
    can_refill, follows_diffusion = True, False
    # Whether it is R-FEM with an S as strong as dG's terms, which cannot bias the answer.
    is_like_dg = False

    def __init__(
        self, problem: BoundProblem, form: ReducedForm, matrix: Matrix | None = None
    ) -> None:
        self.problem, self.form, self.constraints = problem, form, form.constraints
        super().__init__(matrix or Matrix(form.matrix, form.row_sums))

    @property
    def node_layout(self) -> Layout:
        return self.constraints.layout

    @property
    def cell_unknowns(self) -> Array:
        return self.constraints.cell_rows

    def sizes(self, rows: Any) -> tuple[Array, float]:
        """The diagonal and the sum of these rows of K, which tell how far a refill has moved it."""
        return self.stiffness.diagonal[rows], self.stiffness.row_sums[rows].sum()

    def refill(self, changed: set[str]) -> None:
        """Take the coefficients anew, for a new shift or for the `changed` ones of "t" and "u"."""
        self.form.refill()
        self.stiffness.replace(self.form.matrix)

    def take_data(self) -> None:
        """Take the Dirichlet data anew."""
        self.problem.dirichlet.impose(self.constraints)

    @property
    def all_constraints(self) -> Constraints:
        """Those of the function that users get. K may take some of them weakly."""
        return self.constraints

    def iterate(self, x: Array, level: float, multiplier: Array) -> Iterate:
        return Iterate(self.constraints.expand(x + level), x[:0], multiplier)

    def no_multiplier(self) -> Array:
        return np.empty(0)

    def nearest(self, field: Coefficient, weights: Array) -> Iterate:
        return Iterate(interpolated(self.form.space, field, weights), np.empty(0), np.empty(0))

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        """With `cold`, only the recovered function is worth starting from."""
        return Guess(free := iterate.nodal[self.constraints.free], free)

    def mass(self, factor: Coefficient) -> Callable[[Iterate], LoadVector]:
        """From an iterate to the load that cancels it in a reaction of this size."""
        matrix = Matrix(Form([Mass(self.form.space, factor)], self.form.space.dofs).matrix)
        return lambda iterate: LoadVector(matrix(iterate.nodal))

    def stored(self) -> tuple[Space, Callable[[Iterate], Array]]:
        """The space of the function on which `mass` acts, and the way to its values."""
        return self.form.space, attrgetter("nodal")

    def storage_load(
        self, density: Coefficient, capacity: Coefficient, past: Iterate
    ) -> LoadVector:
        """As `mass(capacity)(past)`, with `density` in place of the capacity times `stored`."""
        return LoadVector(load_vector(self.form.space, density))

    def slope_load(self, slope: Coefficient, around: Iterate) -> LoadVector:
        """What Newton's method adds to the load, for the `slope` that it adds to the reaction."""
        return self.mass(slope)(around)

    def stiffness_matrix(self) -> csr_array:
        return self.form.matrix

    @property
    def node_order(self) -> Array:
        return self.constraints.free_order

    def source(self, loads: Loads) -> LoadVector:
        space = self.form.space
        return LoadVector(load_vector(space, loads.source) + loads.beside_source(space))

    def load(self, source: LoadVector) -> Load:
        return self.form.free_load(source.nodal, source.level)

    def less(self, source: LoadVector, level: float) -> LoadVector:
        """The source of the solution less a constant, if the method can take one out."""
        if not (self.keeps_constants and level):
            return source
        nodal = add_scaled(
            source.nodal, -level, self.form.all_row_sums, np.empty_like(source.nodal)
        )
        return source._replace(nodal=nodal, level=level)

    def levelled(self, source: LoadVector, load: Load) -> tuple[LoadVector, Load]:
        """Take a large offset out of the solution, so that tolerances refer to its variation."""
        layout = self.node_layout if self.symmetric else self.layout
        (given, constant), inner = map(layout.cleared, self.load_beside_constant(load)), layout.dot
        overlap, square = inner(given, constant), inner(constant, constant)
        level = overlap / square if square else 0.0
        if not level * overlap > (1 - _LEFT_BY_LEVEL**2) * inner(given, given):
            return source, load
        return (source := self.less(source, level)), self.load(source)

    def load_beside_constant(self, load: Load) -> tuple[Array, Array]:
        """The load, and the one whose solution is 1."""
        return load.nodal, self.stiffness.row_sums
