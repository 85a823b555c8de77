"""The public kernels beside scikit-fem, beside `assemble`, and on identities."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot, grad, mul

import rfem_fast as rf
from rfem_fast import kernels
from tests.meshes import ball_file, wall_layers_file
from tests.support import FAMILIES, REGIONS, TORSION, centres, rotation, unstructured, vortex

from .support import ROBUST, assert_same, from_kernels, halves, matrices_of, spaces_of


class Lagrange(skfem.element.ElementH1):
    """Any degree on a simplex or a box, from the inverse of a Vandermonde matrix.

    scikit-fem has no cubic on tetrahedra or boxes. This one is broken, so it needs no orientation.
    """

    def __init__(self, mesh, degree):
        self.refdom, self.maxdeg, dimension = mesh.refdom, degree, mesh.dim()
        powers = np.indices((degree + 1,) * dimension).reshape(dimension, -1).T
        self.powers = (
            powers[powers.sum(axis=1) <= degree] if len(mesh.t) == dimension + 1 else powers
        )
        self.doflocs, self.interior_dofs = self.powers / degree, len(self.powers)
        self.dofnames = ["u"] * self.interior_dofs
        self.factors = np.linalg.inv(self.monomials(self.doflocs.T, self.powers))

    @staticmethod
    def monomials(x, powers):
        return np.prod([x[axis][..., None] ** it for axis, it in enumerate(powers.T)], axis=0)

    def lbasis(self, x, i):
        x, factors = np.asarray(x, dtype=np.longdouble), self.factors[:, i]
        slopes = [
            self.monomials(x, np.maximum(self.powers - step, 0)) @ (self.powers @ step * factors)
            for step in np.eye(len(x), dtype=int)
        ]
        return (self.monomials(x, self.powers) @ factors).astype(float), np.array(slopes, float)


def collapsed_rule(count):
    """On the tetrahedron, scikit-fem's rules fall short of the order that they are asked for."""
    points, weights = np.polynomial.legendre.leggauss(count)
    places = np.indices((count,) * 3).reshape(3, -1)
    (a, b, c), weights = (1 + points[places]) / 2, weights[places].prod(axis=0) / 8
    return np.array([a, (1 - a) * b, (1 - a) * (1 - b) * c]), weights * (1 - a) ** 2 * (1 - b)


def sheared(mesh):
    return rf.Mesh(mesh.points @ (np.eye(mesh.dimension) + 0.2), mesh.cells)


# Each with scikit-fem's mesh class, its order of corners, and the elements that it has.
PEERS = {
    "triangles": (lambda: unstructured(3), "Tri", [0, 1, 2], ["P1", "P2", "P3"]),
    "tetrahedra": (lambda: FAMILIES["tetrahedra"](2), "Tet", [0, 1, 2, 3], ["P1", "P2"]),
    "quadrilaterals": (lambda: sheared(rf.unit_square(3, "quad")), "Quad", [0, 1, 2, 3], "12"),
    "hexahedra": (
        lambda: sheared(rf.box((1, 1, 1), (2, 1, 1), "hexahedron")),
        "Hex",
        [0, 3, 1, 4, 2, 7, 5, 6],
        "12",
    ),
}


def own_term(u, v, x):
    return x[0] * u.grad[1] * v.value + x[1] * u.grad[0] * v.grad[1] - 3 * u.value * v.value


def own_load(v, x):
    return x[0] * x[1] * v.grad[0] + v.value


def with_normal(u, v, x, c):
    return (c[0][0] * u.grad[0] + c[0][1] * u.grad[1]) * v.value * x[1]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", PEERS)
