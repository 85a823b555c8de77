"""Isoparametric cells: in assembly, point location, refinement, fluxes and files."""

import json

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from rfem_fast.io.formats.gmsh.elements import element_type
from rfem_fast.io.layouts import degree_of
from tests.meshes import EDGES, ball_file, bend, through_meshio, written
from tests.support import DATA, THREE_METHODS, TORSION, rotation

# Gmsh's own list of each type's nodes, in steps along each axis.
GMSH_NODES = json.loads((DATA / "gmsh_nodes.json").read_text())
STRAIGHT = {
    "triangle": lambda: rf.unit_square(3, "triangle"),
    "quad": lambda: rf.unit_square(3, "quad"),
    "tetra": lambda: rf.unit_cube(2),
    "hexahedron": lambda: rf.unit_cube(2, "hexahedron"),
}


def bent_file(folder, number):
    shape, steps = element_type(number)[0], GMSH_NODES[str(number)].split()
    local, mesh = np.array([list(map(int, word)) for word in steps]), STRAIGHT[shape]()
    corners = mesh.points[mesh.cells]
    axes = corners[:, {"quad": [1, 3], "hexahedron": [1, 3, 4]}.get(shape, slice(1, None))]
    x = corners[:, :1] + local / local.max() @ (axes - corners[:, :1])
    points, nodes = np.unique(x.reshape(-1, mesh.dimension).round(14), axis=0, return_inverse=True)
    points = np.pad(bend(points), ((0, 0), (0, 3 - mesh.dimension)))
    rows = enumerate(nodes.reshape(len(x), -1).tolist(), 1)
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", str(len(points))]
    lines += [f"{n} {x!r} {y!r} {z!r}" for n, (x, y, z) in enumerate(points.tolist(), 1)]
    lines += ["$EndNodes\n$Elements", str(len(x))]
    lines += [
        f"{n} {number} 1 {1 + n % 2} " + " ".join(str(it + 1) for it in row) for n, row in rows
    ]
    return written(folder, "bent.msh", "\n".join([*lines, "$EndElements"]))


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1]


@pytest.mark.parametrize("number", list(map(int, GMSH_NODES)))
def test_cells_of_each_shape_and_order(tmp_path, number):
    mesh = rf.read_mesh(path := bent_file(tmp_path, number))
    assert [it.measure for it in (mesh, mesh.refined())] == pytest.approx([15 / 16] * 2, rel=1e-12)
    assert np.array_equal(mesh.points, rf.read_mesh(path, curved=False).points)
    solution = rf.solve(mesh, rf.Problem(dirichlet=plane), rf.FEM(2), tol=1e-12)
    inside = np.random.default_rng(0).random((200, mesh.dimension))
    inside[:50, 0], inside[50:100, 1] = 0, 1
    assert solution.recovered(x := bend(inside).T) == pytest.approx(plane(x), abs=1e-9)
    assert pytest.approx(np.tile([-2, 3], (200, 1)), abs=1e-8) == solution.flux_density(x)[:2].T
    inside[:50, 0], inside[50:100, 1] = -1e-3, 1.001
    assert np.isnan(solution.recovered(bend(inside[:100]).T)).all()
    names, order = ["a.vtu", "a.msh", "a.xdmf"], int(max(GMSH_NODES[str(number)]))
    if order > 2:
        with pytest.raises(ValueError, match="curved cells of order 2"):
            mesh.save(tmp_path / names.pop())
    for name in names:
        mesh.save(tmp_path / name)
        again = rf.read_mesh(tmp_path / name)
        assert again.measure == pytest.approx(15 / 16, rel=1e-12)
        assert np.array_equal(again.cells, mesh.cells)
        assert np.array_equal(again.subdomains[2], mesh.subdomains[2])
    rf.solve(mesh, TORSION, rf.FEM()).save(tmp_path / "u.vtu")
    assert rf.read_mesh(tmp_path / "u.vtu").measure == pytest.approx(15 / 16, rel=1e-12)
    assert degree_of(element_type(number)[2]) == order


