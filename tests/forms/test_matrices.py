import warnings

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.linalg import eigsh

import rfem_fast as rf
from rfem_fast.sparse.triplets import assemble_matrix
from tests.support import FAMILIES, TORSION, polynomial_case, unstructured


@pytest.mark.parametrize("seed", range(4))
def test_triplets_sum_as_in_scipy(seed):
    generator = np.random.default_rng(seed)
    shape, count = (int(generator.integers(1, 30_000)), 700), 40_000
    rows, columns = (
        generator.integers(-1, size, (count, width), dtype=np.int32)
        for size, width in zip(shape, (3, 5), strict=True)
    )
    local = generator.standard_normal((count, 3, 5))
    found = assemble_matrix(rows, columns, lambda chunk: local[chunk], shape)
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    kept = (i >= 0) & (j >= 0)
    assert found.has_canonical_format
    assert abs(found - coo_array((local[kept], (i[kept], j[kept])), shape=shape)).max() < 1e-12


@pytest.mark.parametrize(
    ("r", "s", "shape"), [(0, 1, (113, 256)), (1, 1, (113, 768)), (1, 2, (481, 768))]
)
def test_shapes_on_the_papers_mesh(r, s, shape):
    system = rf.assemble(rf.unit_square(8), TORSION, rf.RFEM(r, s))
    assert system.recovery.shape == shape
    assert system.stiffness.shape == (shape[0], shape[0])
    assert system.stabilisation.shape == system.operator.shape == (shape[1], shape[1])


@pytest.mark.parametrize("velocity", [None, np.array([1.0, 0.5])])
@pytest.mark.parametrize(
    "method",
    [rf.RFEM(1, 1), rf.RFEM(2, 2, stabilisation="volume"), rf.FEM(2), rf.InteriorPenalty(theta=0)],
    ids=repr,
)
@pytest.mark.parametrize("family", ["unstructured", "voronoi"])
def test_the_factors_make_the_system_that_is_solved(family, method, velocity):
    system = rf.assemble(FAMILIES[family](4), polynomial_case(2, 3, velocity)[0], method)
    recovery, matrix = system.recovery, system.matrix()
    factors = recovery.T @ system.stiffness @ recovery + system.stabilisation + system.transport
    assert abs(matrix - factors).max() < 1e-10 * abs(matrix).max()
    x = np.random.default_rng(0).standard_normal(system.unknowns)
    assert system.operator @ x == pytest.approx(matrix @ x)
    assert system.operator.T @ x == pytest.approx(x @ matrix)

    solution, expected = system.solve(tol=1e-11), np.linalg.solve(matrix.toarray(), system.rhs)
    along = solution.recovered.nodes[:, 0]
    if isinstance(method, rf.InteriorPenalty):
        assert solution.recovered.values == pytest.approx(expected)
    else:
        assert solution.recovered.values[(along > 0) & (along < 1)] == pytest.approx(
            recovery @ expected
        )
    if isinstance(method, rf.RFEM):
        assert solution.broken.values == pytest.approx(expected)


def combinations():
    for family in (
        "unstructured",
        "tetrahedra",
        "quadrilaterals",
        "hexahedra",
        "voronoi",
        "polyhedra",
    ):
        boxes = family in ("quadrilaterals", "hexahedra")
        for recovery in ("average", "weighted", "clement", "scott-zhang") + (
            "crouzeix-raviart",
        ) * (not boxes):
            for stabilisation in ("jump", "volume"):
                for r in (0, 1):
                    yield family, rf.RFEM(r, 1, recovery=recovery, stabilisation=stabilisation)
        if boxes:
            yield family, rf.RFEM(1, 1, basis="tensor")


def jump_energy(mesh, function, power):
    """∫ σ [u]² for A = L = 1, by Gauss points on either side of each facet."""
    fine, dimension = mesh.fine, mesh.dimension
    groups = [
        fine.points[np.unique(fine.cells[mesh.labels == cell])] for cell in range(len(mesh.cells))
    ]
    diameters = np.array([np.linalg.norm(group[:, None] - group, axis=2).max() for group in groups])
    line, weights = np.polynomial.legendre.leggauss(3)
    grid = np.indices((3,) * (dimension - 1)).reshape(dimension - 1, -1)
    (s, t), weights = (line[grid[[0, -1]]] + 1) / 2, (weights[grid] / 2).prod(axis=0)
    total = 0.0
    for facet in fine.facets:
        cells = np.flatnonzero(np.isin(fine.cells, facet).sum(axis=1) == len(facet))
        if dimension == 2:
            a, b = fine.points[facet, :, None]
            x, scale = a + s * (b - a), np.linalg.norm(b - a)
        else:  # A triangle is a quadrilateral with two equal corners.
            a, b, c, d = fine.points[facet[[0, 1, 2, -1]], :, None]
            x = (1 - t) * (a + s * (b - a)) + t * (d + s * (c - d))
            tangents = (1 - t) * (b - a) + t * (c - d), (1 - s) * (d - a) + s * (c - b)
            scale = np.linalg.norm(np.cross(*tangents, axis=0), axis=0)
        middles = fine.points[fine.cells[cells]].mean(axis=1)[..., None]
        traces = [function(x + 1e-9 * (middle - x)) for middle in middles] + [0]
        sigma = diameters[mesh.labels[cells]].mean() ** power
        total += sigma * (weights * scale * (traces[0] - traces[1]) ** 2).sum()
    return total, diameters


