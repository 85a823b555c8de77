"""Terms on their own, refilled forms, and functions as coefficients."""

import numpy as np
import pytest
import skfem
from scipy.linalg import eigvalsh
from skfem.models import mass

import rfem_fast as rf
from rfem_fast.forms.coefficients import Coefficient, Kind
from rfem_fast.forms.form import Form
from rfem_fast.forms.terms.convection import Convection
from rfem_fast.forms.terms.mass import Mass
from rfem_fast.forms.terms.stiffness import Stiffness
from rfem_fast.mesh.mesh import domain_of
from rfem_fast.mesh.topology import Topology
from rfem_fast.spaces.space import ConformingSpace
from tests.support import FAMILIES, TORSION, unstructured


def fields(domain, diffusion, reaction, velocity, film):
    values = (diffusion, reaction, velocity, film)
    kinds = (Kind.DEFINITE, Kind.NON_NEGATIVE, Kind.VECTOR, Kind.NON_NEGATIVE)
    return [
        Coefficient("c", value, kind, domain) for value, kind in zip(values, kinds, strict=True)
    ]


def whole_form(space, coefficients, rows=None):
    diffusion, reaction, velocity, film = coefficients
    terms = [
        Stiffness(space, diffusion),
        Mass(space, reaction),
        Convection(space, velocity),
        Mass(space, film, space.topology.boundary_half_facets[::2].copy()),
    ]
    return Form(terms, rows or space.dofs)


def distance(found, expected):
    return abs(found - expected).max() / abs(expected).max()


def test_a_mass_matrix_alone_is_scikit_fems():
    mesh = unstructured(4)
    domain = domain_of(mesh)
    space = ConformingSpace(domain.topology, 2)
    found = Form([Mass(space, Coefficient("c", 1.0, Kind.SCALAR, domain))], space.dofs).matrix
    other = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())
    expected = mass.assemble(skfem.Basis(other, skfem.ElementTriP2()))
    assert eigvalsh(found.toarray()) == pytest.approx(eigvalsh(expected.toarray()), rel=1e-10)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("family", "n"),
    [("unstructured", 100), ("tetrahedra", 4), ("quadrilaterals", 5), ("hexahedra", 3)],
)
def test_a_refilled_form_is_a_fresh_one(family, n, degree):
    plain, generator = FAMILIES[family](n), np.random.default_rng(n)
    mesh = rf.Mesh(1e3 + plain.points * [1, 1e-3, 30][: plain.dimension], plain.cells)
    domain, count, dimension = domain_of(mesh), len(mesh.cells), mesh.dimension
    space = ConformingSpace(domain.topology, degree)
    kept = generator.random(space.size) < 0.8
    table = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[space.cell_nodes]
    rows, flow = (table, int(kept.sum())), np.ones(dimension)
    form = whole_form(space, fields(domain, 1.0, 1.0, flow, 1.0), rows)
    pattern = form.matrix.indices
    for values in [
        (10 ** generator.uniform(-3, 3, count), generator.random(count), 2 * flow, 3.0),
        (
            lambda x: x[0] - 999,
            lambda x: x[0],
            generator.random((count, dimension)),
            lambda x: x[1],
        ),
        (np.eye(dimension) + 0.3, 0.0, 0 * flow, 0.0),
        (7.0, 2.0, -flow, generator.random(count)),
    ]:
        before, entries = form.matrix, form.matrix.data.copy()
        refilled = form.refill(new := fields(domain, *values))
        assert distance(refilled, whole_form(space, new, rows).matrix) < 1e-13
        assert np.shares_memory(refilled.indices, pattern)
        assert np.array_equal(before.data, entries)


def test_a_refill_makes_room_for_entries_that_were_zero():
    domain = domain_of(rf.unit_square(4, "triangle"))
    space = ConformingSpace(domain.topology, 1)
    one, tensor = (Coefficient("A", A, Kind.DEFINITE, domain) for A in (1.0, [[2, 1], [1, 3]]))
    form = Form([Stiffness(space, one)], space.dofs)
    first, expected = form.matrix, Form([Stiffness(space, tensor)], space.dofs).matrix
    assert first.nnz < expected.nnz
    assert distance(form.refill([tensor]), expected) < 1e-14
    assert distance(form.refill([one]), first) < 1e-14


@pytest.mark.parametrize("family", FAMILIES)
def test_a_function_on_the_same_mesh_needs_no_search(family, monkeypatch):
    mesh = FAMILIES[family](4)
    first = rf.solve(mesh, rf.Problem(source=9.0, dirichlet=lambda x: 1 + x[0]), rf.RFEM(2, 2))

    def solved(u, broken):
        diffusion = {lambda x: x[0] < 0.5: u, lambda x: x[0] >= 0.5: 2.0}
        problem = rf.Problem(diffusion, broken, reaction=u, dirichlet=u, robin={"top": (u, u)})
        return rf.solve(mesh, problem, tol=1e-12).broken.values

    expected = solved(lambda x: first.recovered(x), lambda x: first.broken(x))
    monkeypatch.delattr(Topology, "locate")
    assert solved(first.recovered, first.broken) == pytest.approx(expected, rel=1e-9)


def test_a_function_on_another_mesh_is_found_by_its_points():
    line = rf.solve(unstructured(5), rf.Problem(dirichlet=lambda x: x[0]), rf.FEM()).recovered
    assert rf.solve(rf.unit_square(3), rf.Problem(source=line)).flux() == pytest.approx(-0.5)


def test_a_function_is_checked_like_any_coefficient():
    mesh = rf.unit_square(4)
    dip = rf.assemble(mesh, TORSION, rf.FEM()).solve(-1.0).recovered
    with pytest.raises(ValueError, match=r"reaction must be non-negative, but is -0.* at x = \("):
        rf.solve(mesh, rf.Problem(reaction=dip))


@pytest.mark.parametrize("mesh", [rf.unit_cube(7), rf.unit_square(7)], ids=["cube", "square"])
def test_a_new_scalar_fits_the_pattern_despite_rounding(mesh):
    domain = domain_of(mesh)
    space = ConformingSpace(domain.topology, 1)
    old, new = (Coefficient("A", value, Kind.DEFINITE, domain) for value in (1.0, 3.0))
    form = Form([Stiffness(space, old)], space.dofs)
    first, refilled = form.matrix, form.refill([new])
    assert np.shares_memory(refilled.indices, first.indices)
    assert distance(refilled, 3 * first) < 1e-14
