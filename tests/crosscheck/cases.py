"""What a drawn problem is, and its mesh in two frames."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of
from tests.assemblies.support import halves
from tests.support import FAMILIES, centres, rotation

TRIANGLES = ("crisscross", "diagonal", "unstructured")
SIMPLICES = (*TRIANGLES, "tetrahedra")
# For each equation: how often it is drawn, its cells, drivers and conditions, and the greatest
# powers of ten of its contrast and its stretch.
KINDS = {
    "diffusion": (
        0.42,
        tuple(FAMILIES),
        ("solve", "solve", "solve", "nonlinear", "evolve", "adapt", "modes"),
        ("across", "heated", "flux", "films", "reacting", "insulated"),
        (12, 3),
    ),
    "transport": (
        0.14,
        tuple(sorted(set(FAMILIES) - {"polyhedra"})),
        ("solve", "solve", "evolve"),
        ("across", "heated", "reacting"),
        (4, 2),
    ),
    "elasticity": (
        0.2,
        SIMPLICES,
        ("solve", "solve", "solve", "solve", "modes"),
        ("hanging", "pulled", "moved", "pressed"),
        (8, 2),
    ),
    "stokes": (0.16, SIMPLICES, ("solve",), ("lid", "channel", "stirred"), (6, 2)),
    "plate": (
        0.08,
        TRIANGLES,
        ("solve", "solve", "modes"),
        ("clamped", "supported", "jutting"),
        (4, 1),
    ),
}
# What a case of each equation may have besides, half of the time.
OPTIONS = {
    "diffusion": ("contact", "contact", "parts", "parts", "foil"),
    "elasticity": ("thermal", "rollers", "parts", "point load", "ring", "boxes"),
    "stokes": ("inertia", "inertia", "slip", "boxes"),
}
BOXES = {2: ("quadrilaterals", "split triangles"), 3: ("hexahedra",)}


@dataclass(frozen=True)
class Case:
    """A problem on a stretched box, and the changes of frame that must not alter its answer.

    The material "other" is `contrast` times as strong as the rest. `extra` is a Péclet number,
    Poisson's ratio, or the anisotropy of a diffusion. `units` are those of length, material, the
    solution and time. `shift` is in extents. `offset` and `gradient` are relative to the solution.
    `strength` is that of the `option`: a Biot number or a Reynolds number.
    """

    equation: str
    driver: str
    conditions: str
    family: str
    size: int
    grading: float
    stretch: tuple
    contrast: float
    pattern: str
    extra: float
    units: tuple
    turned: bool
    shift: float
    offset: float
    gradient: float
    renumbered: bool
    seed: int
    option: str = ""
    strength: float = 1.0

    @property
    def dimension(self):
        return len(self.stretch)

    @property
    def is_polytopic(self):
        return self.family in ("voronoi", "agglomerates", "polyhedra")

    @property
    def spread(self):
        return max(self.contrast, 1 / self.contrast)

    @property
    def aspect(self):
        """About that of its flattest cell."""
        return max(self.stretch) / min(self.stretch) * np.exp(self.grading)


def _with_option(case, random):
    """It changes those of the case's other draws that do not go with the option."""
    option = str(random.choice(OPTIONS[case.equation]))
    changes = {"option": option, "strength": float(f"{10 ** random.uniform(-2, 3):.2g}")}
    if option == "boxes" or (option in ("parts", "foil") and case.is_polytopic):
        changes["family"] = str(random.choice(BOXES[case.dimension]))
    if option == "boxes":  # They are not pressure-robust.
        changes["gradient"] = 0.0
    if option == "parts" and random.random() < 0.3:
        changes["strength"] = np.inf
    if option == "foil":
        changes |= {"conditions": "across", "driver": "solve"}
        changes |= {"family": "tetrahedra"} if case.dimension == 3 else {}  # Their facets are flat.
    if option in ("rollers", "ring", "slip", "inertia"):  # A rigid motion would change these.
        changes["offset"] = 0.0
    if option in ("rollers", "thermal", "point load") and case.conditions == "moved":
        changes["conditions"] = "pulled"
    if option == "ring":
        changes |= {"family": str(random.choice(TRIANGLES)), "stretch": case.stretch[:2]}
        changes |= {"conditions": "hanging", "turned": False, "shift": 0.0}
    if option == "inertia":
        length, material, speed, _ = case.units
        changes["units"] = length, material, speed, length / speed
        changes["strength"] = round(random.uniform(1, 20), 1)
    return replace(case, **changes)


