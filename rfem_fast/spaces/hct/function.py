"""Functions that are made of the pieces of a `SplitElement`."""

import numpy as np

from ..._kernels import Array
from ...mesh.domain import Domain
from ..evaluation import Evaluator, push_forward
from ..nodal import NodalFunction
from ..quadrature.sampling import Rule, Samples, point_rule
from ..space import BrokenSpace, ConformingSpace, Space
from .element import CURVATURES, SLOPES, VALUE, SplitElement, clough_tocher, polynomials
from .shapes import Shapes, on_thirds


class Pieces(Evaluator):
    """The function with these `coefficients` (cells, k). It takes the samples of any rule."""

    def __init__(self, shapes: Shapes, element: SplitElement, coefficients: Array) -> None:
        self.shapes, self._element, self._coefficients = shapes, element, coefficients

    def _jets(self, samples: Samples, entries: slice) -> Array:
        table = self._element.jets(self.shapes.of_samples(samples), entries)
        own = self._coefficients[samples.cells]
        if len(table) == 1:
            return np.tensordot(own, table[0], (1, 1))
        return np.einsum("nk,nqkj->nqj", own, table)

    def values(self, samples: Samples) -> Array:
        return self._jets(samples, VALUE)[..., 0]

    def gradients(self, samples: Samples) -> Array:
        slopes = np.ascontiguousarray(self._jets(samples, SLOPES))
        return push_forward(slopes, self.shapes.inverses[samples.cells[:, None]])

    def hessians(self, samples: Samples) -> Array:
        """Shape (n, q, 2, 2)."""
        reference = self._jets(samples, CURVATURES)[..., [[0, 2], [2, 1]]]
        inverses = self.shapes.inverses[samples.cells]
        return np.einsum("nai,nqab,nbj->nqij", inverses, reference, inverses, optimize=True)

    def at_nodes(self, space: Space) -> Array:
        nodes, values = space.element.nodes, np.empty(space.size)
        rule = Rule(space.topology, nodes[None], np.ones(len(nodes)), False)
        values[space.cell_nodes] = rule.collect(self.values)
        return values


def broken_function(domain: Domain, shapes: Shapes, degree: int, values: Array) -> NodalFunction:
    """From the values at the straight cells' nodes. Those of a curved cell lie elsewhere."""
    space = BrokenSpace(domain.topology, degree)
    if domain.topology.curves is not None:
        values = Pieces(shapes, polynomials(degree), values[space.cell_nodes]).at_nodes(space)
    return NodalFunction(domain, space, values)


class CloughTocherFunction(NodalFunction):
    """A Hsieh–Clough–Tocher function. Lists and files have its values at the nodes of a cubic."""

    def __init__(self, domain: Domain, shapes: Shapes, coefficients: Array) -> None:
        self.pieces = Pieces(shapes, clough_tocher(), coefficients)
        space = ConformingSpace(domain.topology, 3)
        values = self.pieces.at_nodes(space)
        values[space.cell_nodes[:, :3]] = coefficients[:, :3]  # To the last bit.
        super().__init__(domain, space, values)
        self._coefficients = coefficients

    @property
    def coefficients(self) -> Array:
        return self._coefficients

    def constant(self) -> Array:
        """The first three coefficients are values, and the others slopes."""
        return 1.0 * (np.arange(self._coefficients.shape[1]) < 3)

    def with_coefficients(self, coefficients: Array) -> "CloughTocherFunction":
        return CloughTocherFunction(self.domain, self.pieces.shapes, coefficients)

    def on(self, rule: Rule) -> Evaluator:
        return self.pieces

    def cell_rule(self, degree: int, *, symmetric: bool = True) -> Rule:
        return on_thirds(super().cell_rule(degree))

    def in_cells(self, cells: Array, local: Array, *, gradient: bool = False) -> Array:
        at = point_rule(self.space.topology, cells, local).at(np.arange(len(cells), dtype=np.int32))
        return self.pieces.gradients(at)[:, 0] if gradient else self.pieces.values(at)
