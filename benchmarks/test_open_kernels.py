"""The public kernels: their rates, and their times beside NGSolve, scikit-fem and `solve`."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import rfem_fast as rf
from rfem_fast import kernels
from rfem_fast.sparse import vectors
from tests.kernels.support import ROBUST, assert_same, from_kernels
from tests.support import TORSION

from .sizes import TINY, sized
from .support import cooler_msh, in_turn, unstructured

MILLION = {
    "Criss-cross triangles": lambda: rf.unit_square(sized(512, 32)),
    "Delaunay triangles": lambda: unstructured(2, sized(1_000_000, 2000)),
    "Regular tetrahedra": lambda: rf.unit_cube(sized(55, 6)),
    "Gmsh's tetrahedra": lambda: rf.read_mesh(cooler_msh(sized(1, 6))),
}
BESIDE_PEERS = {
    "A million triangles, degree 1": (lambda: unstructured(2, sized(1_000_000, 2000)), "TriP1"),
    "250,000 triangles, degree 2": (lambda: unstructured(2, sized(250_000, 500)), "TriP2"),
    "100,000 triangles, degree 3": (lambda: unstructured(2, sized(100_000, 500)), "TriP3"),
    "A million tetrahedra, degree 1": (lambda: rf.read_mesh(cooler_msh(sized(1, 6))), "TetP1"),
    "150,000 tetrahedra, degree 2": (lambda: rf.read_mesh(cooler_msh(sized(2, 6))), "TetP2"),
}


def own_term(u, v, x):
    return (1 + x[0]) * (u.grad[0] * v.grad[0] + u.grad[1] * v.grad[1]) + u.grad[0] * v.value


def written(result):
    if isinstance(result, tuple):
        return sum(map(written, result))
    return (
        written((result.data, result.indices, result.indptr))
        if hasattr(result, "nnz")
        else result.nbytes
    )


def test_each_kernel(once, publish):
    """The bytes are those that a kernel cannot avoid: its input, read once, and its result."""
    mesh = rf.unit_square(sized(512, 32))
    linear, broken = kernels.Space(mesh, 1), kernels.Space(mesh, 1, broken=True)
    sigma, local = kernels.penalty(mesh, ROBUST), kernels.stiffness(linear)
    of_mesh, (x, y) = (
        mesh.points.nbytes + linear.cell_dofs.nbytes,
        np.ones((2, sized(40_000_000, 1000))),
    )
    runs = {
        "`Space`, degree 2": lambda: kernels.Space(mesh, 2).cell_dofs,
        "`stiffness`": lambda: kernels.stiffness(linear).values,
        "`mass`": lambda: kernels.mass(linear).values,
        "`load`": lambda: kernels.load(linear, 1.0),
        "`transition`": lambda: kernels.transition(broken, linear).values,
        "`penalty`": lambda: kernels.penalty(mesh, ROBUST),
        "`jumps`": lambda: kernels.jumps(broken, sigma).values,
        "`upwind`": lambda: kernels.upwind(broken, (1.0, 0.5)).values,
        "`bilinear`": lambda: kernels.bilinear(own_term, linear).values,
        "`linear`": lambda: kernels.linear(lambda v, x: x[0] * v.grad[1], linear),
        "`triplets`": local.triplets,
        "`tocsr`": kernels.stiffness(linear).tocsr,
    }
    read = dict.fromkeys(["`triplets`", "`tocsr`"], local.values.nbytes + local.rows.nbytes)
    sizes = [read.get(name, of_mesh) + written(run()) for name, run in runs.items()]
    streaming, *times = once(lambda: in_turn(lambda: vectors.dot(x, y), *runs.values()))
    rows = [
        [
            name,
            f"{len(mesh.cells) / seconds / 1e6:.0f}",
            f"{size / seconds * streaming / (2 * x.nbytes):.0%}",
        ]
        for name, size, seconds in zip(runs, sizes, times, strict=True)
    ]
    publish("open-kernels", ["Kernel", "Million cells a second", "Share of the bandwidth"], rows)


def peer_basis(mesh, name, order):
    kind = getattr(skfem, f"Mesh{name[:3]}")
    other = kind(mesh.points.T.copy(), mesh.cells.T.copy())
    return skfem.Basis(other, getattr(skfem, f"Element{name}")(), intorder=order)


def netgen_mesh(mesh):
    import netgen.meshing
    import ngsolve

    other, dimension = netgen.meshing.Mesh(dim=mesh.dimension), mesh.dimension
    other.AddPoints(np.pad(mesh.points, ((0, 0), (0, 3 - dimension))))
    body = other.AddRegion("body", dim=dimension)
    other.AddElements(dim=dimension, index=body, data=mesh.cells.astype(np.int32))
    return ngsolve.Mesh(other)


def test_stiffness_and_mass_beside_the_peers(once, publish):
    """Meshes and spaces are made beforehand, and so are scikit-fem's tables of basis functions."""
    import ngsolve

    def row(name, make, element):
        mesh, degree = make(), int(element[-1])
        space, theirs = kernels.Space(mesh, degree), ngsolve.H1(netgen_mesh(mesh), order=degree)
        u, v = theirs.TnT()

        def by_ngsolve(integrand):
            with ngsolve.TaskManager():
                return ngsolve.BilinearForm(integrand * ngsolve.dx).Assemble()

        terms = [
            (
                kernels.stiffness,
                ngsolve.grad(u) * ngsolve.grad(v),
                lambda u, v, _: dot(grad(u), grad(v)),
                2,
            ),
            (kernels.mass, u * v, lambda u, v, _: u * v, 0),
        ]
        entries = []
        for kernel, integrand, form, derivatives in terms:
            basis = peer_basis(mesh, element, max(2 * degree - derivatives, 1))
            assert theirs.ndof == basis.N == space.size
            ours, *peers = in_turn(
                lambda: kernel(space).tocsr(),  # noqa: B023
                lambda: by_ngsolve(integrand),  # noqa: B023
                lambda: skfem.BilinearForm(form).assemble(basis),  # noqa: B023
                rounds=5,
            )
            ratios.append(ours / min(peers))
            entries += [f"{ours:.3f}", " and ".join(f"{ours / it:.2f}" for it in peers)]
        return [name, *entries]

    ngsolve.SetNumThreads(rf.get_num_threads())
    ratios = []
    rows = once(lambda: [row(name, *case) for name, case in BESIDE_PEERS.items()])
    publish(
        "kernels-beside-peers",
        ["Mesh", "Stiffness", "Over the peers'", "Mass", "Over the peers'"],
        rows,
    )
    assert TINY or max(ratios) <= 1 / 3


