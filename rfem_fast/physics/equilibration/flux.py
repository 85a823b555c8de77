"""The equilibrated flux q, and the bound of Prager and Synge (1947) that it gives."""

import numpy as np

from ..._kernels import Array, lazy, map_chunks, vector_kernel
from ...spaces.quadrature.sampling import Samples
from .medium import inverted
from .residual import CHUNK_CELLS, Residual, times_tensors


@vector_kernel
def _products(metrics: Array, first: Array, second: Array) -> Array:
    out = np.empty(len(metrics))
    dimension = metrics.shape[1]
    for cell in range(len(out)):
        total = 0.0
        for entry in range(0, first.shape[1], dimension):
            x, y = second[cell, entry], second[cell, entry + 1]
            z = second[cell, entry + dimension - 1]
            for row in range(dimension):
                image = metrics[cell, row, 0] * x + metrics[cell, row, 1] * y
                if dimension == 3:
                    image += metrics[cell, row, 2] * z
                total += first[cell, entry + row] * image
        out[cell] = total
    return out


class Flux:
    """What is left of the equation once q is taken off, for a v that vanishes at Dirichlet data.

    That is (ρ, ∇v) + (p, v) in the cells, (r, v) on Robin facets, and the residual's oscillation.
    q − σ is about −ρ. `fields` holds its part of degree s, and the rest follows from `defects`, the
    moments of its divergence. `absorbed` has the moments of p, and `films` those of r.
    """

    def __init__(
        self,
        residual: Residual,
        fields: Array,
        defects: Array,
        absorbed: Array | None,
        films: Array,
    ) -> None:
        self.residual, self.fields, self.films = residual, fields, films
        self.defects, self.absorbed = defects, absorbed

    def tails(self, cells: Array | slice) -> Array:
        """The part of degree s + 1."""
        element = self.residual.medium.element
        return self.defects[cells, 1:] @ element.sources[:, element.width :]

    def whole(self, cells: Array) -> Array:
        return np.hstack([self.fields[cells], self.tails(cells)])

    def products(self, other: "Flux", *, roughly: bool = False) -> Array:
        """For each cell, the inner product with the weights A⁻¹, 1/c and 1/a.

        `roughly` takes the mean of A on each cell.
        """
        medium = self.residual.medium

        def by_modes(cells: Array) -> Array:
            span = slice(cells[0], cells[-1] + 1)
            low = _products(medium.metrics[span], self.fields[span], other.fields[span])
            if not (tails := self.tails(span)).any():
                return low
            others = tails if other is self else other.tails(span)
            return low + _products(medium.metrics[span], tails, others)

        total = np.concatenate(map_chunks(by_modes, len(self.fields), 2 * CHUNK_CELLS))

        def sampled(at: Samples) -> Array:
            tensors = medium.tensors_at(at)
            first = self.residual.distance(at, tensors, self.whole(at.cells))
            second = first
            if other is not self:
                second = other.residual.distance(at, tensors, other.whole(at.cells))
            images = times_tensors(inverted(tensors), second)
            return np.einsum("nqa,nqa,q->n", first, images, at.rule.weights)

        if not roughly:
            total[medium.uneven] = medium.rule.collect(sampled, medium.uneven)
        if self.absorbed is not None and other.absorbed is not None:
            least = np.where(medium.reactions[0] > 0, medium.reactions[0], np.inf)
            total += np.einsum("nk,nk->n", self.absorbed, other.absorbed) / least
        half_facets, factors, _ = medium.outlets
        on_films = (self.films * other.films).sum(axis=1) / factors
        np.add.at(total, half_facets // medium.topology.sides, on_films)
        total[medium.held] = 0
        return total

    @lazy
    def squares(self) -> Array:
        return np.abs(self.products(self))

    @lazy
    def oscillation(self) -> Array:
        medium = self.residual.medium
        oscillation = self.residual.oscillation + medium.rounding * np.sqrt(self.squares)
        oscillation[medium.held] = 0
        return oscillation

    @lazy
    def indicators(self) -> Array:
        """Their norm bounds the residual against every v of unit energy."""
        return np.sqrt(self.squares) + self.oscillation

    def outflows(self) -> Array:
        """The moments of q·n on the Dirichlet facets."""
        medium = self.residual.medium
        half_facets = medium.problem.dirichlet.half_facets
        tables = medium.element.traces[medium.topology.views[half_facets]]
        own = np.einsum("nme,ne->nm", tables, self.whole(half_facets // medium.topology.sides))
        return self.residual.dirichlet_traces + own