def draw(seed, *, plain=False):
    """A `plain` case has no option."""
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def power(low, high, otherwise=1.0):
        return (
            float(f"{10 ** random.uniform(low, high):.2g}") if random.random() < 0.6 else otherwise
        )

    equation = str(random.choice(list(KINDS), p=[kind[0] for kind in KINDS.values()]))
    _, families, drivers, conditions, (contrast, stretch) = KINDS[equation]
    driver, conditions = pick(drivers), pick(conditions)
    family = pick(SIMPLICES if driver == "adapt" else families)
    dimension = 3 if "hedra" in family else 2
    extras = {
        "diffusion": power(0, 3),
        "transport": power(-1, 5),
        "elasticity": pick((0.0, 0.3, 0.3, 0.45, 0.4999, -0.5)),
    }
    if driver != "solve":
        contrast = min(contrast, 6)
    case = Case(
        equation,
        driver,
        conditions,
        family,
        pick((3, 4) if dimension == 3 else (4, 8, 12)),
        # Shaken cells would fold under a steep one.
        round(random.uniform(0, 4 if family == "diagonal" else 1), 1) * pick((0, 1)),
        tuple(power(0, stretch) for _ in range(dimension)),
        power(-contrast, contrast),
        pick(("half", "ends", "layer", "core")),
        extras.get(equation, 0.3),
        (power(-6, 6), power(-9, 12), power(-6, 6), power(-6, 6)),
        pick((False, True)),
        power(0, 3, 0.0),
        power(0, 6, 0.0),
        power(0, 8, 0.0),
        pick((False, True)),
        seed,
    )
    # Drawn last, so that the telling seeds keep their cases.
    is_unsteady = equation == "stokes" and random.random() < 0.25
    case = replace(case, driver="evolve") if is_unsteady else case
    has_option = not plain and equation in OPTIONS and random.random() < 0.5
    return _with_option(case, random) if has_option else case


def _two_parts(family, size):
    """The unit square or cube with the usual sides, cut at x = 1/2 into "a_right" and "b_left"."""
    mesh = halves(family, size, size + 1)
    sides = {it: mesh.facets[mesh.boundaries[it]] for it in mesh.boundaries}
    named = {"left": sides.pop("a_left"), "right": sides.pop("b_right")}
    named |= {it: sides.pop(it) for it in ("a_right", "b_left")}
    named |= {it[2:]: np.vstack([sides[it], sides[f"b{it[1:]}"]]) for it in sides if it[0] == "a"}
    return rf.Mesh(mesh.points, mesh.cells, boundaries=named, parts=True)


def _seam(mesh, is_other):
    """The corners of the facets between the materials."""
    topology = domain_of(mesh).topology
    own = is_other[topology.user_cells].repeat(topology.sides)
    seam = np.flatnonzero(own & (topology.partners >= 0) & ~own[topology.partners])
    return topology.user_points[topology.half_facet_vertices(seam)]


class Frame:
    """The case as it is or, if `changed`, in its other units, place and numbering."""

    def __init__(self, case, *, changed):
        self.case, self.changed, self.extent = case, changed, np.array(case.stretch)
        self.length, self.material, self.amount, self.time = case.units if changed else (1.0,) * 4
        is_turned = changed and case.turned
        self.turn = rotation(case.dimension, case.seed) if is_turned else np.eye(case.dimension)
        self._shift = changed * case.shift * self.extent.max()
        self._plain = FAMILIES[case.family](case.size)
        if case.option == "parts":
            self._plain = _two_parts(case.family, case.size)
        # The unit of a flux or a force.
        self.force = self.material * self.amount * self.length ** (case.dimension - 2)
        self.force *= self.length if case.option == "ring" else 1

    def forth(self, x):
        return self.length * (self.turn @ x + self._shift)

    def back(self, x):
        return self.turn.T @ (x / self.length - self._shift)

    def box(self, x):
        """Coordinates from 0 to 1."""
        return self.back(x) / self.extent[:, None]

    @cached_property
    def points(self):
        """Before the change of frame."""
        points, rate = self._plain.fine.points, self.case.grading
        is_straight = self.case.family in ("diagonal", "quadrilaterals", "hexahedra", "tetrahedra")
        if rate and is_straight:
            points = np.expm1(rate * points) / np.expm1(rate)
        return points * self.extent

    @cached_property
    def probes(self):
        """Points inside the cells, of shape (d, n)."""
        cells = self._plain.fine.cells
        cells = cells[:: max(len(cells) // 60, 1)]
        shares = np.random.default_rng(0).dirichlet([4] * cells.shape[1], len(cells))
        return self.forth(np.einsum("nk,nkd->dn", shares, self.points[cells]))

    def _is_other(self):
        plain = self._plain
        x = [
            np.bincount(plain.labels, it) / np.bincount(plain.labels)
            for it in centres(plain.fine).T
        ]
        away = np.abs(np.array(x) - 0.5)
        masks = {"half": x[0] > 0.5, "ends": away[0] > 0.25, "layer": x[1] < 0.26}
        return masks.get(self.case.pattern, away.max(axis=0) < 0.26)[plain.labels]

    @cached_property
    def mesh(self):
        plain, fine, random = self._plain, self._plain.fine, np.random.default_rng(self.case.seed)
        order = random.permutation if self.changed and self.case.renumbered else np.arange
        points, cells = order(len(fine.points)), order(len(fine.cells))
        new, is_other = np.argsort(points), self._is_other()[cells]
        sides = {name: fine.facets[own] for name, own in fine.boundaries.items()}
        if self.case.option == "foil":
            sides["seam"] = _seam(fine, self._is_other())
        mesh = rf.Mesh(
            self.forth(self.points[points].T).T,
            new[fine.cells[cells]],
            boundaries={name: new[corners] for name, corners in sides.items()},
            subdomains={"other": is_other, "rest": ~is_other},
            parts=self.case.option == "parts",
        )
        return mesh if fine is plain else mesh.agglomerated(plain.labels[cells])

    def by_material(self, make):
        """`make` takes a material's strength, in this frame's unit."""
        return {"rest": make(self.material), "other": make(self.material * self.case.contrast)}
