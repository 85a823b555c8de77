import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import rfem_fast as rf
from rfem_fast.solvers.convection.downwind_sweep import DownwindSweep
from rfem_fast.solvers.convection.flow_order import flow_order
from rfem_fast.solvers.multigrid.cycle import Multigrid
from rfem_fast.solvers.recovered.patches import PatchSolves
from rfem_fast.sparse.components import components, paired_components
from rfem_fast.sparse.matrix import Matrix
from rfem_fast.sparse.products import product
from rfem_fast.sparse.sliced import Sliced
from rfem_fast.sparse.triplets import assemble_vector
from tests.support import TORSION, centres, unstructured


def random_matrix(shape, entries, seed):
    generator = np.random.default_rng(seed)
    # Squaring the draws makes some rows far longer than others.
    indices = [(size * generator.random(entries) ** 2).astype(np.int32) for size in shape]
    return sparse.csr_array((generator.standard_normal(entries), indices), shape=shape)


@pytest.mark.parametrize("rows", [1, 5, 257, 60_001])
def test_products_agree_with_scipy(rows):
    left, right = random_matrix((rows, 900), 5 * rows, 0), random_matrix((900, 70), 2000, 1)
    x = np.random.default_rng(2).standard_normal(900)
    assert Sliced(left)(x) == pytest.approx(left @ x)
    assert abs(product(left, right) - left @ right).max() < 1e-11
    plus = random_matrix((rows, 70), 3 * rows, 3)
    assert abs(product(left, right, plus=plus) - left @ right - plus).max() < 1e-11
    last = random_matrix((70, 70), 200, 4)
    assert abs(product(left, right, last, plus=plus) - left @ right @ last - plus).max() < 1e-10


def test_products_with_a_long_vector_are_unchanged_by_prefetching():
    matrix = random_matrix((150_003, 300_000), 900_000, 4)
    x, base = (np.random.default_rng(5).standard_normal(size) for size in matrix.shape[::-1])
    for form in (Matrix(matrix), Sliced(matrix)):
        assert np.abs(form.add_to(base, 2.0, x, 0 * base) - base - 2 * (matrix @ x)).max() < 1e-10


@pytest.mark.parametrize("spread", [5, 100_000], ids=["in order", "shuffled"])
def test_threaded_loads_are_summed_in_the_order_of_the_elements(spread):
    generator = np.random.default_rng(6)
    nodes = np.arange(200_000)[:, None] // 2 + generator.integers(-spread, spread, (200_000, 3))
    local, kept = generator.standard_normal(nodes.shape), nodes >= 0
    expected = np.bincount(nodes[kept], local[kept])
    assert np.array_equal(assemble_vector(nodes.astype(np.int32), local, len(expected)), expected)


@pytest.mark.parametrize("seed", range(5))
def test_components_agree_with_scipy(seed):
    ends = np.random.default_rng(seed).permutation(3000)[: 200 * (3 + seed)].reshape(2, -1)
    partners = np.full(3000, -1, dtype=np.int32)
    partners[ends] = ends[::-1]
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends // 3), shape=(1000, 1000))
    expected = connected_components(graph, directed=False)[1]
    assert np.array_equal(components(1000, *ends // 3), expected)
    assert np.array_equal(paired_components(1000, partners), expected)


@pytest.mark.parametrize(("r", "s"), [(0, 1), (1, 2), (1, 3), (2, 3)])
@pytest.mark.parametrize(("n", "dimension"), [(72, 2), (18, 3)])
def test_unformed_factors_agree_with_their_matrices(n, dimension, r, s):
    mesh = unstructured(n // s + 1, dimension)
    problem = rf.Problem(1 + 50 * (centres(mesh)[:, 0] > 0.4), 1.0, dirichlet={"left": 1.0})
    system = rf.assemble(mesh, problem, rf.RFEM(r, s, robust=True))
    operator, generator = system._equations.operator, np.random.default_rng(0)
    recovery = operator.recover.csr
    for lean, formed in (
        (operator.recover, recovery),
        (operator.recover_transposed, recovery.T),
        (operator.stabilise, operator.stabilise.csr),
    ):
        x = generator.standard_normal(formed.shape[1])
        expected = formed @ x
        assert np.abs(lean(x) - expected).max() < 1e-12 * np.abs(expected).max()


def test_patch_solves_sum_the_inverses_of_the_patches():
    matrix = 1e-50 * rf.assemble(unstructured(24), TORSION, rf.FEM()).stiffness
    count = matrix.shape[0]
    x, expected = np.random.default_rng(0).standard_normal(count), np.zeros(count)
    patches = np.zeros((3, count))
    patches[0, :400] = patches[2, 300:] = 1
    for rows in (slice(343), slice(343, 400), slice(300, None)):  # The first is cut in two.
        expected[rows] += np.linalg.solve(matrix.toarray()[rows, rows], x[rows])
    found = PatchSolves(matrix, sparse.csr_array(patches))(x, np.empty(count))
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()


def test_the_v_cycle_is_symmetric_and_contracts():
    matrix = rf.assemble(unstructured(120), TORSION, rf.FEM())._equations.form.matrix
    cycle = Multigrid(matrix)
    x, y = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
    assert y @ cycle(x, np.empty_like(x)) == pytest.approx(
        x @ cycle(y, np.empty_like(x)), rel=1e-10
    )
    for _ in range(15):
        x /= np.sqrt(x @ matrix @ x)
        x -= cycle(matrix @ x, y)
    assert np.sqrt(x @ matrix @ x) < 0.65


@pytest.mark.parametrize("size", [10, 90], ids=["one pass", "two halves"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_downwind_sweep_inverts_pure_transport_in_single_precision(degree, size):
    system = rf.assemble(
        unstructured(size), rf.Problem(0.0, velocity=(1, -0.6)), rf.InteriorPenalty(degree)
    )
    matrix, width = system.matrix(), 3 * degree
    x = np.random.default_rng(0).standard_normal(system.unknowns)
    rhs = matrix @ x
    swept = DownwindSweep(matrix, flow_order(matrix, width), width)(rhs, rhs)
    assert np.abs(swept - x).max() < 1e-5


def test_lumping_makes_the_sweep_exact_on_constants():
    system = rf.assemble(unstructured(70), rf.Problem(1e-4, velocity=(1, 0.4)))
    matrix, ones = system.matrix(), np.ones(system.unknowns)
    order = flow_order(system.transport)
    plain, lumped = (
        np.abs(DownwindSweep(matrix, order, 1, share * ones)(matrix @ ones, 0 * ones) - 1).max()
        for share in (0, 1)
    )
    assert lumped < 1e-4 < 1e-2 < plain
