"""The bonds between a body's parts: their terms, their thermal load, and the forces they pass."""

from functools import partial

import numpy as np

from ..._kernels import Array
from ...forms.terms.contact import Bond
from ...spaces.quadrature.interface import InterfaceRule
from ...spaces.space import Space
from ...sparse.triplets import assemble_vector
from ..contact.interfaces import Interfaces
from .materials import Material
from .stress import Stress


class Bonds:
    def __init__(self, interfaces: Interfaces, space: Space, material: Material) -> None:
        self._space, self._material = space, material
        rules = (InterfaceRule(space.topology, it.overlap, space.element) for it in interfaces.all)
        moduli = material.shear, material.direct
        self.terms = [Bond(rule, *moduli, on_ring=material.on_ring) for rule in rules]

    def _thermal_pressure(self, bond: Bond, items: Array) -> Array:
        sides = (self._material.thermal_pressure(it.at(items)) for it in bond.interface.inside)
        return bond.mean([it[..., 0] for it in sides], items)

    def thermal_load(self) -> Array:
        """−∫ {β} [v]·n, of shape (nodes, d)."""

        def integrate(bond: Bond, items: Array) -> Array:
            pushes = bond.weights[items] * self._thermal_pressure(bond, items)
            return -(pushes[:, None] @ bond.normal_jumps(items))[:, 0]

        total = np.zeros((self._space.size, self._space.topology.dimension))
        for bond in self.terms:
            nodes = bond.nodes_of_items(self._space.cell_nodes)
            local = bond.collect(partial(integrate, bond)).reshape(*nodes.shape, -1)
            for axis, column in enumerate(total.T):
                column += assemble_vector(nodes, local[..., axis], len(column))
        return total

    def tractions(self, bond: Bond, stress: Stress) -> Array:
        """Shape (n, q, d): those that the equations have act on the first side."""
        interface = bond.interface
        nodal = stress.field.values[bond.nodes_of_items(self._space.cell_nodes)]
        nodal = nodal.reshape(len(nodal), 1, -1, 1)
        pressures = [(stress.pressure.on(rule), rule) for rule in interface.rules]

        def sampled(items: Array) -> Array:
            shares, penalty = bond.nitsche(items)
            forces = bond.tractions(items, shares) - penalty[..., None, None] * bond.jumps(items)
            pushes = bond.mean([it.values(rule.at(items)) for it, rule in pressures], items)
            pushes += self._thermal_pressure(bond, items)
            return (forces @ nodal[items])[..., 0] - pushes[..., None] * interface.normals[items]

        return bond.collect(sampled)
