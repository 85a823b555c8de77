import numpy as np
import pytest

import rfem_fast as rf
from tests.support import FAMILIES, SINES, TORSION, sines, sines_gradient, study

TRIANGLES = ("crisscross", "diagonal", "unstructured")


@pytest.mark.parametrize(
    ("family", "ns", "method", "order"),
    [
        *((family, (16, 32), rf.RFEM(s - 1, s), s) for family in TRIANGLES for s in (1, 2, 3)),
        ("unstructured", (8, 16), rf.RFEM(3, 4), 4),
        ("tetrahedra", (8, 16), rf.RFEM(0, 1), 1),
        ("tetrahedra", (5, 10), rf.RFEM(1, 2), 2),
        ("unstructured", (16, 32), rf.RFEM(1, 3), 1),
        ("unstructured", (12, 24), rf.RFEM(1, 4), 1),
        ("unstructured", (12, 24), rf.RFEM(2, 4), 2),
        *(
            ("unstructured", (32, 64), rf.RFEM(r, 1, recovery=recovery), 1)
            for r in (0, 1)
            for recovery in ("clement", "weighted")
        ),
        ("unstructured", (16, 32), rf.RFEM(1, 1, recovery="scott-zhang"), 1),
        ("unstructured", (16, 32), rf.RFEM(stabilisation="volume"), 1),
        ("unstructured", (16, 32), rf.RFEM(1, 1, recovery="crouzeix-raviart"), 1),
        ("tetrahedra", (5, 10), rf.RFEM(1, 1, recovery="crouzeix-raviart"), 1),
        *(
            (family, (16, 32), rf.RFEM(s, s), s)
            for family in ("quadrilaterals", "voronoi", "agglomerates")
            for s in (1, 2)
        ),
        ("split triangles", (32, 64), None, 1),
        ("hexahedra", (6, 12), None, 1),
        ("hexahedra", (4, 8), rf.RFEM(2, 2), 2),
        ("polyhedra", (6, 12), None, 1),
        *(
            (family, (12, 24), rf.InteriorPenalty(k), k)
            for family in ("unstructured", "quadrilaterals", "voronoi")
            for k in (1, 2)
        ),
    ],
    ids=repr,
)
def test_orders(family, ns, method, order):
    found = study(family, ns, method)
    assert found.h1_orders[0] == pytest.approx(order, abs=0.17)
    assert found.l2_orders[0] == pytest.approx(order + 1, abs=0.3)
    assert found.h1_errors[-1] < 6 * (1 / ns[-1]) ** order


def test_one_to_three_beats_linear_fem():
    recovered, plain = (study("crisscross", [16], method) for method in (rf.RFEM(1, 3), rf.FEM()))
    assert recovered.h1_errors < 0.8 * plain.h1_errors


@pytest.mark.parametrize(
    ("family", "method", "at_most"),
    [
        ("unstructured", rf.RFEM(0, 2), 0.5),
        ("crisscross", rf.RFEM(0, 3), 0.3),
        ("crisscross", rf.RFEM(penalty_power=-1), 0.3),
        ("unstructured", rf.RFEM(recovery="crouzeix-raviart"), 0.3),
        ("unstructured", rf.RFEM(recovery="scott-zhang"), 0.3),
        ("unstructured", rf.RFEM(1, 2, recovery="scott-zhang"), 1.3),
        ("quadrilaterals", rf.RFEM(0, 1), 0.85),
        ("quadrilaterals", rf.RFEM(1, 2), 1.3),
        ("split triangles", rf.RFEM(1, 2, basis="tensor"), 1.5),
        ("voronoi", rf.RFEM(0, 1), 0.3),
    ],
    ids=repr,
)
def test_methods_that_lose_convergence_warn(family, method, at_most):
    with pytest.warns(UserWarning, match="Use ") as caught:
        found = study(family, (24, 48), method)
    assert "rfem_fast" not in caught[0].filename.split("/")[-2:]
    assert found.h1_orders[0] < at_most


