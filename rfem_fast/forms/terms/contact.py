"""Terms between two sides that need share no nodes: a contact conductance, and a bond.

They follow Nitsche (1971). So they are consistent and symmetric, and do not lock on meshes that do
not match.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, map_chunks
from ...spaces.element import Element
from ...spaces.quadrature.interface import InterfaceRule
from ...spaces.space import Space
from ..coefficients import Coefficient, apply_diffusion
from ..form import Term

# Local matrices have the nodes of two cells, so chunks are short.
_CHUNK = 256


def products(weights: Array, tests: Array, trials: Array) -> Array:
    """Σ w a bᵀ over the points and any components, for (n, q) and two of (n, q, ..., k)."""
    weighted = tests * weights.reshape(*weights.shape, *(1,) * (tests.ndim - 2))
    rows, columns = (it.reshape(len(it), -1, it.shape[-1]) for it in (weighted, trials))
    return rows.swapaxes(1, 2) @ columns


class InterfaceTerm(Term):
    """Its items are the pieces of an overlap, each with the nodes of both its cells in turn."""

    vanishes_on_constants = True

    def __init__(self, interface: InterfaceRule, coefficient: Coefficient) -> None:
        super().__init__(coefficient, interface.half_facets[0])
        self.interface = interface

    def nodes_of_items(self, cell_nodes: Array) -> Array:
        return np.hstack(cell_nodes[self.interface.cells])

    def sides(self, field: Coefficient, items: Array) -> list[Array]:
        return [field(rule.at(items)) for rule in self.interface.inside]

    def collect(self, task: Callable[[Array], Array]) -> Array:
        return np.concatenate(map_chunks(task, len(self.interface.items), _CHUNK))


class _Traces(NamedTuple):
    """For each basis function v: [v], q(v), {q(v)}, s [v] − θ {q(v)} and θ ([v] + {q(v)} / h)."""

    jumps: Array
    fluxes: Array
    means: Array
    crossing: Array
    misfit: Array


class Contact(InterfaceTerm):
    """∫ s [u][v] − θ ({q(u)}[v] + {q(v)}[u]) − θ/h {q(u)}{q(v)}, for the flux q = A∇u·n.

    It is the form of Juntunen and Stenberg (2009) with s = min(h, σ) and θ = 1 − s/h. So it is
    plainly ∫ h [u][v] until the conductance h exceeds Nitsche's penalty σ, which is `firmness`
    times the usual one. With no `conductance`, h is infinite.
    """

    def __init__(
        self,
        interface: InterfaceRule,
        diffusion: Coefficient,
        conductance: Coefficient | None,
        firmness: float,
    ) -> None:
        super().__init__(interface, diffusion)
        self._conductance, self._firmness = conductance, firmness

    def _traces(self, items: Array) -> _Traces:
        interface, normals = self.interface, self.interface.normals[items]
        values, gradients = zip(*(interface.basis(side, items) for side in (0, 1)), strict=True)
        conormals = [apply_diffusion(it, normals) for it in self.sides(self.coefficient, items)]
        shares, penalty = interface.nitsche(items, [(it * normals).sum(2) for it in conormals])
        fluxes = np.dstack([(gradients[it] @ conormals[it][..., None])[..., 0] for it in (0, 1)])
        means = fluxes * np.moveaxis(shares, 0, 2).repeat(values[0].shape[2], axis=2)
        conductance = np.full(penalty.shape, np.inf)
        if self._conductance is not None:
            conductance[:] = np.add(*self.sides(self._conductance, items))[..., 0] / 2
        springs = np.minimum(conductance, self._firmness * penalty)
        is_firm = springs < conductance
        resistance = np.divide(1, conductance, out=np.zeros(springs.shape), where=is_firm)
        theta = (is_firm * (1 - springs * resistance))[..., None]
        jumps = np.dstack([values[0], -values[1]])
        crossing = springs[..., None] * jumps - theta * means
        return _Traces(
            jumps, fluxes, means, crossing, theta * (jumps + resistance[..., None] * means)
        )

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(_: Coefficient) -> Array:
            own, weights = self._traces(items), self.interface.weights[items]
            return products(weights, own.jumps, own.crossing) - products(
                weights, own.means, own.misfit
            )

        return local_matrices

    def fluxes(self, space: Space, values: Array) -> Array:
        """Shape (n, q, 3): what leaves the first side, and −A∇u·n on each side."""
        nodal = values[self.nodes_of_items(space.cell_nodes)]
        nodal -= nodal[:, :1].copy()

        def sampled(items: Array) -> Array:
            own, local = self._traces(items), nodal[items, None]
            sides = (own.fluxes * local).reshape(*own.fluxes.shape[:2], 2, -1).sum(axis=3)
            return np.dstack([(own.crossing * local).sum(axis=2), -sides])

        return self.collect(sampled)


class Bond(InterfaceTerm):
    """∫ σ [u]·[v] − {t(u)}·[v] − {t(v)}·[u], for the traction t(u) = (2μ ε(u) + λ div u I) n."""

    def __init__(
        self, interface: InterfaceRule, shear: Coefficient, bulk: Coefficient, *, on_ring: bool
    ) -> None:
        super().__init__(interface, shear)
        self._bulk, self._on_ring, self.weights = bulk, on_ring, interface.weights
        if on_ring:
            self.weights = self.weights * interface.rules[0].at(interface.items).circumferences()

    def nitsche(self, items: Array) -> tuple[Array, Array]:
        """With room for a λ below zero, which softens the cells."""
        shears = self.sides(self.coefficient, items)
        return self.interface.nitsche(items, [4 * it[..., 0] for it in shears])

    def jumps(self, items: Array) -> Array:
        """[v], of shape (n, q, d, functions)."""
        first, second = (self.interface.basis(side, items)[0] for side in (0, 1))
        return np.kron(
            np.dstack([first, -second])[:, :, None], np.eye(self.interface.topology.dimension)
        )

    def tractions(self, items: Array, shares: Array) -> Array:
        """{t(v)}, likewise."""
        interface, parts = self.interface, []
        normals, identity = interface.normals[items], np.eye(interface.topology.dimension)
        moduli = zip(*(self.sides(it, items) for it in (self.coefficient, self._bulk)), strict=True)
        for side, (shear, bulk) in enumerate(moduli):
            values, gradients = interface.basis(side, items)
            sheared = np.einsum("nqka,nqa,ij->nqikj", gradients, normals, identity, optimize=True)
            sheared += np.einsum("nqki,nqj->nqikj", gradients, normals)
            if self._on_ring:
                radii = interface.rules[side].at(items).coordinates()[0]
                gradients[..., 0] += values / radii[..., None]
            squeezed = np.einsum("nqkj,nqi->nqikj", gradients, normals * bulk)
            part = (shear[..., None, None] * sheared + squeezed).reshape(*normals.shape, -1)
            parts.append(shares[side, ..., None, None] * part)
        return np.concatenate(parts, axis=3)

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(_: Coefficient) -> Array:
            (shares, penalty), jumps = self.nitsche(items), self.jumps(items)
            forces = penalty[..., None, None] / 2 * jumps - self.tractions(items, shares)
            half = products(self.weights[items], jumps, forces)
            return half + half.swapaxes(1, 2)

        return local_matrices

    def normal_jumps(self, items: Array) -> Array:
        return (self.interface.normals[items, :, None] @ self.jumps(items))[:, :, 0]

    def mean(self, sides: list[Array], items: Array) -> Array:
        """{p}, from a scalar's values (n, q) on both sides."""
        shares = self.nitsche(items)[0]
        return shares[0] * sides[0] + shares[1] * sides[1]


class BondPressure(InterfaceTerm):
    """∫ {q} [u]·n, the pressure's part in a bond. Its rows are those of the `pressure`."""

    def __init__(self, bond: Bond, pressure: Element) -> None:
        super().__init__(bond.interface, bond.coefficient)
        self._bond, self._pressure = bond, pressure

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(_: Coefficient) -> Array:
            bond, values = self._bond, self._pressure.values
            sides = zip(bond.nitsche(items)[0], self.interface.rules, strict=True)
            means = np.dstack([share[..., None] * values(it.points[items]) for share, it in sides])
            return products(bond.weights[items], means, bond.normal_jumps(items))

        return local_matrices
