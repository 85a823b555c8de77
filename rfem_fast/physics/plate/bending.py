"""A plate on a mesh: its coefficients, its supports, and its conforming equations."""

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Coefficient, CoefficientLike, Kind
from ...forms.form import Term
from ...forms.penalty import diffusion_sizes
from ...forms.scales import Scales
from ...forms.state import State
from ...forms.terms.bending import Bending, PlateMass, local_loads
from ...mesh.domain import Domain
from ...mesh.mesh import Mesh, domain_of
from ...spaces.hct.element import VALUE, clough_tocher
from ...spaces.hct.shapes import Shapes
from ...spaces.hct.space import CloughTocherSpace
from ...sparse.cellwise.local import LocalMap
from ...sparse.numbering import numbered
from ...sparse.triplets import assemble_vector
from ..point_sources import PointSources
from .frames import frames_of, warn_of_blunt_corners, warn_of_polygons
from .statement import Plate
from .supports import CLAMPED, Supports


def require_triangles(domain: Domain) -> None:
    domain.require_whole("a plate")
    if domain.dimension != 2:
        raise ValueError(
            f"a plate needs a 2D mesh of its middle surface, not a 3D one of {domain.describe()}"
        )
    if domain.cell_name != "triangle":
        advice = "; mesh.fine has the triangles that these are made of" * bool(domain.polytopes)
        raise ValueError(f"a plate needs a mesh of triangles, not {domain.describe()}{advice}")


class BoundPlate:
    """A `Plate` whose data have been checked against a mesh. `free` lists its free unknowns."""

    def __init__(self, mesh: Mesh, plate: Plate) -> None:
        self.mesh, self.statement, self.domain = mesh, plate, domain_of(mesh)
        domain = self.domain
        self.rigidity = Coefficient("rigidity", plate.rigidity, Kind.POSITIVE, domain)
        self.poisson_ratio = Coefficient("poisson_ratio", plate.poisson_ratio, Kind.RATIO, domain)
        self.density = Coefficient("density", plate.density, Kind.NON_NEGATIVE, domain)
        self.load = self.load_field(plate.load)
        self._points = None
        if plate.point_loads:
            self._points = PointSources(domain, plate.point_loads, State(), "point load")
        self.supports, self.shapes = Supports(domain, plate), Shapes(domain.topology)
        self.frames = frames_of(self.shapes, self.supports)
        warn_of_polygons(self.frames)
        warn_of_blunt_corners(domain, self.frames)
        self.space = space = CloughTocherSpace(self.shapes, self.frames.axes)
        is_free = np.ones(space.size, dtype=bool)
        is_free[space.at_vertices()[self.frames.is_constrained]] = False
        is_free[space.across(np.flatnonzero(self.supports.of_half_facet == CLAMPED))] = False
        self.free = np.flatnonzero(is_free)
        self.cell_rows = numbered(is_free)[space.cell_unknowns]
        self.free_dofs = self.cell_rows, len(self.free)
        self.bending = Bending(space, self.rigidity, self.poisson_ratio)

    def terms(self) -> list[Term]:
        return [self.bending]

    def masses(self) -> list[Term]:
        return [PlateMass(self.space, self.density)]

    def load_field(self, load: CoefficientLike) -> Coefficient:
        return Coefficient("load", load, Kind.SCALAR, self.domain)

    def on_free(self, blocks: Array) -> LocalMap:
        """The map of the free unknowns with these blocks (cells, m, 12)."""
        return LocalMap(self.cell_rows, blocks, len(self.free))

    def expanded(self, free: Array) -> Array:
        values = np.zeros(self.space.size)
        values[self.free] = free
        return values

    def total_mass(self) -> float:
        return float(self.shapes.areas @ diffusion_sizes(self.domain, self.density))

    def low_eigenvalue(self) -> float:
        """About a tenth of the first one above zero, for a plate that is free."""
        areas = self.shapes.areas
        compliance = (areas / diffusion_sizes(self.domain, self.rigidity)).sum()
        inertia = (self.total_mass() or 1.0) * Scales.of(self.domain).extent ** 4
        return float(20 * areas.sum() ** 2 / (compliance * inertia))

    def forces(self, load: Coefficient) -> Array:
        """The load vector, with the point loads, for all degrees of freedom."""
        space = self.space
        local = space.on_unknowns(local_loads(self.shapes, load))[:, 0]
        if self._points is not None and len(places := self._points.places):
            x = places.coordinates().transpose(1, 2, 0)
            basis = clough_tocher().jets(self.shapes.local(places.cells, x), VALUE)[..., 0]
            moments = space.on_unknowns(basis, places.cells)[:, 0]
            np.add.at(local, places.cells, self._points.strengths()[:, None] * moments)
        return assemble_vector(space.cell_unknowns, local, space.size)
