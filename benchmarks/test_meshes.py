"""Reading large files of each kind, and curved cells beside NGSolve."""

import sys
from time import perf_counter

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import TORSION

from .sizes import TINY, sized
from .support import CACHE, run_json

# The suffix, and the options of Gmsh that go with it.
KINDS = {
    "Gmsh 4.1, text": ("msh", {}),
    "Gmsh 2.2, binary": ("2.msh", {"MshFileVersion": 2.2, "Binary": 1}),
    "Legacy VTK, text": ("vtk", {}),
    "Abaqus": ("inp", {}),
    "MED": ("med", {}),
    "Universal": ("unv", {}),
    "Nastran": ("bdf", {}),
    "Medit": ("mesh", {}),
    "SU2": ("su2", {}),
}
READ = """
import json, sys, time
import rfem_fast as rf
from benchmarks.peers.protocol import peak_memory
rf.read_mesh(sys.argv[1])
before, times = peak_memory(), []
for _ in range(2):
    started = time.perf_counter()
    cells = len(rf.read_mesh(sys.argv[2]).cells)
    times.append(time.perf_counter() - started)
print(json.dumps([cells, min(times), peak_memory() - before]))
"""


def box_files(n, kinds, *, prisms=False, order=1):
    """6n³ tetrahedra or 2n³ prisms in a named box, twisted if they are of second order."""
    paths = [CACHE / f"box-{n}-{prisms:d}-{order}.{suffix}" for suffix, _ in kinds]
    if all(path.exists() for path in paths):
        return paths
    import gmsh

    CACHE.mkdir(exist_ok=True)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo, swept = gmsh.model.geo, [(0, gmsh.model.geo.addPoint(1, 0, 0))]
    for step in ((1, 0, 0), (0, 1, 0)):
        swept = geo.extrude(swept, *step, [n])[1:2]
    if order == 1:
        body = geo.extrude(swept, 0, 0, 1, [n], recombine=prisms)[1]
    else:
        body = geo.revolve(swept, 0, 0, 0, 0, 1, 0, 1.0, [n])[1]
    geo.synchronize()
    gmsh.model.addPhysicalGroup(3, [body[1]], name="body")
    gmsh.model.addPhysicalGroup(2, [swept[0][1]], name="floor")
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    for path, (_, options) in zip(paths, kinds, strict=True):
        for name, value in ({"MshFileVersion": 4.1, "Binary": 0} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(path))
    gmsh.finalize()
    return paths


def test_reading_in_proportion(once, publish):
    def rows(names, sizes, kinds, **options):
        files = zip(*(box_files(n, kinds, **options) for n in (4, *sizes)), strict=True)
        for name, (tiny, *paths) in zip(names, files, strict=True):
            runs = np.array([run_json([sys.executable, "-c", READ, tiny, it]) for it in paths])
            cells, seconds, memory = runs.T
            assert TINY or cells == pytest.approx([3e5, 3e6], rel=0.05)
            assert TINY or (memory / cells)[1] < 1.5 * (memory / cells)[0]
            by_cell = (1e6 * seconds / cells, ".1f"), (memory / cells, ".0f")
            pairs = (", ".join(format(it, form) for it in each) for each, form in by_cell)
            yield [name, f"{paths[1].stat().st_size / cells[1]:.0f}", *pairs]

    def table():
        kinds = dict([*KINDS.items()][: sized(None, 2)])
        binary = [KINDS["Gmsh 2.2, binary"]]
        yield from rows(kinds, sized((37, 79), (4, 5)), kinds.values())
        yield from rows(["Gmsh, prisms"], sized((53, 114), (4, 5)), binary, prisms=True)
        yield from rows(["Gmsh, second order"], sized((37, 79), (4, 5)), binary, order=2)

    header = ["Format", "Bytes a cell in the file", "µs a cell", "Peak bytes a cell"]
    publish("reading", header, once(lambda: list(table())))


def test_curved_cells_beside_ngsolve(once, publish, tmp_path):
    ng = pytest.importorskip("ngsolve")
    from netgen import occ

    def exact(x):
        return np.exp(1 - (x**2).sum(axis=0)) - 1

    def measured(dimension, size):
        """On one mesh of second order by Netgen: its cells, and the errors of all three."""
        shape = occ.Sphere((0, 0, 0), 1) if dimension == 3 else occ.Circle((0, 0), 1).Face()
        made = occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size)
        made.SecondOrder()
        made.Save(str(tmp_path / "ball.vol"))
        space = ng.H1(theirs := ng.Mesh(made), order=2, dirichlet=".*")
        (u, v), squared, dx = space.TnT(), ng.x**2 + ng.y**2 + ng.z**2, ng.dx(bonus_intorder=4)
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * dx).Assemble()
        load = ng.LinearForm(
            (2 * dimension - 4 * squared) * ng.exp(1 - squared) * v * dx
        ).Assemble()
        found = ng.GridFunction(space)
        found.vec.data = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
        errors = [ng.Integrate((found + 1 - ng.exp(1 - squared)) ** 2, theirs, order=10) ** 0.5]
        mesh = rf.read_mesh(tmp_path / "ball.vol")
        problem = rf.Problem(
            source=lambda x: (2 * dimension - 4 * (x**2).sum(axis=0)) * (exact(x) + 1)
        )
        ours = [
            rf.solve(mesh, problem, it, tol=1e-11).recovered for it in (rf.FEM(2), rf.RFEM(1, 2))
        ]
        assert ours[0].integral() == pytest.approx(ng.Integrate(found, theirs, order=8), rel=1e-6)
        return [len(mesh.cells), *errors, *(it.l2_error(exact) for it in ours)]

    def row(name, dimension, sizes):
        coarse, fine = np.array([measured(dimension, size) for size in sizes])
        orders = dimension * np.log(coarse[1:] / fine[1:]) / np.log(fine[0] / coarse[0])
        assert TINY or orders.min() > 2.8
        assert fine[2] == pytest.approx(fine[1], rel=0.01)
        entries = (
            f"{error:.3e} ({order:.2f})" for error, order in zip(fine[1:], orders, strict=True)
        )
        return [name, f"{coarse[0]:,.0f}; {fine[0]:,.0f}", *entries]

    rows = once(
        lambda: [
            row("Disc", 2, sized((0.1, 0.025), (0.2, 0.1))),
            row("Ball", 3, sized((0.2, 0.08), (0.3, 0.2))),
        ]
    )
    publish("curved", ["Domain", "Cells", "NGSolve", "`FEM(2)`", "`RFEM(1, 2)`"], rows)


def test_the_cost_of_a_curved_boundary(once, publish, tmp_path):
    from tests.meshes import ball_file

    def row(name, dimension, levels):
        path = ball_file(tmp_path, dimension, levels)
        meshes, times = [rf.read_mesh(path, curved=it) for it in (False, True)], []
        for mesh in meshes * 4:
            started = perf_counter()
            rf.solve(mesh, TORSION, rf.FEM(2), solver="cg")
            times.append(perf_counter() - started)
        straight, curved = min(times[::2]), min(times[1::2])
        return [name, repr(meshes[1])[9:-1], f"{curved / straight:.2f}"]

    rows = once(lambda: [row("Disc", 2, sized(8, 2)), row("Ball", 3, sized(5, 1))])
    publish("curved-cost", ["Domain", "Cells", "Time over that on the corners"], rows)