@pytest.mark.filterwarnings("ignore:Writing .u.value")
def test_an_own_form_beside_scikit_fem(once, publish):
    """Both take a rule of the same degree."""

    def form(u, v, w):
        return (1 + w.x[0]) * (u.grad[0] * v.grad[0] + u.grad[1] * v.grad[1]) + u.grad[0] * v

    def row(name, make, element):
        mesh, degree, found = make(), int(element[-1]), {}
        space, basis = kernels.Space(mesh, degree), peer_basis(mesh, element, 2 * degree + 2)
        ours, theirs = in_turn(
            lambda: found.update(ours=kernels.bilinear(own_term, space).tocsr()),
            lambda: found.update(theirs=skfem.BilinearForm(form).assemble(basis)),
            rounds=3,
        )
        assert found["ours"].trace() == pytest.approx(found["theirs"].trace())
        ratios.append(ours / theirs)
        return [name, f"{ours:.3f}", f"{ours / theirs:.2f}"]

    ratios = []
    rows = once(lambda: [row(name, *case) for name, case in BESIDE_PEERS.items()])
    publish("own-form", ["Mesh", "Seconds", "Over scikit-fem's"], rows)
    assert TINY or max(ratios) <= 1 / 5


def varying(x):
    return np.exp(3 * np.sin(7 * x[0]) * np.cos(5 * x[1]))


