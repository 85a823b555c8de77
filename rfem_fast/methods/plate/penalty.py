"""The weights of a plate's two jumps: c D (h / L)^(p+1) over h³ and over h, or their bounds."""

import numpy as np

from ..._kernels import Array
from ...forms.penalty import Penalty
from ...forms.scales import Scales
from ...mesh.geometry import facet_measures
from ...physics.plate.bending import BoundPlate

# With this factor, g is no less than the paper's weights on the cells of the unit meshes.
_REGULAR = 16.0
# The most that a jump may resist, as a share of g.
_SLIGHT = 1e-2
# Below this share the jumps no longer change the answer, and only cost the solver its digits.
_LEAST_SHARE = 1e-8
# The paper's can be far fainter, on the tiny cells of a graded mesh.
_FAINTEST = 1e-11
# A cell with less than this share of a regular one's area, for its diameter, is flat.
_FLAT = 0.2


class PlatePenalty:
    """The robust one is bounded by g = 16 D |T| / h⁴, a cell's stiffness along its longest side."""

    def __init__(
        self, plate: BoundPlate, factor: float, power: float, length: float | None, *, robust: bool
    ) -> None:
        self._topology, self._areas = plate.space.topology, plate.shapes.areas
        scales, self._is_robust = Scales.of(plate.domain), robust
        self._papers = Penalty(plate.domain, plate.rigidity, factor, power, length or scales.length)
        self._extent = scales.extent
        self._stiffnesses = _REGULAR * self._papers.strengths * self._areas / self._papers.sizes**4

    def cell_weights(self) -> Array:
        """The weight of each cell in the recovery. A vertex follows the stiffest cells."""
        if not self._is_robust:
            return np.ones(len(self._areas))
        roundness = 4 * self._areas / self._papers.sizes**2
        return self._papers.strengths * np.minimum(roundness / _FLAT, 1)

    def faintest(self) -> Array:
        """On each cell, the least stiffness that is of any account."""
        return _FAINTEST * self._stiffnesses

    def on_sides(self, half_facets: Array) -> tuple[Array, Array]:
        """The factors of the mean squares of both jumps."""
        topology, papers = self._topology, self._papers
        own, other = topology.cells_beside(half_facets)
        lengths = facet_measures(
            topology.points, topology.cells, topology.cell_type.facets, half_facets
        )
        size, on_slopes = papers.means(own, other)[1], papers.on_facets(half_facets) * lengths
        weights = np.array([on_slopes / size**2, on_slopes])
        if self._is_robust:
            # A kink bends a cell across its height.
            of_cells = [
                self._stiffnesses[cells]
                * [np.ones(len(half_facets)), (2 * self._areas[cells] / lengths) ** 2]
                for cells in (own, other)
            ]
            full = 2 / (1 / of_cells[0] + 1 / of_cells[1])
            share = np.minimum(_SLIGHT, (size / self._extent) ** (papers.power + 1))
            weights = np.maximum(np.minimum(weights, share * full), _LEAST_SHARE * full)
        return weights[0], weights[1]