@pytest.mark.parametrize("method", [rf.RFEM(1, 2), rf.FEM(2)], ids=repr)
@pytest.mark.parametrize(("dimension", "levels"), [(2, (3, 4)), (3, (3, 4))])
def test_order_three_on_a_disc_and_a_ball(tmp_path, dimension, levels, method):
    def exact(x):
        return np.exp(1 - (x**2).sum(axis=0)) - 1

    problem = rf.Problem(source=lambda x: (2 * dimension - 4 * (x**2).sum(axis=0)) * (exact(x) + 1))
    meshes = (rf.read_mesh(ball_file(tmp_path, dimension, level)) for level in levels)
    coarse, fine = (
        rf.solve(it, problem, method, solver="cg").recovered.l2_error(exact) for it in meshes
    )
    assert np.log2(coarse / fine) > 2.85
    assert fine < 3e-4


@pytest.mark.parametrize("method", [*THREE_METHODS, rf.RFEM(1, 2, stabilisation="volume")], ids=str)
def test_fluxes_flows_and_stored_heat_balance(tmp_path, method):
    mesh = rf.read_mesh(ball_file(tmp_path, 2, 3))
    cooled = rf.Problem(source=2.0, robin={lambda x: x[0] < 9: rf.cooling(4.0, 10.0)})
    solution = rf.solve(mesh, cooled, method)
    assert solution.flux() == pytest.approx(-2 * np.pi, rel=1e-5)
    assert solution.recovered.mean(boundary=lambda x: x[0] < 9) == pytest.approx(10.25, abs=1e-5)
    left = solution.flux(lambda x: x[0] < 0) + solution.flux_between(
        lambda x: x[0] < 0, lambda x: x[0] > 0
    )
    assert left == pytest.approx(-mesh.measure, rel=1e-7)
    carried = rf.solve(mesh, rf.Problem(0.2, 1.0, (1.0, 0.5)), method)
    assert carried.advected() - carried.flux() == pytest.approx(mesh.measure, rel=1e-6)
    warming = rf.Problem(lambda x, u: 1 + u**2, 3.0, dirichlet={})
    (last,) = rf.evolve(mesh, warming, lambda x: x[0], [0.2], method, step=0.1)
    assert last.recovered.mean() == pytest.approx(0.6, abs=1e-6)


def test_a_flow_balances_where_it_turns_within_a_warped_face():
    cube = rf.unit_cube(3, "hexahedron")
    mesh = rf.Mesh(cube.points + np.random.default_rng(0).normal(0, 0.03, (64, 3)), cube.cells)
    carried = rf.solve(mesh, rf.Problem(1e-3, 1.0, (1.0, 0.0, 0.0)), tol=1e-11)
    assert carried.advected() - carried.flux() == pytest.approx(mesh.measure, rel=1e-8)


