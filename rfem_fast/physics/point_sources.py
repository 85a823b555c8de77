"""Sources at single points, such as wells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import describe_point
from .._kernels import Array
from ..forms.coefficients import Field, Kind
from ..forms.state import State
from ..forms.terms.points import point_load
from ..mesh.domain import Domain
from ..mesh.regions import checked_label
from ..spaces.callables import real_array
from ..spaces.quadrature.sampling import point_rule
from ..spaces.space import Space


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


class PointSources:
    """`places` are those in this process's cells. On MPI, making them is collective."""

    def __init__(
        self, domain: Domain, sources: Mapping[Any, Any], state: State, noun: str = "point source"
    ) -> None:
        with domain.selecting():
            groups = [_places(domain, point, noun) for point in sources]
            self._fields = [
                Field(f"the {noun} at {point!r}", strength, Kind.SCALAR, domain, state)
                for point, strength in sources.items()
            ]
            inside, cells, local = domain.topology.locate(x := np.concatenate(groups))
        if not (found := np.any(domain.ranks.gathered(inside), axis=0)).all():
            raise ValueError(
                f"the {noun} at {describe_point(x[found.argmin()])} lies outside the mesh"
            )
        self._rule = point_rule(domain.topology, cells, local)
        self.places = self._rule.at(np.arange(len(cells), dtype=np.int32))
        self._groups = np.arange(len(groups)).repeat(list(map(len, groups)))[inside]
        self.needs = frozenset[str]().union(*(field.needs for field in self._fields))

    def strengths(self) -> Array:
        items = self.places.items
        parts = (
            field.on(self._rule, items[self._groups == group])
            for group, field in enumerate(self._fields)
        )
        return np.concatenate([part.ravel() for part in parts])

    def load(self, space: Space) -> Array:
        if len(self.places) == 0:
            return np.zeros(space.size)
        return point_load(space, self.places, self.strengths())