@pytest.mark.filterwarnings("ignore:Writing .u.value")
def test_matrices_and_loads_equal_those_of_scikit_fem(cells, degree):
    make, name, corners, elements = PEERS[cells]
    mesh = make()
    other = getattr(skfem, f"Mesh{name}")(mesh.points.T.copy(), mesh.cells[:, corners].T.copy())
    element = Lagrange(other, degree)
    if degree <= len(elements):
        element = getattr(skfem, f"Element{name}{elements[degree - 1]}")()
    rule = collapsed_rule(degree + 3) if name == "Tet" else None
    space = kernels.Space(mesh, degree)
    basis = skfem.Basis(other, element, intorder=2 * degree + 2, quadrature=rule)
    distances, nodes = KDTree(space.nodes).query(basis.doflocs.T)
    assert distances.max() < 1e-12
    joining, tensor = np.eye(space.size)[nodes], np.eye(mesh.dimension) + 0.4

    def matrix(form, on=basis):
        return joining.T @ (skfem.BilinearForm(form).assemble(on) @ joining)

    def vector(form, on=basis):
        return skfem.LinearForm(form).assemble(on) @ joining

    def same(found, expected):
        assert_same(found.tocsr().toarray() if hasattr(found, "tocsr") else found, expected, 1e-10)

    same(kernels.stiffness(space, 2.0), matrix(lambda u, v, w: 2 * dot(grad(u), grad(v))))
    same(
        kernels.stiffness(space, lambda x: np.multiply.outer(tensor, 1 + x[0])),
        matrix(lambda u, v, w: (1 + w.x[0]) * dot(mul(tensor[..., None, None], grad(u)), grad(v))),
    )
    same(kernels.mass(space), matrix(lambda u, v, w: u * v))
    same(
        kernels.mass(space, lambda x: x[0] * x[1]), matrix(lambda u, v, w: w.x[0] * w.x[1] * u * v)
    )
    same(kernels.load(space, lambda x: x[0] * x[1]), vector(lambda v, w: w.x[0] * w.x[1] * v))
    same(kernels.bilinear(own_term, space), matrix(lambda u, v, w: own_term(u, v, w.x)))
    same(kernels.linear(own_load, space), vector(lambda v, w: own_load(v, w.x)))
    facets = skfem.FacetBasis(other, element, intorder=2 * degree + 2)
    same(kernels.mass(space, 2.0, boundary=True), matrix(lambda u, v, w: 2 * u * v, facets))
    same(
        kernels.load(space, lambda x: x[1], boundary=True), vector(lambda v, w: w.x[1] * v, facets)
    )
    same(
        kernels.bilinear(with_normal, space, boundary=True, coefficients=["normal"]),
        matrix(lambda u, v, w: with_normal(u, v, w.x, [w.n]), facets),
    )


METHODS = [
    *(("unstructured", rf.RFEM(r, s)) for r, s in [(0, 1), (1, 2), (2, 2), (3, 4)]),
    ("unstructured", rf.RFEM(1, 2, recovery="clement")),
    ("unstructured", rf.RFEM(1, 1, recovery="scott-zhang")),
    ("unstructured", rf.RFEM(1, 1, recovery="crouzeix-raviart")),
    ("unstructured", rf.RFEM(0, 1, recovery="weighted", robust=True, penalty=3.0)),
    ("tetrahedra", ROBUST),
    ("tetrahedra", rf.RFEM(2, 3)),
    ("quadrilaterals", rf.RFEM(1, 1, robust=True)),
    ("quadrilaterals", rf.RFEM(2, 2, basis="tensor")),
    ("hexahedra", rf.RFEM(2, 2)),
    ("voronoi", rf.RFEM(2, 2, recovery="weighted")),
    ("agglomerates", rf.RFEM(1, 1, recovery="clement")),
    ("polyhedra", rf.RFEM(1, 1, robust=True)),
]


@pytest.mark.parametrize(("family", "method"), METHODS, ids=str)
@pytest.mark.filterwarnings("ignore:the polytopes are too coarse")
def test_the_kernels_give_the_matrices_of_assemble(family, method):
    mesh, held = FAMILIES[family](3), ["left", "top"]
    problem = rf.Problem(halves, 1.0, dirichlet=dict.fromkeys(held, 0.0))
    system, (matrices, rhs) = (
        rf.assemble(mesh, problem, method),
        from_kernels(mesh, method, halves, held),
    )
    for found, expected in zip((*matrices, rhs), (*matrices_of(system), system.rhs), strict=True):
        assert_same(found, expected)
    solution = system.solve(solver="direct")
    for space, function in zip(
        spaces_of(mesh, method), (solution.broken, solution.recovered), strict=True
    ):
        assert np.array_equal(space.nodes, function.nodes)
        assert space.function(function.values).integral() == pytest.approx(function.integral())
    velocity = vortex if mesh.dimension == 2 else (1.0, -0.5, 0.3)
    method = replace(method, robust=False)
    expected = rf.assemble(mesh, replace(problem, velocity=velocity), method).transport
    assert_same(
        kernels.upwind(spaces_of(mesh, method)[0], velocity, boundary=held).tocsr(), expected
    )


