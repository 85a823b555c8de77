"""Iteration counts. Unlike times, they are the same on every machine."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import rfem_fast as rf
from tests.hard_cases import CASES, STRETCHED
from tests.support import SINES, TORSION, jittered, sines, sines_gradient

from .sizes import sized
from .support import unstructured

WIDTHS = {2: (1, 3, 6), 3: (1, 4, 10)}


def refined(dimension, cells):
    mesh = unstructured(dimension, 150)
    while len(mesh.cells) * 2 ** (dimension / 2) < cells:
        mesh = mesh.refined()
    return mesh


FAMILIES = {
    "criss-cross": (2, lambda cells: rf.unit_square(round((cells / 4) ** 0.5))),
    "diagonal": (2, lambda cells: rf.unit_square(round((cells / 2) ** 0.5), "triangle")),
    "unstructured triangles": (2, lambda cells: unstructured(2, cells)),
    "refined triangles": (2, lambda cells: refined(2, cells)),
    "cube": (3, lambda cells: rf.unit_cube(round((cells / 6) ** (1 / 3)))),
    "unstructured tetrahedra": (3, lambda cells: unstructured(3, cells)),
    "refined tetrahedra": (3, lambda cells: refined(3, cells)),
}


def counts(solution):
    return f"{solution.info.iterations} ({solution.info.cycles})"


def test_from_a_thousand_to_a_million_unknowns(once, publish):
    def row(name, r):
        dimension, make = FAMILIES[name]
        meshes = [
            make(size / WIDTHS[dimension][r]) for size in sized((1e3, 3e4, 1e6), (1e3, 2e3, 3e3))
        ]
        solutions = [rf.solve(mesh, TORSION, rf.RFEM(r, r + 1), solver="cg") for mesh in meshes]
        assert max(solution.info.iterations for solution in solutions) <= {2: 20, 3: 35}[dimension]
        middles = meshes[1].points[meshes[1].cells].mean(axis=1)
        inside = np.linalg.norm(middles % 0.5 - 0.25, axis=1) < 0.15
        problem = rf.Problem(np.where(inside, 1e6, 1.0), 1.0)
        contrast = rf.solve(meshes[1], problem, rf.RFEM(r, r + 1), solver="cg")
        assert contrast.info.iterations <= 50
        largest = f"{solutions[-1].info.unknowns / 1e6:.1f}M"
        return [name, f"{r}→{r + 1}", *map(counts, solutions), largest, counts(contrast)]

    rows = once(lambda: [row(name, r) for name in FAMILIES for r in range(3)])
    publish(
        "iterations", ["Mesh", "Pair", "1k", "30k", "1M", "Size at 1M", "30k, contrast 1e6"], rows
    )


@pytest.mark.filterwarnings("ignore:RFEM")
def test_the_other_degree_pairs(once, publish):
    meshes = [rf.unit_square(8), rf.unit_square(48), unstructured(2, 10_000), rf.unit_cube(6)]
    meshes = sized(meshes, [rf.unit_square(3)] * 3 + [rf.unit_cube(2)])
    pairs = [(r, s) for s in range(1, 5) for r in range(s + 1) if r != s - 1 or s == 4]
    rows = once(
        lambda: [
            [
                f"{r}→{s}",
                *(
                    rf.solve(mesh, TORSION, rf.RFEM(r, s), solver="cg").info.iterations
                    for mesh in meshes
                ),
            ]
            for r, s in pairs
        ]
    )
    publish(
        "other-pairs",
        ["Pair", "`unit_square(8)`", "`unit_square(48)`", "10k unstructured", "`unit_cube(6)`"],
        rows,
    )


def agglomerated(mesh, cells):
    sites = np.random.default_rng(0).random((int(cells), mesh.dimension))
    middles = mesh.points[mesh.cells].mean(axis=1)
    for _ in range(3):  # Lloyd's steps round the groups off.
        labels = np.unique(KDTree(sites).query(middles)[1], return_inverse=True)[1]
        sites = np.column_stack([np.bincount(labels, column) for column in middles.T])
        sites /= np.bincount(labels)[:, None]
    return mesh.agglomerated(labels)


CELLS = {
    "triangles": lambda cells: unstructured(2, cells),
    "quadrilaterals": lambda cells: jittered(rf.unit_square(round(cells**0.5), "quad")),
    "hexahedra": lambda cells: jittered(rf.unit_cube(round(cells ** (1 / 3)), "hexahedron")),
    "Voronoi polygons": lambda cells: rf.voronoi_square(int(cells), smoothing=2),
    "agglomerates": lambda cells: agglomerated(rf.unit_square(round((4 * cells) ** 0.5)), cells),
    "3D agglomerates": lambda cells: agglomerated(
        rf.unit_cube(round((2 * cells) ** (1 / 3))), cells
    ),
    "tetrahedra": lambda cells: jittered(rf.unit_cube(round((cells / 6) ** (1 / 3)))),
}
# Cells, method, unknowns in a cell, and when to use it.
COMBINATIONS = [
    ("triangles", rf.RFEM(0, 1, robust=True), 1, "the default"),
    ("triangles", rf.RFEM(1, 2), 3, "smooth solutions"),
    ("triangles", rf.RFEM(2, 3), 6, "very smooth solutions"),
    ("triangles", rf.RFEM(1, 3), 3, "study only: order r, with a smaller constant"),
    ("triangles", rf.RFEM(recovery="weighted"), 1, "uneven cell sizes"),
    ("triangles", rf.RFEM(stabilisation="volume"), 1, "fewest iterations"),
    ("triangles", rf.RFEM(recovery="clement"), 1, "a smoothing recovery"),
    (
        "triangles",
        rf.RFEM(1, 1, recovery="clement", stabilisation="volume"),
        3,
        "Clément at equal degrees",
    ),
    ("triangles", rf.RFEM(1, 1, recovery="clement"), 3, "study only: nearly singular"),
    ("triangles", rf.RFEM(1, 1, recovery="scott-zhang"), 3, "equals `FEM` without a velocity"),
    ("triangles", rf.RFEM(1, 1, recovery="crouzeix-raviart"), 3, "a non-conforming result"),
    ("triangles", rf.FEM(1), 0.5, "the quickest for pure diffusion"),
    ("triangles", rf.InteriorPenalty(1), 3, "sharp layers, local conservation"),
    ("triangles", rf.InteriorPenalty(2, theta=-1.0), 6, "stable for any penalty"),
    ("tetrahedra", rf.RFEM(0, 1, robust=True), 1, "the default"),
    ("tetrahedra", rf.RFEM(1, 2), 4, "smooth solutions"),
    ("tetrahedra", rf.RFEM(1, 1, recovery="crouzeix-raviart"), 4, "a non-conforming result"),
    ("quadrilaterals", rf.RFEM(1, 1, robust=True), 3, "fewer unknowns"),
    ("quadrilaterals", rf.RFEM(2, 2), 6, "smooth solutions"),
    ("quadrilaterals", rf.RFEM(1, 1, basis="tensor", robust=True), 4, "the default; equals `FEM`"),
    ("hexahedra", rf.RFEM(1, 1, robust=True), 4, "fewer unknowns"),
    ("hexahedra", rf.RFEM(1, 1, basis="tensor", robust=True), 8, "the default; equals `FEM`"),
    ("Voronoi polygons", rf.RFEM(1, 1, robust=True), 3, "the default"),
    ("Voronoi polygons", rf.RFEM(2, 2), 6, "smooth solutions"),
    ("Voronoi polygons", rf.InteriorPenalty(1), 3, "the comparison"),
    ("agglomerates", rf.RFEM(1, 1, robust=True), 3, "the default"),
    ("3D agglomerates", rf.RFEM(1, 1, robust=True), 4, "the default"),
]


def test_every_combination_at_200_000_unknowns(once, publish):
    def row(cells, method, width, use):
        meshes = [CELLS[cells](size / width) for size in sized((2e4, 2e5), (500, 2000))]
        solver = "cg" if getattr(method, "theta", 1) == 1 else "gmres"
        solutions = [rf.solve(mesh, SINES, method, solver=solver) for mesh in meshes]
        step = np.log(len(meshes[1].cells) / len(meshes[0].cells)) / meshes[0].dimension
        errors = np.array(
            [[s.recovered.h1_error(sines_gradient), s.recovered.l2_error(sines)] for s in solutions]
        )
        orders = np.log(errors[0] / errors[1]) / step
        name = (
            repr(method)
            .replace("degree=", "")
            .replace(", penalty=None", "")
            .replace(", theta=1.0", "")
        )
        return [
            cells,
            f"`{name}`",
            f"{orders[0]:.1f} / {orders[1]:.1f}",
            solutions[1].info.iterations,
            use,
        ]

    rows = once(lambda: [row(*case) for case in COMBINATIONS])
    publish("combinations", ["Cells", "Method", "Order, H¹ / L²", "Iterations", "Use"], rows)


def test_boxes_polygons_and_dg_up_to_a_million_unknowns(once, publish):
    def row(cells, method, width):
        found = [
            rf.solve(CELLS[cells](size / width), TORSION, method, solver="cg").info.iterations
            for size in sized((1e4, 1e6), (500, 1000))
        ]
        assert found[1] <= 1.5 * found[0]
        return [cells, "dG" if method is dg else "R-FEM 1→1", *found]

    dg, linear = rf.InteriorPenalty(), rf.RFEM(1, 1, robust=True)
    cases = [
        ("quadrilaterals", linear, 3),
        ("hexahedra", linear, 4),
        ("Voronoi polygons", linear, 3),
        ("triangles", dg, 3),
        ("tetrahedra", dg, 4),
        ("quadrilaterals", dg, 4),
        ("Voronoi polygons", dg, 3),
    ]
    publish(
        "other-cells",
        ["Cells", "Method", "10k unknowns", "1M unknowns"],
        once(lambda: [row(*case) for case in cases]),
    )


def test_stretched_cells_and_strong_tensors(once, publish):
    def row(name):
        make, size, diffusion = STRETCHED[name]
        coarse, entries = make(size), []
        meshes = coarse, make(2 * size) if "criss-cross" in name else coarse.refined()
        for method in (rf.FEM(), None):
            first, second = (
                rf.solve(each, rf.Problem(diffusion, 1.0), method, solver="cg").info
                for each in meshes
            )
            assert first.iterations <= 50
            assert second.iterations <= 1.5 * first.iterations
            sturdy = "†" * second.preconditioner.startswith("multigrid with incomplete")
            entries.append(f"{first.iterations}, {second.iterations}{sturdy}")
        return [name, f"{len(coarse.cells):,}", *entries]

    header = ["Mesh", "Cells", "`FEM(1)`", "Default"]
    publish(
        "stretched",
        header,
        once(lambda: [row(name) for name in sized(STRETCHED, [*STRETCHED][:1])]),
    )


@pytest.mark.filterwarnings("ignore:the stabilisation")
def test_the_papers_penalty_beside_the_robust_one(once, publish):
    def row(name):
        mesh, problem, quantity = CASES[name]()
        papers, robust, conforming = (
            rf.solve(mesh, problem, m) for m in (rf.RFEM(), None, rf.FEM())
        )
        ratios = [quantity(solution) / quantity(conforming) for solution in (papers, robust)]
        return [
            name,
            f"{ratios[0]:.3g}",
            f"{papers.info.stabilisation_share:.0%}",
            f"{ratios[1]:.4f}",
        ]

    header = ["Case", "`RFEM(0, 1)`", "Its share", "Default"]
    publish("robustness", header, once(lambda: [row(name) for name in CASES]))
