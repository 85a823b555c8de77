"""Nastran's coordinate systems, each given by three points or three nodes in other systems."""

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ...contents import Numbering, split_by
from ..coordinates import cartesian
from .cards import Cards

_KINDS = {b"R": "rectangular", b"C": "cylindrical", b"S": "spherical"}


class Systems:
    """Those of the nodes with this numbering, whose own `coordinates` are in these `systems`."""

    def __init__(self, cards: Cards, nodes: Numbering, systems: Array, coordinates: Array) -> None:
        self._nodes, self._systems, self._coordinates = nodes, systems, coordinates
        # The kind, and then a system with three points in it, or None and three nodes.
        self._stated: dict[int, tuple[str, int | None, Array]] = {}
        self._frames: dict[int, tuple[Array, Array] | None] = {}
        for letter, kind in _KINDS.items() if systems.any() else ():
            for row in cards.numbers(b"CORD2" + letter, 11):
                self._stated[int(row[0])] = kind, int(row[1]), row[2:].reshape(3, 3)
            for row in cards.numbers(b"CORD1" + letter, 8).reshape(-1, 4).astype(int):
                self._stated[row[0]] = kind, None, row[1:]

    def _frame(self, system: int) -> tuple[Array, Array]:
        """The origin, and the axes as rows."""
        if system not in self._stated:
            raise MeshError(f"the coordinate system {system} is no CORD1 or CORD2 card")
        if system not in self._frames:
            (_, parent, marks), self._frames[system] = self._stated[system], None
            if parent is None:
                nodes = self._nodes.positions(marks, f"the coordinate system {system}")
                marks = self.in_basic(self._systems[nodes], self._coordinates[nodes])
            origin, on_axis, in_plane = self._placed(parent or 0, marks)
            across = np.cross(up := on_axis - origin, in_plane - origin)
            if not across.any():
                raise MeshError(f"the points of the coordinate system {system} lie on one line")
            axes = np.array([np.cross(across, up), across, up])
            self._frames[system] = origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)
        if (frame := self._frames[system]) is None:
            raise MeshError(f"the coordinate system {system} is defined through itself")
        return frame

    def _placed(self, system: int, x: Array) -> Array:
        if system == 0:
            return x
        origin, axes = self._frame(system)
        return origin + cartesian(self._stated[system][0], x, np.pi / 180) @ axes

    def in_basic(self, systems: Array, x: Array) -> Array:
        points = x.copy()
        for system, own in split_by(systems):
            points[own] = self._placed(system, x[own])
        return points