def test_the_solver_from_bare_matrices(once, publish):
    def prepared(mesh, method, diffusion):
        (recovery, stiffness, jumps), rhs = from_kernels(mesh, method, diffusion)
        if diffusion is varying:
            basis = peer_basis(mesh, "TriP1", 2)
            whole = skfem.BilinearForm(lambda u, v, w: varying(w.x) * dot(grad(u), grad(v)))
            free = basis.complement_dofs(basis.get_dofs())
            stiffness = whole.assemble(basis)[free][:, free]
        # With a limit on the iterations, it does not fall back to factors.
        return lambda: kernels.RecoveredSolver(recovery, stiffness, jumps).solve(
            rhs, max_iterations=200
        )

    def row(name, mesh, coarse, method=ROBUST, diffusion=1.0):
        bare, problem, found = prepared(mesh, method, diffusion), rf.Problem(diffusion, 1.0), {}
        ours, theirs = in_turn(
            lambda: found.update(bare=bare()),
            lambda: found.update(whole=rf.solve(mesh, problem, method, solver="cg")),
            rounds=3,
        )
        (u, info), first = found["bare"], prepared(coarse, method, diffusion)()[1].iterations
        assert_same(u, found["whole"].broken.values, 1e-5)
        if method is ROBUST:
            checks.append(ours <= 2 * theirs and info.iterations <= first + 3)
        return [name, f"{first}, {info.iterations}", f"{ours:.2f}", f"{ours / theirs:.1f}"]

    def table():
        triangles, few = (
            unstructured(2, sized(1_000_000, 2000)),
            unstructured(2, sized(125_000, 500)),
        )
        coarse = [
            rf.unit_square(sized(181, 8)),
            few,
            rf.unit_cube(sized(28, 4)),
            rf.read_mesh(cooler_msh(sized(1.6, 6))),
        ]
        for (name, make), small in zip(MILLION.items(), coarse, strict=True):
            yield row(name, make(), small)
        yield row("Delaunay triangles, K from scikit-fem", triangles, few, diffusion=varying)
        yield row("The same mesh, `RFEM(1, 2)`", triangles, few, rf.RFEM(1, 2))
        yield row("The same mesh, `RFEM(1, 1)`", triangles, few, rf.RFEM(1, 1))

    checks = []
    header = [
        "A million cells",
        "Iterations on a coarser mesh, and on this",
        "Seconds",
        "Over `solve`'s",
    ]
    publish("bare-matrices", header, once(lambda: list(table())))
    assert TINY or all(checks)


def test_a_condition_number_at_a_million_unknowns(once, publish):
    def row(tol):
        found = []
        solve, seconds = in_turn(
            lambda: rf.solve(mesh, TORSION, solver="cg"),
            lambda: found.append(
                rf.condition_number(rf.assemble(mesh, TORSION, rf.RFEM()), tol=tol)
            ),
            rounds=2,
        )
        assert TINY or found[0] == pytest.approx(expected, rel=tol)
        return [f"{tol:g}", f"{found[0]:.4g}", f"{seconds:.1f}", f"{seconds / solve:.1f}"]

    # With the paper's penalty it grows like n², so a small mesh predicts it.
    small = rf.condition_number(
        rf.assemble(rf.unit_square(sized(128, 8)), TORSION, rf.RFEM()), tol=1e-4
    )
    mesh, expected = rf.unit_square(sized(512, 32)), 16 * small
    rows = once(lambda: [row(1e-2), row(1e-3)])
    publish("conditioning", ["`tol`", "Condition number", "Seconds", "In solves"], rows)
    assert TINY or float(rows[0][-1]) <= 8
