"""A new equation, in all that it takes: two species that diffuse and turn into each other.

∂u/∂t − Δu + k u − k v / 2 = f,        ∂v/∂t − D Δv + k v − k u = g.
"""

from dataclasses import dataclass
from typing import Any

import rfem_fast as rf
from rfem_fast.drivers.discrete import Statement
from rfem_fast.forms.terms.mass import Mass
from rfem_fast.forms.terms.stiffness import Stiffness
from rfem_fast.mesh.regions import ELSEWHERE
from rfem_fast.physics.component import Component
from rfem_fast.physics.conditions import Conditions
from rfem_fast.spaces.space import ConformingSpace
from rfem_fast.systems.blocks import BlockSystem, Forcing, Unknown


@dataclass
class TwoSpecies(Statement):
    """`sources` and `dirichlet` are dicts by field."""

    diffusion: float
    rate: float
    sources: dict[str, Any]
    dirichlet: dict[str, Any]


class TwoSpeciesSystem(BlockSystem, solves=TwoSpecies):
    symmetric = False

    def rate(self, factor):
        return self.coefficient("rate", factor * self.statement.rate)

    def bind(self):
        given, self.method = self.statement, self.named_method or rf.RFEM(robust=True)
        degree = getattr(self.method, "degree", None) or self.method.recovered_degree
        space = ConformingSpace(self.domain.topology, degree)
        one, other = self.coefficient("one", 1.0), self.coefficient("diffusion", given.diffusion)

        def unknown(name, diffusion):
            held = Conditions(self.domain, self.state, dirichlet={ELSEWHERE: given.dirichlet[name]})
            return Unknown([space], [Component(self.mesh, diffusion, held)])

        self.declare(
            {"u": unknown("u", one), "v": unknown("v", other)},
            terms={
                ("u", "u"): [Stiffness(space, one), Mass(space, self.rate(1.0))],
                ("u", "v"): [Mass(space, self.rate(-0.5))],
                ("v", "u"): [Mass(space, self.rate(-1.0))],
                ("v", "v"): [Stiffness(space, other), Mass(space, self.rate(1.0))],
            },
            masses={(name, name): [Mass(space, one)] for name in "uv"},
            loads=[Forcing(name, self.coefficient(name, given.sources[name])) for name in "uv"],
        )
