"""Run under mpiexec. Every rank solves each problem both with the others and alone."""

import json
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of
from tests.hard_cases import CASES
from tests.heating import drawn_heating
from tests.meshes import ball_file
from tests.parallel.support import output_folder, world
from tests.support import DATA, REGIONS, ROOT, TORSION, centres, sines, sines_gradient

folder = output_folder()
METHODS = [None, rf.RFEM(1, 2), rf.RFEM(0, 1), rf.FEM(2)]
warnings.filterwarnings("ignore", "the stabilisation")


def compare(make, problem, methods=METHODS):
    shared, whole = make(comm=world), make()
    assert shared.cell_count == len(whole.cells)
    assert np.array_equal(
        np.sort(np.concatenate(world.allgather(shared.owned_cells))), np.arange(len(whole.cells))
    )
    x = centres(whole)[::7].T
    for method in methods:
        found, expected = (rf.solve(mesh, problem, method) for mesh in (shared, whole))
        size = np.abs(expected.broken.values).max()
        assert found.info.unknowns == expected.info.unknowns
        assert found.info.stabilisation_share == pytest.approx(
            expected.info.stabilisation_share, rel=1e-3, abs=1e-9
        )
        assert found.recovered.integral() == pytest.approx(expected.recovered.integral(), rel=1e-7)
        assert found.recovered(x) == pytest.approx(expected.recovered(x), abs=1e-7 * size)
        assert found.broken(x) == pytest.approx(expected.broken(x), abs=1e-5 * size)
        assert found.broken.l2_error(sines) == pytest.approx(
            expected.broken.l2_error(sines), rel=1e-7
        )
        assert found.recovered.h1_error(sines_gradient) == pytest.approx(
            expected.recovered.h1_error(sines_gradient), rel=1e-7
        )
        assert world.allreduce(len(found.recovered.values)) == len(expected.recovered.values)
        for where in (None, *domain_of(whole).outer_labels()):
            assert found.flux(where) == pytest.approx(expected.flux(where), rel=1e-6, abs=1e-7)


def mixed(cells):
    return rf.Problem(
        diffusion=lambda x: np.multiply.outer(np.eye(len(x)) + 0.3, 2 + x[0]),
        source=np.cos(np.arange(cells)),
        reaction={lambda x: x[0] < 0.43: 1.0, lambda x: x[0] >= 0.43: 0.0},
        dirichlet=lambda x: 1 + x[1] ** 2,
        neumann={"left": 1.0},
        robin={lambda x: x[1] == 1: (2.0, lambda x: x[0])},
    )


def matches_the_serial_results():
    compare(
        lambda **on: rf.unit_square(20, **on),
        mixed(1600),
        [*METHODS, rf.RFEM(2, 3), rf.RFEM(1, 3), rf.RFEM(2, 2)],
    )
    compare(
        lambda **on: rf.unit_square(18, "triangle", **on),
        rf.Problem(source=1.0, dirichlet={}, robin={"left": (1, 0)}),
    )
    compare(lambda **on: rf.l_shape(8, **on), mixed(768))
    compare(lambda **on: rf.unit_cube(9, **on), mixed(6 * 9**3), METHODS[:2])
    compare(lambda **on: rf.unit_cube(2, **on).refined().refined(), mixed(48), METHODS[:1])
    plate = rf.Problem(
        {"béton": 1.0, 2: 30.0}, 1.0, dirichlet={"hot side": 4.0}, robin={4: (1.0, 0.0)}
    )
    compare(
        lambda **on: rf.read_mesh(DATA / "plate_4.1_binary.msh", **on).refined().refined(), plate
    )
    public = ROOT.parent / "shared" / "meshes"
    for name in (
        "skfem_annulus.msh",
        "skfem_cuubat.msh",
        "sfepy_unit_ball.mesh",
        "sfepy_abaqus_tet.inp",
    ):
        if public.exists():
            compare(lambda name=name, **on: rf.read_mesh(public / name, **on), TORSION)