@pytest.mark.parametrize(
    "make", [lambda it: ball_file(it, 2, 2), lambda it: wall_layers_file(it, 2)]
)
def test_curved_cells_and_prisms(make, tmp_path):
    mesh, method = rf.read_mesh(make(tmp_path)), rf.RFEM(2, 2, robust=True)
    expected = matrices_of(rf.assemble(mesh, TORSION, method))
    for pair in zip(from_kernels(mesh, method)[0], expected, strict=True):
        assert_same(*pair)
    for space in spaces_of(mesh, method):
        assert kernels.mass(space).values.sum() == pytest.approx(mesh.measure)


@pytest.mark.parametrize("family", ["unstructured", "hexahedra", "voronoi"])
def test_elements_come_in_the_order_of_the_mesh(family):
    mesh, random = FAMILIES[family](3), np.random.default_rng(0)
    constants, cells = kernels.Space(mesh, 0, broken=True), random.random(len(mesh.cells))
    sizes = kernels.mass(constants).values.ravel()
    assert kernels.mass(constants, cells).values.ravel() == pytest.approx(cells * sizes)
    assert np.array_equal(constants.cell_dofs.ravel(), np.arange(len(mesh.cells)))
    assert np.array_equal(
        kernels.Space(mesh, 2).cell_dofs[:, : mesh.fine.cells.shape[1]], mesh.fine.cells
    )
    sigma = kernels.penalty(mesh, rf.InteriorPenalty(1))
    is_wall, factors = sigma > 0, random.random(len(sigma))
    plain, scaled = (kernels.jumps(constants, it) for it in (sigma, sigma * factors))
    assert scaled.values == pytest.approx(factors[is_wall, None, None] * plain.values)
    assert not plain.values[mesh.boundary_facets, 1].any()
    for corners, pair in zip(mesh.facets[is_wall], plain.rows, strict=True):
        assert all(set(corners) <= set(mesh.fine.cells[mesh.labels == it].ravel()) for it in pair)


@pytest.mark.parametrize("seed", range(6))
def test_identities_on_flat_turned_and_far_cells(seed):
    random = np.random.default_rng(seed)
    plain, degree = (
        FAMILIES[["unstructured", "tetrahedra", "quadrilaterals"][seed % 3]](3),
        1 + seed % 3,
    )
    dimension = plain.dimension
    stretch, turn = 10 ** random.uniform(-5, -2, dimension), rotation(dimension, seed)
    mesh, slope = (
        rf.Mesh(plain.points * stretch @ turn + 1.0, plain.cells),
        random.normal(size=dimension),
    )
    broken, conforming = kernels.Space(mesh, degree, broken=True), kernels.Space(mesh, degree)
    u, w = (it.interpolate(lambda x: slope @ (x - 1)) for it in (broken, conforming))
    assert_same(kernels.transition(broken, conforming, "weighted").tocsr() @ u, w, 1e-9)
    assert w @ kernels.stiffness(conforming).tocsr() @ w == pytest.approx(
        slope @ slope * stretch.prod(), rel=1e-6, abs=0
    )
    jumps = kernels.jumps(broken, 1.0, []).tocsr()
    assert np.abs(jumps @ u).max() < 1e-9 * abs(jumps).max() * np.abs(u).max()
    carried = kernels.upwind(broken, slope, boundary=[]).tocsr() @ u
    assert_same(carried, kernels.load(broken, slope @ slope), 1e-6)


