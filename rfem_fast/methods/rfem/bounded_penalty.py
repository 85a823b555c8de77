"""The robust penalty: the paper's σ, bounded by the energy that the cells really have.

The stabilisation is an extra conductor. The paper's σ follows the largest diffusion and the
longest edge, so on flat cells, in thin layers and across a tensor's weak direction it can carry
more than the material does. docs/method.md defines the bound.
"""

import numpy as np

from ..._kernels import Array, kernel
from ...forms.coefficients import Coefficient
from ...forms.penalty import Penalty, cell_means
from ...forms.scales import Scales
from ...mesh.domain import Domain
from ...mesh.geometry import facet_measures
from ...mesh.topology import Topology
from ...spaces.quadrature.sampling import Samples

# The most that a jump may conduct, as a share of its cells' own conductance.
_SLIGHT = 1e-3
# The same for a vector field. With the share above, a beam of 50:1 can be 2% off.
_SLIGHT_IN_BENDING = 1e-6
# On flat cells S is then so faint that a D with the usual floor would not be like it.
_FAINTEST_IN_BENDING = 1e-19
# The share also fades like the paper's σ. With this factor, fine regular meshes keep that σ.
_FADING = 8.0
# Below this share the jumps no longer change the answer, and only cost the solver its digits.
_LEAST_SHARE = 1e-10
# g / (𝒜 h^(d−2)) for the cells of the unit meshes.
_REGULAR = {"triangle": 0.25, "quad": 1.0, "tetra": 0.032, "hexahedron": 0.57}
# A cell with less than this share of that is flat. Were it to count in full beside a thick one,
# it could cancel that cell's recovery at no cost, and CG would take three times the steps.
_FLAT = 0.2
# Nearly all cells of an ordinary mesh have more than this share.
_ROUND = 0.5


@kernel
def _longest_squares(points: Array, corners: Array, edges: Array, metrics: Array) -> Array:
    """max(e·Me) over each cell's edges. M has 1 or d² components, for one cell or for each."""
    dimension = points.shape[1]
    result, edge = np.zeros(len(corners)), np.empty(dimension)
    for cell in range(len(corners)):
        own = min(cell, len(metrics) - 1)
        for index in range(len(edges)):
            first, second = corners[cell, edges[index, 0]], corners[cell, edges[index, 1]]
            square = 0.0
            for row in range(dimension):
                edge[row] = points[first, row] - points[second, row]
            for row in range(dimension):
                if metrics.shape[1] == 1:
                    square += metrics[own, 0] * edge[row] ** 2
                    continue
                for column in range(dimension):
                    square += metrics[own, row * dimension + column] * edge[row] * edge[column]
            result[cell] = max(result[cell], square)
    return result


def conductances(topology: Topology, diffusion: Coefficient) -> Array:
    """g = |T| / max(e·A⁻¹e): a linear function's energy is at least g times its spread squared."""
    dimension, cell_type = topology.dimension, topology.cell_type

    def conduct(samples: Samples, means: Array) -> Array:
        cells, sizes = samples.cells, np.abs(means).max(axis=1)
        if means.shape[1] == 1 and cell_type.is_simplex:
            return sizes * topology.volumes.take(cells) / topology.diameters.take(cells) ** 2
        metrics = np.ones((1, 1))
        if means.shape[1] > 1:
            tensors = means.reshape(-1, dimension, dimension).copy()
            tensors[sizes > 0] /= sizes[sizes > 0, None, None]
            tensors[sizes == 0] = np.eye(dimension)
            metrics = np.ascontiguousarray(np.linalg.inv(tensors)).reshape(len(means), -1)
        corners = topology.cells.take(cells, axis=0)
        squares = _longest_squares(topology.points, corners, cell_type.edges, metrics)
        return sizes * topology.volumes.take(cells) / squares

    return cell_means(topology, diffusion, conduct)


def _roundness(domain: Domain, conductances: Array, strengths: Array) -> Array:
    """g over that of a well-shaped cell with the diffusion 𝒜. It falls as cells flatten."""
    topology, polytopes = domain.topology, domain.polytopes
    regular = _REGULAR[topology.cell_type.name] * strengths
    if topology.dimension == 3:
        regular *= topology.diameters
    ratios = np.divide(conductances, regular, out=np.ones(len(regular)), where=regular > 0)
    if polytopes is None:
        return ratios
    means = np.bincount(polytopes.of_cell, ratios * topology.volumes) / polytopes.volumes
    return means[polytopes.of_cell]


def count_flat_cells(domain: Domain, diffusion: Coefficient, strengths: Array) -> int:
    """Flat as the diffusion sees them. On MPI, among those of this rank."""
    is_flat = _roundness(domain, conductances(domain.topology, diffusion), strengths) < _FLAT
    return int(domain.topology.sharing.own_part(is_flat).sum())


class BoundedPenalty(Penalty):
    """σ = min(the paper's σ, θ ḡ / |F|), where θ = min(its cap, 8 (h / X)^(p+1))."""

    is_unbounded = False

    def __init__(
        self,
        domain: Domain,
        diffusion: Coefficient,
        factor: float,
        power: float,
        scales: Scales,
        *,
        equal_degrees: bool,
    ) -> None:
        super().__init__(domain, diffusion, factor, power, scales.length)
        self._domain, self._extent, self._cap = domain, scales.extent, _SLIGHT
        self._conductances = conductances(domain.topology, diffusion)
        roundness = _roundness(domain, self._conductances, self.strengths)
        if equal_degrees:
            # These jumps are of higher order, so on round cells they may conduct as the cells do.
            flattest = domain.ranks.quantile(domain.topology.sharing.own_part(roundness), 0.01)
            self._cap = float(np.clip((flattest / _ROUND) ** 2, _SLIGHT, 1))
        self._roundness = roundness if roundness.min() < _FLAT else None
        least, most = domain.ranks.least(self.strengths), domain.ranks.greatest(self.strengths)
        self.is_uneven = domain.ranks.any(self._roundness is not None) or most - least > least

    def allow_for_bending(self) -> None:
        """Slender parts and flat cells bend far more easily than they shear."""
        roundness = _roundness(self._domain, self._conductances, self.strengths)
        self._conductances = self._conductances * np.minimum(roundness / _ROUND, 1) ** 2
        self._cap, self.faintest = _SLIGHT_IN_BENDING, _FAINTEST_IN_BENDING

    def cell_weights(self) -> Array:
        """𝒜, or less for a flat cell: a node follows the cells that conduct best."""
        if self._roundness is None:
            return self.strengths
        return self.strengths * np.minimum(self._roundness / _FLAT, 1)

    def on_cells(self) -> Array:
        full = self._conductances / self._topology.volumes
        return self._bounded(super().on_cells(), self.sizes, full)

    def on_facets(self, half_facets: Array) -> Array:
        topology, beside = self._topology, self._topology.cells_beside(half_facets)
        strength, size = self.means(*beside)
        own, other = (self._conductances.take(cells) for cells in beside)
        measures = facet_measures(
            topology.points, topology.cells, topology.cell_type.facets, half_facets
        )
        with np.errstate(divide="ignore", over="ignore"):  # A cell may not conduct at all.
            full = 2 / (1 / own + 1 / other) / measures
        return self._bounded(self._formula(strength, size), size, full)

    def _bounded(self, papers: Array, size: Array, full: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            share = np.minimum(self._cap, _FADING * (size / self._extent) ** (self.power + 1))
        return np.maximum(np.minimum(papers, share * full), _LEAST_SHARE * full)
