"""A flow or an elastic body on a mesh."""

from collections.abc import Mapping
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Coefficient, Kind
from ...forms.formulas import Formula, component
from ...forms.penalty import diffusion_sizes
from ...forms.state import State
from ...mesh.mesh import Mesh, domain_of
from ...mesh.regions import ELSEWHERE, describe_where, listed
from ...spaces.callables import call_at, wanted_names
from ...spaces.quadrature.sampling import Samples, facet_rule
from ..component import Component
from ..conditions import Conditions, is_on_axis, kind_of_region, require_radii
from ..contact.interfaces import Interfaces
from ..point_sources import PointSources
from .materials import material_of
from .rigid import RigidMotion
from .statements import Elasticity, Mixed

# A facet along a component still has this weight at its nodes.
_LEAST_WEIGHT = 1e-12
# A component runs along a facet if it is off by less than this angle.
_ALONG = 1e-7
_NONE = np.empty(0, dtype=np.int32)


def _whole(name: str, value: Any, dimension: int) -> Any:
    """A vector as a `Coefficient` takes it, from one that is given by component."""
    if isinstance(value, Mapping):
        return {where: _whole(name, part, dimension) for where, part in value.items()}
    if not (isinstance(value, tuple | list) and any(it is None or callable(it) for it in value)):
        return value
    if len(value) != dimension:
        raise ValueError(f"{name} has {len(value)} components, and the mesh {dimension} axes")
    parts = [0.0 if part is None else part for part in value]
    return _ByComponent(name, parts) if any(map(callable, parts)) else parts


class _ByComponent:
    """One callable from numbers and callables. It takes t or u if one of them does."""

    def __init__(self, name: str, parts: list[Any]) -> None:
        self._name, self.schedules = name, parts
        self._needs = [wanted_names(it) if callable(it) else None for it in parts]
        names = ["x", *frozenset[str]().union(*filter(None, self._needs))]
        self.__signature__ = Signature(
            [Parameter(it, Parameter.POSITIONAL_OR_KEYWORD) for it in names]
        )

    def __call__(self, x: Array, **named: Any) -> list[Any]:
        return [
            it
            if needs is None
            else call_at(self._name, it, x, [()], **{k: named[k] for k in needs})
            for it, needs in zip(self.schedules, self._needs, strict=True)
        ]


