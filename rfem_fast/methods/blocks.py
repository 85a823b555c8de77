"""The equations of several fields: conforming, and with each component's E and S around them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
from scipy.sparse import block_diag, csr_array

from .._kernels import Array, lazy
from ..drivers.equations import Equations, Recovered
from ..forms.blocks import BlockForm
from ..solvers.blocks.recovered import Part
from ..solvers.blocks.saddle_operator import SaddleOperator
from ..solvers.load import Load
from ..solvers.recovered.operator import RecoveredOperator, RecoveryMaps
from ..spaces.vectors.space import spans_of
from ..sparse.matrix import Matrix
from ..sparse.pieces.layout import Layout
from ..sparse.products import product, selection
from ..sparse.vectors import dot
from .rfem.equations import RecoveredField


class BlockEquations(Equations):
    """A load vector has an entry for every degree of freedom, and `stiffness` for the free ones."""

    # For R-FEM, each component's E and S with the span of its unknowns.
    fields: Sequence[tuple[RecoveredField, slice]] = ()

    def __init__(self, form: BlockForm, stiffness: Matrix, *, is_saddle_point: bool) -> None:
        super().__init__(stiffness)
        self.form, self.space = form, form.space
        self.symmetric, self.is_saddle_point = form.symmetric, is_saddle_point

    @property
    def node_layout(self) -> Layout:
        return self.space.free_layout

    def join_pieces(self) -> None:
        first = next(iter(self.space.fields.values())).layout
        self.stiffness = cast(SaddleOperator, self.stiffness).on_pieces(self.node_layout, first)

    @property
    def node_order(self) -> Array:
        """Each component's in turn."""
        space = self.space
        pairs = (
            zip(space.places(it), own.components, strict=True) for it, own in space.fields.items()
        )
        return np.concatenate([places[it.free_order] for own in pairs for places, it in own])

    def component_places(self) -> Sequence[Array | slice]:
        """Where each component stands among the unknowns."""
        return [places for name in self.space.fields for places in self.space.places(name)]

    def values(self, free: Array) -> Array:
        """Of all degrees of freedom."""
        return self.space.projected(self.space.expanded(free))

    def take_data(self) -> None:
        for field, _ in self.fields:
            field.stabilisation.take_data()

    def load(self, vector: Array) -> Load:
        space, data = self.space, self.space.data[self.space.fixed]
        felt = space.projected(vector, transposed=True)
        load = self.homogeneous_load((felt - data @ self.form.fixed_columns)[space.is_free])
        for field, span in self.fields:
            load.broken[span] = field.stabilisation.load
        sizes = (
            partial(self.force_sizes, vector, None) if space.layout.ranks.any(data.any()) else None
        )
        return load._replace(force_sizes=sizes)

    def reactions(self, values: Array, vector: Array) -> Array:
        """The forces at the fixed degrees of freedom and on walls, with zeros for the others."""
        forces, space, form = np.zeros_like(vector), self.space, self.form
        for dofs, rows in ((space.fixed, form.fixed_rows), (space.sliding, form.wall_rows)):
            forces[dofs] = rows @ values - vector[dofs]
        return forces

    @lazy
    def _inverse_diagonal(self) -> Array:
        diagonal = self.form.diagonal()
        diagonal[self.space.is_free] = self.stiffness.diagonal
        diagonal[self.space.layout.ghosts] = 1
        return 1 / diagonal

    def force_sizes(
        self, vector: Array, inertia: Callable[[Array], Array] | None, free: Array
    ) -> tuple[float, float]:
        """Those of the loads and reactions. In a short step, most of them only face the inertia."""
        layout, values = self.space.layout, self.values(self.node_layout.filled(free))
        forces = vector + self.reactions(values, vector)
        forces = layout.clear(forces if inertia is None else forces - inertia(values))
        return layout.square(forces, self._inverse_diagonal), abs(layout.dot(values, forces))

    def pulls(self, x: Array) -> list[Array]:
        """The forces that S exerts, for each recovered component by its outlets."""
        return [it.stabilisation.dirichlet_fluxes(x[span], 0.0) for it, span in self.fields]


def conforming_part(places: Array, order: Array) -> Part:
    identity = Matrix(selection(np.arange(len(places)), len(places)))
    return Part(RecoveryMaps(identity, identity, Matrix(csr_array(identity.shape))), places, order)


class RecoveredBlocks(Recovered, BlockEquations):
    """The unknowns are those of the `parts` in turn. The first parts are those of the `fields`."""

    def __init__(
        self, conforming: BlockEquations, fields: Sequence[RecoveredField], parts: Sequence[Part]
    ) -> None:
        form, stiffness = conforming.form, conforming.stiffness
        super().__init__(form, stiffness, is_saddle_point=conforming.is_saddle_point)
        self.parts, self.spans = parts, spans_of(len(it.order) for it in parts)
        self.fields = list(zip(fields, self.spans, strict=False))
        order = selection(np.concatenate([it.places for it in parts]), self.space.size)
        recovery = product(
            order, csr_array(block_diag([it.maps.recover.csr for it in parts], "csr"))
        )
        jumps = csr_array(block_diag([it.sign * it.maps.stabilise.csr for it in parts], "csr"))
        maps = RecoveryMaps.of(Matrix(recovery), Matrix(jumps), None)
        self.operator = RecoveredOperator(stiffness, maps)

    @property
    def unknown_order(self) -> Array:
        pairs = zip(self.parts, self.spans, strict=True)
        return np.concatenate([span.start + part.order for part, span in pairs])

    def component_places(self) -> Sequence[Array | slice]:
        return self.spans

    def stabilisation_energy(self, x: Array) -> float:
        """With that of the jumps to the Dirichlet data, and without that of any multiplier."""
        parts = ((field.stabilisation, x[span]) for field, span in self.fields)
        return sum(dot(u, it.operator(u) - it.load) + it.data_work(u, 0.0).sum() for it, u in parts)