def test_local_matrices_sum_their_triplets():
    local = kernels.transition(*spaces_of(unstructured(4), rf.RFEM(1, 2)))
    local.values[::2] *= 3
    local.values /= 2
    (rows, columns, values), dense = local.triplets(), np.zeros(local.shape)
    assert len(values) == local.values.size
    np.add.at(dense, (rows, columns), values)
    again = kernels.LocalMatrices(local.values, local.rows, local.columns, local.shape)
    for matrix in (local.tocoo(), local.tocsr(), again.tocsr()):
        assert_same(matrix.toarray(), dense)
    assert kernels.mass(kernels.Space(unstructured(4), 1), boundary=[]).tocsr().nnz == 0


def test_boundary_dofs_and_interpolation():
    mesh = REGIONS["triangles"](4)
    for space in (kernels.Space(mesh, 3), kernels.Space(mesh, 1, basis="crouzeix-raviart")):
        x = space.nodes[:, 0]
        expected = np.flatnonzero(np.isclose(x, 0) | np.isclose(x, 0.5))
        assert np.array_equal(space.boundary_dofs(["left", "middle"]), expected)
    for cells in ("triangles", "polygons"):
        broken = kernels.Space(REGIONS[cells](4), 1, broken=True)
        step = broken.function(broken.interpolate({"core": 2.0, "shell": 0.0}))
        assert step.integral() == pytest.approx(0.5)
        assert broken.interpolate(step) == pytest.approx(step.values, abs=1e-12)
    constants = kernels.Space(mesh, 0, broken=True)
    assert constants.interpolate(lambda x: x[1]) == pytest.approx(centres(mesh)[:, 1])


MESH = REGIONS["triangles"](4)
BROKEN, CONFORMING = spaces_of(MESH, rf.RFEM(1, 1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kernels.Space("square", 1), "must be a Mesh"),
        (lambda: kernels.Space(MESH, 0), "conforming space must be an integer from 1 to 4"),
        (lambda: kernels.Space(MESH, 1, broken="yes"), "True or False"),
        (lambda: kernels.Space(MESH, 1, basis="tensor"), "needs quadrilaterals"),
        (lambda: kernels.Space(MESH, 2, basis="crouzeix-raviart"), "has degree 1"),
        (lambda: kernels.stiffness(MESH), "must be a kernels.Space"),
        (lambda: kernels.stiffness(CONFORMING, -1.0), "positive definite"),
        (lambda: kernels.mass(CONFORMING, np.ones(7)), "for each of the 64 cells"),
        (lambda: kernels.mass(CONFORMING, boundary="middle"), "is no boundary"),
        (lambda: kernels.load(CONFORMING, 1.0, boundary="lft"), "unknown boundary"),
        (lambda: kernels.transition(CONFORMING, BROKEN), "broken=True"),
        (lambda: kernels.transition(BROKEN, kernels.Space(unstructured(3), 1)), "another mesh"),
        (lambda: kernels.transition(kernels.Space(MESH, 2, broken=True), CONFORMING), "exceeds"),
        (lambda: kernels.transition(BROKEN, CONFORMING, "mean"), "must be one of"),
        (lambda: kernels.transition(BROKEN, CONFORMING, "crouzeix-raviart"), "leads to Space"),
        (lambda: kernels.jumps(BROKEN, np.ones(3)), "each of the 104 facets"),
        (lambda: kernels.jumps(BROKEN, np.r_[np.ones(103), np.nan]), "is nan on facet 103"),
        (lambda: kernels.jumps(BROKEN, -1.0), "not negative"),
        (lambda: kernels.penalty(MESH, rf.FEM()), "has none"),
        (lambda: kernels.upwind(BROKEN, (1.0, 2.0, 3.0)), "velocity has shape"),
        (lambda: CONFORMING.function(np.ones(3)), r"must be \(41,\)"),
        (lambda: kernels.LocalMatrices(np.ones((1, 1, 1)), [[2]], [[0]], (2, 2)), "from 0 to 1"),
        (lambda: kernels.LocalMatrices(np.ones((1, 2, 1)), [[0]], [[0]], (2, 2)), "fit the values"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