@pytest.mark.parametrize(("family", "method"), list(combinations()), ids=repr)
def test_definiteness_and_the_coercivity_identity(family, method):
    """B(u, u) = ‖∇E(u)‖² + s(u, u), for the solution of a seeded random load."""
    mesh = FAMILIES[family](2)
    source = np.random.default_rng(1).standard_normal(len(mesh.fine.cells))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Some combinations do not converge.
        system = rf.assemble(mesh, rf.Problem(source=source), method)
    matrix = system.matrix().toarray()
    assert matrix == pytest.approx(matrix.T, abs=1e-12 * matrix.max())
    assert np.linalg.eigvalsh(matrix)[0] > 1e-9 * matrix.max()

    solution = system.solve(tol=1e-10)
    u, power = solution.broken, 1 if method.broken_degree == 0 else -1
    assert u.values == pytest.approx(np.linalg.solve(matrix, system.rhs), abs=1e-7)
    stabilisation, diameters = jump_energy(mesh, u, power)
    if method.stabilisation == "volume":
        stabilisation = 0.0
        for cell, diameter in enumerate(diameters):
            part = rf.Mesh(mesh.fine.points, mesh.fine.cells[mesh.labels == cell])
            zero = rf.solve(part, rf.Problem(), rf.FEM()).recovered
            distance = zero.l2_error(lambda x: u(x) - solution.recovered(x))
            stabilisation += diameter ** (power - 1) * distance**2
    expected = solution.recovered.h1_error(0) ** 2 + stabilisation
    assert u.values @ matrix @ u.values == pytest.approx(
        expected, rel=1e-3 if mesh.fine.cell_type in ("quad", "hexahedron") else 1e-6
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "quadrilaterals", "voronoi"])
def test_the_default_interior_penalty_is_coercive_on_thin_cells(family, degree):
    plain = FAMILIES[family](2)
    mesh = rf.Mesh(plain.fine.points * [1, 0.02, 1][: plain.dimension], plain.fine.cells)
    mesh = mesh if plain.fine is plain else mesh.agglomerated(plain.labels)
    problem = rf.Problem(diffusion=lambda x: 1 + 50 * (x[0] > 0.3))
    matrix = rf.assemble(mesh, problem, rf.InteriorPenalty(degree)).matrix().toarray()
    assert np.linalg.eigvalsh(matrix)[0] > 0


def test_the_penalty_formula():
    """One interior facet, of length √2, between cells of diameter √2."""
    mesh = rf.unit_square(1, "triangle")
    problem = rf.Problem(diffusion=[np.diag([1.0, 2.0]), np.diag([6.0, 3.0])])
    system = rf.assemble(mesh, problem, rf.RFEM(penalty=5.0, penalty_power=2, length=3.0))
    h = np.sqrt(2)
    assert system.stabilisation[0, 1] == pytest.approx(-5 * 4 / h * (h / 3) ** 3 * h)


def test_clement_recovery_is_a_least_squares_fit():
    mesh = unstructured(4)
    recovery = rf.assemble(
        mesh, rf.Problem(dirichlet={}, reaction=1), rf.RFEM(recovery="clement")
    ).recovery
    values, node = np.random.default_rng(0).random(len(mesh.cells)), 12
    patch = np.flatnonzero((mesh.cells == node).any(axis=1))
    corners = mesh.points[mesh.cells[patch]] - mesh.points[node]
    midpoints = ((corners + np.roll(corners, 1, axis=1)) / 2).reshape(
        -1, 2
    )  # Exact for quadratics.
    weights = np.sqrt(np.abs(np.linalg.det(np.diff(corners, axis=1)))).repeat(3)
    design = np.column_stack([np.ones(len(midpoints)), midpoints])
    fit = np.linalg.lstsq(design * weights[:, None], values[patch].repeat(3) * weights, rcond=None)[
        0
    ]
    assert (recovery @ values)[node] == pytest.approx(fit[0])


@pytest.mark.parametrize("method", [None, rf.FEM(), rf.InteriorPenalty()], ids=str)
@pytest.mark.parametrize("n", [3, 40])
def test_a_fixed_mean_leaves_no_trace_in_the_matrices(method, n):
    """A reaction too faint to show makes the same matrix by another path."""
    mesh = rf.unit_square(n if method == rf.FEM() else n // 2 + 2)
    system = rf.assemble(mesh, rf.Problem(dirichlet={}, mean=0.0), method)
    plain = rf.assemble(mesh, rf.Problem(dirichlet={}, reaction=1e-14), method)
    assert abs(system.stiffness - plain.stiffness).max() < 1e-13
    assert abs(system.matrix() - plain.matrix()).max() < 1e-12
    assert system.operator @ np.ones(system.unknowns) == pytest.approx(0, abs=1e-12)
    if n == 3 or method == rf.FEM():
        least = eigsh(plain.matrix().tocsc(), 2, sigma=-1e-9, return_eigenvectors=False).max()
        assert rf.extreme_eigenvalues(system)[0] == pytest.approx(least, rel=1e-4)


def test_a_system_ignores_nothing_that_it_is_given():
    mesh, problem = rf.unit_square(4), rf.Problem(source=1.0)
    system = rf.assemble(mesh, problem)
    for name in ("stiffness", "recovery", "stabilisation", "transport", "rhs", "operator"):
        with pytest.raises(AttributeError, match=f"{name} cannot be set"):
            setattr(system, name, getattr(system, name))
    with pytest.warns(UserWarning, match="no right-hand side, so this is taken as f"):
        system.solve(system.rhs)
    assert system.solve(source=np.full(64, 2.0)).flux() == pytest.approx(-2)
    with pytest.raises(ValueError, match="no right-hand side"):
        (system := rf.assemble(mesh, problem, rf.FEM())).solve(system.rhs)