class _Axis(Component):
    """Where facets disagree about a node, the one that this component crosses decides.

    So a moving lid does not drive fluid through the walls at its ends.
    """

    def __init__(self, axis: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._axis = axis

    def facet_weights(self) -> Array:
        rule = facet_rule(self.topology.with_straight_facets(), 0)
        half_facets = self.dirichlet.half_facets
        return _LEAST_WEIGHT + rule.collect(
            lambda at: at.unit_normals()[:, 0, self._axis] ** 2, half_facets
        )


class BoundBody:
    """`tractions` pairs boundary facets with their vector fields, and `walls` has those of rollers.

    Polytopes count as the cells that they are made of. The loads carry the weight of a ring. Once
    there is a `motion`, the components' Dirichlet data are those less that motion.
    """

    motion: RigidMotion | None = None

    def __init__(self, mesh: Mesh, problem: Mixed, state: State) -> None:
        self.mesh, self.statement, self.domain = mesh, problem, (domain := domain_of(mesh))
        solid = problem if isinstance(problem, Elasticity) else None
        if solid and solid.axisymmetric:
            require_radii(domain)
        self._state, self.material = state, material_of(problem, domain, state)
        bonded = [*((solid and solid.bonded) or ())]
        self.interfaces = Interfaces(domain, bonded, "bonded", bonded)
        walls = problem.rollers if isinstance(problem, Elasticity) else problem.slip
        walls = [] if walls is None else listed(walls)
        self.walls = np.unique(np.concatenate([_NONE, *map(domain.select_boundary, walls)]))
        self.force = self.material.weighted(self.vector("force", problem.force))
        self.tractions = [
            self._traction(f"traction on {describe_where(where)}", where, value)
            for where, value in (problem.traction or {}).items()
        ]
        self.tractions += [self._pushing(*it) for it in ((solid and solid.pressure) or {}).items()]
        loads = (solid and solid.point_loads) or {}
        self.point_loads = [self._point_load(*it) for it in loads.items()]
        self.components = self._components()
        density = Coefficient("density", problem.density, Kind.NON_NEGATIVE, domain, state)
        self.density = self.material.weighted(density)

    def _point_load(self, point: Any, value: Any) -> tuple[Samples, Coefficient]:
        places = PointSources(self.domain, {point: 1.0}, self._state, "point load").places
        return places, self.vector(f"the point load at {point!r}", value)

    def _traction(self, name: str, where: Any, value: Any) -> tuple[Array, Coefficient]:
        half_facets = self.domain.half_facets_of(facets := self.domain.select_boundary(where))
        self.interfaces.require_exposed(name, half_facets)
        field = value if isinstance(value, Coefficient) else self.vector(name, value)
        return facets, self.material.weighted(self.interfaces.exposed(field, half_facets))

    def vector(self, name: str, value: Any) -> Coefficient:
        whole = _whole(name, value, self.domain.dimension)
        return Coefficient(name, whole, Kind.VECTOR, self.domain, self._state)

    def _pushing(self, where: Any, value: Any) -> tuple[Array, Coefficient]:
        name = f"pressure on {describe_where(where)}"
        pressure = Coefficient(name, value, Kind.SCALAR, self.domain)
        return self._traction(
            name, where, Formula(lambda at: -pressure(at) * at.unit_normals(), pressure)
        )

    def _components(self) -> list[Component]:
        name = "displacement" if isinstance(self.statement, Elasticity) else "velocity"
        if not isinstance(constrained := getattr(self.statement, name), Mapping):
            constrained = {} if constrained is None else {ELSEWHERE: constrained}
        fields = {
            where: self.vector(name + f" on {describe_where(where)}" * (where is not ELSEWHERE), it)
            for where, it in constrained.items()
        }
        components: list[Component] = []
        for axis in range(self.domain.dimension):
            is_free = {
                key: isinstance(it, tuple | list) and it[axis] is None
                for key, it in constrained.items()
            }
            table = {
                key: component(self.less_motion(fields[key]), axis)
                for key in constrained
                if not is_free[key]
            }
            spared = self._spared(is_free) if ELSEWHERE in table else None
            conditions = Conditions(
                self.domain,
                self._state,
                axisymmetric=self.material.on_ring,
                zero_on_axis=self.material.on_ring and axis == 0,
                with_edges=self.domain.dimension == 3,  # There a point set is how a curve is named.
                interfaces=self.interfaces,
                neumann=spared,
                dirichlet=table,
            )
            shear = self.material.weighted(self.material.shear)
            components.append(_Axis(axis, self.mesh.fine, shear, conditions))
        return components

    def less_motion(self, field: Coefficient) -> Coefficient:
        def values(at: Samples) -> Array:
            if self.motion is None:
                return field(at)
            shift, turn = self.motion.parts(at.cells, at.coordinates().transpose(1, 2, 0))
            return field(at) - shift - turn

        return Formula(values, field)

    def _spared(self, is_free: dict[Any, bool]) -> dict[Any, float] | None:
        """The facets that a value for the rest of the boundary leaves free, as a condition."""
        is_spared = np.zeros(len(self.domain.topology.boundary_half_facets), dtype=bool)
        for facets in (self.walls, *(facets for facets, _ in self.tractions)):
            is_spared[facets] = True
        for where, free in is_free.items():
            if where is not ELSEWHERE and kind_of_region(self.domain, where) == "boundary":
                is_spared[self.domain.select_boundary(where)] = free
        is_spared &= self.interfaces.shares(self.domain.topology.boundary_half_facets) == 0
        if self.material.on_ring:
            is_spared &= ~is_on_axis(self.domain)
        return {lambda _: is_spared: 0.0} if self.domain.ranks.any(is_spared.any()) else None

    def open_half_facets(self) -> Array:
        """Those of the boundary that a free component can cross."""
        topology = self.domain.topology
        rule, outer = facet_rule(topology, 0), topology.boundary_half_facets
        normals = rule.collect(lambda at: np.abs(at.unit_normals()).max(axis=1), outer)
        normals = normals.reshape(-1, topology.dimension)  # A rank may have none.
        for axis, part in enumerate(self.components):
            normals[part.dirichlet.facets[part.dirichlet.facets < len(normals)], axis] = 0
        normals[self.walls] = 0
        normals[self.interfaces.shares(topology.boundary_half_facets) == 1] = 0
        return topology.boundary_half_facets[normals.max(axis=1) > _ALONG]

    def low_eigenvalue(self) -> float:
        """Of the size of the first one above zero, for a body that is free."""
        domain, volumes = self.domain, self.domain.topology.volumes
        compliance = (volumes / diffusion_sizes(domain, self.components[0].diffusion)).sum()
        length, extent = self.components[0].scales
        mass = volumes @ diffusion_sizes(domain, self.density) or 1.0
        return float(volumes.sum() ** 2 / (compliance * mass) * length**2 / extent**4)