def test_some_of_those_keep_their_order_on_uniform_grids():
    for meshes, method in (
        ([rf.unit_square(n) for n in (16, 32)], rf.RFEM(recovery="crouzeix-raviart")),
        ([rf.unit_square(n, "quad") for n in (16, 32)], rf.RFEM(0, 1)),
        ([rf.unit_square(n, "quad") for n in (16, 32)], rf.RFEM(1, 2, basis="tensor")),
    ):
        with pytest.warns(UserWarning, match="Use "):
            found = rf.convergence_study(meshes, SINES, method, sines, sines_gradient)
        assert found.h1_orders[0] > method.recovered_degree - 0.1


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize("s", [1, 2, 3, 4])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
def test_equal_degrees_give_conforming_elements(family, s, solver):
    mesh, problem = (
        FAMILIES[family](2),
        rf.Problem(source=SINES.source, dirichlet=lambda x: np.exp(x[0])),
    )
    solution, conforming = (
        rf.solve(mesh, problem, rf.RFEM(s, s), solver=solver),
        rf.solve(mesh, problem, rf.FEM(s)),
    )
    assert solution.recovered.values == pytest.approx(conforming.recovered.values, abs=1e-7)
    assert solution.broken.l2_error(conforming.recovered) < 1e-7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.RFEM(2, 1), "broken_degree must be an integer from 0 to 1"),
        (lambda: rf.RFEM(0, 0), "recovered_degree"),
        (lambda: rf.RFEM(4, 5), "from 1 to 4"),
        (lambda: rf.RFEM(penalty=0), "penalty must be a positive"),
        (lambda: rf.RFEM(length=np.inf), "length"),
        (lambda: rf.RFEM(penalty_power=900), "out of the range of double"),
        (lambda: rf.RFEM(recovery="mean"), "'average', 'weighted'"),
        (lambda: rf.RFEM(1, 2, recovery="crouzeix-raviart"), "linear"),
        (lambda: rf.RFEM(basis="tensor"), "needs quadrilaterals or hexahedra"),
        (
            lambda: rf.RFEM(recovery=lambda context: np.eye(3)),
            r"has shape \(3, 3\); it must be \(25, 64\)",
        ),
        (lambda: rf.RFEM(recovery=lambda context: context.average() * np.nan), "NaN"),
        (lambda: rf.FEM(0), "degree"),
        (lambda: rf.InteriorPenalty(theta=2), "theta"),
    ],
)
def test_meaningless_methods_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        rf.assemble(rf.unit_square(4), TORSION, make())


def test_crouzeix_raviart_needs_simplices():
    with pytest.raises(ValueError, match="needs triangles or tetrahedra"):
        rf.assemble(rf.unit_square(2, "quad"), TORSION, rf.RFEM(1, 1, recovery="crouzeix-raviart"))


@pytest.mark.parametrize(
    ("family", "degrees"),
    [("unstructured", (1, 2)), ("quadrilaterals", (1, 1)), ("tetrahedra", (2, 2))],
)
def test_a_users_recovery_can_rebuild_averaging(family, degrees):
    def by_hand(context):
        matrix = np.zeros((len(context.nodes), context.shape[1]))
        np.add.at(
            matrix,
            (context.cell_nodes[:, :, None], context.cell_unknowns[:, None]),
            context.transitions,
        )
        matrix /= np.bincount(context.cell_nodes.ravel())[:, None]
        assert context.average().toarray() == pytest.approx(matrix[context.free])
        return matrix

    mesh = FAMILIES[family](3)
    found, expected = (
        rf.solve(mesh, SINES, rf.RFEM(*degrees, recovery=r)) for r in (by_hand, "average")
    )
    assert found.broken.values == pytest.approx(expected.broken.values, abs=1e-6)


def test_a_recovery_that_loses_constants_warns():
    with pytest.warns(UserWarning, match="does not reproduce constants"):
        rf.assemble(
            rf.unit_square(2), TORSION, rf.RFEM(recovery=lambda context: 2 * context.average())
        )