def is_robust():
    for name, make in CASES.items():
        mesh, problem, quantity = make()
        found = rf.solve(mesh if world.rank == 0 else None, problem, comm=world)
        assert quantity(found) == pytest.approx(quantity(rf.solve(mesh, problem)), rel=1e-5), name
    mesh = rf.unit_square(16, comm=world)
    for method in METHODS:
        cold, hot = (
            rf.solve(mesh, rf.Problem(source=1.0, dirichlet={}, robin={"top": (2, 2 * t)}), method)
            for t in (0.0, 1e7)
        )
        assert hot.recovered.values - 1e7 == pytest.approx(cold.recovered.values, abs=1e-6)
        assert hot.advected("top") == 0
        level = rf.solve(mesh, rf.Problem(dirichlet=2.0), method)
        assert level.broken.values == pytest.approx(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rf.solve(
            mesh, rf.Problem([1e3, 1], 1.0, robin={"left": (0, 0), "right": (0, 0)}), rf.RFEM()
        )
    assert [str(warning.message)[:13] for warning in caught] == (
        ["dirichlet was", "the stabilisa"] if world.rank == 0 else []
    )


def same(found, expected):
    x, size = centres(expected.mesh)[::5].T, np.ptp(expected.recovered.values)
    assert found.recovered(x) == pytest.approx(expected.recovered(x), abs=2e-6 * size)
    assert found.flux_density(x) == pytest.approx(expected.flux_density(x), abs=1e-4 * size)
    assert found.flux("left") == pytest.approx(expected.flux("left"), rel=1e-5, abs=1e-6)
    for name, region in (
        ("mean", {"boundary": "top"}),
        ("max", {"subdomain": lambda x: x[0] < 0.3}),
    ):
        values = [getattr(it.recovered, name)(**region) for it in (found, expected)]
        assert values[0] == pytest.approx(values[1], abs=2e-6 * size)


def bounds_match():
    """The excess of a quench or a reaction layer moves across the ranks' seams."""
    shared, whole = (rf.unit_square(12, "triangle", **on) for on in ({"comm": world}, {}))
    layer = rf.Problem(1e-5, lambda x: 1.0 * (x[0] + x[1] < 1.2), reaction=1.0)
    found, expected = (rf.solve(mesh, layer, tol=1e-11) for mesh in (shared, whole))
    assert (
        found.info.bounds
        == expected.info.bounds
        == (0, 1)
        == (found.recovered.min(), found.recovered.max())
    )
    assert rf.solve(shared, layer, bounds=False).recovered.max() > 1.1
    same(found, expected)
    quench = rf.Problem(dirichlet={"left": 1.0})
    runs = (
        rf.evolve(mesh, quench, 0.0, [1e-4], step=1e-4, solver_tol=1e-11)
        for mesh in (shared, whole)
    )
    same(*map(next, runs))
    with pytest.raises(ValueError, match="contradict"):
        rf.solve(shared, TORSION, bounds=(0, 0.05))


def further_problems_match():
    shared, whole = (rf.rectangle((1, 2), (8, 12), **on) for on in ({"comm": world}, {}))
    wells = {(0.5, 1.0): 2.0, (0.91, 0.13): -2.0}
    radiating = {"top": lambda x, u: 1 - u**4}
    heated = rf.Problem(
        lambda x, u: 1 + u**2 / 9, dirichlet={"left": lambda x, t: t * x[1]}, point_sources=wells
    )
    for method in (None, rf.FEM(2)):
        for problem in (
            rf.Problem(lambda x: 1 + x[1], point_sources=wells, axisymmetric=True, mean=4.0),
            rf.Problem(lambda x, u: 1 + u**2, 3.0, dirichlet={"left": 1.0}, neumann=radiating),
            rf.Problem(source=3.0, dirichlet={}, neumann=radiating),
        ):
            same(*(starts := [rf.solve(mesh, problem, method) for mesh in (shared, whole)]))
        for problem, options in (
            (heated, {"step": 0.05}),
            (rf.Problem(dirichlet=2.0), {"tol": 3e-2}),
        ):
            runs = [
                rf.evolve(it.mesh, problem, it.recovered, [0, 0.1], method, **options)
                for it in starts
            ]
            pairs = list(zip(*runs, strict=True))
            same(*pairs[-1])
    rf.save_series(folder / "run.pvd", [found for found, _ in pairs])
    index = ElementTree.parse(folder / "run.pvd")
    assert {float(it.get("timestep")) for it in index.iter("DataSet")} == {0, 0.1}
    assert all((folder / it.get("file")).exists() for it in index.iter("DataSet"))
    wedge = rf.Problem(dirichlet={"bore": 0.0}, point_sources={"rim": 1.0}, periodic=False)
    compare(lambda **on: rf.read_mesh(DATA / "wedge.msh", **on), wedge, [None])


def steps_keep_the_energy():
    for seed in (1, 3, 5):
        mesh, problem, initial, times, options, miss = drawn_heating(seed, comm=world)
        for solution in rf.evolve(mesh, problem, initial, times, **options):
            assert abs(miss(solution)) < 1e-4
    # Only some ranks have the heated side, or anything that melts.
    wax = {lambda x: x[0] < 0.25: rf.melting(1.0, 8.0, 0.5, 0.6), lambda x: x[0] > 0.25: 1.0}
    heater = {"right": lambda x, t: 8.0 * (0.1 < t < 0.6)}
    problem = rf.Problem(lambda x, u: np.exp(u), capacity=wax, dirichlet={}, neumann=heater)
    (last,) = rf.evolve(rf.unit_square(8, comm=world), problem, 0.0, [3.0], rf.FEM(), step=0.25)
    assert last.recovered.mean() == pytest.approx(2, abs=1e-4)


def newtons_method_takes_few_passes():
    """Bratu's problem near its fold, where passes without the whole Jacobian take 15."""
    problem = rf.Problem(source=lambda x, u: 3.5 * np.exp(u), dirichlet={"left": 0.0, "right": 0.0})
    for method in (None, rf.FEM(2)):
        found = rf.solve(rf.rectangle((1, 0.1), (100, 2), comm=world), problem, method)
        assert abs(found.recovered.max() - 1.08516) < 4e-3
        assert found.info.nonlinear_iterations <= 12


def a_conductor_between_insulators_and_films():
    films = {"left": (1.0, 0.0), "right": (9.0, 9.0)}
    problem = rf.Problem(
        lambda x: np.where(abs(x[0] - 0.5) > 0.25, 1e-9, 1.0), robin=films, dirichlet={}
    )
    for method in (None, rf.FEM()):
        found = rf.solve(rf.unit_square(128, comm=world), problem, method)
        assert abs(found.recovered.mean() - 0.5) < 1e-4


def curved_cells_match():
    path = world.bcast(ball_file(folder, 2, 2) if world.rank == 0 else None)
    compare(lambda **on: rf.read_mesh(path, **on).refined(), TORSION, [None, rf.RFEM(1, 2)])


def functions_of_different_spaces_add_up():
    readings = []
    for comm in (world, None):
        mesh = rf.unit_square(6, comm=comm)
        linear, quadratic = (rf.solve(mesh, TORSION, it, tol=1e-11) for it in (None, rf.FEM(2)))
        gaps = [it - quadratic.recovered for it in (linear.recovered, linear.broken)]
        readings.append([(it.integral(), it.max(), it([0.51, 0.48])) for it in gaps])
    assert np.allclose(*readings, rtol=1e-6, atol=0)


def petsc_options_reach_each_multigrid():
    from petsc4py import PETSc

    mesh, options, cycles = rf.unit_square(48, comm=world), PETSc.Options(), []
    for name in ("unused", "k", "l"):
        options[key := f"rfem_{name}_pc_type"] = "jacobi"
        info = rf.solve(mesh, TORSION, solver="cg").info
        del options[key]
        assert ("PETSc's jacobi" in info.preconditioner) == (name == "k")
        cycles.append(info.cycles)
    assert min(cycles[1:]) > 1.2 * cycles[0], cycles


def the_rest_is_refused():
    mesh = REGIONS["triangles"](8) if world.rank == 0 else None
    solution = rf.solve(mesh, TORSION, comm=world)
    shared = solution.mesh
    for refused in (
        lambda: rf.solve(shared, rf.Problem(contact={("core", "shell"): 1.0})),
        lambda: rf.eigenmodes(shared, TORSION),
        lambda: rf.solve(shared, rf.Plate()),
        lambda: rf.solve(shared, rf.NavierStokes()),
        lambda: rf.solve(shared, rf.Stokes(), rf.RFEM(1, 2)),
        lambda: rf.assemble(shared, rf.Stokes()).stiffness,
        lambda: rf.eigenmodes(shared, rf.Elasticity(1.0, 0.3)),
        lambda: shared.save(folder / "mesh.vtu"),
    ):
        with pytest.raises(ValueError, match="not supported on MPI"):
            refused()
    for data, message in (
        ({"source": 1.0, "mean": 0.0}, "the imbalance is 1,"),
        ({"point_sources": {(2, 2): 1}}, "outside the mesh"),
    ):
        with pytest.raises(ValueError, match=message):
            rf.solve(shared, rf.Problem(**data))


def some_ranks_have_no_cells():
    compare(lambda **on: rf.unit_square(1, "triangle", **on), mixed(2))
    compare(lambda **on: rf.l_shape(1, **on), TORSION)
    mesh = rf.unit_square(1, "triangle") if world.rank == 0 else None
    system = rf.assemble(mesh, TORSION, rf.FEM(2), comm=world)
    assert system.solve(3.0).flux() == pytest.approx(-3)
    warming = rf.Problem(lambda x, u: 1 + u, dirichlet={}, point_sources={(0.7, 0.2): 2.0})
    (last,) = rf.evolve(system.mesh, warming, 1.0, [1.0], rf.FEM(2), step=0.5)
    assert last.recovered.mean() == pytest.approx(3)


def errors_reach_every_rank():
    mesh = rf.unit_square(24, comm=world)

    def broken_in_one_corner(x):
        if x.min(axis=0).max() > 0.95:
            raise KeyError("mine")
        return 1.0

    def vectors(x):
        return broken_in_one_corner(x) * x

    for problem in (
        rf.Problem(source=broken_in_one_corner),
        rf.Problem(velocity=vectors),
        rf.Problem(broken_in_one_corner, periodic=[("left", "right")]),
        rf.Problem(dirichlet={lambda x: broken_in_one_corner(x) > 0 * x[0]: 1.0}),
        rf.Elasticity(broken_in_one_corner, 0.3),
        rf.Stokes(force=vectors),
        rf.Stokes(velocity={"top": vectors}),
    ):
        with pytest.raises(KeyError, match="mine"):
            rf.solve(mesh, problem)
    for problem, method, message in [
        (rf.Problem(source=lambda x: np.sqrt(1.9 - x.sum(axis=0))), None, "NaN"),
        (rf.Problem(dirichlet={"lft": 0}), None, "unknown boundary"),
        (
            rf.Problem(
                dirichlet={lambda x: x[0] == 0.5: 0, "top": 1}, neumann={lambda x: x[0] > 1: 0}
            ),
            None,
            "selects no",
        ),
        (rf.Problem(dirichlet={}), None, "not unique"),
        (rf.Problem(velocity=(1, 0)), rf.RFEM(), "not supported on MPI"),
        (TORSION, rf.InteriorPenalty(), "not supported on MPI"),
        (TORSION, rf.RFEM(recovery="clement"), "not supported on MPI"),
    ]:
        with pytest.raises(ValueError, match=message):
            rf.solve(mesh, problem, method)
    system = rf.assemble(mesh, TORSION)
    solution = system.solve()
    for needs_the_whole in (
        lambda: mesh.points,
        lambda: mesh.refined([0]),
        lambda: system.stiffness,
        lambda: rf.condition_number(system),
        lambda: rf.estimate(solution),
        lambda: rf.error_bound(solution),
        lambda: rf.adapt(mesh, TORSION),
        solution.plot,
    ):
        with pytest.raises(ValueError, match="not supported on MPI"):
            needs_the_whole()
    if world.size > 1:
        with pytest.raises(ValueError, match="another mesh on several ranks"):
            rf.solve(rf.unit_square(8, comm=world), rf.Problem(source=solution.recovered))
        with pytest.raises(ValueError, match="another mesh on several ranks"):
            rf.solve(rf.rectangle((2, 1), (24, 24), comm=world), rf.Problem(velocity=solution.flow))
    with pytest.raises(rf.ConvergenceError):
        rf.solve(mesh, TORSION, tol=1e-25)
    with pytest.raises(rf.MeshError, match="no such file"):
        rf.read_mesh("absent.msh", comm=world)
    with pytest.raises(rf.MeshError, match="simplices or boxes"):
        rf.solve(rf.voronoi_square(9), TORSION, comm=world)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rf.assemble(mesh, TORSION, rf.RFEM(0, 2))
    assert len(caught) == (world.rank == 0)


def counts_and_output():
    square = rf.unit_square(128, comm=world)
    assert len(domain_of(square).cells) < 1.2 * square.cell_count / world.size
    meshes = [
        square,
        rf.unit_cube(16, comm=world),
        rf.read_mesh(ROOT / "examples" / "meshes" / "pipe.msh", comm=world).refined(),
    ]
    solutions = [rf.solve(mesh, TORSION, method) for mesh in meshes for method in (rf.FEM(), None)]
    solutions[-1].save(folder / "u.pvtu")
    solutions[-1].save(folder / "u.vtu")
    inlets = {"left": lambda x: 1.0 * (x[1] > 0.3), "bottom": 0.0}
    harder = [rf.Problem(it, velocity=(1, 0.4), dirichlet=inlets) for it in (0.0, 1e-3, 0.1)]
    harder.append(rf.Elasticity(1.0, 0.3, force=(0, -1), displacement={"left": 0.0}))
    # Strong couplings cross the seams here.
    rough = rf.Problem(np.exp(2 * np.random.default_rng(0).normal(size=4 * 32**2)), 1.0)
    small = rf.unit_square(32, comm=world)
    solutions += [rf.solve(small, it, solver="gmres") for it in harder]
    solutions.append(rf.solve(small, rough, rf.FEM(), solver="cg"))
    return [solution.info.iterations for solution in solutions]


matches_the_serial_results()
# These take longest, and the counts of ranks share them out.
if world.size % 2:
    further_problems_match()
else:
    is_robust()
    curved_cells_match()
if world.size == 2:
    steps_keep_the_energy()
    newtons_method_takes_few_passes()
    a_conductor_between_insulators_and_films()
bounds_match()
functions_of_different_spaces_add_up()
petsc_options_reach_each_multigrid()
the_rest_is_refused()
some_ranks_have_no_cells()
errors_reach_every_rank()
iterations = counts_and_output()
if world.rank == 0:
    print(json.dumps(iterations))
