"""What a drawn problem is, and its mesh in two frames."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import rfem_fast as rf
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


@dataclass(frozen=True)
class Case:
    """A problem on a stretched box, and the changes of frame that must not alter its answer.

    The material "other" is `contrast` times as strong as the rest. `extra` is a Péclet number,
    Poisson's ratio, or the anisotropy of a diffusion. `units` are those of length, material, the
    solution and time. `shift` is in extents. `offset` and `gradient` are relative to the solution.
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


def draw(seed):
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
    return replace(case, driver="evolve") if is_unsteady else case


class Frame:
    """The case as it is or, if `changed`, in its other units, place and numbering."""

    def __init__(self, case, *, changed):
        self.case, self.changed, self.extent = case, changed, np.array(case.stretch)
        self.length, self.material, self.amount, self.time = case.units if changed else (1.0,) * 4
        is_turned = changed and case.turned
        self.turn = rotation(case.dimension, case.seed) if is_turned else np.eye(case.dimension)
        self._shift = changed * case.shift * self.extent.max()
        self._plain = FAMILIES[case.family](case.size)
        # The unit of a flux or a force.
        self.force = self.material * self.amount * self.length ** (case.dimension - 2)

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
        mesh = rf.Mesh(
            self.forth(self.points[points].T).T,
            new[fine.cells[cells]],
            boundaries={name: new[fine.facets[own]] for name, own in fine.boundaries.items()},
            subdomains={"other": is_other, "rest": ~is_other},
        )
        return mesh if fine is plain else mesh.agglomerated(plain.labels[cells])

    def by_material(self, make):
        """`make` takes a material's strength, in this frame's unit."""
        return {"rest": make(self.material), "other": make(self.material * self.case.contrast)}
