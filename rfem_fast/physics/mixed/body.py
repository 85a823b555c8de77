"""A flow or an elastic body on a mesh. Each component is held as a scalar problem's u is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Field, Kind
from ...forms.formulas import Formula
from ...forms.penalty import diffusion_sizes
from ...forms.terms.load import load_vector
from ...mesh.domain import Domain
from ...mesh.mesh import Mesh, domain_of
from ...mesh.regions import ELSEWHERE, describe_where
from ...spaces.callables import call_at
from ...spaces.constraints import Constraints
from ...spaces.quadrature.sampling import Samples, facet_rule
from ...spaces.space import Space
from ...spaces.vectors.space import VectorSpace
from ..conditions import kind_of_region
from ..diffusion import BoundProblem
from ..problem import Problem
from .materials import material_of
from .rigid import RigidMotion
from .statements import Elasticity, Mixed, Stokes

# A facet along a component still has this much say at its nodes.
_LEAST_SAY = 1e-12
# A component runs along a facet if it is off by less than this angle.
_ALONG = 1e-7


def require_simplices(domain: Domain, problem: Mixed) -> None:
    domain.require_whole(kind := type(problem).__name__)
    if domain.cell_name not in ("triangle", "tetra"):
        advice = "; mesh.fine has those that these are made of" * bool(domain.polytopes)
        raise ValueError(f"{kind} needs triangles or tetrahedra, not {domain.describe()}{advice}")


def _whole(name: str, value: Any, dimension: int) -> Any:
    """A vector as a `Field` takes it, from one that is given by component."""
    if isinstance(value, Mapping):
        return {where: _whole(name, part, dimension) for where, part in value.items()}
    if not (isinstance(value, tuple | list) and any(it is None or callable(it) for it in value)):
        return value
    if len(value) != dimension:
        raise ValueError(f"{name} has {len(value)} components, and the mesh {dimension} axes")
    parts = [0.0 if part is None else part for part in value]
    if not any(map(callable, parts)):
        return parts
    return lambda x: [call_at(name, it, x, [()]) if callable(it) else it for it in parts]


def component(field: Field, axis: int) -> Field:
    return Formula(lambda at: field(at)[..., axis, None], field, vanishes=lambda: field.is_zero)


class BoundBody:
    """`tractions` pairs boundary facets with their vector fields.

    Once there is a `motion`, the components' Dirichlet data are those less that motion.
    """

    motion: RigidMotion | None = None

    def __init__(self, mesh: Mesh, problem: Mixed) -> None:
        self.mesh, self.statement, self.domain = mesh, problem, (domain := domain_of(mesh))
        self.material, self.force = (
            material_of(problem, domain),
            self.vector("force", problem.force),
        )
        loads = [
            (where, self.vector(f"traction on {describe_where(where)}", value))
            for where, value in (problem.traction or {}).items()
        ]
        if isinstance(problem, Elasticity):
            loads += [(it, self._pushing(it, p)) for it, p in (problem.pressure or {}).items()]
        self.tractions = [(domain.select_boundary(where), field) for where, field in loads]
        self.components = self._components()
        self.density = Field("density", getattr(problem, "density", 1), Kind.NON_NEGATIVE, domain)

    def vector(self, name: str, value: Any) -> Field:
        return Field(name, _whole(name, value, self.domain.dimension), Kind.VECTOR, self.domain)

    def _pushing(self, where: Any, value: Any) -> Field:
        pressure = Field(f"pressure on {describe_where(where)}", value, Kind.SCALAR, self.domain)
        return Formula(lambda at: -pressure(at) * at.unit_normals(), pressure)

    def _components(self) -> list[BoundProblem]:
        name = "velocity" if isinstance(self.statement, Stokes) else "displacement"
        if not isinstance(held := getattr(self.statement, name), Mapping):
            held = {} if held is None else {ELSEWHERE: held}
        fields = {
            where: self.vector(name + f" on {describe_where(where)}" * (where is not ELSEWHERE), it)
            for where, it in held.items()
        }
        shear: Any = self.material.shear
        problems = []
        for axis in range(self.domain.dimension):
            is_free = {
                key: isinstance(it, tuple | list) and it[axis] is None for key, it in held.items()
            }
            table = {key: self._less_motion(fields[key], axis) for key in held if not is_free[key]}
            spared = self._spared(is_free) if ELSEWHERE in table else None
            problem = Problem(shear, dirichlet=table, neumann=spared)
            # In 3D, a point set is how a curve is named.
            problems.append(BoundProblem(self.mesh, problem, with_edges=self.domain.dimension == 3))
        return problems

    def _less_motion(self, field: Field, axis: int) -> Field:
        def values(at: Samples) -> Array:
            if self.motion is None:
                return field(at)
            shift, turn = self.motion.parts(at.cells, at.coordinates().transpose(1, 2, 0))
            return field(at) - shift - turn

        return component(Formula(values, field), axis)

    def _spared(self, is_free: dict[Any, bool]) -> dict[Any, float] | None:
        """The facets that a value for the rest of the boundary leaves free, as a condition."""
        is_spared = np.zeros(len(self.domain.topology.boundary_slots), dtype=bool)
        for facets, _ in self.tractions:
            is_spared[facets] = True
        for where, free in is_free.items():
            if where is not ELSEWHERE and kind_of_region(self.domain, where) == "boundary":
                is_spared[self.domain.select_boundary(where)] = free
        return {lambda _: is_spared: 0.0} if is_spared.any() else None

    def take_out_motion(self, space: VectorSpace) -> VectorSpace:
        """Returns the space with the data that are left."""
        if not space.data.any():
            return space
        self.motion = RigidMotion(space, diffusion_sizes(self.domain, self.material.shear))
        parts = enumerate(space.components)
        return VectorSpace([self.constraints(axis, part.space) for axis, part in parts])

    def constraints(self, axis: int, space: Space) -> Constraints:
        """Where facets disagree about a node, the one that this component crosses decides.

        So a moving lid does not drive fluid through the walls at its ends.
        """
        dirichlet = self.components[axis].dirichlet
        constraints = dirichlet.constraints(space)
        rule = facet_rule(space.topology.with_straight_facets(), 0)
        says = rule.collect(lambda at: at.unit_normals()[:, 0, axis] ** 2, dirichlet.slots)
        dirichlet.impose(constraints, says + _LEAST_SAY)
        return constraints

    def open_slots(self) -> Array:
        """Those of the boundary that a free component can cross."""
        topology = self.domain.topology
        normals = facet_rule(topology, 0).collect(
            lambda at: np.abs(at.unit_normals()).max(axis=1), topology.boundary_slots
        )
        for axis, part in enumerate(self.components):
            normals[part.dirichlet.facets[part.dirichlet.facets < len(normals)], axis] = 0
        return topology.boundary_slots[normals.max(axis=1) > _ALONG]

    def low_eigenvalue(self) -> float:
        """Of the size of the first one above zero, for a body that is free."""
        domain, volumes = self.domain, self.domain.topology.volumes
        compliance = (volumes / diffusion_sizes(domain, self.material.shear)).sum()
        length, extent = self.components[0].scales
        mass = volumes @ diffusion_sizes(domain, self.density) or 1.0
        return float(volumes.sum() ** 2 / (compliance * mass) * length**2 / extent**4)

    def moments(self, space: Space, field: Field, facets: Array | None = None) -> Array:
        """Shape (nodes, d), over the cells or over boundary facets."""
        slots = None if facets is None else self.domain.topology.boundary_slots[facets]
        axes = range(self.domain.dimension)
        return np.column_stack([load_vector(space, component(field, it), slots) for it in axes])

    def traction_moments(self, space: Space) -> Array:
        parts = (self.moments(space, field, facets) for facets, field in self.tractions)
        return sum(parts, np.zeros((space.size, self.domain.dimension)))
