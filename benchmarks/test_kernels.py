"""Threads, memory bandwidth, and time against error."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import rfem_fast as rf
from rfem_fast.methods import fem
from rfem_fast.sparse.products import product
from rfem_fast.sparse.vectors import dot
from tests.support import SINES, TORSION, sines_gradient

from .sizes import sized
from .support import arrays_of, best_time


def test_assembly_on_two_threads(once, publish):
    def row(name, mesh, method):
        times, default = {1: [], 2: []}, rf.get_num_threads()
        for threads in (1, 2) * sized(25, 1):
            rf.set_num_threads(threads)
            times[threads].append(best_time(lambda: rf.assemble(mesh, TORSION, method), 1))
        rf.set_num_threads(default)
        one, two = map(min, times.values())
        paired = np.median(np.divide(*times.values()))
        return [name, repr(method), f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}", f"{paired:.2f}"]

    meshes = {
        "`unit_square(512)`": rf.unit_square(sized(512, 8)),
        "`unit_cube(64)`": rf.unit_cube(sized(64, 3)),
    }
    rows = once(
        lambda: [row(*item, method) for item in meshes.items() for method in (rf.FEM(), rf.RFEM())]
    )
    publish(
        "threads", ["Mesh", "Method", "One thread", "Two threads", "Ratio", "Median ratio"], rows
    )


def cycle_bytes(multigrid):
    """The smoother's arrays are read twice. Vectors count once for each pass over them."""
    total, visits = 0, 1
    for depth, level in enumerate(multigrid._levels):
        if depth in multigrid._revisited:
            total += visits * (multigrid._revisited[depth][0].nbytes + 6 * level.iterate.nbytes)
            visits *= 2
        matrices = 2 * level.smoother.nbytes + level.prolongation.nbytes + level.restriction.nbytes
        total += visits * (matrices + 9 * level.iterate.nbytes + 2 * level.coarse_rhs.nbytes)
    return total


def apply_operator(operator, x, values, forces, out):
    """Factor by factor into existing arrays, as the solvers do."""
    operator.recover_transposed(operator.stiffness(operator.recover(x, values), forces), out)
    return operator.stabilise.add_to(out, 1.0, x, out)


def operator_bytes(equations):
    """K is stored. E reads the patches, Eᵀ the cells' rows, and S 12 bytes for each slot."""
    stiffness, target = equations.form.matrix, equations.constraints
    stored = 12 * stiffness.nnz + 4 * stiffness.shape[0] + 12 * target.cell_rows.size
    stored += sum(array.nbytes for array in (*target.cell_nodes.patches, target.cell_rows))
    return stored + 8 * (5 * equations.size + 8 * len(target.free))


def test_bandwidth(once, publish):
    """The mesh is large enough that nothing stays in the cache."""
    equations = rf.assemble(rf.unit_square(sized(1024, 32)), TORSION)._equations
    multigrid = fem.multigrid(equations).multigrid
    x, y = np.ones((2, sized(40_000_000, 1000)))
    broken, image = np.random.default_rng(0).random((2, equations.size))
    nodal, out, forces = np.ones((3, len(equations.constraints.free)))
    operator = partial(apply_operator, equations.operator, broken, out, forces, image)
    assert np.array_equal(operator(), equations.apply(broken))
    kernels = {
        "streaming two vectors": (lambda: dot(x, y), x.nbytes + y.nbytes),
        "V-cycle on K": (lambda: multigrid(nodal, out), cycle_bytes(multigrid)),
        "operator EᵀKE + S": (operator, operator_bytes(equations)),
    }

    def rates():
        rounds = [[size / best_time(run, 3) for run, size in kernels.values()] for _ in range(10)]
        return np.max(rounds, axis=0)

    found = once(rates)
    rows = [
        [name, f"{rate / 1e9:.0f}", f"{rate / found[0]:.0%}"]
        for name, rate in zip(kernels, found, strict=True)
    ]
    publish("bandwidth", ["Kernel", "GB/s", "Share"], rows)


def test_sparse_products_beside_scipy(once, publish):
    equations = rf.assemble(rf.unit_square(sized(512, 8)), TORSION)._equations
    left, right = equations.form.matrix, equations.recovery()
    assert abs(product(left, right) - left @ right).max() < 1e-12
    ours, theirs = once(
        lambda: (best_time(lambda: product(left, right)), best_time(lambda: left @ right))
    )
    publish(
        "products",
        ["K·E by SciPy", "By our kernel", "Ratio"],
        [[f"{theirs:.3f}", f"{ours:.3f}", f"{theirs / ours:.1f}"]],
    )


def test_time_against_error(once, figures):
    def point(n, method):
        arrays, found = arrays_of(rf.unit_square(n)), []
        seconds = best_time(
            lambda: found.append(rf.solve(rf.Mesh(*arrays), SINES, method, solver="cg")), 2
        )
        return seconds, found[0].recovered.h1_error(sines_gradient)

    def draw():
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        for degree, ax in enumerate(figure.subplots(1, 3), start=1):
            methods = {
                "R-FEM": rf.RFEM(degree - 1, degree),
                "FEM": rf.FEM(degree),
                "dG": rf.InteriorPenalty(degree),
            }
            for name, method in methods.items():
                seconds, errors = np.transpose(
                    [point(n // degree, method) for n in sized((32, 64, 128, 256), (6, 12))]
                )
                assert (np.diff(errors) < 0).all()
                ax.loglog(seconds, errors, "o-", label=name)
            ax.set(title=f"degree {degree}", xlabel="seconds", ylabel="H¹ error")
            ax.legend()
        figure.savefig(figures / "time_against_error.png", dpi=100)

    once(draw)
