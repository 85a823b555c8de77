"""The solvers of a linearised flow with inertia. docs/mixed.md has the reasons."""

from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array, kron

from ..._kernels import Array, lazy
from ...forms.coefficients import Coefficient
from ...forms.form import Form, Term
from ...forms.formulas import Formula
from ...forms.state import OnOwnCells
from ...forms.terms.convection import Convection
from ...forms.terms.mass import Mass
from ...forms.terms.stiffness import Stiffness
from ...methods.blocks import BlockEquations
from ...physics.mixed.body import BoundBody
from ...solvers.blocks.inverses import Commutator, ConvectedSchurInverse, SchurInverse
from ...solvers.blocks.saddle import Inverses, LaggingSolver, SaddleSolver
from ...solvers.blocks.saddle_operator import SaddleOperator
from ...solvers.convection.upwind_multigrid import UpwindMultigrid, upwinded
from ...solvers.direct import quasi_definite_factors
from ...solvers.dissection import dissection
from ...solvers.parameters import OSEEN, SADDLE
from ...spaces.vectors.function import VectorFunction
from ...spaces.vectors.space import VectorSpace
from ...sparse.blocks import block_diagonal
from ...sparse.products import galerkin
from .solver import TaylorHoodSolver


class Oseen(NamedTuple):
    """The `viscous` equations with their `shift`, and a nodal `velocity` with its `inertia`."""

    body: BoundBody
    viscous: BlockEquations
    shift: float
    velocity: Array
    inertia: csr_array

    def is_near(self, other: "Oseen") -> bool:
        """Whether one's preconditioner serves the other."""
        change = np.square(self.velocity - other.velocity).sum()
        is_close = change <= OSEEN.most_change**2 * np.square(self.velocity).sum()
        return bool(is_close and abs(self.shift - other.shift) <= OSEEN.most_change * self.shift)

    def momentum(self) -> Coefficient:
        field, density = self.viscous.space.fields["u"], self.body.density
        velocity = OnOwnCells(VectorFunction(self.body.domain, field.scalar, self.velocity))
        return Formula(lambda at: density(at) * velocity(at), density)


def _componentwise(field: VectorSpace, scalar: csr_array) -> csr_array:
    """A matrix on all nodes, for each component's free ones. Only walls couple the components."""
    identity = np.eye(len(field.components))
    matrix = csr_array(kron(scalar, csr_array(identity), "csr"))
    if (sliding := field.sliding) is not None:
        maps = np.tile(identity, (len(field.is_free), 1, 1))
        held, maps[sliding.nodes] = 0 * maps, sliding.maps
        held[sliding.nodes] = np.abs(scalar.diagonal()[sliding.nodes, None, None]) * sliding.removed
        projection, springs = block_diagonal(maps), block_diagonal(held)
        for part in (projection, springs):
            part.eliminate_zeros()
        matrix = galerkin(matrix, projection, springs)
    free = np.flatnonzero(field.is_free)
    return matrix[free][:, free]


class OseenSolver(TaylorHoodSolver):
    """GMRES with LU factors or block multigrid, which are kept while the flow changes little."""

    _flow: Oseen

    def __init__(self, equations: BlockEquations, dimension: int) -> None:
        super().__init__(equations, dimension)
        # The solver's name, the flow for which it was set up, and itself.
        self._kept: tuple[str, Oseen, LaggingSolver] | None = None
        self._viscous_schur: tuple[BlockEquations, SchurInverse] | None = None

    def take(self, equations: BlockEquations, flow: Oseen) -> None:
        self.equations, self._flow = equations, flow
        self.solvers.clear()

    @property
    def patience(self) -> int:
        return OSEEN.patience[self.dimension]

    def chosen(self, name: str) -> str:
        is_small = self.factorised_size() <= OSEEN.most_factorised[self.dimension]
        return (
            "direct" if name == "auto" and is_small and self._flow.shift else super().chosen(name)
        )

    def conforming(self, name: str) -> SaddleSolver:
        operator = cast(SaddleOperator, self.equations.stiffness)
        if self._kept is None or self._kept[0] != name or not self._flow.is_near(self._kept[1]):
            self._kept = None  # The old one's memory is needed.
            inverses = self._factors if name == "direct" else self._block_inverses
            self._kept = name, self._flow, LaggingSolver(operator, inverses)
        self._kept[2].follow(operator)
        return self._kept[2]

    @lazy
    def _elimination(self) -> Array:
        space = self.equations.space
        field, pressures = space.fields["u"], space.fields["p"].scalar
        rows = np.hstack([self._cell_rows(), field.size + pressures.cell_nodes])
        return dissection(
            field.scalar.topology.points[field.scalar.topology.cells], rows, space.size
        )

    def _factors(self, operator: SaddleOperator) -> Inverses:
        matrix = operator.saddle.formed(SADDLE.regularisation)
        return Inverses(whole=quasi_definite_factors(matrix, self._elimination))

    def _velocity_cycle(self, terms: list[Term]) -> UpwindMultigrid:
        field = self.equations.space.fields["u"]
        matrix = _componentwise(field, Form(terms, field.scalar.dofs).matrix)
        hats, is_free = self.linear_functions()
        axes = None if field.sliding is None else np.nonzero(is_free)[1]
        return UpwindMultigrid(upwinded(matrix), hats, kinds=axes)

    def _block_inverses(self, operator: SaddleOperator) -> Inverses:
        """For the velocity, convection and diffusion of each component alone."""
        (body, viscous, shift, velocity, inertia), momentum = self._flow, self._flow.momentum()
        scalar, shear = viscous.space.fields["u"].scalar, body.material.shear
        terms: list[Term] = [Stiffness(scalar, shear)]
        if shift:
            terms.append(Mass(scalar, Formula(lambda at: shift * body.density(at), body.density)))
        cycle = None
        if self._viscous_schur is None or self._viscous_schur[0] is not viscous:
            cycle = self._velocity_cycle(terms)
            self._viscous_schur = (
                viscous,
                SchurInverse(cast(SaddleOperator, viscous.stiffness), cycle),
            )
        if cycle is None or velocity.any():
            cycle = self._velocity_cycle([*terms, Convection(scalar, momentum)])
        schur = ConvectedSchurInverse(self._viscous_schur[1], self._commutator, inertia)
        return Inverses(stiffness=cycle, schur=schur)

    @lazy
    def _commutator(self) -> Commutator:
        field, unit = self.equations.space.fields["u"], Formula(lambda _: np.ones((1, 1, 1)))
        masses = Form([Mass(field.scalar, unit)], field.scalar.dofs).matrix.diagonal()
        operator = cast(SaddleOperator, self.equations.stiffness)
        return Commutator(operator, masses[np.nonzero(field.is_free)[0]])
