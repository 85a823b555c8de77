"""The residual estimator for a plate, with the moments projected onto linear functions.

The interpolant of the C¹ space is exact at the vertices. So forces there, from columns, point loads
or the jumps of the twisting moment, leave no residual.
"""

import numpy as np

from ..._kernels import Array
from ...analysis.residuals import searching_rule, squares, to_cells
from ...forms.coefficients import Coefficient, Kind
from ...forms.penalty import diffusion_sizes
from ...forms.state import State
from ...mesh.cell_types import TRIANGLE
from ...mesh.domain import Domain
from ...physics.plate.moments import Moments
from ...physics.plate.statement import Plate
from ...physics.plate.supports import CLAMPED, FREE, Supports
from ...physics.point_sources import PointSources
from ...spaces.hct.shapes import Points, Shapes, unit

_DEGREE = 3


def _on_sides(shapes: Shapes, moments: Array) -> tuple[Array, Array, Array]:
    """For each half-facet: its length, M_nn at both ends, and Kirchhoff's outward shear force."""
    topology = shapes.topology
    cells = np.arange(len(topology.cells)).repeat(3)
    ends = TRIANGLE.facet_views.reshape(-1, 2)[topology.views]
    chords = np.diff(topology.points[topology.cells[cells[:, None], ends]], axis=1)[:, 0]
    lengths, tangents = np.hypot(*chords.T), unit(chords)
    slopes = TRIANGLE.walls[:, :-1] @ shapes.inverses
    normals = -unit(slopes.reshape(-1, 2))
    tractions = np.einsum("neab,nb->nea", moments[cells[:, None], ends], normals)
    twisting = np.einsum("na,na->n", tractions[:, 1] - tractions[:, 0], tangents) / lengths
    divergences = np.einsum("nkab,nkb->na", moments, slopes)
    shears = np.einsum("na,na->n", divergences[cells], normals) + twisting
    return lengths, np.einsum("nea,na->ne", tractions, normals), shears


def _facet_terms(
    shapes: Shapes, supports: Supports, moments: Array, sizes: Array, rigidities: Array
) -> Array:
    topology = shapes.topology
    lengths, bending, shears = _on_sides(shapes, moments)
    own = topology.facet_half_facets()
    beyond, kinds = topology.partners[own], supports.of_half_facet[own]
    first, second = (bending[own] - (beyond >= 0)[:, None] * bending[beyond]).T
    turning = (kinds != CLAMPED) * (first**2 + first * second + second**2) / 3
    lifting = (kinds == FREE) * (shears[own] + (beyond >= 0) * shears[beyond]) ** 2
    beside = np.array(topology.cells_beside(own))
    size, rigidity = sizes[beside].mean(axis=0), rigidities[beside].mean(axis=0)
    return to_cells(topology, own, lengths[own] * (size * turning + size**3 * lifting) / rigidity)


def _load_terms(domain: Domain, plate: Plate, sizes: Array) -> Array:
    topology, load = domain.topology, Coefficient("load", plate.load, Kind.SCALAR, domain)
    rule = searching_rule(topology, 1, load, None)
    terms = sizes**4 * rule.collect(lambda at: squares(at, load(at)[..., 0]))
    if plate.point_loads:
        loads = PointSources(domain, plate.point_loads, State(), "point load")
        cells, x = loads.places.cells, loads.places.coordinates().transpose(1, 2, 0)
        reach = np.linalg.norm(topology.points[topology.cells[cells]] - x, axis=2).min(axis=1)
        np.add.at(terms, cells, (loads.strengths() * reach / _DEGREE) ** 2)
    return terms


def squared_indicators(
    domain: Domain, plate: Plate, shapes: Shapes, moments: Moments
) -> list[Array]:
    """By cell: those of the residual, none for S, and what the projection misses."""
    rigidity = Coefficient("rigidity", plate.rigidity, Kind.POSITIVE, domain)
    rigidities, sizes = diffusion_sizes(domain, rigidity), domain.topology.diameters / _DEGREE
    supports, linear = Supports(domain, plate), moments.at_corners

    def misfits(at: Points) -> Array:
        fitted = TRIANGLE.heights(at.local) @ linear[at.samples.cells].reshape(-1, 3, 4)
        return (((moments(at.samples) - fitted) ** 2).sum(axis=2) * at.weights).sum(axis=1)

    residual = _load_terms(domain, plate, sizes) / rigidities
    residual[supports.cells] = 0
    residual += _facet_terms(shapes, supports, linear, sizes, rigidities)
    return [residual, np.zeros(len(residual)), shapes.collect(2, misfits) / rigidities]