def test_the_first_mode_of_a_disc(tmp_path):
    found = rf.eigenmodes(rf.read_mesh(ball_file(tmp_path, 2, 3)), TORSION, 1, rf.FEM(2))
    assert found.values[0] == pytest.approx(2.404825557696**2, rel=5e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_bisection_keeps_the_shape(tmp_path, dimension):
    mesh = coarse = rf.read_mesh(ball_file(tmp_path, dimension, 1))
    generator = np.random.default_rng(1)
    for _ in range(4):
        mesh = mesh.refined(generator.random(len(mesh.cells)) < 0.4)
    assert mesh.measure == pytest.approx(coarse.measure, rel=1e-12)
    *_, last = rf.adapt(coarse, TORSION, max_cells=2000)
    assert last.mesh.measure == pytest.approx(coarse.measure, rel=1e-12)


def test_a_thin_tilted_ellipse_far_away(tmp_path):
    def place(x):
        return np.pad(x * [1e-2, 1e-4], ((0, 0), (0, 1))) @ rotation(3, 0) + 300

    mesh = rf.read_mesh(ball_file(tmp_path, 2, 3, place))
    solution = rf.solve(mesh, TORSION, rf.RFEM(1, 2, robust=True))
    assert solution.recovered.integral() == pytest.approx(
        np.pi / 4 * 1e-18 / (1e-4 + 1e-8), rel=1e-3
    )
    x = (place(np.array([[0.7071, 0.7070]])) - mesh.plane[0]) @ mesh.plane[1].T
    assert np.isfinite(solution.recovered(x[0]))


@pytest.mark.parametrize("method", [None, rf.FEM()], ids=repr)
def test_linear_methods_on_a_curved_coat_one_cell_thick(tmp_path, method):
    """Only the edges on the two circles are curved, as meshers leave them."""
    strip = rf.rectangle((1, 1), (28, 1), "triangle")
    x = np.concatenate(
        [strip.points[strip.cells], strip.points[strip.cells[:, EDGES[2]]].mean(2)], 1
    )
    radii, angles = 45 + 0.2 * x[..., 1], np.pi / 2 * x[..., 0]
    placed = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)
    is_across = x[:, 3:, 1] == 0.5
    placed[:, 3:][is_across] = placed[:, EDGES[2]].mean(axis=2)[is_across]
    points, nodes = np.unique(placed.reshape(-1, 2).round(11), axis=0, return_inverse=True)
    mesh = rf.read_mesh(through_meshio(tmp_path, points, [("triangle6", nodes.reshape(-1, 6))]))
    inner, outer = (lambda x: np.hypot(*x) < 45.01), (lambda x: np.hypot(*x) > 45.15)
    flux = rf.solve(mesh, rf.Problem(dirichlet={inner: 1.0, outer: 0.0}), method).flux(inner)
    assert flux == pytest.approx(np.pi / 2 / np.log(45.2 / 45), rel=5e-4)


def test_straight_cells_of_second_order_stay_straight():
    assert repr(rf.read_mesh(DATA / "formats" / "block.bdf")) == "<Mesh of 12 tetrahedra>"


def test_an_inverted_cell_is_named(tmp_path, capsys):
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0.6], [0.5, 0.5], [0, 0.5]]
    path = through_meshio(tmp_path, points, [("triangle6", [range(6)])])
    with pytest.raises(rf.MeshError, match=r"curvature inverts: cell 0 at .*curved=False"):
        rf.read_mesh(path)
    assert main(["info", str(path), "--straight", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["measure"] == 0.5
    points[3] = [0.25, 0]  # A quarter-point cell is singular at a corner, but not inverted.
    assert rf.read_mesh(
        through_meshio(tmp_path, points, [("triangle6", [range(6)])])
    ).measure == pytest.approx(0.5)


def test_a_curved_quadrilateral_beside_a_triangle(tmp_path):
    corners = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]
    middles = [[0.5, -0.3], [1.1, 0.5], [0.5, 1], [0, 0.5], [1.5, 0], [1.5, 0.5]]
    blocks = [("quad8", [[0, 1, 2, 3, 5, 6, 7, 8]]), ("triangle6", [[1, 4, 2, 9, 10, 6]])]
    mesh = rf.read_mesh(through_meshio(tmp_path, corners + middles, blocks))
    assert mesh.measure == pytest.approx(1.5 + 2 / 3 * 0.3)
    with pytest.warns(UserWarning, match="differ in their order"):
        rf.read_mesh(
            through_meshio(tmp_path, corners + middles, [blocks[0], ("triangle", [[1, 4, 2]])])
        )


@pytest.mark.parametrize("turn", range(4))
def test_a_collapsed_quadrilateral_keeps_its_curved_sides(tmp_path, turn):
    points = [[0, 0], [1, 0], [0, 1], [0.5, -0.03], [0.53, 0.53], [-0.09, 0.5]]
    nodes = np.roll([[0, 1, 2, 2], [3, 4, 2, 5]], turn, axis=1).reshape(1, 8)
    mesh = rf.read_mesh(through_meshio(tmp_path, points, [("quad8", nodes)]))
    assert mesh.measure == pytest.approx(0.5 + 2 / 3 * (0.03 + 0.06 + 0.09))


def test_pictures_follow_the_curves(tmp_path):
    mesh = rf.read_mesh(ball_file(tmp_path, 2, 1))
    outline = rf.solve(mesh, TORSION).plot(outlines=True).lines[0].get_xydata()
    assert len(outline) > 90
    assert np.nanmin(np.hypot(*outline.T)) > 0.999
