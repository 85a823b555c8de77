"""The default with a flow: its cost beside our dG, and its error against time beside NGSolve."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import rfem_fast as rf
from tests.support import FAMILIES, ROOT, sines, sines_gradient, unstructured

from .sizes import TINY, sized
from .support import mesh_file, run_peer

DIFFUSIONS = sized((1, 1e-2, 1e-4, 1e-8), (1e-4,))
MESHES = ("triangles", "quadrilaterals", "tetrahedra", "hexahedra")


def solved(**job):
    return run_peer("beside_dg", job | {"tiny": TINY}, environment={"PYTHONPATH": str(ROOT)})


def beside_dg(mesh, diffusion):
    """The better of two rounds, taken in turn: the ratios of time and memory, and our run."""
    runs = [
        solved(mesh=mesh, diffusion=diffusion, flow="open", method=method)
        for method in ("default", "dG") * sized(2, 1)
    ]
    ours, theirs = (min(runs[turn::2], key=lambda run: run["seconds"]) for turn in (0, 1))
    return ours["seconds"] / theirs["seconds"], ours["memory"] / theirs["memory"], ours


def test_the_cost_beside_dg(once, publish):
    found = once(
        lambda: {
            mesh: [beside_dg(mesh, it) for it in DIFFUSIONS] for mesh in sized(MESHES, MESHES[::3])
        }
    )
    shares = {
        mesh: max(run["limiter"] / run["seconds"] for *_, run in row) for mesh, row in found.items()
    }
    rows = [
        [
            mesh.capitalize(),
            *(f"{time:.2f}, {memory:.2f} ({run['iterations']})" for time, memory, run in row),
            f"{shares[mesh]:.0%}",
        ]
        for mesh, row in found.items()
    ]
    publish("transport-cost", ["Cells", *(f"ε = {it:g}" for it in DIFFUSIONS), "Limiter"], rows)
    assert TINY or max(max(ratios) for row in found.values() for *ratios, _ in row) <= 1.5
    assert TINY or max(shares.values()) <= 0.1


def test_the_cost_on_polygons(once, publish):
    """They take the general preconditioner, whose set-up is dearer."""
    time, memory, run = once(lambda: beside_dg("polygons", 1e-4))
    row = [f"{time:.2f}", f"{memory:.2f}", run["iterations"]]
    publish("transport-polygons", ["Time / dG's", "Memory / dG's", "Iterations"], [row])


def test_closed_vortices(once, publish):
    def row(mesh):
        runs = (
            solved(mesh=mesh, diffusion=it, flow="vortex", method="default") for it in (1e-4, 1e-6)
        )
        return [mesh.capitalize(), *(f"{it['seconds']:.0f} s ({it['iterations']})" for it in runs)]

    rows = once(lambda: [row(mesh) for mesh in MESHES[: sized(3, 1)]])
    publish("transport-vortex", ["Cells", "ε = 0.0001", "ε = 1e-06"], rows)


# For each case: its dimension, the meshes' cells along a side, and the errors to reach.
RACES = {
    "front": (2, (24, 48, 96, 192, 384, 768), (4e-3, 2e-3, 1e-3)),
    "plume": (3, (10, 14, 20, 28, 40, 56), (3e-3, 1e-3, 5e-4)),
    "hill": (2, (24, 34, 48, 68, 96, 136, 192), (2e-3, 1e-3, 3e-4)),
}
# Each variant with its steps for each cell along a side. A contender's best of these counts.
STEADY = {
    "Default": [("default", 0)],
    "NGSolve, dG": [("dG, LU", 0), ("dG, GMRES", 0)],
    "NGSolve, SUPG": [("SUPG, LU", 0), ("SUPG, GMRES", 0)],
}
IN_TIME = {
    "Default": [("default", 6), ("default", 12)],
    "NGSolve, dG": [("dG, LU", 3), ("dG, LU", 6), ("dG, explicit", 48)],
    "NGSolve, SUPG": [("SUPG, LU", 3), ("SUPG, LU", 6)],
}


def best_runs(case, variants):
    """Those that no other beats in both time and error, from the quickest on."""
    dimension, sizes = RACES[case][0], sized(RACES[case][1], (6,))
    paths = [
        mesh_file(f"delaunay-{dimension}d-{n}", lambda n=n: unstructured(n, dimension))
        for n in sizes
    ]
    runs, best = [], []
    for variant, steps in sized(variants, variants[-1:]):
        pairs = [(path, steps * n) for path, n in zip(paths, sizes, strict=True)]
        runs += run_peer(
            "transport", {"case": case, "variant": variant, "runs": pairs, "seconds": 2}
        )
    for run in sorted(runs, key=lambda run: run["seconds"]):
        best += [run] * bool(run["error"] < (best[-1]["error"] if best else 1))
    return best


def time_to(error, runs):
    errors, seconds = np.log([[run["error"], run["seconds"]] for run in runs[::-1]]).T
    found = np.exp(np.interp(np.log(error), errors, seconds, left=np.nan))
    return "not reached" if np.isnan(found) else f"{found:.2g} s"


def test_error_against_time_beside_ngsolve(once, publish, figures):
    pytest.importorskip("ngsolve")

    def race(case):
        contenders = IN_TIME if case == "hill" else STEADY
        return {name: best_runs(case, variants) for name, variants in contenders.items()}

    found, rows = once(lambda: {case: race(case) for case in RACES}), []
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for (upper, lower), (case, results) in zip(
        figure.subplots(2, 3, sharex="col", height_ratios=(2, 1)).T, found.items(), strict=True
    ):
        for name, runs in results.items():
            seconds, errors, overshoots = np.array([list(run.values()) for run in runs]).T
            upper.loglog(seconds, errors, "o-", label=name)
            lower.semilogx(seconds, 100 * overshoots, "o-")
        upper.set(title=case, ylabel="mean error")
        lower.set(xlabel="seconds", ylabel="overshoot, %")
        for error in RACES[case][2]:
            rows.append(
                [
                    case.capitalize(),
                    f"{error:g}",
                    *(time_to(error, runs) for runs in results.values()),
                ]
            )
    figure.axes[0].legend()
    figure.savefig(figures / "transport.png", dpi=90)
    publish("transport-race", ["Case", "Error", *STEADY], rows)
    assert all(run["overshoot"] == 0 for results in found.values() for run in results["Default"])


def wave_case(dimension, diffusion, is_plane):
    numbers = np.array([2.0, -3.0, 1.5][:dimension])
    square = numbers @ numbers if is_plane else dimension * np.pi**2

    def exact(x):
        return np.sin(numbers @ x + 0.3) if is_plane else sines(x)

    def velocity(x):
        return np.array([1 + 0 * x[0], 0.3 + x[0], 0.2 + 0 * x[0]][:dimension])

    def source(x):
        gradient = numbers[:, None] * np.cos(numbers @ x + 0.3) if is_plane else sines_gradient(x)
        return diffusion * square * exact(x) + (velocity(x) * gradient).sum(axis=0)

    return rf.Problem(diffusion, source, velocity, dirichlet=exact), exact


def test_the_error_beside_dg(once, publish):
    diffusions = (1, 1e-2, 1e-4, 1e-6, 1e-9)
    sizes = {
        "unstructured": 64,
        "quadrilaterals": 64,
        "voronoi": 64,
        "tetrahedra": 20,
        "hexahedra": 20,
    }

    def measured(meshes, diffusion, is_plane):
        problem, exact = wave_case(meshes[0].dimension, diffusion, is_plane)
        runs = zip([*meshes, meshes[1]], (None, None, rf.InteriorPenalty(1)), strict=True)
        coarse, fine, theirs = (
            rf.solve(mesh, problem, method, solver="gmres").recovered.l2_error(exact)
            for mesh, method in runs
        )
        return fine / theirs, np.log2(coarse / fine)

    def table(family):
        meshes = [FAMILIES[family](n) for n in sized((sizes[family] // 2, sizes[family]), (3, 4))]
        return np.array(
            [[measured(meshes, it, is_plane) for is_plane in (False, True)] for it in diffusions]
        )

    found = once(lambda: {family: table(family) for family in sizes})
    names = {"unstructured": "triangles", "voronoi": "polygons"}
    rows = [
        [
            names.get(family, family).capitalize(),
            *(f"{first:.2f}, {second:.2f}" for first, second in results[..., 0]),
            f"{results[..., 1].min():.2f}",
        ]
        for family, results in found.items()
    ]
    publish("transport-error", ["Cells", *(f"ε = {it:g}" for it in diffusions), "Order"], rows)
    assert TINY or min(results[..., 1].min() for results in found.values()) > 1.8
    assert TINY or max(results[..., 0].max() for results in found.values()) <= 1.5
