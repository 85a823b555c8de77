"""Sources at single points, such as wells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import describe_point, real_array
from .._kernels import Array
from ..forms.coefficients import Coefficient, Kind
from ..forms.formulas import Formula, derivative, times_solution
from ..forms.state import State
from ..forms.terms.points import point_load
from ..mesh.domain import Domain
from ..mesh.regions import checked_label
from ..mesh.topology import Topology
from ..spaces.quadrature.sampling import Samples, point_rule
from ..spaces.space import Space
from ..sparse.numbering import places_in


def _places(domain: Domain, point: Any, noun: str) -> Array:
    if isinstance(point, str | int | np.integer):
        return domain.places_of(checked_label(point))
    place = real_array(f"the point of a {noun}", point)
    if place.shape != (domain.dimension,) or not np.isfinite(place).all():
        raise ValueError(
            f"a {noun} needs {domain.dimension} finite coordinates or the name of a point "
            f"set, not {point!r}"
        )
    return place[None]


def _located(topology: Topology, x: Array, noun: str) -> tuple[Array, Array, Array]:
    """As `Topology.locate`. On a seam, all ranks take the cell that the first of them has found."""
    inside, cells, local = topology.locate(x)
    found = topology.sharing.ranks.gathered(
        (np.flatnonzero(inside), topology.cell_numbers[cells], local)
    )
    points, numbers, places = map(np.concatenate, zip(*found, strict=True))
    if len(missed := np.setdiff1d(np.arange(len(x)), points)):
        raise ValueError(f"the {noun} at {describe_point(x[missed[0]])} lies outside the mesh")
    if (names := topology.cell_names) is None:
        return inside, cells, local
    firsts = np.unique(points, return_index=True)[1]
    rows = places_in(names, numbers[firsts])
    inside = rows >= 0
    return inside, topology.internal_cells[rows[inside]], places[firsts[inside]]


class PointSources:
    """`places` are those in this process's cells. On MPI, making them is collective."""

    # Whether the matrix holds Newton's slope, so that the load must make up for it.
    has_slope = False

    def __init__(
        self, domain: Domain, sources: Mapping[Any, Any], state: State, noun: str = "point source"
    ) -> None:
        with domain.ranks.together():
            groups = [_places(domain, point, noun) for point in sources]
            self._fields = [
                Coefficient(f"the {noun} at {point!r}", strength, Kind.SCALAR, domain, state)
                for point, strength in sources.items()
            ]
            inside, cells, local = _located(domain.topology, np.concatenate(groups), noun)
        self._rule, self._state = point_rule(domain.topology, cells, local), state
        self.places = self._rule.at(np.arange(len(cells), dtype=np.int32))
        self._groups = np.arange(len(groups)).repeat(list(map(len, groups)))[inside]
        self.needs = frozenset[str]().union(*(field.needs for field in self._fields))

    def parts(self) -> list[tuple[Coefficient, Array]]:
        """Each strength, with its items among the `places`."""
        items = self.places.items
        return [(field, items[self._groups == group]) for group, field in enumerate(self._fields)]

    def strengths(self) -> Array:
        return np.concatenate([it.on(self._rule, items).ravel() for it, items in self.parts()])

    def slope(self, *, negative: bool = False) -> Coefficient:
        """At the `places`: how fast the strengths fall with u where they do, or else where not."""

        def sampled(at: Samples) -> Array:
            slopes, groups = np.zeros((len(at), 1, 1)), self._groups[at.items]
            for group, field in enumerate(self._fields):
                if (own := groups == group).any():
                    slopes[own] = -derivative(field, self._state, self._rule.at(at.items[own]))
            return np.minimum(slopes, 0) if negative else np.maximum(slopes, 0)

        return Formula(sampled, *self._fields)

    def load(self, space: Space) -> Array:
        if len(self.places) == 0:
            return np.zeros(space.size)
        strengths = self.strengths()
        if self.has_slope:
            strengths = strengths + times_solution(self.slope(), self._state)(self.places).ravel()
        return point_load(space, self.places, strengths)
